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
from clbart._claims.within_areas import within_areas
from clbart._data.fit_data import FitData

CLEAR, WEAK = 0.005, 0.05
FLIPS = 3999
_LARGE = 0.2  # A difference in log odds that one Newton step may fall short of.
_SHARPNESS = 0.45  # Near 0 a moderator's splits are averaged; at 0.5 the best one dominates.
_LARGEST_T = 30.0  # Beyond it the statistic would overflow.
_ORDERED = 0.75
"""The weight of a steady rise, and that of its moderator's splits together. With a half each, it
would get less of the test's 5% than a binary moderator, since a mean has short tails."""

_LEAST_VARIANCE = 0.8
"""The share of the model's own variance below which a few skewed clusters are not believed."""

NO_MODERATOR = "there is no moderator"
_NO_SPLIT = "no moderator divides the cases whose exposure varies into two groups of 10 or more"
_FEW_AREAS = "its moderators describe areas, of which there are too few"
_APART = "its moderators' groups live in different areas, so people cannot be told from place"
_NO_CLUSTERS = "there are too few independent clusters for any p to be small"

Across = sharing.AcrossAreas | None


class Guards(NamedTuple):
    """What the test refuses to count as a difference between people."""

    bend: bool = True  # one curve for all, on which people sit at different places
    leak: bool = True  # a difference in the effect of something that goes with the exposure
    noise: bool = True  # chance that many cases share
    areas: bool = True  # what makes areas differ, beyond the trait in question
    season: bool = True  # a difference in the season, where there is a trend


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
    kept: list[float]  # the share of a personal one's information that lies within areas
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


def _beta(data: FitData) -> Floats:
    return data.mode.coefficients[len(data.coding.terms) :]


def _statistic(t: Floats, weights: Floats) -> Floats:
    # With at most 512 clusters t² is at most 512, so this cannot overflow.
    return np.exp(_SHARPNESS * t**2) @ weights


def _p_value(value: float, null_values: Floats) -> float:
    return float(1 + (null_values >= value * (1 - 1e-9)).sum()) / (FLIPS + 1)


