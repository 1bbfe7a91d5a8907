"""The results in plain words."""

from dataclasses import dataclass
from typing import Any

from clbart._errors import counted, listing
from clbart._posterior.criteria import HIGH_PARETO_K
from clbart._reducer.results import Results
from clbart._report.display import interval
from clbart._settings import BASELINE

REMEDY = (
    "Do not publish such a fit yet. Lengthen it with 'clbart resume RUN sampler=converged', which "
    "adds draws only where they are needed."
)
_MOST_MODERATORS = 4


@dataclass
class Finding:
    """What can be said of one subgroup."""

    subgroup: str
    evidence: str
    sentences: list[str]
    cautions: list[str]


def _heterogeneity(row: Any) -> str:
    if row.evidence == "unknown":
        return "There are too few draws yet to say whether it differs between people."
    direction = "lower" if row.vs_clr < 0 else "higher"
    comparison = (
        f"WAIC is {abs(row.vs_clr):.1f} {direction} than with one odds ratio for all, "
        f"standard error {row.vs_clr_se:.1f}"
    )
    if row.evidence == "none":
        return f"There is no evidence of heterogeneity over the homogeneous model ({comparison})."
    if row.evidence == "weak":
        return f"The evidence on whether it differs between people is inconclusive ({comparison})."
    return f"There is clear evidence that it differs between people ({comparison})."


def _moderators(results: Results, subgroup: str, evidence: str) -> list[str]:
    if evidence not in ("clear", "weak"):
        return []
    rows = results.contrasts(subgroup)
    if len(rows):
        rows = rows[(rows["lower"] > 1) | (rows["upper"] < 1)]
        rows = rows.sort_values("ratio", key=lambda r: r.where(r < 1, 1 / r))
    verb = "is" if evidence == "clear" else "may be"
    sentences = [
        f"The odds ratio {verb} {'higher' if row.ratio > 1 else 'lower'} at {row.moderator} = "
        f"{row.level} than at {row.reference}, by a factor of "
        f"{interval(row.ratio, row.lower, row.upper)}."
        for row in rows.head(_MOST_MODERATORS).itertuples()
    ]
    if len(rows) > _MOST_MODERATORS:
        sentences.append(
            f"The tables have {counted(len(rows) - _MOST_MODERATORS, 'more contrast')}."
        )
    return sentences or ["No single moderator's contrast has an interval that excludes 1."]


def grid_verdict(results: Results, subgroup: str) -> str | None:
    """Say why a setting is featured, if there was a choice."""
    rows = results.rows("waic", subgroup)
    rows = rows[rows["model"] != BASELINE]
    if len(rows) < 2:
        return None
    featured, close = rows.loc[rows["featured"], "model"].iloc[0], rows["within_one_se"].sum()
    if close == len(rows):
        return f"WAIC cannot tell the {close} settings apart, so the simplest is shown: {featured}."
    if close == 1:
        return f"Of {len(rows)} settings, {featured} has the best WAIC by over a standard error."
    return (
        f"Of {len(rows)} settings, {close} are within one standard error of the best WAIC, and "
        f"the simplest of those is shown: {featured}."
    )


def _cautions(results: Results, subgroup: str, model: str) -> list[str]:
    name = f"{subgroup}/{model}"
    cautions = list(results.problems.get(name, []))
    if name in results.unfinished:
        cautions.insert(0, "This fit is unfinished.")
    rows = results.rows("waic", subgroup)
    if others := [m for m in rows["model"] if m != model and f"{subgroup}/{m}" in results.problems]:
        cautions.append(
            f"It is compared with {listing(others, 3)}, whose chains have not converged."
        )
    if high := int(rows.loc[rows["model"] == model, "high_pareto_k"].iloc[0]):
        cautions.append(
            f"Pareto k is above {HIGH_PARETO_K} for {counted(high, 'case')}, so WAIC and LOO are "
            "rough here."
        )
    return cautions


def findings(results: Results) -> list[Finding]:
    """Describe each subgroup by its featured model."""
    found = []
    for row in results.rows("comparison").itertuples():
        average = interval(row.odds_ratio, row.lower, row.upper, "95% interval ")
        sentences = [
            f"In {counted(row.cases, 'case')}, {results.change} is associated with "
            f"an average odds ratio of {average}.",
            _heterogeneity(row),
            *_moderators(results, row.subgroup, row.evidence),
        ]
        cautions = _cautions(results, row.subgroup, row.model)
        found.append(Finding(row.subgroup, row.evidence, sentences, cautions))
    return found
