"""Which sets may share noise: referent windows, and clusters of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.hashing import mix
from clbart._data.fit_data import FitData
from clbart._data.rows import Rows

ROWS_AT_ONCE = 100_000
FEW_CLUSTERS = 10
"""With fewer, flipping their signs cannot give a p of 0.005."""

_MANY_MONTHS = 60  # With so many, whole months cost next to no power.
_MANY_WINDOWS = 30  # With fewer, sets have the same rows by chance, as with one binary exposure.
MOST_CLUSTERS = 512
_MOST_PIECES = 1000


def pattern_keys(data: FitData, rows: Rows | None = None) -> Iterator[tuple[slice, Ints, Array]]:
    """Yield runs of sets, their patterns, and for each a key that is equal where the rows are."""
    for piece, patterns in (rows or data.rows).blocks(ROWS_AT_ONCE):
        keys = mix(np.zeros(patterns.shape), [patterns] if data.windows.absolute else [])
        if not data.windows.absolute:  # Rows can then be matched only against their set's lowest.
            columns = [*data.windows.exposures, *data.windows.confounders]
            for column, typical in zip(columns, data.typical_ranges, strict=True):
                values = column[patterns] * (np.pi * 1e6 / typical)
                keys = mix(keys, [np.rint(values - values.min(axis=1, keepdims=True))])
        yield piece, patterns, keys


def _numbered(*columns: Array) -> Ints:
    return pd.factorize(mix(np.zeros(len(columns[0])), columns))[0]


def windows(data: FitData) -> Ints:
    """Number each set's referent window. Without a design, that is told by its rows."""
    if data.sets.window is not None:
        return data.sets.window
    alike = data.rows.window
    if not data.windows.absolute:
        alike = np.concatenate([keys.sum(axis=1) for _, _, keys in pattern_keys(data)])
    return _numbered(alike, *([] if data.sets.cluster is None else [data.sets.cluster]))


def effective_count(group: Ints, cases: Floats) -> float:
    """Return the number of equal groups that would be as even as these."""
    sizes = np.bincount(group, cases)
    return float(sizes.sum() ** 2 / (sizes**2).sum())


def totalling(group: Ints, weight: Floats) -> sparse.csr_array:
    """Return the matrix (groups, sets) that sums over the cases of each group."""
    return sparse.csr_array((weight, (group, np.arange(len(group)))))


@dataclass(frozen=True)
class Clusters:
    """Groups of cases that are taken to be independent of each other."""

    kind: str
    count: float  # effective
    total: sparse.csr_array  # (at most MOST_CLUSTERS, sets)
    across_areas: bool = False  # whether noise that areas share must be allowed for besides


def _pooled(data: FitData, group: Ints, rng: np.random.Generator) -> sparse.csr_array:
    """Merge clusters at random if there are very many, having ordered them by their contents."""
    keys = mix(np.zeros(count := data.windows.exposures.shape[1]), [np.arange(count)])
    patterns = np.add.reduceat(keys[data.rows.control_pattern], data.rows.first[:-1])
    content = np.zeros(group.max() + 1, np.uint64)
    np.add.at(content, group, mix(patterns, [data.rows.case_pattern, data.sets.weight, *data.bins]))
    place = np.argsort(np.argsort(content, kind="stable"))
    return totalling(rng.permutation(len(content))[place][group] % MOST_CLUSTERS, data.sets.weight)


def single_cases(data: FitData, informative: Floats) -> Clusters:
    """Take every case as independent, even those of one weighted set."""
    pieces = np.minimum(data.sets.weight, _MOST_PIECES).astype(int)
    sets = np.repeat(np.arange(len(pieces)), pieces)
    pool = np.random.default_rng(0).permutation(len(sets)) % MOST_CLUSTERS
    total = sparse.csr_array(((data.sets.weight / pieces)[sets], (pool, sets)))
    return Clusters("cases", float(informative.sum()), total)


def choose_clusters(data: FitData, window: Ints, informative: Floats) -> Clusters:
    """Take the user's clusters, or else the widest of which there are enough.

    ``informative`` counts each set's cases if the exposure varies in it.
    """
    calendar = data.windows.calendar
    if data.sets.cluster is not None:
        candidates = [("given", _numbered(data.sets.cluster), 0)]
    elif calendar is not None:
        area, month, _ = calendar
        candidates = [
            ("months", _numbered(month)[window], _MANY_MONTHS),
            ("area-months", _numbered(area, month)[window], FEW_CLUSTERS),
            ("windows", window, FEW_CLUSTERS),
        ]
    else:
        candidates = [("windows", window, _MANY_WINDOWS)]
    for kind, group, enough in candidates:
        if (count := effective_count(group, informative)) >= enough:
            areas = calendar is not None and np.ptp(calendar[0][window]) > 0
            total = _pooled(data, group, np.random.default_rng(0))
            return Clusters(kind, count, total, bool(areas) and kind not in ("given", "months"))
    return single_cases(data, informative)


class AcrossAreas:
    """Measures how much scores go together in different areas on the same days."""

    def __init__(self, data: FitData, window: Ints, informative: Floats) -> None:
        assert data.windows.calendar is not None
        period = _numbered(*data.windows.calendar[1:])[window]
        self._apart = totalling(window, data.sets.weight)
        self._together = totalling(period, data.sets.weight)
        self._periods = effective_count(period, informative)

    def inflation(self, scores: Floats) -> Floats:
        """Return the factor, at least 1, by which shared days raise each column sum's variance.

        The sum itself is left out, since a real difference would raise it, and so is half a
        standard error, since chance alone would otherwise cost power.
        """
        if self._periods < 2:
            return np.ones(scores.shape[1])
        together, apart = self._together @ scores, self._apart @ scores
        spread = (together**2).sum(axis=0) - together.sum(axis=0) ** 2 / self._periods
        ratio = spread / (1 - 1 / self._periods) / np.maximum((apart**2).sum(axis=0), 1e-300)
        return np.maximum(ratio - 0.5 * np.sqrt(2 / self._periods), 1.0)
