"""The page's first screen: who and when, the effect, who and where, the burden and the checks."""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from clbart._base.errors import counted
from clbart._claims.checks import AS_SPECIFIED
from clbart._claims.clusters import NORMAL
from clbart._claims.heterogeneity import CLEAR, WEAK
from clbart._data.fit_data import year_of
from clbart._report import areas, burden, checks
from clbart._report.display import interval, percent
from clbart._report.moderators import Moderators
from clbart._report.results import Results
from clbart._report.words import Words, joined
from clbart._settings.model import POOLED

_MOST_SAID = 6  # Beyond so many subgroups or estimates, the rest are counted.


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
    if len(study.alternatives) > 1:
        rows = results.rows("alternatives", featured=True)
        shown = joined(list(rows["alternative"].unique())) if len(rows) else "the first"
        yield f"Of {len(study.alternatives)} alternatives, these results are for {shown}."
    if subgroups := len(found) - (POOLED in found):
        by = f" by {words.listed(study.subgroups.by)}" * bool(
            study.subgroups.by and not study.subgroups.where
        )
        yield (
            f"{counted(subgroups, 'subgroup')}{by} {'were' if subgroups > 1 else 'was'} analysed "
            "apart."
        )


def _subjects(results: Results) -> list[Any]:
    """Return the rows of the comparison to summarise: everybody's, or else every subgroup's."""
    rows = results.rows("comparison", POOLED if POOLED in results.featured else None)
    return list(rows.itertuples())


def _among(words: Words, row: Any) -> str:
    return "" if row.subgroup == POOLED else f" in {words.subgroup(row.subgroup)}"


def _at_most(sentences: list[str], what: str) -> list[str]:
    """Keep the first sentences, and count the rest."""
    rest = len(sentences) - _MOST_SAID
    more = [f"The findings have {what} for {counted(rest, 'more estimate')}."] * (rest > 0)
    return sentences[:_MOST_SAID] + more


def _estimates(results: Results, rows: list[Any], word: str) -> str:
    """Name some rows of the comparison: each term with its subgroups, or the number of them."""
    words, terms = Words(results), dict[str, list[str]]()
    for term in dict.fromkeys(row.term for row in rows):
        own = [row.subgroup for row in rows if row.term == term]
        names = ["everybody" if name == POOLED else words.subgroup(name) for name in own]
        where = joined(names, word)
        if len(own) > _MOST_SAID:
            where = f"{len(own):,} of the {len(results.featured):,} subgroups"
        terms.setdefault("" if own == [POOLED] else f" in {where}", []).append(term)
    return f", {word} ".join(words.listed(own, word) + where for where, own in terms.items())


def _effects(results: Results) -> Iterator[str]:
    words, rows = Words(results), list(results.rows("comparison").itertuples())

    def ratio(row: Any) -> str:
        return interval(row.odds_ratio, row.lower, row.upper) + _among(words, row)

    by_contrast: dict[str, list[Any]] = {}
    for row in rows:
        by_contrast.setdefault(results.meaning(row.subgroup, row.term).contrast, []).append(row)
    for contrast, own in by_contrast.items():
        parts = [f"is {ratio(row)}" for row in own if row.subgroup == POOLED]
        apart = [row for row in own if row.subgroup != POOLED]
        if len(apart) > _MOST_SAID:
            low, *_, high = sorted(apart, key=lambda row: row.odds_ratio)
            parts.append(f"runs over {len(apart):,} subgroups from {ratio(low)} to {ratio(high)}")
        elif apart:
            parts.append(f"is {joined(list(map(ratio, apart)))}")
        yield f"For {contrast}, the odds ratio {' in everybody. It '.join(parts)}."
    meanings = (results.meaning(row.subgroup, row.term) for row in rows)
    for name, doubt in {m.surface.name: m.doubt for m in meanings if m.surface and m.doubt}.items():
        yield f"The reference for {words.name(name)} is {doubt}. Choose a centre."
    if all(row.lower <= 1 <= row.upper for row in rows):
        yield "The data are consistent with no average effect."


