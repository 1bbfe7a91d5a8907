"""What the findings say of the areas."""

import pandas as pd

from clbart._claims.heterogeneity import CLEAR, WEAK
from clbart._report.display import interval, p_phrase
from clbart._report.results import Results
from clbart._report.words import Words

ONLY_WIDTHS = "That may be only because some areas' climates are wider."


def is_of_widths(results: Results, subgroup: str, term: str) -> bool:
    """Say whether a named trait of areas matters between percentiles, but not per unit."""
    assessment = results.assessments[subgroup]
    verdict = assessment.verdicts[term]
    is_named = any(name in verdict.named for name in (*assessment.traits, *assessment.area_names))
    return bool(is_named and verdict.per_unit and verdict.per_unit.p > WEAK)


def _widths(results: Results, subgroup: str, term: str) -> list[str]:
    """Say whether a relative curve's difference between areas is one of their climates' widths."""
    found = results.assessments[subgroup].verdicts[term].per_unit
    surface = results.meaning(subgroup, term).surface
    if not (found and surface) or pd.isna(found.p):
        return []
    labels = Words(results).labels
    span = " to ".join(dict.fromkeys(map(surface.show, (found.narrowest, found.widest))))
    outcome = f"the difference remains ({p_phrase(found.p)})"
    if found.p > WEAK:
        outcome = (
            f"no such difference is seen ({p_phrase(found.p)}), so it may be one of the climates' "
            "widths, and not of how sensitive people are"
        )
    return [
        f"The contrast is between percentiles of {labels.name(surface.name)}, and spans "
        f"{labels.amount(surface.name, span)} in different areas. Per unit, {outcome}."
    ]


def ends(rows: pd.DataFrame) -> list[str]:
    """Name the areas with the lowest and the highest odds ratio."""
    if len(rows) < 2:
        return []
    low, high = (
        f"{interval(row.odds_ratio, row.lower, row.upper)} in {row.name}"
        for row in rows.sort_values("odds_ratio").iloc[[0, -1]].itertuples()
    )
    return [f"Their own odds ratios run from {low} to {high}."]


def _spread(row: pd.Series, traits: list[str]) -> str:
    spread = interval(row["spread"], row["lower"], row["upper"])
    said = f"In the model, one standard deviation between areas is a factor of {spread}"
    if not traits:
        return f"{said}."
    share = "{:.0%} ({:.0%} to {:.0%})".format(
        *row[["explained", "explained_lower", "explained_upper"]]
    )
    return f"{said}, and their traits together account for {share} of that variance."


def _differences(results: Results, subgroup: str, term: str) -> list[str]:
    """Say whether the areas differ beyond the moderators and, if they have effects, how much."""
    assessment = results.assessments[subgroup]
    verdict = assessment.verdicts[term]
    if not assessment.areas or pd.isna(p := verdict.p_areas):
        return []
    traits = [name for name in verdict.named if name in assessment.traits]
    areas, beyond = f"{len(assessment.areas.code):,} areas", ""
    if named := [name for name in verdict.named if name not in assessment.area_names]:
        beyond = (
            f" by more than {Words(results).listed(named)} "
            f"{'explain' if len(named) > 1 else 'explains'}"
        )
    if p > WEAK:
        sentences = [f"There is no evidence that the {areas} differ{beyond} ({p_phrase(p)})."]
    else:
        sentences = [f"The {areas} {'may ' * (p > CLEAR)}differ{beyond} ({p_phrase(p)})."]
    if not assessment.area_effects:
        return sentences + ["To estimate each one's own effect, set area_effects to true."] * (
            p <= WEAK
        )
    spread = results.rows("spread", subgroup, True, term).iloc[0]
    rows = results.rows("areas", subgroup, True, term)
    sentences.append(_spread(spread, traits))
    if p <= WEAK or traits:
        return sentences + ends(rows)
    return [*sentences, "That spread, and any pattern on a map, may be noise that cases share."]


def explain(results: Results, subgroup: str, term: str) -> list[str]:
    """Say all that is found of the areas."""
    return _differences(results, subgroup, term) + _widths(results, subgroup, term)
