"""Which days each set has, and which sets have the same ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from clbart._arrays import Floats, Ints
from clbart._sets.hashing import first_of_each, mix


@dataclass(frozen=True)
class Rows:
    """The days of some sets, largest set first."""

    controls: Ints  # (sets,)
    case_day: Ints  # (sets,)
    control_day: Ints  # (rows,), set after set

    @cached_property
    def first(self) -> Ints:
        """Where each set's controls begin, and where the last set's end."""
        return np.concatenate([[0], np.cumsum(self.controls)])

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, Ints]]:
        """Yield runs of sets of one size, with their days as (sets, size), the case first."""
        ends = [*np.flatnonzero(np.diff(self.controls)) + 1, len(self.controls)]
        for begin, end in zip([0, *ends], ends, strict=False):
            length = max(most_rows // (self.controls[begin] + 1), 1)
            for start in range(begin, end, length):
                stop = min(start + length, end)
                controls = self.control_day[self.first[start] : self.first[stop]]
                days = [self.case_day[start:stop, None], controls.reshape(stop - start, -1)]
                yield slice(start, stop), np.hstack(days)

    def from_case(self, column: Floats) -> Floats:
        """Turn a value for each day into each control's difference from its case."""
        return column[self.control_day] - np.repeat(column[self.case_day], self.controls)

    def take(self, sets: Ints) -> "Rows":
        """Return some of the sets, which must still be in order of size."""
        controls = self.controls[sets]
        starts = np.repeat(self.first[sets] - (np.cumsum(controls) - controls), controls)
        rows = starts + np.arange(len(starts))
        return Rows(controls, self.case_day[sets], self.control_day[rows])

    @cached_property
    def window(self) -> Ints:
        """Number the sets' windows as they appear. That is their days, whichever is the case's."""
        days = np.arange(max(self.case_day.max(), self.control_day.max()) + 1)
        key = mix(np.zeros(len(days)), [days])
        controls = np.add.reduceat(key[self.control_day], self.first[:-1])
        return pd.factorize(controls + key[self.case_day])[0]

    @cached_property
    def windows(self) -> "Rows":
        """The first set of each window."""
        return self.take(first_of_each(self.window))
