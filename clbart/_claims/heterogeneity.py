"""A test of whether a term's effect differs between people, by flipping the signs of scores.

docs/explanation/test.md describes it. Sign-flipping is from Hemerik, Goeman and Finos (2020).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats
from clbart._claims import sharing
from clbart._claims.between_areas import BetweenAreas, Trait
from clbart._claims.scores import NullFit, Splits, can_bend
from clbart._data.fit_data import FitData

CLEAR, WEAK = 0.005, 0.05
FLIPS = 3999
_LARGE = 0.2  # A difference in log odds that one Newton step may fall short of.
_SHARPNESS = 0.45  # Near 0 a moderator's splits are averaged; at 0.5 the best one dominates.
_LARGEST_T = 30.0  # Beyond it the statistic would overflow.
_LEAST_VARIANCE = 0.8
"""The share of the model's own variance below which a few skewed clusters are not believed."""

NO_MODERATOR = "there is no moderator"
_NO_SPLIT = "no moderator divides the cases whose exposure varies into two groups of 10 or more"
_FEW_AREAS = "its moderators describe areas, of which there are too few"
_NO_CLUSTERS = "there are too few independent clusters for any p to be small"

Across = sharing.AcrossAreas | None


class Guards(NamedTuple):
    """What the test refuses to count as a difference between people."""

    bend: bool = True  # one curve for all, on which people sit at different places
    leak: bool = True  # a difference in the effect of something that goes with the exposure
    noise: bool = True  # chance that many cases share
    areas: bool = True  # what makes areas differ, beyond the trait in question


GUARDED = Guards()
UNGUARDED = Guards._make(False for _ in Guards._fields)


@lru_cache(maxsize=2)
def _signs(clusters: int) -> Floats:
    return np.random.default_rng(1).integers(0, 2, (clusters, FLIPS)).T.astype(float) * 2 - 1


@dataclass(frozen=True)
class ScoreTest:
    """One term's test."""

    p: float  # NaN if nothing could be tested
    adjusted: list[float]  # for each moderator; likewise
    allowed: list[float]  # the 95% bound on the difference in τ across its most even split
    clustered_by: str
    clusters: float  # their effective number
    obstacle: str = ""  # why nothing could have been found
    strength: Sequence[float] = ()  # each moderator's statistic, which breaks ties in p
    estimates: Sequence[tuple[float, Array] | None] = ()  # that difference, and its left groups

    def among(self, tests: float) -> "ScoreTest":
        """Return the test with each p adjusted for being one of so many tests."""
        p, *adjusted = np.minimum(tests * np.array([self.p, *self.adjusted]), 1).tolist()
        return replace(self, p=p, adjusted=adjusted)

    @property
    def cautions(self) -> list[str]:
        """What limits the test."""
        if self.clusters >= sharing.FEW_CLUSTERS or np.isnan(self.p):
            return []
        return [
            f"The test has in effect only {self.clusters:.0f} independent clusters, too few for "
            "any small p. Give finer clusters, or more data."
        ]


def _statistic(t: Floats) -> Floats:
    # With at most 512 clusters t² is at most 512, so this cannot overflow.
    return np.exp(_SHARPNESS * t**2).mean(axis=-1)


def _p_value(value: float, null_values: Floats) -> float:
    return float(1 + (null_values >= value * (1 - 1e-9)).sum()) / (FLIPS + 1)


