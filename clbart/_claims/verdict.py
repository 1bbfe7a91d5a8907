"""What may be claimed of each term: whether its effect differs, and by which moderators."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._base.errors import listing
from clbart._claims.heterogeneity import CLEAR, WEAK, ScoreTest, Tester
from clbart._claims.traps import Traps
from clbart._data.fit_data import FitData
from clbart._data.meaning import Meanings
from clbart._data.terms import CurveSide

ANY = "(any)"
"""The ``moderator`` of the overall test."""

AREAS = "(areas)"
"""The ``moderator`` of the test of whether areas differ by more than those named explain."""

LITTLE_WITHIN = 0.5
"""With a smaller share of its information within areas, a moderator is hard to tell from place."""

_MANY_AREAS = 20
_LATER = 2
"""Multiplies each p after the first. By then weak true moderators are left, whose companions
share their signal, so without it one study in eleven names a stand-in."""


class PerUnit(NamedTuple):
    """A relative curve's difference between areas, taken again for one unit of the exposure."""

    narrowest: float  # of the areas' distances from the centre to the contrast, in their own units
    widest: float
    p: float  # of the named traits, or else of the areas differing at all


@dataclass
class HeterogeneityVerdict:
    """The evidence that one term's effect differs between people."""

    test: ScoreTest
    evidence: str  # clear, weak or none
    lacks_bend: bool
    p_given: list[float]  # each moderator's, given those that were named before it
    named: dict[str, float] = field(default_factory=dict)  # with that p, in the order of naming
    stands_for: dict[str, list[str]] = field(default_factory=dict)  # what each one explains away
    p_areas: float = np.nan  # of the areas differing by more than the named moderators explain
    p_mix: dict[str, float] = field(default_factory=dict)  # of that going with their mix of people
    per_unit: PerUnit | None = None
    traps: Traps = field(default_factory=Traps)
    interaction: bool = False  # whether its only evidence is WAIC's, which no trap explains

    def is_clear(self, moderator: str) -> bool:
        """Say whether a named moderator is claimed outright: never more firmly than the whole."""
        return self.evidence == "clear" and self.named[moderator] <= CLEAR


Verdicts = dict[str, HeterogeneityVerdict]


def _name_moderators(tester: Tester, k: int, tests: int, verdict: HeterogeneityVerdict) -> None:
    """Name the strongest, let the effect differ by it, test the rest again, and so on.

    A moderator that only goes with a true one is related to the effect too, until that is given.
    """
    names, test, given = tester.data.coding.moderator_names, verdict.test, list[int]()
    while candidates := [p for p, value in enumerate(test.adjusted) if value <= WEAK]:
        best = min(candidates, key=lambda p: (test.adjusted[p], -test.strength[p]))
        verdict.named[names[best]] = test.adjusted[best]
        given.append(best)
        if len(given) == len(names):
            break
        before, test = test.strength, tester.test(k, given=given).among(_LATER * tests)
        for p in (p for p in range(len(names)) if p not in given):
            verdict.p_given[p] = test.adjusted[p]
        gone = [p for p in candidates if p != best and not test.adjusted[p] <= WEAK]
        # One that only misses the stricter test is not explained away: it must lose half its t².
        gone = [p for p in gone if not test.strength[p] ** 2 > before[p]]
        verdict.stands_for[names[best]] = [names[p] for p in gone]
    for others in verdict.stands_for.values():
        others[:] = [name for name in others if name not in verdict.named]


def _widths(data: FitData, k: int) -> Floats | None:
    """Return how far apart a relative curve's contrast and centre are, in each area's own units."""
    term, areas = data.coding.terms[k], data.areas
    if not (areas and isinstance(term, CurveSide) and term.sign):
        return None
    if not areas.is_relative(curve := data.coding.surfaces.index(term.surface)):
        return None
    ends = np.array([term.value, term.surface.centre])
    return np.array([np.ptp(areas.own_units(curve, a, ends)) for a in range(len(areas.code))])


