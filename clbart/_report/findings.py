"""The results in plain words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clbart._claims.clusters import FEWEST
from clbart._claims.heterogeneity import CLEAR
from clbart._claims.verdict import HeterogeneityVerdict
from clbart._errors import counted, listing
from clbart._posterior.burden import MAY_BE_FLAT
from clbart._reducer.results import Results, is_baseline
from clbart._report import areas, checks, remedies, shapes
from clbart._report.display import interval, p_phrase, percent
from clbart._settings import MODEL, POOLED

REMEDY = (
    "Do not publish such a fit yet. Lengthen it with 'clbart resume RUN sampler=converged', which "
    "adds draws only where they are needed."
)
_MOST_MODERATORS = 4


@dataclass
class Paragraph:
    """What can be said of one term in one subgroup."""

    subgroup: str
    term: str
    name: str
    evidence: str
    sentences: list[str]
    lines: str  # of a study file, which the last sentence asks for
    cautions: list[str]


def _evidence(row: Any, verdict: HeterogeneityVerdict) -> str:
    test = "none could be tested" if verdict.test.obstacle else p_phrase(verdict.test.p)
    if verdict.test.obstacle and not verdict.interaction:
        return f"Whether it differs between people could not be tested: {verdict.test.obstacle}."
    if verdict.interaction:
        return (
            f"No single moderator shows a difference ({test}), "
            f"but WAIC is {-row.vs_clr:.0f} lower with the trees, "
            "and no known trap explains that: weak evidence of moderators that "
            "matter only together. See the summary tree."
        )
    if verdict.evidence == "none":
        return f"There is no evidence of heterogeneity ({test})."
    return f"There is {verdict.evidence} evidence that it differs between people ({test})."


def _allowed(results: Results, subgroup: str, term: str) -> list[str]:
    rows = results.rows("heterogeneity", subgroup, term=term).dropna(subset="ratio_allowed")
    if not len(rows):
        return []
    rows = rows.sort_values("ratio_allowed")
    ends = [
        f"{row.ratio_allowed:.{4 if row.ratio_allowed < 1.02 else 2}f} ({row.moderator})"
        if row.ratio_allowed < 1000
        else f"over 1,000 ({row.moderator})"
        for row in rows.iloc[sorted({0, len(rows) - 1})].itertuples()
    ]
    return [
        "With the cases divided as nearly in half as one cut-point or one level of a moderator "
        "permits, the data still allow the two parts' odds ratios to differ by a factor of up to "
        f"{', or even '.join(ends)}; other groups may differ by more."
    ]


def _contrast(results: Results, subgroup: str, term: str, name: str, p: float) -> str | None:
    """Describe a moderator's largest contrast, if its interval excludes 1."""
    rows, verb = results.contrasts(subgroup, term), "is" if p <= CLEAR else "may be"
    rows = rows[rows["moderator"] == name]
    rows = rows[(rows["lower"] > 1) | (rows["upper"] < 1)]
    if not len(rows):
        return None
    row = rows.iloc[np.log(rows["ratio"]).abs().argmax()]
    return (
        f"The odds ratio {verb} {'higher' if row.ratio > 1 else 'lower'} at {name} = {row.level} "
        f"than at {row.reference}, by a factor of {interval(row.ratio, row.lower, row.upper)}; "
        f"adjusted {p_phrase(p)}."
    )


def _moderators(results: Results, subgroup: str, term: str) -> list[str]:
    named = results.named(subgroup, term)
    contrasts = {name: _contrast(results, subgroup, term, name, p) for name, p in named.items()}
    shown = [name for name, sentence in contrasts.items() if sentence][:_MOST_MODERATORS]
    sentences = [str(contrasts[name]) for name in shown]
    if rest := [
        f"{name} (adjusted {p_phrase(p)})" for name, p in named.items() if name not in shown
    ]:
        unsure = not any(contrasts[name] for name in named if name not in shown)
        sentences.append(
            f"{'The test also' if shown else 'The test'} relates it to {listing(rest)}"
            + (
                ", but with the other moderators held fixed no such contrast excludes 1."
                if unsure
                else "."
            )
        )
    for name, others in results.assessments[subgroup].verdicts[term].stands_for.items():
        if others:
            sentences.append(
                f"The test finds nothing more in {listing(others)} once {name} is allowed for, so "
                f"{name} may stand for {'them' if len(others) > 1 else 'that'}."
            )
    return sentences or ["No one moderator stands out, once their number is allowed for."]


def _who_bears_it(results: Results, subgroup: str, term: str, rows: pd.DataFrame) -> list[str]:
    """Name the group of a named moderator that has most beyond its share of the burden."""
    assessment, columns = results.assessments[subgroup], ["cases", "attributable"]
    groups = [g for name in results.named(subgroup, term) for g in assessment.groups[name]]
    counts = rows[columns].astype(float)
    shares = (counts[rows.index.isin(groups)] / counts.loc[POOLED]).dropna()
    shares = shares[shares["attributable"] > shares["cases"]]
    if not len(shares):
        return []
    group = (shares["attributable"] - shares["cases"]).idxmax()
    cases, attributable = shares.loc[group]
    share = f"{attributable:.0%}" if attributable < 0.995 else "all"
    return [f"Those with {group} are {cases:.0%} of the cases and {share} of the attributable."]


