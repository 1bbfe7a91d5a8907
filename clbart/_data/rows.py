"""Which patterns each set has, and which sets have the same ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Floats, Ints
from clbart._base.hashing import first_of_each, mix

_ROWS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Rows:
    """The patterns of some sets, largest set first."""

    controls: Ints  # (sets,)
    case_pattern: Ints  # (sets,)
    control_pattern: Ints  # (rows,), set after set

    def __reduce__(self) -> tuple[type["Rows"], tuple[Ints, ...]]:
        """Travel to a worker without the cached properties."""
        return Rows, (self.controls, self.case_pattern, self.control_pattern)

    @cached_property
    def first(self) -> Ints:
        """Where each set's controls begin, and where the last set's end."""
        return np.concatenate([[0], np.cumsum(self.controls)])

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, Ints]]:
        """Yield runs of sets of one size, with their patterns as (sets, size), the case first."""
        ends = [*np.flatnonzero(np.diff(self.controls)) + 1, len(self.controls)]
        for begin, end in zip([0, *ends], ends, strict=False):
            length = max(most_rows // (self.controls[begin] + 1), 1)
            for start in range(begin, end, length):
                stop = min(start + length, end)
                controls = self.control_pattern[self.first[start] : self.first[stop]]
                patterns = [self.case_pattern[start:stop, None], controls.reshape(stop - start, -1)]
                yield slice(start, stop), np.hstack(patterns)

    def from_case(self, column: Floats) -> Floats:
        """Turn a value for each pattern into each control's difference from its case."""
        return column[self.control_pattern] - np.repeat(column[self.case_pattern], self.controls)

    def residuals(
        self, log_odds: Floats, *products: tuple[Floats, Floats]
    ) -> tuple[Floats, sparse.csr_array]:
        """Return one case's log-likelihood in each set, and its outcomes less their chances.

        Those are (sets, patterns), so that with any column they give each set's score for it.
        ``log_odds`` are the patterns'. Each of the ``products`` adds to them a slope for each set
        times a value for each pattern.
        """
        loglik, starts = np.empty(len(self.controls)), self.first + np.arange(len(self.first))
        values, places = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
        for piece, patterns in self.blocks(_ROWS_AT_ONCE):
            patterns = np.ascontiguousarray(patterns.T)
            own = log_odds[patterns]
            for slopes, column in products:
                own += slopes[piece] * column[patterns]
            own -= own.max(axis=0)
            total = np.exp(own).sum(axis=0)
            loglik[piece], residual = own[0] - np.log(total), -np.exp(own) / total
            residual[0] += 1.0
            rows = slice(starts[piece.start], starts[piece.stop])
            values[rows], places[rows] = residual.T.ravel(), patterns.T.ravel()
        shape = (len(loglik), len(log_odds))
        return loglik, sparse.csr_array((values, places, starts.astype(np.int32)), shape)

    def take(self, sets: Ints) -> "Rows":
        """Return some of the sets, which must still be in order of size."""
        controls = self.controls[sets]
        starts = np.repeat(self.first[sets] - (np.cumsum(controls) - controls), controls)
        rows = starts + np.arange(len(starts))
        return Rows(controls, self.case_pattern[sets], self.control_pattern[rows])

    @cached_property
    def window(self) -> Ints:
        """Number the windows as they appear: a set's patterns, whichever of them is the case's."""
        patterns = np.arange(max(self.case_pattern.max(), self.control_pattern.max()) + 1)
        key = mix(np.zeros(len(patterns)), [patterns])
        controls = np.add.reduceat(key[self.control_pattern], self.first[:-1])
        return pd.factorize(controls + key[self.case_pattern])[0]

    @cached_property
    def windows(self) -> "Rows":
        """The first set of each window."""
        return self.take(first_of_each(self.window))
