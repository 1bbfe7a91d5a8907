"""Kept draws: how kernels record them, and the form in which they leave the sampler."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clbart._sampler.jit import step
from clbart._sampler.likelihood import copy, dot
from clbart._sampler.model import MAX_LEAVES, Array, Floats, Ints, Model
from clbart._sampler.sparsity import GRID
from clbart._sampler.state import State
from clbart._sampler.trees import LEAF

SPLIT_FIELDS = ("parent", "moderator", "low", "high")

POSTERIOR = {
    **dict.fromkeys(("tau_bar", "sigma_mu", "loglik", "mean_nodes", "concentration"), ()),
    "beta": ("confounder",),
    "split_count": ("moderator",),
    "split_prob": ("moderator",),
}
"""The quantities that users see, with their dimensions after chain and draw."""


class Draws(NamedTuple):
    """Consecutive draws. The forests' splits and values are listed tree after tree."""

    tau_bar: Floats
    sigma_mu: Floats
    loglik: Floats
    concentration: Floats
    beta: Floats  # (draws, confounders)
    split_prob: Floats  # (draws, moderators)
    leaves: Array  # int16, (draws, trees)
    splits: Array  # int16, (Σ (leaves − 1), SPLIT_FIELDS)
    values: Floats  # (Σ leaves,)

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.tau_bar)

    def between(self, start: int, stop: int) -> "Draws":
        """Return some consecutive draws."""
        first, last, trees = (
            self.leaves[:start].sum(),
            self.leaves[:stop].sum(),
            self.leaves.shape[1],
        )
        splits = self.splits[first - start * trees : last - stop * trees]
        by_draw = (array[start:stop] for array in self[:-2])
        return Draws._make([*by_draw, splits, self.values[first:last]])

    def columns(self) -> dict[str, Array]:
        """Return every field and derived quantity by name."""
        return self._asdict() | {"mean_nodes": self.mean_nodes(), "split_count": self.split_count()}

    def mean_nodes(self) -> Floats:
        """Return the mean number of nodes in a tree, for each draw."""
        return 2.0 * self.leaves.mean(axis=1) - 1.0

    def split_count(self) -> Ints:
        """Return the forest's number of splits on each moderator, as (draws, moderators)."""
        draw = np.repeat(np.arange(self.n_draws), (self.leaves - 1).sum(axis=1))
        cell = draw * self.split_prob.shape[1] + self.splits[:, 1]
        return np.bincount(cell, minlength=self.split_prob.size).reshape(self.split_prob.shape)


def concatenate(parts: Sequence[Draws]) -> Draws:
    """Join blocks of draws, or whole chains."""
    return Draws._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


class Trace(NamedTuple):
    """A buffer into which a kernel records draws."""

    scalars: Floats  # τ̄, σ_μ, log-likelihood and a, (4, draws)
    beta: Floats
    split_prob: Floats
    size: Array  # (draws, trees)
    leaves: Array  # LEAF; room for the largest forests, of which little is ever touched
    filled: Ints  # the draws and the leaves recorded


def new_trace(model: Model, capacity: int) -> Trace:
    """Allocate a buffer for some draws."""
    return Trace(
        scalars=np.empty((4, capacity)),
        beta=np.empty((capacity, len(model.sets.confounders))),
        split_prob=np.empty((capacity, len(model.cells.n_bins))),
        size=np.empty((capacity, model.trees), np.int16),
        leaves=np.empty(capacity * model.trees * MAX_LEAVES, LEAF),
        filled=np.zeros(2, np.int64),
    )


@step
def record(state: State, cases: Floats, trace: Trace) -> None:
    """Append the current state to a trace."""
    draw, position = trace.filled[0], trace.filled[1]
    scalars = state.scalars[0]
    total = 0.0
    for count in cases:
        total += count
    trace.scalars[0, draw] = dot(cases, state.tau) / total
    trace.scalars[1, draw] = scalars.sigma
    trace.scalars[2, draw] = scalars.loglik
    trace.scalars[3, draw] = len(state.weights.value) * scalars.sparsity / (GRID - scalars.sparsity)
    copy(state.beta, trace.beta[draw])
    copy(state.weights.value, trace.split_prob[draw])
    for m in range(len(state.forest.size)):
        trace.size[draw, m] = state.forest.size[m]
        for leaf in range(state.forest.size[m]):
            trace.leaves[position] = state.forest.leaves[m, leaf]
            position += 1
    trace.filled[0], trace.filled[1] = draw + 1, position


def drain(trace: Trace) -> Draws:
    """Copy out what a trace holds, and empty it."""
    draws, total = trace.filled
    trace.filled[:] = 0
    size, leaves = trace.size[:draws].copy(), trace.leaves[:total]
    is_split = np.ones(total, bool)
    is_split[np.cumsum(size) - size.ravel()] = False
    tau_bar, sigma_mu, loglik, concentration = trace.scalars[:, :draws].copy()
    return Draws(
        tau_bar,
        sigma_mu,
        loglik,
        concentration,
        beta=trace.beta[:draws].copy(),
        split_prob=trace.split_prob[:draws].copy(),
        leaves=size,
        splits=np.stack([leaves[field][is_split] for field in SPLIT_FIELDS], axis=1),
        values=leaves["value"].copy(),
    )