def _burden(results: Results, subgroup: str, term: str) -> list[str]:
    """Give the attributable fraction with its reference and denominator, if that is meant."""
    meaning, rows = results.meaning(subgroup, term), results.rows("burden", subgroup, True, term)
    if not (len(rows) and meaning.is_meant):
        return []
    rows = rows.set_index("group")
    whole = rows.loc[POOLED]
    if whole.may_be_flat:
        return [f"No burden is given, since this side of the curve {MAY_BE_FLAT}."]
    if whole.lower <= 0:
        return []
    known = pd.notna(whole.cases)
    cases = f"{whole.cases:,.0f} {meaning.cases}" if known else meaning.cases
    if known and whole.cases > results.rows("effects", subgroup, True)["cases"].astype(float).max():
        cases += " (with those whose exposure does not vary)"
    return [
        f"Of the {cases}, {percent(whole.fraction, whole.lower, whole.upper)} are attributable to "
        f"it, against {meaning.against}{f'; that is {whole.attributable:,.0f} cases' * known}.",
        *_who_bears_it(results, subgroup, term, rows),
    ]


def grid_verdict(results: Results, subgroup: str) -> str | None:
    """Say why a setting is featured, if there was a choice."""
    rows = results.rows("waic", subgroup)
    rows = rows[~is_baseline(rows["model"])] if results.manifest.study.moderators else rows
    if len(rows) < 2:
        return None
    featured, tied = rows.loc[rows["featured"], "model"].iloc[0], rows["tie"].sum()
    if tied == len(rows):
        return f"The {tied} settings tie on WAIC, so the simplest is shown: {featured}."
    if tied == 1:
        return f"Of {len(rows)} settings, {featured} has the best WAIC, by more than chance."
    return f"Of {len(rows)} settings, {tied} tie for the best WAIC; the simplest is {featured}."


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
        "Cases may share noise, such as an epidemic's, so each interval allows for how its "
        f"estimate varies over the {_span(list(map(str, counts)))} {kind}.",
        "That makes the intervals of the average odds ratios "
        f"{'no wider than' if times == '1.0' else f'{times} times as wide as'} the model's own.",
    ]
    if lacking := [name for name in results.assessments if name not in known]:
        sentences.append(f"There are too few {kind} for that in {listing(lacking)}.")
    return " ".join(sentences)


def multiplicity(results: Results) -> str:
    """Say how many tests were made."""
    tested = [
        sum(not verdict.test.obstacle for verdict in each.verdicts.values())
        for each in results.assessments.values()
    ]
    count = sum(tested)
    if not results.manifest.study.moderators:
        return ""
    made = f"Tested for heterogeneity: {counted(sum(map(bool, tested)), 'subgroup')}"
    if count <= 1:
        return f"{made}."
    tests = f", in {count} tests of a term" if results.several_terms else ""
    return f"{made}{tests}. No p is adjusted for that; by chance, 1 test in 20 has p ≤ 0.05."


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


def _finding(results: Results, row: Any) -> Paragraph:
    subgroup, term, assessment = row.subgroup, row.term, results.assessments[row.subgroup]
    verdict, lines = assessment.verdicts[term], ""
    average = interval(row.odds_ratio, row.lower, row.upper, "95% interval ")
    cases = "these cases" if pd.isna(row.cases) else counted(row.cases, "case")
    sentences = [
        f"In {cases}, {results.meaning(subgroup, term).contrast} is associated with "
        f"an average odds ratio of {average}.",
    ]
    if results.manifest.study.moderators:
        sentences.append(_evidence(row, verdict))
    if verdict.evidence == "none":
        sentences += _allowed(results, subgroup, term)
    elif not verdict.interaction:
        sentences += _moderators(results, subgroup, term)
    sentences += areas.explain(results, subgroup, term)
    sentences += _burden(results, subgroup, term) + shapes.explain(results, subgroup, term)
    if verdict.traps.kinds:
        cause, lines = remedies.explain(
            results.manifest.study, term, verdict.traps, assessment.dispersion
        )
        sentences.append(cause)
    moved, line = checks.explain(
        results.manifest.study, results.rows("checks", subgroup, term=term)
    )
    if lines and line:  # One sentence asks for both.
        sentences[-1:], moved = [*moved[:-1], sentences[-1]], []
    sentences, lines = sentences + moved, "\n".join(filter(None, [lines, line]))
    cautions = _test_cautions(verdict)
    if term == assessment.terms[-1].name:  # What concerns the whole fit is said once.
        cautions += assessment.cautions + _fit_cautions(results, subgroup, row.model)
    name = results.name(subgroup, term)
    return Paragraph(subgroup, term, name, verdict.evidence, sentences, lines, cautions)


def findings(results: Results) -> list[Paragraph]:
    """Describe each term of each subgroup by its featured model."""
    return [_finding(results, row) for row in results.rows("comparison").itertuples()]
