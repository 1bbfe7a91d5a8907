"""Kept draws: how kernels record them, and the form in which they leave the sampler."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._sampler.jit import kernel, step
from clbart._sampler.likelihood import copy, dot
from clbart._sampler.model import MAX_LEAVES, Model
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

OF_AREAS = {"area_effect": ("area",), "area_scale": ("scale",)}
"""The further quantities that users see if a model has area effects."""

SHARED = ("loglik", "beta")
"""The quantities of `POSTERIOR` that belong to no one term."""


class ForestDraws(NamedTuple):
    """Consecutive draws of one term. Splits and values are listed tree after tree.

    The trees sum to the whole of τ: what everybody shares is added to the first tree's leaves. So
    is the mean of any areas' effects over the cases, and those effects are departures from it.
    """

    tau_bar: Floats
    sigma_mu: Floats
    concentration: Floats
    split_prob: Floats  # (draws, moderators)
    area_effect: Array  # float32, (draws, areas)
    area_scale: Floats  # ω and, given coordinates, ψ: (draws, scales)
    leaves: Array  # int16, (draws, trees)
    splits: Array  # int16, (Σ (leaves − 1), SPLIT_FIELDS)
    values: Floats  # (Σ leaves,)

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.tau_bar)

    def between(self, start: int, stop: int) -> "ForestDraws":
        """Return some consecutive draws."""
        first, last, trees = (
            self.leaves[:start].sum(),
            self.leaves[:stop].sum(),
            self.leaves.shape[1],
        )
        splits = self.splits[first - start * trees : last - stop * trees]
        by_draw = (array[start:stop] for array in self[:-2])
        return ForestDraws._make([*by_draw, splits, self.values[first:last]])

    def take(self, chosen: Array) -> "ForestDraws":
        """Return the draws that are true in ``chosen``."""
        splits, values = (np.repeat(chosen, (self.leaves - i).sum(axis=1)) for i in (1, 0))
        by_draw = (array[chosen] for array in self[:-2])
        return ForestDraws._make([*by_draw, self.splits[splits], self.values[values]])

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


class Draws(NamedTuple):
    """Consecutive draws of a whole model."""

    loglik: Floats
    beta: Floats  # (draws, confounders)
    forests: tuple[ForestDraws, ...]  # one for each term

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.loglik)

    def between(self, start: int, stop: int) -> "Draws":
        """Return some consecutive draws."""
        forests = tuple(forest.between(start, stop) for forest in self.forests)
        return Draws(self.loglik[start:stop], self.beta[start:stop], forests)

    def take(self, chosen: Array) -> "Draws":
        """Return the draws that are true in ``chosen``."""
        forests = tuple(forest.take(chosen) for forest in self.forests)
        return Draws(self.loglik[chosen], self.beta[chosen], forests)

    def columns(self, term: int) -> dict[str, Array]:
        """Return a term's fields and derived quantities by name, with the shared ones."""
        return {"loglik": self.loglik, "beta": self.beta} | self.forests[term].columns()


def concatenate(parts: Sequence[Draws]) -> Draws:
    """Join blocks of draws, or whole chains."""
    loglik, beta, forests = zip(*parts, strict=True)
    joined = (
        ForestDraws._make(map(np.concatenate, zip(*term, strict=True)))
        for term in zip(*forests, strict=True)
    )
    return Draws(np.concatenate(loglik), np.concatenate(beta), tuple(joined))


class Trace(NamedTuple):
    """A buffer into which a kernel records draws."""

    loglik: Floats
    beta: Floats
    scalars: Floats  # τ̄, σ_μ and a, (terms, 3, draws)
    split_prob: Floats  # (terms, draws, moderators)
    areas: Floats  # (terms, draws, `AreaPrior.parameters`)
    size: Array  # (terms, draws, trees)
    leaves: Array  # LEAF, by term; room for the largest forests, of which little is ever touched
    filled: Ints  # each term's leaves recorded, and last the draws


