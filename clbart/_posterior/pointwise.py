"""The pointwise log-likelihood, computed once for all the sets in which it is the same."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clbart._base.arrays import Floats
from clbart._posterior.sample import Sample
from clbart._sampler.model import NO_TREND, aligned
from clbart._sampler.pointwise import (
    RUN,
    Summary,
    Windows,
    Work,
    log_likelihoods,
    new_summary,
    summarise,
)

_VALUES_AT_ONCE = 4_000_000


class DistinctCases:
    """The distinct combinations of a cell, a window and a case's pattern.

    Attributes:
        of_set: each set's place among them.
        weight: the independent cases that each of them is worth.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, data = sample.whole(), sample.data
        self._kinds, cell = sample.kinds_of_sets()
        window, patterns = data.rows.window, data.windows.exposures.shape[1]
        group = np.unique(cell * (window.max() + 1) + window, return_inverse=True)[1]
        _, first, self.of_set = np.unique(
            group * patterns + data.rows.case_pattern, return_index=True, return_inverse=True
        )
        self._cases = np.column_stack([cell[first], window[first], data.rows.case_pattern[first]])
        self.weight = np.bincount(self.of_set, data.evidence).astype(float)

    def _space(self) -> tuple[Windows, Work]:
        data, draws = self._sample.data, self._sample.draws
        rows = data.rows.windows
        offset = [] if data.windows.offset is None else [data.windows.offset]
        windows = Windows(
            first=rows.first + np.arange(len(rows.first)),
            patterns=np.insert(rows.control_pattern, rows.first[:-1], rows.case_pattern),
            columns=np.vstack([data.windows.exposures, data.windows.confounders, *offset]),
            trend=data.windows.trend or NO_TREND,
        )
        columns, runs, most = (
            len(windows.columns) + windows.trend.size,
            -(-draws.n_draws // RUN),
            rows.controls[0] + 1,
        )
        coefficients = np.ones((columns, runs * RUN))
        beta = np.insert(draws.beta.T, [len(data.windows.confounders)] * len(offset), 1.0, axis=0)
        coefficients[len(data.coding.terms) :, : draws.n_draws] = beta
        by_run = aligned((runs, columns, RUN))
        by_run[:] = coefficients.reshape(columns, runs, RUN).swapaxes(0, 1)
        return windows, Work(
            by_run,
            differences=np.empty((most, columns + 3)),
            column=np.empty((most, columns + 3), np.int64),
            used=np.empty(most, np.int64),
            predictors=aligned((most, RUN)),
            sums=aligned((3, RUN)),
        )

    def _pieces(self) -> Iterator[tuple[slice, tuple[Any, ...], Floats]]:
        """Yield some distinct cases, the kernels' input, and room (cases + 2, draws)."""
        (windows, work), draws = self._space(), self._sample.draws.n_draws
        cell, length = self._cases[:, 0].copy(), max(_VALUES_AT_ONCE // draws, 1)
        room = aligned((min(length, len(cell)) + 2, draws))
        for piece, place, tau in self._sample.coefficients(self._kinds, cell, length):
            cases = np.column_stack([place, self._cases[piece, 1:]])
            yield piece, (windows, cases, tau, work), room[: len(place) + 2]

    def log_likelihoods(self) -> Iterator[tuple[slice, Floats]]:
        """Yield some distinct cases at a time, with one case's log-likelihood as (cases, draws).

        Each array is written over by the next.
        """
        for piece, (windows, cases, tau, work), room in self._pieces():
            log_likelihoods(windows, cases, tau, work, room[2:])
            yield piece, room[2:]

    def summaries(
        self, tail: int, flat: float, influence: Floats
    ) -> Iterator[tuple[slice, Summary]]:
        """Yield log-likelihoods' summaries; add each draw's share in WAIC to ``influence``."""
        for piece, (windows, cases, tau, work), room in self._pieces():
            found = new_summary(len(cases), tail, flat)
            summarise(windows, cases, tau, work, room, self.weight[piece], influence, found)
            yield piece, found
