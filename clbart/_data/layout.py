"""From sets that share their patterns to the arrays that the sampler reads."""

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._base.hashing import first_of_each
from clbart._data.rows import Rows
from clbart._data.trend import as_matrix
from clbart._data.windows import Windows
from clbart._sampler.model import BATCH, NO_TREND, Groups, Sets, Tilt, lay_out

_WORTH_MERGING = 0.8  # Merged sets have unequal weights, each of which costs a log.


def is_by_pattern(confounders: int, rows: int, patterns: int) -> bool:
    """Say whether to hold the confounders by pattern. A look-up costs about five columns."""
    return confounders * (rows - patterns) > 5 * rows


def separately(rows: Rows, columns: Windows, weight: Floats, cell: Ints) -> Sets:
    """Lay every set out."""
    (count, patterns), offset = columns.confounders.shape, columns.offset
    by_pattern = columns.trend is not None or is_by_pattern(
        count, len(rows.control_pattern), patterns
    )
    return lay_out(
        rows.controls,
        columns.differences(rows, columns.exposures),
        columns.confounders if by_pattern else columns.differences(rows, columns.confounders),
        weight,
        cell,
        None if offset is None else columns.differences(rows, offset[None])[0],
        (rows.case_pattern, rows.control_pattern) if by_pattern else None,
        columns.trend or NO_TREND,
    )


def _groups(rows: Rows, cell: Ints) -> tuple[Ints, Ints, Ints] | None:
    """Return each distinct window and cell, and each set's place among them, if they are few."""
    cells = cell.max() + 1
    distinct, group = np.unique(rows.window * cells + cell, return_inverse=True)
    return None if len(distinct) > _WORTH_MERGING * len(cell) else (*divmod(distinct, cells), group)


def merged_rows(rows: Rows, cell: Ints) -> int:
    """Count the control rows of `merged` sets."""
    groups = _groups(rows, cell)
    return int((rows.controls if groups is None else rows.windows.controls[groups[0]]).sum())


def merged(rows: Rows, columns: Windows, weight: Floats, cell: Ints) -> Sets:
    """Lay out one set for all those with the same window and cell, which has their likelihood."""
    if (groups := _groups(rows, cell)) is None:
        return separately(rows, columns, weight, cell)
    window, own_cell, group = groups
    total = np.bincount(group, weight).astype(float)
    sets = separately(rows.windows.take(window), columns, total, own_cell)
    return sets._replace(tilt=_tilt(rows, columns, weight, cell))


def in_groups(rows: Rows, columns: Windows, weight: Floats, cell: Ints) -> tuple[Sets, Groups]:
    """Lay out only the windows, near their cells, and list the cases who share one and a cell."""
    order = np.lexsort((cell[first_of_each(rows.window)], -rows.windows.controls))
    window = np.argsort(order)[rows.window]
    in_window = np.bincount(window, weight).astype(float)
    windows = separately(rows.windows.take(order), columns, in_window, 0 * order)
    shape = cell.max() // BATCH + 1, len(order), BATCH
    keys = np.ravel_multi_index((cell // BATCH, window, cell % BATCH), shape)
    keys, group = np.unique(keys, return_inverse=True)
    batch, window, place = np.unravel_index(keys, shape)
    return windows, Groups(
        first=np.searchsorted(batch, np.arange(shape[0] + 1)),
        window=window.astype(np.uint32),
        cell=(batch * BATCH + place).astype(np.uint32),
        weight=np.bincount(group, weight).astype(float),
        tilt=_tilt(rows, columns, weight, cell),
    )


def _tilt(rows: Rows, columns: Windows, weight: Floats, cell: Ints) -> Tilt:
    """Return what the sets gain by having their own cases, and not their windows' first."""
    stand_in = rows.windows.case_pattern[rows.window]

    def gains(column: Floats) -> Floats:
        return weight * columns.rounded(column[rows.case_pattern] - column[stand_in], column)

    beta = np.array([gains(x).sum() for x in columns.confounders], float)
    if trend := columns.trend:
        own, other = (
            np.bincount(trend.date[patterns], weight, len(trend.first))
            for patterns in (rows.case_pattern, stand_in)
        )
        beta = np.append(beta, (own - other) @ as_matrix(trend))
    return Tilt(
        tau=np.array([np.bincount(cell, gains(z)) for z in columns.exposures]),
        beta=beta,
        constant=0.0 if columns.offset is None else float(gains(columns.offset).sum()),
    )
