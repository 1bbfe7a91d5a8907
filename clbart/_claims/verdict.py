"""What may be claimed of each term: whether its effect differs, and by which moderators."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from clbart._base.errors import listing
from clbart._claims.heterogeneity import CLEAR, WEAK, ScoreTest, Tester
from clbart._claims.traps import Traps
from clbart._data.fit_data import FitData
from clbart._data.meaning import Meanings

ANY = "(any)"
"""The ``moderator`` of the overall test."""

AREAS = "(areas)"
"""The ``moderator`` of the test of whether areas differ by more than those named explain."""

_MANY_AREAS = 20
_LATER = 2
"""Multiplies each p after the first. By then weak true moderators are left, whose companions
share their signal, so without it one study in eleven names a stand-in."""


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


def _verdict(tester: Tester, k: int, test: ScoreTest, tests: int = 1) -> HeterogeneityVerdict:
    test = test.among(tests)
    evidence = "clear" if test.p <= CLEAR else "weak" if test.p <= WEAK else "none"
    verdict = HeterogeneityVerdict(test, evidence, tester.lacks_bend(k), list(test.adjusted))
    if evidence != "none":
        _name_moderators(tester, k, tests, verdict)
    if tester.data.areas:
        named = list(map(tester.data.coding.position, verdict.named))
        verdict.p_areas = float(np.minimum(tests * tester.areas_differ(k, named), 1))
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