def _compare_areas(tester: Tester, k: int, tests: int, verdict: HeterogeneityVerdict) -> None:
    """Test whether areas differ beyond the named moderators, and what that may be owed to."""
    data, names = tester.data, tester.data.coding.moderator_names
    named = list(map(data.coding.position, verdict.named))
    personal = np.flatnonzero(~data.is_trait).tolist() if k < len(data.coding.reported) else []
    p_areas, p_mix = tester.between_areas(k, named, personal)
    verdict.p_areas = float(np.minimum(tests * p_areas, 1))
    for p, value in p_mix.items():
        # A personal effect too weak to name could do that. But where little lies within areas,
        # to allow for one would hide the whole difference.
        if value <= WEAK and p not in named and verdict.test.kept[p] >= LITTLE_WITHIN:
            value = max(value, tester.between_areas(k, [*named, p], personal)[1].get(p, 1.0))
        verdict.p_mix[names[p]] = value
    of_areas = [p for p in named if data.is_trait[p]]
    if (of_areas or p_areas <= WEAK) and (widths := _widths(data, k)) is not None:
        traits = [p for p in of_areas if p in data.area_traits]
        others = [p for p in named if p not in traits]
        p_areas, p_traits = tester.between_areas(k, others, traits, widths)
        least = min(p_traits.values(), default=p_areas)
        verdict.per_unit = PerUnit(widths.min(), widths.max(), least)


def _verdict(tester: Tester, k: int, test: ScoreTest, tests: int = 1) -> HeterogeneityVerdict:
    test = test.among(tests)
    evidence = "clear" if test.p <= CLEAR else "weak" if test.p <= WEAK else "none"
    verdict = HeterogeneityVerdict(test, evidence, tester.lacks_bend(k), list(test.adjusted))
    if evidence != "none":
        _name_moderators(tester, k, tests, verdict)
    if tester.data.areas:
        _compare_areas(tester, k, tests, verdict)
    return verdict


def judge(tester: Tester) -> Verdicts:
    """Test and grade every term, and name its moderators."""
    return {
        name: _verdict(tester, k, tester.with_sure_bounds(k, tester.test(k)))
        for k, name in enumerate(tester.data.coding.term_names)
    }


def judge_shapes(tester: Tester) -> Verdicts:
    """Do the same for the curves' further directions, adjusted for how many each curve has."""
    data = tester.data
    tests = Counter(direction.source for direction in data.coding.further)
    return {
        direction.name: _verdict(tester, k, tester.test(k), tests[direction.source])
        for k, direction in enumerate(data.coding.further, len(data.coding.reported))
    }


def tabulate(data: FitData, verdicts: Verdicts, meanings: Meanings) -> pd.DataFrame:
    """List each overall test, and then its moderators' and the areas'."""
    tables = []
    for term, verdict in verdicts.items():
        test, names = verdict.test, [ANY, *data.coding.moderator_names]
        increment = abs(meanings[term].increment) if term in data.coding.term_names else np.nan
        columns = {
            "term": term,
            "moderator": names,
            "p": [test.p, *test.adjusted],
            "ratio_allowed": np.exp(np.minimum(np.array([np.nan, *test.allowed]) * increment, 700)),
            "clustered_by": test.clustered_by,
            "clusters": round(test.clusters),
            "named": [name in verdict.named for name in names],
            "p_given": [np.nan, *verdict.p_given],
            "within_areas": [np.nan, *test.kept],
            "p_mix": [verdict.p_mix.get(name, np.nan) for name in names],
        }
        tables.append(pd.DataFrame(columns))
        if data.areas:
            tables.append(tables[-1][:1].assign(moderator=AREAS, p=verdict.p_areas))
    return pd.concat(tables, ignore_index=True)


def area_cautions(data: FitData) -> list[str]:
    """Say what the test of areas' traits cannot rule out."""
    if not (data.areas and data.area_traits):
        return []
    traits = listing([data.coding.moderators[p].name for p in data.area_traits], 4)
    count, cautions = len(data.areas.code), []
    if count < _MANY_AREAS:
        cautions.append(
            f"What is said of {traits} rests on only {count} areas, which differ in other ways "
            "too: the test can miss a large difference between areas, and cannot rule out that "
            "another trait is behind one that it finds."
        )
    if not len(data.areas.coordinates):
        cautions.append(
            f"Without the areas' coordinates, the test of {traits} cannot rule out that near areas "
            "are simply alike, which can make any trait with a pattern on the map seem to matter."
        )
    return cautions