def new_trace(model: Model, capacity: int) -> Trace:
    """Allocate a buffer for some draws."""
    terms = model.size.terms
    return Trace(
        loglik=np.empty(capacity),
        beta=np.empty((capacity, model.size.coefficients)),
        scalars=np.empty((terms, 3, capacity)),
        split_prob=np.empty((terms, capacity, len(model.cells.n_bins))),
        areas=np.empty((terms, capacity, model.areas.parameters)),
        size=np.empty((terms, capacity, model.trees), np.int16),
        leaves=np.empty((terms, capacity * model.trees * MAX_LEAVES), LEAF),
        filled=np.zeros(terms + 1, np.int64),
    )


@step
def record(state: State, cases: Floats, trace: Trace) -> None:
    """Append the current state to a trace."""
    draw, total = trace.filled[-1], 0.0
    for count in cases:
        total += count
    trace.loglik[draw] = state.scalars[0].loglik
    copy(state.beta, trace.beta[draw])
    for k in range(len(state.tau)):
        scalars, moderators = state.scalars[k], state.weights.value.shape[1]
        trace.scalars[k, 0, draw] = dot(cases, state.tau[k]) / total
        trace.scalars[k, 1, draw] = scalars.sigma
        trace.scalars[k, 2, draw] = moderators * scalars.sparsity / (GRID - scalars.sparsity)
        copy(state.weights.value[k], trace.split_prob[k, draw])
        copy(state.areas[k], trace.areas[k, draw])
        for m in range(trace.size.shape[2]):
            trace.size[k, draw, m] = state.forests.size[k, m]
            for leaf in range(state.forests.size[k, m]):
                trace.leaves[k, trace.filled[k]] = state.forests.leaves[k, m, leaf]
                trace.filled[k] += 1
    trace.filled[-1] += 1


@kernel
def record_state(state: State, cases: Floats, trace: Trace) -> None:
    """Append the current state to a trace, from Python."""
    record(state, cases, trace)


def _drain_term(trace: Trace, model: Model, k: int, shared: Floats) -> ForestDraws:
    draws, unit, share = len(shared), model.readout.unit[k], model.areas.share
    effects, scales = trace.areas[k, :draws, : len(share)], trace.areas[k, :draws, -2:]
    mean_effect = (effects * share).sum(axis=1)
    size, leaves = trace.size[k, :draws].copy(), trace.leaves[k, : trace.filled[k]]
    is_split = np.ones(len(leaves), bool)
    is_split[np.cumsum(size) - size.ravel()] = False
    added = np.zeros(size.shape)
    added[:, 0] = shared + mean_effect
    tau_bar, sigma_mu, concentration = trace.scalars[k, :, :draws]
    return ForestDraws(
        tau_bar=(tau_bar + shared) / unit,
        sigma_mu=sigma_mu / unit,
        concentration=concentration.copy(),
        split_prob=trace.split_prob[k, :draws].copy(),
        area_effect=((effects - mean_effect[:, None]) / unit).astype(np.float32),
        area_scale=scales[:, : 1 + bool(model.areas.spatial)] / unit,
        leaves=size,
        splits=np.stack([leaves[field][is_split] for field in SPLIT_FIELDS], axis=1),
        values=(leaves["value"] + np.repeat(added, size.ravel())) / unit,
    )


def drain(trace: Trace, model: Model) -> Draws:
    """Copy out what a trace holds, as it is reported, and empty it."""
    draws, readout = trace.filled[-1], model.readout
    beta, forests, moved = trace.beta[:draws], [], np.zeros((len(readout.unit), draws))
    for k, change in enumerate(readout.unread, len(moved) - len(readout.unread)):
        moved[k] = trace.scalars[k, 0, :draws]
        beta = beta + np.outer(moved[k], change)
    for k, loadings in enumerate(readout.shared):
        # Column by column, so that a draw's last bit does not depend on its neighbours.
        shared = sum((beta[:, j] * loadings[j] for j in np.flatnonzero(loadings)), 0.0 - moved[k])
        forests.append(_drain_term(trace, model, k, shared))
    trace.filled[:] = 0
    end = beta.shape[1] - readout.trend
    reported = np.delete(beta, slice(end - readout.has_theta.sum(), end), axis=1)
    return Draws(trace.loglik[:draws].copy(), np.ascontiguousarray(reported), tuple(forests))
