"""What the findings say of attributable cases, and of scenarios."""

import calendar
from typing import Any

import pandas as pd

from clbart._data.person_time import PEOPLE
from clbart._posterior.burden import MAY_BE_FLAT
from clbart._posterior.counterfactuals import EXTREME, EXTREME_PERCENTILES, MODERATE, Scenario
from clbart._report.display import percent, rate
from clbart._report.results import Results
from clbart._report.words import Words, joined
from clbart._settings.model import POOLED

ASSUMPTIONS = (
    "A scenario takes the association as causal, and all else as it was: the people, how sensitive "
    "they are, and the other exposures. It allows for no adaptation."
)
_CHANGES = {
    "multiply": "multiplied by {}",
    "add": "raised by {}",
    "at_most": "held to at most {}",
    "at_least": "held to at least {}",
}


def of_everybody(results: Results, subgroup: str, term: str) -> Any:
    """Return a term's or a curve's row of burden, if there is one that may be quoted."""
    rows = results.rows("burden", subgroup, True, term)
    if not (len(rows) and results.meaning(subgroup, term).is_meant):
        return None
    return rows[rows["group"] == POOLED].iloc[0]


def yearly_rate(row: Any, sign: int = 1) -> str:
    """Write a row's rate as the end of a sentence, if it has one."""
    if pd.isna(row.get("rate")):
        return ""
    ends = sorted(sign * row[["rate_lower", "rate_upper"]])
    return f", or {rate(sign * row['rate'], *ends)} a year for every {PEOPLE:,} people"


def rate_basis(results: Results, subgroup: str) -> list[str]:
    """Say what a rate counts, wherever that is not a whole year's analysed cases."""
    basis, sentences = results.assessments[subgroup].rate_basis, []
    if basis and len(basis.months) < 12:
        months = joined([calendar.month_name[month] for month in basis.months])
        sentences.append(f"A year's rate is that of {months} alone.")
    if basis and basis.counts_left_out:
        sentences.append(
            "The rate also counts the cases that were left out of the analysis, at the same "
            "fraction."
        )
    if basis and not basis.is_complete:
        sentences.append(
            "This run was stored without the cases that were left out, or the areas with no case, "
            "so a rate may be wrong. 'clbart run' with the study file adds them, and keeps the "
            "draws."
        )
    return sentences


def is_established(results: Results, subgroup: str, term: str) -> bool:
    """Say whether a term has a burden to quote: it, or the odds ratio, is above none."""
    if (whole := of_everybody(results, subgroup, term)) is None or whole.may_be_flat:
        return False
    rises = (results.rows("effects", subgroup, True, term)["lower"] > 1).all()
    return bool(whole.lower > 0 or (rises and results.meaning(subgroup, term).sign))


def _ranges(results: Results, subgroup: str, term: str) -> list[str]:
    rows = results.rows("ranges", subgroup, True, term)
    if not len(rows):
        return []
    rows, sign = (
        rows[rows["group"] == POOLED].set_index("range"),
        results.meaning(subgroup, term).sign,
    )
    extreme, moderate = (
        percent(*rows.loc[each, ["fraction", "lower", "upper"]]) for each in (EXTREME, MODERATE)
    )
    beyond = f"{'below' if sign < 0 else 'above'} percentile {EXTREME_PERCENTILES[sign]:g}"
    return [f"The extreme days, {beyond}, account for {extreme}, and the moderate for {moderate}."]


def explain(results: Results, subgroup: str, term: str) -> list[str]:
    """Give the attributable fraction with its reference and denominator, if that is meant."""
    meaning, whole = results.meaning(subgroup, term), of_everybody(results, subgroup, term)
    if whole is not None and whole.may_be_flat:
        return [f"No burden is given, since this side of the curve {MAY_BE_FLAT}."]
    if not is_established(results, subgroup, term):
        return []
    known = pd.notna(whole.cases)
    cases = f"{whole.cases:,.0f} {meaning.cases}" if known else meaning.cases
    if known and whole.cases > results.rows("effects", subgroup, True)["cases"].astype(float).max():
        cases += " (with those whose exposure does not vary)"
    number = f"; that is {whole.attributable:,.0f} cases{yearly_rate(whole)}" if known else ""
    return [
        f"Of the {cases}, {percent(whole.fraction, whole.lower, whole.upper)} are attributable to "
        f"it, against {meaning.against}{number}.",
        *(rate_basis(results, subgroup) if known and yearly_rate(whole) else []),
        *_ranges(results, subgroup, term),
    ]


def _condition(words: Words, scenario: Scenario) -> str:
    changes = []
    for name in (name for name in _CHANGES if name in scenario.changes):
        by, text = scenario.changes[name], _CHANGES[name]
        if name == "add" and by < 0:
            by, text = -by, "lowered by {}"
        changes.append(
            text.format(
                f"{by:g}" if name == "multiply" else words.labels.amount(scenario.column, f"{by:g}")
            )
        )
    return f"{words.name(scenario.column)} {joined(changes)} on every day"


def scenario_sentences(results: Results, subgroup: str) -> list[str]:
    """Say what each scenario would have changed, and how much of it lies beyond the data."""
    sentences, rows = [], results.rows("scenarios", subgroup, True)
    for scenario in results.assessments[subgroup].scenarios if len(rows) else ():
        row = rows[(rows["scenario"] == scenario.name) & (rows["group"] == POOLED)].iloc[0]
        sign = 1 if row.fraction >= 0 else -1
        change = percent(sign * row.fraction, *sorted([sign * row.lower, sign * row.upper]))
        said = (
            f"With {_condition(Words(results), scenario)} ({scenario.name}), there would have been "
        )
        said += f"{change} {'fewer' if sign > 0 else 'more'} cases"
        if pd.notna(row.attributable):
            said += f": {abs(row.attributable):,.0f} in all{yearly_rate(row, sign)}"
        if row.lower < 0 < row.upper:
            said += "; the data allow no change too"
        sentences.append(f"{said}.")
        if pd.notna(row.beyond_data) and row.beyond_data > 0:
            share = f"{row.beyond_data:.1%}" if row.beyond_data >= 0.001 else "under 0.1%"
            sentences[-1] += f" For {share} of the cases, that is beyond any exposure in the data."
    return sentences
