"""The data and the prior, in the form that kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._sampler.areas import NO_AREAS, AreaPrior

MAX_BINS = 256
"""A moderator's bin is one byte."""

MISSING = MAX_BINS - 1
"""The bin of those who lack an ordered moderator. As a byte it is also −1, just below bin 0."""

MAX_LEAVES = 255
"""A cell's leaf is one byte too."""

MAX_TERMS = 48
"""The most forests. To the sampler, a curve's further direction or a mimic is one more term."""

SPLINES_A_DATE = 4

BATCH = 16_384
"""The cells in a batch of `Groups`: few enough that their τ stays in the cache until used."""


class Trend(NamedTuple):
    """Columns that depend on the date alone, with only a few that are not zero on any one.

    Their coefficients are the last of β.
    """

    date: Array  # uint32: each pattern's place among the dates
    first: Ints  # each date's first column that is not zero, never falling
    values: Floats  # of that column and the next ones, (dates, SPLINES_A_DATE)

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.first[-1]) + SPLINES_A_DATE if len(self.first) else 0


NO_TREND = Trend(np.zeros(0, np.uint32), np.zeros(0, np.int64), np.zeros((0, SPLINES_A_DATE)))


class Tilt(NamedTuple):
    """A part of the log-likelihood that is linear in the parameters.

    Sets with the same rows and cell have the same denominator, so one of them can stand for all,
    with their total weight. This is then what the others gain by having their own cases.
    """

    tau: Floats  # (terms, cells), or no cells if no sets were merged
    beta: Floats  # (confounders,)
    constant: float


class Sets(NamedTuple):
    """Matched sets, with each control stored as its difference from the case.

    Sets are in order of falling size and rows are laid out slot by slot: row
    ``slot_start[j] + i`` is control j of set i. Loops therefore run along sets, with no padding.
    Where many sets share their rows, as in a referent window, confounders are held *by pattern*,
    so that xβ is computed once for each distinct row.
    """

    slot_start: Ints  # (most controls in a set + 1,)
    exposures: Floats  # z, (terms, rows)
    confounders: Floats  # x, (confounders, rows); or its values by pattern, (confounders, patterns)
    weight: Floats  # (sets,)
    cell: Ints  # (sets,)
    offset: Floats  # (rows,), or empty
    case_pattern: Array  # uint32, (sets,); empty unless by pattern
    control_pattern: Array  # uint32, (rows,); likewise
    tilt: Tilt
    trend: Trend  # which needs the confounders by pattern


class Cells(NamedTuple):
    """Groups of sets with the same binned moderators, which every tree treats alike.

    With area effects, the sets of a cell also have one area.
    """

    bins: Bytes  # w, (moderators, cells)
    cases: Floats  # (cells,)
    n_bins: Ints  # without `MISSING`, (moderators,)
    unordered: NDArray[np.bool_]  # (moderators,). For these, being missing is one more level.
    missing: NDArray[np.bool_]  # whether an ordered moderator has the bin `MISSING`, (moderators,)


class Groups(NamedTuple):
    """The cases of large data, merged by window and cell.

    They are in batches of `BATCH` consecutive cells, and within a batch in the order of their
    windows. The model's `Sets` are then only the windows, each with the weight of all its cases.
    """

    first: Ints  # where each batch begins, and where the last ends
    window: Array  # uint32, (groups,)
    cell: Array  # uint32, (groups,)
    weight: Floats  # (groups,)
    tilt: Tilt


class Prior(NamedTuple):
    """The hyperparameters."""

    split_probability: Floats  # ρ_d = γ(1 + d)^−ξ, for each depth d
    leaf_scale: Floats  # k/√M, the scale of σ_μ's half-Cauchy prior, (terms,)
    min_leaf: float
    sparse: bool
    homogeneous: bool  # one tree that never splits, with σ_μ fixed at leaf_scale
    beta_precision: Floats  # (confounders,)
    widest: float = 0.0  # the largest standard deviation of a wide tree's leaves; 0 for no such


class Size(NamedTuple):
    """What the cost of an iteration depends on."""

    rows: int
    cells: int
    confounders: int
    trees: int  # 0 for the homogeneous model
    terms: int = 1
    patterns: int = 0  # the confounders' distinct rows, if they are held by pattern
    trend: int = 0  # its columns
    areas: int = 0  # that have effects of their own

    @property
    def coefficients(self) -> int:
        """The length of β."""
        return self.confounders + self.trend


