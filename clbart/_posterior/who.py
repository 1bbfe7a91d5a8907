"""Each moderator's groups: their stratified odds ratios, and the model's for the same cases."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._claims.clusters import NORMAL
from clbart._claims.regression import Homogeneous
from clbart._claims.stratified import stratify
from clbart._data.fit_data import FitData
from clbart._data.meaning import Meanings
from clbart._posterior import groups
from clbart._posterior.groups import Groups
from clbart._posterior.sample import Sample
from clbart._posterior.tables import Tables, for_each_term

_RATIOS = {
    "own": "odds_ratio lower upper",
    "to_reference": "ratio ratio_lower ratio_upper",
    "to_rest": "against_rest rest_lower rest_upper",
    "within_areas": "within_areas within_lower within_upper",
}
_STRATIFIED = (
    f"term moderator level cases {' '.join(_RATIOS.values())} group reference too_small".split()
)


def _shown(data: FitData, min_count: int) -> Iterator[tuple[int, Groups]]:
    """Yield each moderator's place, with those of its groups that are large enough to show."""
    for p in range(len(data.coding.moderators)):
        own = groups.of_moderator(data, p)
        cases = dict(zip(own, groups.cases_in(data, own), strict=True))
        if own := {name: group for name, group in own.items() if cases[name] >= min_count}:
            yield p, own


def _level(moderator: str, group: str) -> str:
    """Take the moderator's name out of a group's: "85+", "<= 62.5", "62.5 to 78.5" or "> 78.5"."""
    if group.startswith((f"{moderator} = ", f"{moderator} <= ", f"{moderator} > ")):
        return group.removeprefix(f"{moderator} ").removeprefix("= ")
    return group.replace(f" < {moderator} <= ", " to ")


def _with_interval(found: Floats, increment: float) -> Floats:
    """Turn logs and their errors (2, groups) into ratios and their intervals (groups, 3)."""
    estimate, error = increment * found[0], abs(increment) * found[1]
    with np.errstate(over="ignore"):
        return np.exp(estimate[:, None] + NORMAL * error[:, None] * [0, -1, 1])


def stratified(
    data: FitData, everybody: Homogeneous, meanings: Meanings, clustered: bool, min_count: int = 0
) -> pd.DataFrame:
    """Tabulate each group's own fit. One that is too small to fit has its cases alone."""
    parts: list[list[pd.DataFrame]] = [[] for _ in data.coding.reported]
    for p, own in _shown(data, min_count):
        members = (groups.members(group, data.bins) for group in own.values())
        strata, names = stratify(data, everybody, p, members, clustered), list(own)
        moderator, cases = data.coding.moderators[p].name, groups.cases_in(data, own)
        for k, term in enumerate(data.coding.term_names):
            table = pd.DataFrame({"term": term, "moderator": moderator, "group": names})
            table["level"] = [_level(moderator, name) for name in names]
            table["cases"], table["reference"] = (
                cases.round().astype(int),
                names[strata.reference[k]],
            )
            for field, columns in _RATIOS.items():
                found = getattr(strata, field)[:, :, k]
                table[columns.split()] = _with_interval(found, meanings[term].increment)
            table.loc[(table.group == table.reference) & table.odds_ratio.notna(), "ratio"] = 1.0
            parts[k].append(table.assign(too_small=table.odds_ratio.isna()))
    tables = [table for own in parts for table in own] or [pd.DataFrame(columns=_STRATIFIED)]
    return pd.concat(tables, ignore_index=True)[_STRATIFIED]


def modelled(sample: Sample, meanings: Meanings, counted: Groups, totals: Floats) -> pd.DataFrame:
    """Tabulate the mean of τ over each group's own cases, and its ratio to the first group's.

    Like a stratified estimate, and unlike a partial average, that holds no other moderator fixed.
    ``totals`` are the sums of τ in the ``counted`` groups, as (forests, draws, groups).
    """
    data, names = sample.data, pd.Index(list(counted))
    labels = pd.DataFrame(
        [
            (data.coding.moderators[p].name, name, next(iter(own)))
            for p, own in _shown(data, sample.min_count)
            for name in own
        ],
        columns=["moderator", "group", "reference"],
    )
    group, first = names.get_indexer(labels["group"]), names.get_indexer(labels["reference"])

    def of_term(term: Sample, increment: float) -> Tables:
        means = totals[term.term] / groups.cases_in(data, counted)
        own, ratios = (
            term.ratios(draws, increment=increment)[_RATIOS["own"].split()]
            for draws in (means[:, group], means[:, group] - means[:, first])
        )
        ratios.loc[group == first, ["lower", "upper"]] = np.nan
        return {"who": labels.join([own, ratios.set_axis(_RATIOS["to_reference"].split(), axis=1)])}

    return for_each_term(sample, meanings, of_term)["who"]