def _differences(results: Results) -> Iterator[str]:
    """Say which terms differ between subgroups, with Bonferroni's adjustment for all the ratios."""
    words, rows, quiet = Words(results), results.rows("differences"), []
    count = len(results.featured.keys() - {POOLED})
    pairs = count * (count - 1) // 2
    for term, own in rows.groupby("term", sort=False):
        estimate = np.log(own["ratio"])
        nearer = np.log(own["lower"].where(estimate > 0, own["upper"]))
        z = NORMAL * (estimate / (estimate - nearer)).fillna(0)
        p, row = 2 * ndtr(-z) * len(rows), own.loc[z.idxmax()]
        ratio = (
            f"the odds ratio in {words.subgroup(row.subgroup)} is "
            f"{interval(row.ratio, row.lower, row.upper)} times that in {words.subgroup(row.other)}"
        )
        if p.min() <= WEAK:
            verb, rest = "differs" if p.min() <= CLEAR else "may differ", (p <= WEAK).sum() - 1
            also = f", and there is evidence for {counted(rest, 'more pair')}" * bool(rest)
            yield f"The effect of {words.name(term)} {verb} between subgroups: {ratio}{also}."
        elif z.max() > NORMAL:
            yield (
                f"For {words.name(term)}, {ratio}, but chance could explain that among "
                f"{counted(len(rows), 'comparison')}."
            )
        else:
            quiet.append(term)
    if quiet:
        terms = words.listed(quiet, "or")
        yield f"There is no evidence that the effect of {terms} differs between subgroups."
    compared = len(rows.drop_duplicates(["subgroup", "other"])) if len(rows) else 0
    if compared < pairs:
        yield f"{counted(pairs - compared, 'pair')} of subgroups could not be compared."


def _who(results: Results, subjects: list[Any]) -> Iterator[str]:
    words, moderators = Words(results), results.manifest.study.moderators
    if not moderators:
        return
    found, untested, quiet = list[str](), list[Any](), list[Any]()
    for row in sorted(subjects, key=lambda row: row.evidence != "clear"):
        verdict = results.assessments[row.subgroup].verdicts[row.term]
        effect = f"The effect of {words.name(row.term)}{_among(words, row)}"
        if verdict.named:
            first, *rest = verdict.named
            also = f" The test names {words.listed(rest)} too." * bool(rest)
            verb = "depends" if verdict.is_clear(first) else "may depend"
            extremes = Moderators(results, row.subgroup, row.term).extremes(first)
            also += f" {areas.ONLY_WIDTHS}" * areas.is_of_widths(results, row.subgroup, row.term)
            found.append(f"{effect} {verb} on {words.name(first)}{extremes}.{also}")
        elif verdict.evidence != "none":
            found.append(f"{effect} may differ, but no one characteristic stands out.")
        else:
            (untested if verdict.test.obstacle else quiet).append(row)
    yield from _at_most(found, "evidence of differences")
    if untested:
        which = _estimates(results, untested, "or")
        yield f"Whether the effect of {which} differs could not be tested."
    if quiet:
        yield (
            f"There is no evidence that the effect of {_estimates(results, quiet, 'or')} depends "
            f"on {words.listed(moderators, 'or', 9)}."
        )
    rows = results.rows("who").merge(pd.DataFrame(subjects)[["subgroup", "term"]])
    if doubted := list(rows.loc[rows["disagrees"], "moderator"].unique()):
        yield f"For {words.listed(doubted)}, quote the stratified estimates: the model's disagree."
    apart = results.rows("comparison").drop(index=[row.Index for row in subjects])
    if within := list(apart[apart["evidence"] != "none"].itertuples()):
        yield (
            f"Of {counted(len(apart), 'test')} within subgroups, there is evidence of differences "
            f"for {_estimates(results, within, 'and')}; 1 test in 20 shows that by chance."
        )