class Tester:
    """Tests the terms of one subgroup, which share their null fits."""

    def __init__(self, data: FitData) -> None:
        self.data = data = data.with_mimics([])  # The guards do their job here.
        self._window = sharing.windows(data)
        self._nulls: dict[tuple[bool, bool], NullFit] = {}
        self._sharing: dict[tuple[int, bool], tuple[Floats, sharing.Clusters, Across]] = {}

    def null(self, guards: Guards = GUARDED) -> NullFit:
        """Return the homogeneous fit, with or without its guards against a bend and the season."""
        key = guards.bend, guards.season and bool(self.data.windows.trend)
        if key not in self._nulls:
            self._nulls[key] = NullFit(self.data, *key)
        return self._nulls[key]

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
    ) -> tuple[NullFit, list[Floats]]:
        """Let term k's effect differ by some moderators, other than traits. Also give its views."""
        null, traits = self.null(guards), self.data.area_traits if guards.areas else []
        views = null.views(k, (null.rivals(k) if rivals is None else rivals) if guards.leak else [])
        if personal := [p for p in given if p not in traits]:
            null = null.given(k, [null.groups[p][0] for p in personal])
        return null, views[: 1 + (rivals is None)]

    def _areas(self, k: int, given: Sequence[int], widths: Floats | None = None) -> BetweenAreas:
        """Return the areas' estimates given some moderators; if they have ``widths``, per unit.

        A moderator that only names the areas explains nothing.
        """
        data, traits = self.data, self.data.area_traits
        null, views = self._given(k, GUARDED, None, [p for p in given if not data.is_trait[p]])
        scores, information = null.term_scores(k, views[0])
        if widths is not None:
            assert data.areas
            width, average = widths[data.areas.of_set], data.shared[k] @ _beta(data)
            scores, information = width * (scores + average * information), width**2 * information
            weight = data.sets.weight
            scores -= (weight @ scores) / (weight @ information) * information
        return BetweenAreas(data, scores, information, [p for p in given if p in traits])

    def _differ(self, k: int, areas: BetweenAreas) -> float:
        clusters = self._clusters(k, True)[1]
        # Unless a cluster holds all the areas, neighbours' shared noise would pass for a pattern.
        spatial = clusters.kind == "months" or self.data.windows.calendar is None
        found = areas.differences(clusters.total, _signs(clusters.total.shape[0]), spatial)
        return _p_value(*found) if found else np.nan

    def between_areas(
        self, k: int, given: Sequence[int], tested: Sequence[int] = (), widths: Floats | None = None
    ) -> tuple[float, dict[int, float]]:
        """Test whether the areas differ by more than some moderators explain; NaN if it cannot be.

        Also test whether that goes with each of the ``tested``: with a trait, or with the areas'
        mix of a personal moderator. Those p are adjusted for each other.
        """
        areas = self._areas(k, given, widths)
        each = {p: _trait(found) for p, found in areas.traits(tested, FLIPS).items()}
        largest = np.max([np.zeros(FLIPS), *(own.flipped for own in each.values())], axis=0)
        adjusted = {p: _p_value(own.statistic, largest) for p, own in each.items()}
        return self._differ(k, areas), adjusted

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
        null, views = self._given(k, guards, rivals, given)
        by_area = [null.term_scores(k, view) for view in views if guards.areas and data.areas]
        traits, found = data.area_traits if by_area else [], {}
        if left := [p for p in traits if p not in given]:
            areas = BetweenAreas(data, *by_area[0], [p for p in given if p in traits])
            found = areas.traits(left, FLIPS)

        def in_view(p: int, v: int) -> _Moderator:
            splits, kept = null.splits(k, p, views[v], informative), np.nan
            if by_area and not data.is_trait[p]:
                splits, kept = within_areas(data, splits, null.groups[p][0], *by_area[v])
            return _moderator(splits, clusters, across)._replace(kept=kept)

        each = [
            (_trait(found[p]) if p in found else _UNTESTED)
            if p in traits or p in given
            else _in_all_views([in_view(p, v) for v in range(len(views))])
            for p in range(len(data.coding.moderators))
        ]
        kept = [own.kept for own in each]
        if not (tested := [own for own in each if len(own.flipped)]):
            nothing, obstacle = [np.nan] * len(each), _FEW_AREAS if traits else _NO_SPLIT
            obstacle = _APART if np.nanmin([1, *kept]) < 1 else obstacle if each else NO_MODERATOR
            return ScoreTest(
                np.nan, nothing, nothing, kept, clusters.kind, clusters.count, obstacle
            )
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
            kept=kept,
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
    kept: float = np.nan


_UNTESTED = _Moderator(0.0, np.zeros(0), np.nan)


def _trait(trait: Trait) -> _Moderator:
    weights = np.full(len(trait.t), 1 / len(trait.t))
    statistic = _statistic(np.clip(trait.t, -_LARGEST_T, _LARGEST_T), weights)
    return _Moderator(float(statistic), _statistic(trait.null, weights), trait.allowed)


def _moderator(splits: Splits, clusters: sharing.Clusters, across: Across) -> _Moderator:
    if not (count := len(splits.information) - int(splits.has_rise)):
        return _UNTESTED
    sums = clusters.total @ splits.scores
    total, squares = sums.sum(axis=0), np.maximum((sums**2).sum(axis=0), 1e-300)
    variance = np.maximum(squares, _LEAST_VARIANCE * splits.information)
    variance *= across.inflation(splits.scores) if across else 1.0
    even = splits.information[:count].argmax()
    size, error = np.array([abs(total[even]), np.sqrt(variance[even])]) / splits.information[even]
    weights = np.full(count, 1 / count)
    weights = _ORDERED * np.append(weights, 1.0) if splits.has_rise else weights
    return _Moderator(
        statistic=float(_statistic(total / np.sqrt(variance), weights)),
        flipped=_statistic(_signs(len(sums)) @ (sums / np.sqrt(squares)), weights),
        allowed=float(size + 1.96 * error),
        estimate=(float(size), splits.left[:, even] > 0),
    )


def _in_all_views(views: list[_Moderator]) -> _Moderator:
    """Average the statistics. The bound is that of the view that assumes least."""
    if not (tested := [own for own in views if len(own.flipped)]):
        return views[0]
    return tested[0]._replace(
        statistic=float(np.mean([own.statistic for own in tested])),
        flipped=np.mean([own.flipped for own in tested], axis=0),
        allowed=tested[-1].allowed,
    )