class Readout(NamedTuple):
    """How the parameters that are sampled give those that are reported.

    A term's reported τ is (its forest + ``shared``·β) / ``unit``. Under the centred prior its θ is
    sampled as one more β, after those of the confounders and before the trend's. The last terms
    may be sums of β's columns that nobody reads. Their mean over the cases is reported in β.
    """

    shared: Floats  # (terms, coefficients)
    unit: Floats  # (terms,)
    has_theta: NDArray[np.bool_]  # (terms,)
    trend: int = 0  # its columns
    unread: Floats = np.zeros((0, 0))  # the β that is the same as 1 in each, (such terms, β)


class Model(NamedTuple):
    """All that defines a posterior."""

    sets: Sets
    cells: Cells
    prior: Prior
    trees: int  # M, for each term
    readout: Readout
    areas: AreaPrior = NO_AREAS
    groups: Groups | None = None

    @property
    def size(self) -> Size:
        """The model's dimensions."""
        terms, rows = self.sets.exposures.shape
        trees = 0 if self.prior.homogeneous else self.trees
        confounders, patterns = self.sets.confounders.shape
        patterns = patterns if len(self.sets.case_pattern) else 0
        cells, trend, areas = len(self.cells.cases), self.sets.trend.size, len(self.areas.share)
        return Size(rows, cells, confounders, trees, terms, patterns, trend, areas)


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Return zeros that begin on a cache line, so that no vector's load or store spans two."""
    length = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(length + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:length].view(dtype).reshape(shape)


def branching_process(base: float, power: float) -> Floats:
    """Return the chance that a node with an open moderator splits, at each depth."""
    return np.array([base * (1.0 + depth) ** -power for depth in range(MAX_LEAVES + 1)])


def lay_out(
    controls: Ints,
    exposures: Floats,
    confounders: Floats,
    weight: Floats,
    cell: Ints,
    offset: Floats | None = None,
    patterns: tuple[Ints, Ints] | None = None,
    trend: Trend = NO_TREND,
) -> Sets:
    """Rearrange differences that are stored set by set, largest set first, into slots.

    Args:
        controls: the number of controls in each set, never rising.
        exposures: (terms, rows)
        confounders: (confounders, rows) or, given ``patterns``, (confounders, patterns).
        weight: (sets,)
        cell: (sets,)
        offset: (rows,)
        patterns: each case's pattern and each control's.
        trend: of those patterns.
    """
    first = np.cumsum(controls) - controls
    slot = np.arange(exposures.shape[1]) - np.repeat(first, controls)
    order = np.argsort(slot.astype(np.min_scalar_type(controls[0])), kind="stable")
    case_pattern, control_pattern = np.zeros((2, 0), np.int64)
    if patterns:  # They are numbered as the slots meet them, so that memory is read in order.
        case_pattern, control_pattern = patterns[0], patterns[1][order]
        met = np.full(confounders.shape[1], np.iinfo(np.int64).max)
        listed = np.concatenate([case_pattern, control_pattern])
        np.minimum.at(met, listed, np.arange(len(listed)))
        as_met = np.argsort(met, kind="stable")
        number = np.argsort(as_met)
        case_pattern, control_pattern = number[case_pattern], number[control_pattern]
        trend = trend._replace(date=trend.date[as_met]) if trend.size else trend
    return Sets(
        slot_start=np.concatenate([[0], np.cumsum(np.bincount(slot))]),
        exposures=exposures.take(order, axis=1),
        confounders=confounders.take(as_met if patterns else order, axis=1),
        weight=np.array(weight, dtype=np.float64),
        cell=np.array(cell, dtype=np.int64),
        offset=np.zeros(0) if offset is None else offset[order],
        case_pattern=case_pattern.astype(np.uint32),
        control_pattern=control_pattern.astype(np.uint32),
        tilt=Tilt(np.zeros((len(exposures), 0)), np.zeros(len(confounders) + trend.size), 0.0),
        trend=trend,
    )


def group_into_cells(bins: Bytes, area: Ints | None = None) -> tuple[Bytes, Ints]:
    """Return the distinct columns of ``bins`` (moderators, sets), and each set's place there.

    Given the sets' areas, those are kept apart, and the cells are in their order.
    """
    cell = np.zeros(bins.shape[1], np.int64)
    if area is not None:
        cell = np.unique(area, return_inverse=True)[1]
    for start in range(0, len(bins), 4):  # Cells are in lexical order, four bytes at a time.
        for column in bins[start : start + 4]:
            cell = cell << 8 | column
        cell = np.unique(cell, return_inverse=True)[1]
    distinct = np.zeros((len(bins), cell.max() + 1), np.uint8)
    distinct[:, cell] = bins
    return distinct, cell
