"""The page's first screen: who and when, the effect, who and where, the burden and the checks."""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clbart._claims.heterogeneity import CLEAR, WEAK
from clbart._errors import counted
from clbart._reducer.results import Results
from clbart._report import areas, burden, checks
from clbart._report.display import interval, percent
from clbart._report.words import Words, joined
from clbart._sets.fit_data import year_of
from clbart._settings import POOLED

_MOST_SUBJECTS = 6


def _period(results: Results) -> str:
    known = [each.months for each in results.assessments.values() if each.months is not None]
    if not known:
        return ""
    months = np.unique(np.concatenate(known))
    names, years = [calendar.month_name[(m - 1) % 12 + 1] for m in months], year_of(months)
    season = list(dict.fromkeys(names))
    if len(season) == 12 or len(months) == np.ptp(months) + 1:
        first, last = f"{names[0]} {years[0]}", f"{names[-1]} {years[-1]}"
        return f", from {first} to {last}" if first != last else f", in {first}"
    return f", in {joined(season)} of {' to '.join(dict.fromkeys(map(str, years[[0, -1]])))}"


def _study(results: Results) -> Iterator[str]:
    study, found, words = results.manifest.study, results.assessments, Words(results)
    flow = results.rows("case_flow")
    cases = flow.loc[flow["step"] == "analysed", "cases"].iloc[0]  # of the whole input
    codes = {code for each in found.values() if each.areas for code in each.areas.code}
    who = "The cases" if pd.isna(cases) else counted(cases, "case")
    where = f" in {counted(len(codes), 'area')}" if codes else ""
    controls = "its own matched controls"
    if study.design.cases.path:
        controls = "the same weekday in the other weeks of its month"
    yield f"{who}{where}{_period(results)}, each compared with {controls}."
    if subgroups := len(found) - (POOLED in found):
        by = f" by {words.listed(study.subgroups.by)}" * bool(
            study.subgroups.by and not study.subgroups.where
        )
        yield (
            f"{counted(subgroups, 'subgroup')}{by} {'were' if subgroups > 1 else 'was'} analysed "
            "apart."
        )


def _subjects(results: Results) -> list[Any]:
    """Choose the rows of the comparison to summarise: everybody's, or else the clearest."""
    rows = results.rows("comparison")
    rows = rows[rows["subgroup"] == POOLED] if POOLED in results.featured else rows
    rank = rows["evidence"].map(["clear", "weak", "none"].index)
    return list(
        rows.loc[rank.sort_values(kind="stable").index[:_MOST_SUBJECTS].sort_values()].itertuples()
    )


def _among(words: Words, row: Any) -> str:
    return "" if row.subgroup == POOLED else f" in {words.subgroup(row.subgroup)}"


def _effects(results: Results, subjects: list[Any]) -> Iterator[str]:
    by_contrast: dict[str, list[str]] = {}
    for row in subjects:
        ratio = interval(row.odds_ratio, row.lower, row.upper) + _among(Words(results), row)
        by_contrast.setdefault(results.meaning(row.subgroup, row.term).contrast, []).append(ratio)
    for contrast, ratios in by_contrast.items():
        yield f"For {contrast}, the odds ratio is {joined(ratios)}."
    if all(row.lower <= 1 <= row.upper for row in subjects):
        yield "The data are consistent with no average effect."
    if rest := len(results.rows("comparison")) - len(subjects):
        yield f"The findings have {counted(rest, 'more estimate')}."


def _extremes(results: Results, row: Any, moderator: str) -> str:
    """Give the odds ratios at the two values of a moderator that differ most, if any do."""
    words, contrasts = Words(results, row.subgroup), results.contrasts(row.subgroup, row.term)
    contrasts = contrasts[contrasts["moderator"] == moderator]
    levels = results.levels(row.subgroup, moderator, row.term)
    if len(levels) < 2 or not ((contrasts["lower"] > 1) | (contrasts["upper"] < 1)).any():
        return ""
    high, low = (
        f"{interval(each.odds_ratio, each.lower, each.upper)} at {words.name(moderator)} = "
        + words.level(moderator, each.level)
        for each in levels.sort_values("odds_ratio").iloc[[-1, 0]].itertuples()
    )
    return f": the odds ratio is {high}, and {low}"


