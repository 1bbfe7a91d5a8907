"""A test of whether a term's effect differs between people, by flipping the signs of scores.

docs/claims.md describes it. Sign-flipping is from Hemerik, Goeman and Finos (2020).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._arrays import Floats
from clbart._claims import sharing
from clbart._claims.scores import NullFit, Splits, can_bend
from clbart._sets.fit_data import FitData

ANY = "(any)"
"""The ``moderator`` of the overall test."""

CLEAR, WEAK = 0.005, 0.05
FLIPS = 3999
_SHARPNESS = 0.45  # Near 0 a moderator's splits are averaged; at 0.5 the best one dominates.
_LEAST_VARIANCE = 0.8
"""The share of the model's own variance below which a few skewed clusters are not believed."""


class Guards(NamedTuple):
    """What the test refuses to count as a difference between people."""

    bend: bool = True  # one curve for all, on which people sit at different places
    leak: bool = True  # a difference in the effect of something that goes with the exposure
    noise: bool = True  # chance that many cases share


GUARDED = Guards()


@lru_cache(maxsize=2)
def _signs(clusters: int) -> Floats:
    return np.random.default_rng(1).integers(0, 2, (clusters, FLIPS)).T.astype(float) * 2 - 1


@dataclass(frozen=True)
class ScoreTest:
    """One term's test."""

    p: float
    adjusted: list[float]  # for each moderator
    allowed: list[float]  # the 95% bound on the difference in τ across its most even split
    clustered_by: str
    clusters: float  # their effective number

    @property
    def cautions(self) -> list[str]:
        """What limits the test."""
        if self.clusters >= sharing.FEW_CLUSTERS:
            return []
        return [
            f"The test has in effect only {self.clusters:.0f} independent clusters, too few for "
            "any small p. Give finer clusters, or more data."
        ]


def _statistic(t: Floats) -> Floats:
    # With at most 512 clusters t² is at most 512, so this cannot overflow.
    return np.exp(_SHARPNESS * t**2).mean(axis=-1)


class Tester:
    """Tests the terms of one subgroup, which share their null fits."""

    def __init__(self, data: FitData) -> None:
        self.data, self._window = data, sharing.windows(data)
        self._nulls: dict[bool, NullFit] = {}

    def null(self, bend: bool = True) -> NullFit:
        """Return the homogeneous fit, with or without the columns that let each term bend."""
        if bend not in self._nulls:
            self._nulls[bend] = NullFit(self.data, bend)
        return self._nulls[bend]

    def test(self, k: int, guards: Guards = GUARDED, rivals: list[int] | None = None) -> ScoreTest:
        """Test a term. ``rivals`` limits the columns that the guard against a leak covers."""
        data, null = self.data, self.null(guards.bend)
        informative = data.weight * (data.ranges(data.exposures[k]) > 0)
        if guards.noise:
            clusters = sharing.choose_clusters(data, self._window, informative)
        else:
            clusters = sharing.single_cases(data, informative)
        areas = (
            sharing.AcrossAreas(data, self._window, informative) if clusters.across_areas else None
        )
        rivals = (null.rivals(k) if rivals is None else rivals) if guards.leak else []
        each = [_moderator(s, clusters, areas) for s in null.splits(k, rivals, informative)]
        observed, flipped, allowed = map(np.array, zip(*each, strict=True))

        def p_value(value: float, null_values: Floats) -> float:
            return float(1 + (null_values >= value * (1 - 1e-9)).sum()) / (FLIPS + 1)

        largest = flipped.max(axis=0)
        return ScoreTest(
            p=p_value(observed.sum(), flipped.sum(axis=0)),
            adjusted=[p_value(value, largest) for value in observed],
            allowed=list(allowed),
            clustered_by=clusters.kind,
            clusters=clusters.count,
        )

    def lacks_bend(self, k: int) -> bool:
        """Say whether the guard against a bend is needed, but the data cannot provide it."""
        return not self.data.absolute and can_bend(self.data, k)


def _moderator(
    splits: Splits, clusters: sharing.Clusters, areas: sharing.AcrossAreas | None
) -> tuple[float, Floats, float]:
    """Return a moderator's statistic, its value under each flip, and the difference allowed."""
    if not len(splits.information):
        return 0.0, np.zeros(FLIPS), np.nan
    sums = clusters.total @ splits.scores
    total, squares = sums.sum(axis=0), np.maximum((sums**2).sum(axis=0), 1e-300)
    variance = np.maximum(squares, _LEAST_VARIANCE * splits.information)
    variance *= areas.inflation(splits.scores) if areas else 1.0
    even = splits.information.argmax()
    allowed = (abs(total[even]) + 1.96 * np.sqrt(variance[even])) / splits.information[even]
    flipped = _statistic(_signs(len(sums)) @ (sums / np.sqrt(squares)))
    return float(_statistic(total / np.sqrt(variance))), flipped, float(allowed)


def tabulate(data: FitData, tests: list[ScoreTest], increments: list[float]) -> pd.DataFrame:
    """List each term's overall test, and then its moderators'."""
    rows = []
    for term, test, increment in zip(data.term_names, tests, increments, strict=True):
        clusters = (test.clustered_by, round(test.clusters))
        rows.append((term, ANY, test.p, np.nan, *clusters))
        for name, p, allowed in zip(data.moderator_names, test.adjusted, test.allowed, strict=True):
            rows.append((term, name, p, float(np.exp(min(allowed * increment, 700))), *clusters))
    columns = ["term", "moderator", "p", "ratio_allowed", "clustered_by", "clusters"]
    return pd.DataFrame(rows, columns=columns)
