"""Small counts that a provider has hidden. Days are then dropped or changed by their outcome."""

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._design.crossover.cases import Cases
from clbart._files.table import FULL_COUNTS

_FALSE_ALARMS = 0.001  # The most to expect of one way to pool a column.
_HIGHEST_LIMIT = 30  # No provider hides larger counts.
_STEEPEST = 1.5  # A few days at the top of the range say little about the counts below them.
_MANY_DAYS = 20


def _lacks_small_counts(unit: Ints, counts: Floats) -> Array:
    """Say of each unit whether some count never occurs, though those just above it often do.

    However the daily rate varies, Poisson counts k − 1, k and k + 1 occur with frequencies for
    which f(k − 1) / f(k) ≥ k / (k + 1) · f(k) / f(k + 1).
    """
    units, width, blank = int(unit.max()) + 1, _HIGHEST_LIMIT + 3, np.isnan(counts)
    cell = unit[~blank] * width + counts[~blank].clip(max=width - 1).astype(np.int64)
    days = np.bincount(cell, minlength=units * width).reshape(units, width)
    k = np.arange(2, _HIGHEST_LIMIT + 1)
    at, above = days[:, k], days[:, k + 1]
    ratio = k / (k + 1) * (at - np.sqrt(at)) / (above + np.sqrt(above) + 1)
    surprise = np.where(days[:, k - 1] == 0, at * np.log1p(ratio.clip(max=_STEEPEST)), 0)
    has_hole = (surprise > np.log(units / _FALSE_ALARMS)).any(axis=1)

    # Where nearly every day with a case is hidden, zeros and blanks are all that is left.
    shown, blanks = days[:, 1:].sum(axis=1), np.bincount(unit[blank], minlength=units)
    mostly_blank = (np.minimum(blanks, days[:, 0]) >= np.maximum(shown, _MANY_DAYS)) & (shown > 0)
    is_varied = ((days[:, 1:] > 0).sum(axis=1) > 1) | (days[:, 0] > 0) | (blanks > 0)
    return (has_hole & is_varied) | (mostly_blank & (days[:, 1:3].sum(axis=1) == 0))


def note_hidden_counts(cases: Cases) -> None:
    """Say which columns of counts seem to have had their small values blanked, cut or replaced."""
    if (register := cases.register) is None:
        return
    poolings = list(cases.poolings(register.area[register.rows], register.days))
    for name, column in register.counts.items():
        counts = column.to_numpy()[register.rows]
        for unit, describe in poolings:
            if len(hiding := np.flatnonzero(_lacks_small_counts(unit, counts))):
                note = (
                    f"Small counts of '{name}' seem to be suppressed or rounded: some never occur, "
                    "though the next ones often do. Whether they are blank, left out or replaced, "
                    f"the estimate is biased, often by half: {FULL_COUNTS}."
                )
                where = map(describe, np.unique(unit, return_index=True)[1][hiding])
                cases.table.note(note, seen=where if unit.any() else ())
                break
