"""The results in plain words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from clbart._base.errors import counted, listing
from clbart._claims.clusters import FEWEST
from clbart._claims.verdict import HeterogeneityVerdict
from clbart._report import areas, burden, checks, remedies, shapes
from clbart._report.display import interval, p_phrase
from clbart._report.moderators import Moderators
from clbart._report.results import Results, is_baseline
from clbart._report.words import Words
from clbart._settings.model import MODEL

REMEDY = (
    "Do not publish such a fit yet. Lengthen it with 'clbart resume RUN sampler=converged', which "
    "adds draws only where they are needed."
)


@dataclass
class Paragraph:
    """What can be said of one term in one subgroup."""

    subgroup: str
    term: str
    name: str
    evidence: str
    parts: list[list[str]]  # sentences on the effect, the areas, the burden, the shape and advice
    lines: str  # of a study file, which the last sentence asks for
    cautions: list[str]


def _evidence(row: Any, verdict: HeterogeneityVerdict, whom: str) -> str:
    test = "none could be tested" if verdict.test.obstacle else p_phrase(verdict.test.p)
    if verdict.test.obstacle and not verdict.interaction:
        return f"Whether it differs between {whom} could not be tested: {verdict.test.obstacle}."
    if verdict.interaction:
        return (
            f"No single moderator shows a difference ({test}), "
            f"but WAIC is {-row.vs_clr:.0f} lower with the trees than with one effect for all. "
            "No curved effect, confounder, shared noise or difference between areas was found to "
            "explain that, so it is weak evidence of moderators that matter only together. See "
            "the summary tree."
        )
    if verdict.evidence == "none":
        return f"There is no evidence of heterogeneity ({test}), which does not rule it out."
    return f"There is {verdict.evidence} evidence that it differs between {whom} ({test})."


def grid_verdict(results: Results, subgroup: str) -> str | None:
    """Say why a setting is featured, if there was a choice."""
    rows = results.rows("waic", subgroup)
    rows = rows[~is_baseline(rows["model"])] if results.manifest.study.moderators else rows
    if len(rows) < 2:
        return None
    featured, tied = rows.loc[rows["featured"], "model"].iloc[0], rows["tie"].sum()
    if results.manifest.study.report.model == featured:
        return f"Of {len(rows)} settings, {featured} is shown, as report.model asks."
    if tied == 1:
        return f"Of {len(rows)} settings, {featured} has the best WAIC, by more than chance."
    which = "the simplest" if results.manifest.earlier_model else "the nearest to the study's own"
    if tied == len(rows):
        return f"The {tied} settings tie on WAIC, so {which} is shown: {featured}."
    return f"Of {len(rows)} settings, {tied} tie for the best WAIC; {which} is {featured}."


def _span(ordered: list[str]) -> str:
    return " to ".join(dict.fromkeys([*ordered[:1], *ordered[-1:]]))


def intervals(results: Results) -> str:
    """Say what the intervals allow for, and how much wider that makes them."""
    known = {name: each.clusters for name, each in results.assessments.items() if each.clusters}
    if results.manifest.study.intervals == MODEL or not known:
        why = "as was asked" if known else f"since fewer than {FEWEST} months or clusters are known"
        return (
            f"Intervals are the model's own, {why}. They are too narrow if cases share noise that "
            "lasts for days, as in an epidemic."
        )
    factors = list(results.rows("effects", featured=True).get("widened", [])) or [1.0]
    times = _span([f"{factor:.1f}" for factor in sorted(factors)])
    (kind,), counts = {kind for kind, _ in known.values()}, sorted(n for _, n in known.values())
    sentences = [
        "An epidemic or the like can affect many cases at once, so each interval allows for how "
        f"its estimate varies over the {_span(list(map(str, counts)))} {kind}.",
        "That makes the intervals of the average odds ratios "
        f"{'no wider than' if times == '1.0' else f'{times} times as wide as'} the model's own.",
    ]
    if lacking := [name for name in results.assessments if name not in known]:
        sentences.append(f"There are too few {kind} for that in {Words(results).listed(lacking)}.")
    return " ".join(sentences)


def multiplicity(results: Results) -> str:
    """Say how many tests were made."""
    tested = [
        sum(not verdict.test.obstacle for verdict in each.verdicts.values())
        for each in results.assessments.values()
    ]
    count = sum(tested)
    if not results.manifest.study.moderators or (len(tested) == 1 and count <= 1):
        return ""
    chance = "No p is adjusted for that; by chance, 1 test in 20 has p ≤ 0.05."
    if len(tested) == 1:
        return f"Each of {count} terms was tested for heterogeneity. {chance}"
    made = f"Tested for heterogeneity: {counted(sum(map(bool, tested)), 'subgroup')}"
    if count <= 1:
        return f"{made}."
    tests = f", in {count} tests of a term" if results.several_terms else ""
    return f"{made}{tests}. {chance}"


def _test_cautions(verdict: HeterogeneityVerdict) -> list[str]:
    cautions = verdict.test.cautions
    if verdict.lacks_bend and verdict.evidence != "none":
        cautions.append(
            "This run was stored without the exposure's own values, so the test cannot rule out "
            "one curved effect for all. 'clbart run' with the study file adds them, and keeps the "
            "draws."
        )
    return cautions


def _fit_cautions(results: Results, subgroup: str, model: str) -> list[str]:
    name = f"{subgroup}/{model}"
    cautions = list(results.problems.get(name, []))
    if name in results.unfinished:
        cautions.insert(0, "This fit is unfinished.")
    rows = results.rows("waic", subgroup)
    if others := [m for m in rows["model"] if m != model and f"{subgroup}/{m}" in results.problems]:
        cautions.append(
            f"It is compared with {listing(others, 3)}, whose chains have not converged."
        )
    high = rows.loc[rows["model"] == model, "high_pareto_k"].iloc[0]
    if pd.isna(high) or high:
        cases = "some cases" if pd.isna(high) else counted(high, "case")
        cautions.append(f"Pareto k is above its limit for {cases}, so WAIC and LOO are rough here.")
    return cautions


def _advice(results: Results, subgroup: str, term: str) -> tuple[list[str], list[str]]:
    """Return what any trap and the checks show, and the lines of a study file that would help."""
    study, assessment = results.study_of(subgroup), results.assessments[subgroup]
    sentences, season = checks.explain(study, results.rows("checks", subgroup, term=term))
    lines = ""
    if (traps := assessment.verdicts[term].traps).kinds:
        is_only = len(results.manifest.study.alternatives) == 1  # Lines would change only one.
        cause, lines = remedies.explain(study, term, traps, assessment.dispersion, is_only)
        sentences.append(study.plain_labels.prose(cause))
    if season and not lines:
        sentences.append(checks.HOW_TO_ALLOW)
    return sentences, [each for each in (lines, season) if each]


def _finding(results: Results, row: Any) -> Paragraph:
    subgroup, term, assessment = row.subgroup, row.term, results.assessments[row.subgroup]
    verdict, words = assessment.verdicts[term], Words(results, subgroup)
    average = interval(row.odds_ratio, row.lower, row.upper, "95% interval ")
    cases = "these cases" if pd.isna(row.cases) else counted(row.cases, "case")
    effect = [
        f"In {cases}, {results.meaning(subgroup, term).contrast} is associated with "
        f"an average odds ratio of {average}."
    ]
    if results.manifest.study.moderators:
        effect.append(_evidence(row, verdict, assessment.between(verdict)))
        said = Moderators(results, subgroup, term)
        effect += said.named() if verdict.evidence != "none" and not verdict.interaction else []
        effect += [*said.disagreements(), *said.too_small(), *said.place()]
    advice, lines = _advice(results, subgroup, term)
    parts = [effect, *(part.explain(results, subgroup, term) for part in (areas, burden, shapes))]
    cautions = _test_cautions(verdict)
    if term == assessment.terms[-1].name:  # What concerns the whole fit is said once.
        cautions += assessment.cautions + _fit_cautions(results, subgroup, row.model)
    name, cautions = words.subject(subgroup, term), list(map(words.labels.prose, cautions))
    return Paragraph(
        subgroup, term, name, verdict.evidence, [*parts, advice], "\n".join(lines), cautions
    )


def findings(results: Results) -> list[Paragraph]:
    """Describe each term of each subgroup by its featured model."""
    found = [_finding(results, row) for row in results.rows("comparison").itertuples()]
    asking = [each for each in found if each.parts[-1][-1:] == [checks.HOW_TO_ALLOW]]
    for each in asking[:-1]:  # One line of the study file serves them all.
        each.parts[-1].pop()
        each.lines = ""
    return found