class Tester:
    """Tests the terms of one subgroup, which share their null fits."""

    def __init__(self, data: FitData) -> None:
        self.data, self._window = data, sharing.windows(data)
        self._nulls: dict[bool, NullFit] = {}
        self._sharing: dict[tuple[int, bool], tuple[Floats, sharing.Clusters, Across]] = {}

    def null(self, bend: bool = True) -> NullFit:
        """Return the homogeneous fit, with or without the columns that let each term bend."""
        if bend not in self._nulls:
            self._nulls[bend] = NullFit(self.data, bend)
        return self._nulls[bend]

    def _clusters(self, k: int, noise: bool) -> tuple[Floats, sharing.Clusters, Across]:
        """Return each set's informative cases, and what shares noise."""
        if (k, noise) not in self._sharing:
            data = self.data
            informative = data.sets.weight * (data.ranges(data.windows.exposures[k]) > 0)
            if noise:
                clusters = sharing.choose_clusters(data, self._window, informative)
            else:
                clusters = sharing.single_cases(data, informative)
            across = clusters.across_areas
            areas = sharing.AcrossAreas(data, self._window, informative) if across else None
            self._sharing = {(k, noise): (informative, clusters, areas)}
        return self._sharing[k, noise]

    def _given(
        self, k: int, guards: Guards, rivals: list[int] | None, given: Sequence[int]
    ) -> tuple[NullFit, list[int], BetweenAreas | None]:
        """Let term k's effect differ by some moderators: a trait of areas only between them."""
        null, traits = self.null(guards.bend), self.data.area_traits if guards.areas else []
        rivals = (null.rivals(k) if rivals is None else rivals) if guards.leak else []
        if personal := [p for p in given if p not in traits]:
            null = null.given(k, [null.groups[p][0] for p in personal])
        if not (guards.areas and self.data.areas):
            return null, rivals, None
        known = [p for p in given if p in traits]
        return null, rivals, BetweenAreas(self.data, *null.term_scores(k, rivals), known)

    def areas_differ(self, k: int, given: Sequence[int]) -> float:
        """Test whether the areas differ by more than some moderators explain; NaN if it cannot be.

        A moderator that only names the areas explains nothing.
        """
        data = self.data
        given = [p for p in given if p in data.area_traits or not data.is_trait[p]]
        areas, clusters = self._given(k, GUARDED, None, given)[2], self._clusters(k, True)[1]
        if not areas:
            return np.nan
        # Unless a cluster holds all the areas, neighbours' shared noise would pass for a pattern.
        spatial = clusters.kind == "months" or data.windows.calendar is None
        found = areas.differences(clusters.total, _signs(clusters.total.shape[0]), spatial)
        return _p_value(*found) if found else np.nan

    def test(
        self,
        k: int,
        guards: Guards = GUARDED,
        rivals: list[int] | None = None,
        given: Sequence[int] = (),
    ) -> ScoreTest:
        """Test a term.

        ``rivals`` limits the columns that the guard against a leak covers. The effect may differ
        by the ``given`` moderators under the null hypothesis, so that only the others are tested.
        """
        data, (informative, clusters, across) = self.data, self._clusters(k, guards.noise)
        null, rivals, areas = self._given(k, guards, rivals, given)
        traits = data.area_traits if areas else []
        found = areas.traits([p for p in traits if p not in given], FLIPS) if areas else {}
        each = []
        for p in range(len(data.coding.moderators)):
            if p in traits or p in given:
                each.append(_trait(found[p]) if p in found else _UNTESTED)
                continue
            splits, added = null.splits(k, p, rivals, informative), np.zeros(1)
            if areas and not data.is_trait[p]:
                splits, added = areas.within(splits, null.groups[p][0])
            each.append(_moderator(splits, clusters, across, added))
            del splits  # It is as large as the data, and the next is made before it is replaced.
        if not (tested := [own for own in each if len(own.flipped)]):
            nothing, obstacle = [np.nan] * len(each), _FEW_AREAS if traits else _NO_SPLIT
            obstacle = obstacle if each else NO_MODERATOR
            return ScoreTest(np.nan, nothing, nothing, clusters.kind, clusters.count, obstacle)
        least_p = (
            0.0 if found else 2.0 ** (1 - np.count_nonzero(clusters.total @ (informative > 0)))
        )
        flipped = np.array([own.flipped for own in tested])
        largest = flipped.max(axis=0)
        return ScoreTest(
            p=_p_value(sum(own.statistic for own in tested), flipped.sum(axis=0)),
            adjusted=[
                _p_value(own.statistic, largest) if len(own.flipped) else np.nan for own in each
            ],
            allowed=[own.allowed for own in each],
            clustered_by=clusters.kind,
            clusters=clusters.count,
            obstacle=_NO_CLUSTERS if least_p > WEAK else "",
            strength=[own.statistic for own in each],
            estimates=[own.estimate for own in each],
        )

    def with_sure_bounds(self, k: int, test: ScoreTest) -> ScoreTest:
        """Raise the bounds on large differences, which a score alone understates."""
        allowed = list(test.allowed)
        for p, estimate in enumerate(test.estimates):
            null = self.null()
            if estimate and test.adjusted[p] <= WEAK and estimate[0] * null.units[k] > _LARGE:
                (fitted,) = null.given(k, [estimate[1][null.groups[p][0]].astype(int)]).differences
                allowed[p] *= max(abs(fitted) / estimate[0], 1.0)
        return replace(test, allowed=allowed)

    def lacks_bend(self, k: int) -> bool:
        """Say whether the guard against a bend is needed, but the data cannot provide it."""
        return not self.data.windows.absolute and can_bend(self.data, k)


class _Moderator(NamedTuple):
    """What one moderator's splits show."""

    statistic: float
    flipped: Floats  # its value in each draw from the null; none if it has no split to test
    allowed: float
    estimate: tuple[float, Array] | None = None


_UNTESTED = _Moderator(0.0, np.zeros(0), np.nan)


def _trait(trait: Trait) -> _Moderator:
    statistic = _statistic(np.clip(trait.t, -_LARGEST_T, _LARGEST_T))
    return _Moderator(float(statistic), _statistic(trait.null), trait.allowed)


def _moderator(
    splits: Splits, clusters: sharing.Clusters, across: Across, added: Floats
) -> _Moderator:
    """``added`` is variance that the clusters do not show."""
    if not len(splits.information):
        return _UNTESTED
    sums = clusters.total @ splits.scores
    total, squares = sums.sum(axis=0), np.maximum((sums**2).sum(axis=0), 1e-300)
    variance = np.maximum(squares, _LEAST_VARIANCE * splits.information)
    variance = added + variance * (across.inflation(splits.scores) if across else 1.0)
    even = splits.information.argmax()
    size, error = np.array([abs(total[even]), np.sqrt(variance[even])]) / splits.information[even]
    return _Moderator(
        statistic=float(_statistic(total / np.sqrt(variance))),
        flipped=_statistic(_signs(len(sums)) @ (sums / np.sqrt(squares))),
        allowed=float(size + 1.96 * error),
        estimate=(float(size), splits.left[:, even]),
    )
