"""A fitted model: its data and the draws of its chains."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Bytes, Floats, Ints, pieces
from clbart._base.hashing import distinct_values, mix
from clbart._data.fit_data import FitData, Kinds
from clbart._posterior.sizes import USUAL_SIZES, Sizes
from clbart._posterior.widening import Estimate, Widening, summaries
from clbart._sampler import prediction
from clbart._sampler.draws import Draws, ForestDraws, concatenate
from clbart._sampler.model import aligned
from clbart._sampler.totals import new_totals
from clbart._settings.model import ModelSettings

_VALUES_AT_ONCE = 4_000_000
"""Anything over draws × people is computed in pieces of this size."""

_VECTOR = 256
"""People that a tree's loops take at a time. Any left over cost many times as much."""

WIDENED = "widened"

Tally = Mapping[str, Sequence[int]]

Watcher = Callable[[slice, Floats], None]
"""Is shown some kinds' `Sample.coefficients`, so that a second use need not compute them again."""


@dataclass(frozen=True)
class Sample:
    """Chains of equal length, joined end to end. No model settings means homogeneous.

    Whatever concerns τ is about one term; `by_term` gives a sample about each.
    """

    data: FitData
    model: ModelSettings | None
    draws: Draws
    tallies: Sequence[Tally]  # one for each chain
    term: int | None = None  # None stands for all, and for the first where only one can be meant
    min_count: int = 0  # No summary shows a group of fewer cases.
    widening: Widening | None = None  # Without one, intervals are the model's own.
    known_cells: Floats | None = None  # each reported term's `by_cell`, if that has been found
    sizes: Sizes = USUAL_SIZES

    @classmethod
    def of_chains(
        cls,
        data: FitData,
        model: ModelSettings | None,
        chains: Sequence[Draws],
        tallies: Sequence[Tally],
    ) -> "Sample":
        """Join chains."""
        return cls(data, model, concatenate(chains), tallies)

    @property
    def chains(self) -> int:
        """The number of chains."""
        return len(self.tallies)

    @property
    def forest(self) -> ForestDraws:
        """The term's draws."""
        return self.draws.forests[self.term or 0]

    def whole(self) -> "Sample":
        """Return the sample about all the terms."""
        return self if self.term is None else replace(self, term=None)

    def by_term(self) -> dict[str, "Sample"]:
        """Return a sample about each term that this one is about."""
        if self.term is not None:
            return {self.data.coding.terms[self.term].name: self}
        return dict(zip(self.data.coding.term_names, self.by_forest, strict=False))

    @cached_property
    def by_forest(self) -> list["Sample"]:
        """A sample about each of the model's terms, and then each further direction of a curve."""
        return [replace(self, term=k) for k in range(len(self.data.coding.terms))]

    def thinned(self, most: int) -> "Sample":
        """Return at most so many draws, evenly spaced, as one chain."""
        if self.draws.n_draws <= most:
            return self
        if most not in self._thinned:
            self._thinned[most] = self._thin(most)
        return self._thinned[most]

    @cached_property
    def _thinned(self) -> dict[int, "Sample"]:
        return {}

    def _thin(self, most: int) -> "Sample":
        chosen = spaced(self.draws.n_draws, most)
        draws, widening = self.draws.take(chosen), self.widening and self.widening.thinned(chosen)
        return replace(
            self, draws=draws, tallies=self.tallies[:1], widening=widening, known_cells=None
        )

    def for_cells(self) -> "Sample":
        """Return the draws in which every cell is visited: all, unless the cells are many."""
        cells = len(self.data.kinds.area) if self.model else 0
        cells *= len(self.data.coding.terms)
        return self.thinned(self.sizes.cell_draws(cells, self.draws.n_draws))

    def with_data(self, data: FitData) -> "Sample":
        """Return the same draws with some of the sets, and the model's own intervals."""
        return replace(self, data=data, widening=None, known_cells=None)

    def summaries(self, draws: Floats) -> Floats:
        """Return the `summaries` of some quantities (draws, quantities). Every interval is one."""
        return summaries(draws, self.widening.factors(draws) if self.widening else 1.0)

    def ratios(
        self, draws: Floats, name: str = "odds_ratio", increment: float = 1.0, factor: bool = False
    ) -> pd.DataFrame:
        """Tabulate the `summaries` of log ratios; see `as_ratios`."""
        return as_ratios(self.summaries(draws), name, increment, factor)

    def estimate(self, draws: Floats) -> Estimate:
        """Return one quantity's draws in a form that can be set against another sample's."""
        if not self.widening:
            return Estimate(draws, np.zeros(0, np.int64), np.zeros((2, 0)))
        influences = self.widening.influences(draws[:, None])[:, :, 0]
        return Estimate(draws, self.widening.clustering.labels, influences)

    def by_chain(self, values: Array) -> Array:
        """Reshape (all draws, ...) to (chain, draw, ...)."""
        return values.reshape(self.chains, len(values) // self.chains, *values.shape[1:])

    def predict(self, bins: Bytes) -> Floats:
        """Return τ as (draws, people), given bins (moderators, people), in the average area."""
        return self.tau_of(Kinds(bins, np.full(bins.shape[1], -1)), slice(None))

    def tau_of(self, kinds: Kinds, piece: slice) -> Floats:
        """Return τ as (draws, people) for some kinds of people, in their own areas."""
        tau = np.empty((len(kinds.area[piece]), self.draws.n_draws))
        self._put_tau(kinds, piece, np.zeros(self.draws.n_draws), tau, 0)
        return tau.T

    def _put_tau(self, kinds: Kinds, piece: slice, level: Floats, out: Floats, column: int) -> None:
        """Put that plus each draw's ``level`` in ``out`` (people, columns), from a column on."""
        bins, area = np.array(kinds.bins[:, piece], order="C"), kinds.area[piece]
        prediction.predict(self.forest, level, bins, out, column)
        if self.data.area_effects:
            own = self.forest.area_effect.T[area] * (area >= 0)[:, None]
            out[:, column : column + len(level)] += own

    def weighted_tau(self, kinds: Kinds, weights: sparse.csr_array) -> Floats:
        """Return sums of τ as (draws, sums), given their weights (kinds, sums)."""
        sums = (weights[own].T @ self.tau_of(kinds, own).T for own in self.pieces(len(kinds.area)))
        return np.transpose(sum(sums))

    def pieces(self, people: int, terms: int = 1) -> Iterator[slice]:
        """Cut people into pieces small enough to hold all their draws of so many terms."""
        length = max(_VALUES_AT_ONCE // (self.draws.n_draws * terms), 16)
        length -= length % _VECTOR * (length > _VECTOR)
        return pieces(people, length)

    @cached_property
    def by_cell(self) -> Floats:
        """The `summaries` of each cell's τ."""
        if self.known_cells is not None:
            return np.asarray(self.known_cells[self.term or 0])
        return self.summarise_cells(slice(0, len(self.data.kinds.area)))

    def summarise_cells(self, cells: slice) -> Floats:
        """Return the `summaries` of τ in some consecutive cells."""
        own, kinds = self.for_cells(), Kinds._make(each[..., cells] for each in self.data.kinds)
        if own is not self:  # Sorting them is dear.
            own = own.thinned(self.sizes.draws_of_many // 2)
        return np.hstack([own.summaries(own.tau_of(kinds, p)) for p in own.pieces(len(kinds.area))])

    def told_apart(self, kinds: Kinds, kind: Ints) -> tuple[Kinds, Ints]:
        """Merge some kinds of people, and sets' places among them, that this model treats alike."""
        if self.model is not None:
            return kinds, kind
        area, first, merged = np.unique(kinds.area, return_index=True, return_inverse=True)
        return Kinds(kinds.bins[:, first], area), merged[kind]

    def kinds_of_sets(self) -> tuple[Kinds, Ints]:
        """Return those that it tells apart among the data's sets, and each set's place there."""
        data = self.data
        if self.model is not None:
            return data.kinds, data.grouping[1]
        area, kind = distinct_values(data.effect_area)
        return Kinds(np.zeros((len(data.coding.moderators), len(area)), np.uint8), area), kind

    def mean_coefficients(self, kinds: Kinds) -> Floats:
        """Return the posterior means of their `coefficients`, as (terms, kinds)."""

        def mean_tau(term: Sample) -> Floats:
            is_known = self.known_cells is not None and term.term in range(len(self.known_cells))
            if is_known and kinds is self.data.kinds:
                return term.by_cell[0]
            pieces = self.pieces(len(kinds.area))
            return np.concatenate([term.tau_of(kinds, piece).mean(axis=0) for piece in pieces])

        in_beta = self.data.shared @ self.draws.beta.mean(axis=0)
        return np.array(list(map(mean_tau, self.by_forest))) - in_beta[:, None]

    def coefficients(
        self, kinds: Kinds, cell: Ints, length: int, spare: int = 0, watch: Watcher | None = None
    ) -> Iterator[tuple[slice, Ints, Floats]]:
        """Go through a sorted list of places among some kinds of people, ``length`` at a time.

        Yields a piece of it, and its places among what multiplies each term's column in some cells,
        as (cells, terms, draws). For a curve's side, that is τ without the surface's part. The
        draws are followed by so many ``spare`` columns. Each array is written over by the next,
        and shown just once to ``watch``.
        """
        in_beta = self.data.shared @ self.draws.beta.T
        columns = in_beta.shape[1] + spare
        batches = list(self.pieces(len(kinds.area), len(in_beta)))
        room = aligned((batches[0].stop, len(in_beta), columns))
        for cells in batches:
            begin, end = np.searchsorted(cell, [cells.start, cells.stop])
            tau = room[: cells.stop - cells.start]
            for k, term in enumerate(self.by_forest):
                term._put_tau(kinds, cells, -in_beta[k], tau.reshape(len(tau), -1), k * columns)
            if watch:
                watch(cells, tau)
            for start in range(begin, end, length):
                piece = slice(start, min(start + length, end))
                yield piece, cell[piece] - cells.start, tau

    @cached_property
    def _twins(self) -> Ints:
        """For each tree, the first leaf of the earliest tree that has the same splits."""
        leaves, splits = self.forest.leaves.ravel().astype(np.int64), self.forest.splits
        first, tree = np.cumsum(leaves) - leaves, np.repeat(np.arange(len(leaves)), leaves - 1)
        place, key = np.arange(len(tree)) + tree - first[tree], np.zeros(len(leaves), np.uint64)
        np.add.at(key, tree, mix(place, splits.T))
        _, earliest, which = np.unique(key, return_index=True, return_inverse=True)
        return first[earliest][which]

    @cached_property
    def _idle_totals(self) -> list[Any]:
        return []

    def _cases_in_leaves(self, ignored: Sequence[int], out: Floats) -> Floats:
        # The tables are kept, but taken while in use: another thread must make its own.
        try:
            totals = self._idle_totals.pop()
        except IndexError:
            totals = new_totals(self.data.grouping[0], 0)
        totals.is_ignored[:] = np.isin(np.arange(len(totals.is_ignored)), ignored)
        draws = self.forest
        prediction.cases_in_leaves(draws.leaves.ravel(), draws.splits, self._twins, totals, out)
        self._idle_totals.append(totals)
        return out

    @cached_property
    def _leaf_cases(self) -> Floats:
        return self._cases_in_leaves([], np.empty(len(self.forest.values)))

    def partial_averages(
        self, fixed: Sequence[int], settings: Bytes, weights: Floats | None = None
    ) -> Floats:
        """Return τ̄ as (draws, settings), with some moderators set to bins (fixed, settings).

        Given weights, the settings are averaged into one.
        """
        draws, setting_row = self.forest, np.full(len(self.data.coding.moderators), -1)
        setting_row[list(fixed)] = np.arange(len(fixed))
        cases = self._cases_in_leaves(fixed, self._leaf_cases.copy())
        return prediction.partial_averages(
            draws.leaves,
            draws.splits,
            draws.values * (cases / self.data.cases),
            setting_row,
            np.array(settings, np.uint8, order="C"),
            np.zeros(0) if weights is None else weights / weights.sum(),
        )


def spaced(count: int, most: int) -> Array:
    """Choose at most so many of some draws, evenly."""
    return np.isin(np.arange(count), np.linspace(0, count - 1, most).round())


def as_ratios(
    summarised: Floats, name: str = "odds_ratio", increment: float = 1.0, factor: bool = False
) -> pd.DataFrame:
    """Tabulate the `summaries` of log ratios for an increment, perhaps with their ``factor``."""
    if increment < 0:  # For a decrease, the ends change places, and so do the two probabilities.
        summarised = summarised[[0, 2, 1, 4, 3, 5]]
    with np.errstate(over="ignore"):
        columns = [*np.exp(increment * summarised[:3]), *summarised[3:]]
    names = [name, "lower", "upper", "prob_above_1", "prob_below_1", *[WIDENED] * factor]
    return pd.DataFrame(dict(zip(names, columns, strict=False)))


def with_factor_last(table: pd.DataFrame) -> pd.DataFrame:
    """Move the widening's factor behind the columns that releases had, which keep their places."""
    return table[sorted(table.columns, key=WIDENED.__eq__)] if WIDENED in table else table