def _where(results: Results, subjects: list[Any]) -> Iterator[str]:
    words, found, quiet = Words(results), [], []
    for row in subjects:
        p = results.assessments[row.subgroup].verdicts[row.term].p_areas
        effect = f"{words.name(row.term)}{_among(words, row)}"
        mixes = list(Moderators(results, row.subgroup, row.term).of_places())
        if p <= WEAK:
            ends = areas.ends(results.rows("areas", row.subgroup, True, row.term))
            differ = f"Areas {'may ' * (p > CLEAR)}differ in the effect of {effect}."
            found.append(" ".join([differ, *ends]))
        elif pd.notna(p) and not mixes:
            quiet.append(row)
        if mixes:
            found.append(f"The effect of {effect} may go with areas' mix of {words.listed(mixes)}.")
    yield from _at_most(found, "differences between areas")
    if quiet:
        beyond = " beyond that" * any(results.named(row.subgroup, row.term) for row in subjects)
        yield (
            f"There is no evidence that areas differ{beyond} in the effect of "
            f"{_estimates(results, quiet, 'or')}."
        )


def _burden(results: Results, subjects: list[Any]) -> Iterator[str]:
    words, found, unclear = Words(results), [], []
    for row in subjects:
        whole = burden.of_everybody(results, row.subgroup, row.term)
        if burden.is_established(results, row.subgroup, row.term):
            meaning = results.meaning(row.subgroup, row.term)
            number = (
                ""
                if pd.isna(whole.attributable)
                else f": {whole.attributable:,.0f} in all{burden.yearly_rate(whole)}"
            )
            against = f" (against {meaning.against})" * bool(meaning.doubt or not meaning.sign)
            found.append(
                f"{percent(whole.fraction, whole.lower, whole.upper)} of the {meaning.cases}"
                f"{_among(words, row)} are attributable to {words.name(row.term)}{against}{number}."
            )
        elif whole is not None:
            unclear.append(row)
    yield from _at_most(found, "a burden")
    if found and unclear:
        yield f"No burden is established for {_estimates(results, unclear, 'or')}."
    if POOLED in results.featured:
        yield from burden.scenario_sentences(results, POOLED)


def _confounding(results: Results) -> Iterator[str]:
    """Say what the checks of every subgroup show, and which of them are lacking."""
    rows = list(results.rows("comparison").itertuples())
    doubts, lacking = dict[str, list[Any]](), dict[str, list[Any]]()
    if set(results.rows("checks").get("check", [])) <= {AS_SPECIFIED}:
        yield "Confounding by time was not checked."
        return
    for row in rows:
        own = results.rows("checks", row.subgroup, term=row.term)
        months = results.assessments[row.subgroup].months
        for kind in checks.concerns(own):
            doubts.setdefault(kind, []).append(row)
        for name in checks.not_made(own, 0 if months is None else len(set(year_of(months)))):
            lacking.setdefault(name, []).append(row)
    for kind, doubted in doubts.items():
        yield f"The estimate for {_estimates(results, doubted, 'and')} {checks.IN_BRIEF[kind]}."
    for name, unchecked in lacking.items():
        which = f" for {_estimates(results, unchecked, 'or')}" * (len(unchecked) < len(rows))
        yield f"The check by {name} could not be made{which}."
    if not doubts:
        yield f"No {'other ' * bool(lacking)}check on confounding by time changes the picture."


def _checks(results: Results) -> Iterator[str]:
    if results.problems:
        yield (
            f"{counted(len(results.problems), 'fit')} did not converge, so do not publish this yet."
        )
    else:
        yield "Every fit converged."
    yield from _confounding(results)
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
        "Effect": _effects(results),
        "Subgroups": _differences(results),
        "Who": _who(results, subjects),
        "Where": _where(results, subjects),
        "Burden": _burden(results, subjects),
        "Checks": _checks(results),
    }
    return {heading: found for heading, part in parts.items() if (found := list(part))}