def _who(results: Results, subjects: list[Any]) -> Iterator[str]:
    words, moderators, quiet = Words(results), results.manifest.study.moderators, []
    for row in subjects if moderators else ():
        verdict = results.assessments[row.subgroup].verdicts[row.term]
        effect = f"the effect of {words.name(row.term)}{_among(words, row)}"
        if verdict.named:
            first, *rest = verdict.named
            also = f" The test names {words.listed(rest)} too." * bool(rest)
            verb = "depends" if verdict.is_clear(first) else "may depend"
            yield (
                f"T{effect[1:]} {verb} on "
                f"{words.name(first)}{_extremes(results, row, first)}.{also}"
            )
        elif verdict.evidence != "none":
            yield f"T{effect[1:]} may differ, but no one characteristic stands out."
        elif verdict.test.obstacle:
            yield f"Whether {effect} differs could not be tested."
        else:
            quiet.append(row)
    if quiet:
        terms = words.listed(list(dict.fromkeys(row.term for row in quiet)), "or")
        which = joined([words.subject(row.subgroup, row.term) for row in quiet], "or")
        which = (
            terms
            if quiet[0].subgroup == POOLED
            else f"{terms} in {which}"
            if not results.several_terms
            else which
        )
        yield (
            f"There is no evidence that the effect of {which} depends on "
            f"{words.listed(moderators, 'or', 9)}."
        )


def _where(results: Results, subjects: list[Any]) -> Iterator[str]:
    words, quiet = Words(results), []
    for row in subjects:
        p = results.assessments[row.subgroup].verdicts[row.term].p_areas
        effect = f"{words.name(row.term)}{_among(words, row)}"
        if p <= WEAK:
            yield f"Areas {'may ' * (p > CLEAR)}differ in the effect of {effect}."
            yield from areas.ends(results.rows("areas", row.subgroup, True, row.term))
        elif pd.notna(p):
            quiet.append(effect)
    if quiet:
        beyond = " beyond that" * any(results.named(row.subgroup, row.term) for row in subjects)
        yield (
            f"There is no evidence that areas differ{beyond} in the effect of "
            f"{joined(quiet, 'or')}."
        )


def _burden(results: Results, subjects: list[Any]) -> Iterator[str]:
    words = Words(results)
    for row in subjects:
        whole = burden.of_everybody(results, row.subgroup, row.term)
        if whole is not None and whole.lower > 0:
            meaning = results.meaning(row.subgroup, row.term)
            number = (
                ""
                if pd.isna(whole.attributable)
                else f": {whole.attributable:,.0f} in all{burden.yearly_rate(whole)}"
            )
            against = "" if meaning.sign else f" (against {meaning.against})"
            yield (
                f"{percent(whole.fraction, whole.lower, whole.upper)} of the {meaning.cases}"
                f"{_among(words, row)} are attributable to {words.name(row.term)}{against}{number}."
            )
    if POOLED in results.featured:
        yield from burden.scenario_sentences(results, POOLED)


def _checks(results: Results, subjects: list[Any]) -> Iterator[str]:
    words, study, doubts = Words(results), results.manifest.study, dict[str, list[str]]()
    if results.problems:
        yield (
            f"{counted(len(results.problems), 'fit')} did not converge, so do not publish this yet."
        )
    else:
        yield "Every fit converged."
    for row in subjects:
        for kind in checks.concerns(study, results.rows("checks", row.subgroup, term=row.term)):
            doubts.setdefault(kind, []).append(words.name(row.term) + _among(words, row))
    for kind, names in doubts.items():
        yield f"The estimate for {joined(names)} {checks.IN_BRIEF[kind]}."
    made = set(results.rows("checks").get("check", []))
    if not doubts and len(made) > 1:
        yield "No check on confounding by time changes the picture."
    if any(each.cautions for each in results.assessments.values()):
        yield "The findings carry cautions."
    yield "These are associations, not causes."


def abstract(results: Results) -> dict[str, list[str]]:
    """Return short sentences under each heading that has any."""
    if not len(results.rows("comparison")):
        return {}
    subjects = _subjects(results)
    parts = {
        "Study": _study(results),
        "Effect": _effects(results, subjects),
        "Who": _who(results, subjects),
        "Where": _where(results, subjects),
        "Burden": _burden(results, subjects),
        "Checks": _checks(results, subjects),
    }
    return {heading: found for heading, part in parts.items() if (found := list(part))}
