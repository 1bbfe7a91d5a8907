"""Slice sampling along an axis on which the surrogate is poor, as for a separated coefficient."""

from collections.abc import Callable

import numpy as np

from clbart._sampler.fast.linear_steps import SLICE_STEPS, SLICE_WIDTH, Axes
from clbart._sampler.model import MAX_LEAVES, Model
from clbart._sampler.state import State


def slice_along(
    model: Model,
    state: State,
    axes: Axes,
    axis: int,
    log_likelihood: Callable[[], float],
    rng: np.random.Generator,
) -> None:
    """Move the state by Neal's stepping out and shrinkage, under its exact ``log_likelihood``."""
    is_level, term = axis < len(state.tau), min(axis, len(state.tau) - 1)
    values = state.forests.leaves["value"][term]
    in_use = np.arange(MAX_LEAVES) < state.forests.size[term, :, None]
    beta, leaves, tau = state.beta.copy(), values[in_use], state.tau[term].copy()
    widths = state.forests.width[term]
    of_tree = np.where(widths, widths, state.scalars["sigma"][term]) ** 2
    variance = np.repeat(of_tree, state.forests.size[term])
    rise = is_level * variance / of_tree.sum()

    def log_prior() -> float:
        of_beta = (model.prior.beta_precision * state.beta**2).sum()
        return float(-0.5 * (of_beta + (values[in_use] ** 2 / variance).sum()))

    def is_inside(t: float) -> bool:
        state.beta[:], values[in_use] = beta + t * axes.direction[axis], leaves + t * rise
        state.tau[term] = tau + t * is_level
        state.scalars["loglik"][0] = log_likelihood()
        return bool(state.scalars["loglik"][0] + log_prior() >= height)

    height = state.scalars["loglik"][0] + log_prior() - rng.exponential()
    width = SLICE_WIDTH / np.sqrt(axes.information[axis] + (rise**2 / variance).sum())
    # Drawing an integer would leave half a word in the generator, which no checkpoint keeps.
    low, steps_down = -width * rng.random(), int(SLICE_STEPS * rng.random())
    high, steps_up = low + width, SLICE_STEPS - 1 - steps_down
    while steps_down and is_inside(low):
        low, steps_down = low - width, steps_down - 1
    while steps_up and is_inside(high):
        high, steps_up = high + width, steps_up - 1
    while not is_inside(t := rng.uniform(low, high)):
        low, high = (t, high) if t < 0 else (low, t)
        if not high - low > 1e-12 * width:
            is_inside(0.0)
            return
