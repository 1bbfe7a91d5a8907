"""The data and the prior, in the form that kernels read."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Array = NDArray[Any]

MAX_BINS = 256
"""A moderator's bin is one byte."""

MAX_LEAVES = 255
"""So is a cell's leaf."""


class Sets(NamedTuple):
    """Matched sets, with each control stored as its difference from the case.

    Sets are in order of falling size and rows are laid out slot by slot: row
    ``slot_start[j] + i`` is control j of set i. Loops therefore run along sets, with no padding.
    """

    slot_start: Ints  # (most controls in a set + 1,)
    exposure: Floats  # z, (rows,)
    confounders: Floats  # x, (confounders, rows)
    weight: Floats  # (sets,)
    cell: Ints  # (sets,)


class Cells(NamedTuple):
    """Groups of sets with the same binned moderators, which every tree treats alike."""

    bins: Bytes  # w, (moderators, cells)
    cases: Floats  # (cells,)
    n_bins: Ints  # (moderators,)
    unordered: NDArray[np.bool_]  # (moderators,)


class Prior(NamedTuple):
    """The hyperparameters."""

    split_probability: Floats  # ρ_d = γ(1 + d)^−ξ, for each depth d
    leaf_scale: float  # k/√M, the scale of σ_μ's half-Cauchy prior
    min_leaf: float
    sparse: bool
    homogeneous: bool  # one tree that never splits, with σ_μ fixed at leaf_scale
    beta_precision: Floats  # (confounders,)


class Size(NamedTuple):
    """What the cost of an iteration depends on."""

    rows: int
    cells: int
    confounders: int
    trees: int  # 0 for the homogeneous model


class Model(NamedTuple):
    """All that defines a posterior."""

    sets: Sets
    cells: Cells
    prior: Prior
    trees: int  # M

    @property
    def size(self) -> Size:
        """The model's dimensions."""
        confounders, rows = self.sets.confounders.shape
        trees = 0 if self.prior.homogeneous else self.trees
        return Size(rows, len(self.cells.cases), confounders, trees)


def branching_process(base: float, power: float) -> Floats:
    """Return the chance that a node with an open moderator splits, at each depth."""
    return np.array([base * (1.0 + depth) ** -power for depth in range(MAX_LEAVES + 1)])


def lay_out(
    controls: Ints, exposure: Floats, confounders: Floats, weight: Floats, cell: Ints
) -> Sets:
    """Rearrange differences that are stored set by set, largest set first, into slots.

    Args:
        controls: the number of controls in each set, never rising.
        exposure: (rows,)
        confounders: (confounders, rows)
        weight: (sets,)
        cell: (sets,)
    """
    first = np.cumsum(controls) - controls
    slot = np.arange(len(exposure)) - np.repeat(first, controls)
    order = np.argsort(slot, kind="stable")
    return Sets(
        slot_start=np.concatenate([[0], np.cumsum(np.bincount(slot))]),
        exposure=exposure[order],
        confounders=np.ascontiguousarray(confounders[:, order]),
        weight=np.array(weight, dtype=np.float64),
        cell=np.array(cell, dtype=np.int64),
    )


def group_into_cells(
    bins: Bytes, weight: Floats, n_bins: Ints, unordered: NDArray[np.bool_]
) -> tuple[Cells, Ints]:
    """Return the cells of sets whose ``bins`` are (moderators, sets), and each set's cell."""
    if len(bins) == 0:
        distinct, cell = np.zeros((0, 1), np.uint8), np.zeros(len(weight), np.int64)
    else:
        keys = np.ascontiguousarray(bins.T).view(f"V{len(bins)}").ravel()
        _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        distinct = np.ascontiguousarray(bins[:, first])
    return Cells(distinct, np.bincount(cell, weight).astype(float), n_bins, unordered), cell
