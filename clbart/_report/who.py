"""The table of who is affected: each group's estimates side by side, as a journal prints them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from clbart._claims.clusters import NORMAL
from clbart._claims.heterogeneity import WEAK
from clbart._claims.verdict import ANY
from clbart._report import burden
from clbart._report.display import readable
from clbart._report.results import Results
from clbart._report.words import Words
from clbart._settings.model import POOLED

_MOST_GROUPS, _MOST_LEVELS = 30, 8  # Beyond these, the first screen has only what is spoken of.
_KEYS = ["subgroup", "term", "group"]
_STRATIFIED = {
    "odds_ratio": "stratified",
    "lower": "stratified_lower",
    "upper": "stratified_upper",
    "ratio": "stratified_ratio",
    "ratio_lower": "stratified_ratio_lower",
    "ratio_upper": "stratified_ratio_upper",
    "cases": "cases",
    "too_small": "too_small",
}
_FRACTION = {"fraction": "fraction", "lower": "fraction_lower", "upper": "fraction_upper"}
COLUMNS = [
    *"subgroup model moderator group cases odds_ratio lower upper".split(),
    *"ratio ratio_lower ratio_upper reference p named".split(),
    *_FRACTION.values(),
    *list(_STRATIFIED.values())[:6],
    *"too_small disagrees term".split(),
]


def departures(results: Results, subgroup: str, term: str) -> Iterator[Any]:
    """Yield each moderator's stratified row that is furthest from the model, if beyond chance.

    Both set a group against the rest, so that noise which all share does not count. The row gains
    the model's ratio, as ``modelled``. Chance is adjusted for the number of comparisons.
    """
    rows = results.rows("stratified", subgroup, term=term)
    if not len(rows) or not len(rows := rows.dropna(subset="against_rest")):
        return
    modelled = results.rows("who", subgroup, term=term).set_index("group")["odds_ratio"]
    sizes = rows.groupby("moderator").size()
    comparisons = sizes.where(sizes > 2, 1).sum()
    for _, own in rows.groupby("moderator", sort=False):
        weight, model = np.log(own.upper / own.lower) ** -2, np.log(own.group.map(modelled))
        model -= ((weight * model).sum() - weight * model) / (weight.sum() - weight)
        error = np.log(own.rest_upper / own.rest_lower) / (2 * NORMAL)
        z = ((np.log(own.against_rest) - model) / error).abs().fillna(0)[1 * (len(own) == 2) :]
        if 2 * ndtr(-z.max()) * comparisons <= WEAK:
            yield own.assign(modelled=np.exp(model), levels=len(own)).loc[z.idxmax()]


def complete(results: Results) -> pd.DataFrame:
    """Add everybody, and other tables' columns, to the model's groups. They have been disclosed."""
    everybody = results.rows("comparison").assign(group=POOLED, moderator=ANY)
    table = everybody["subgroup model term moderator group cases odds_ratio lower upper".split()]
    if len(groups := results.rows("who")):
        own = results.rows("stratified")[[*_KEYS, *_STRATIFIED]].rename(columns=_STRATIFIED)
        table = pd.concat([table, groups.merge(own, on=_KEYS)])
    subjects = list(zip(everybody["subgroup"], everybody["term"], strict=True))
    tests = results.rows("heterogeneity")[["subgroup", "term", "moderator", "p", "named"]]
    table = everybody[["subgroup", "term"]].merge(table).merge(tests, "left")
    for_fraction = [each for each in subjects if burden.is_established(results, *each)]
    if for_fraction:
        own = results.rows("burden", featured=True)[[*_KEYS, *_FRACTION]].rename(columns=_FRACTION)
        table = table.merge(own.merge(pd.DataFrame(for_fraction, columns=_KEYS[:2])), "left")
    apart = {(*each, row.moderator) for each in subjects for row in departures(results, *each)}
    rows = zip(table["subgroup"], table["term"], table["moderator"], strict=True)
    table = table.assign(disagrees=[row in apart for row in rows]).reindex(columns=COLUMNS)
    return table.assign(too_small=table["too_small"].eq(True), cases=table["cases"].astype("Int64"))


def first_screen(results: Results) -> pd.DataFrame:
    """Return the rows for the first table and figure.

    Those are every subgroup's average, and its groups by any moderator that is named or disagrees.
    The main analysis has its other groups too, if they are few.
    """
    rows = results.rows("who")
    if not len(rows):
        return rows
    moderator = [rows.subgroup, rows.moderator]
    is_said = (rows.named | rows.disagrees).groupby(moderator).transform("any")
    is_main = (rows.subgroup == POOLED) | (len(results.featured) == 1)
    is_main &= rows["group"].groupby(moderator).transform("nunique") <= _MOST_LEVELS
    is_few = rows.loc[is_main, "group"].nunique() <= _MOST_GROUPS
    return rows[is_said | (rows.group == POOLED) | (is_main & is_few)]


def in_words(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """Name the groups of some rows as readers know them. A subgroup's average has its own name."""
    words = {name: Words(results, name) for name in results.featured}
    names = [
        words[subgroup].subgroup(subgroup) if group == POOLED else words[subgroup].group(group)
        for subgroup, group in zip(rows["subgroup"], rows["group"], strict=True)
    ]
    return rows.assign(group=names)


def as_printed(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """Write some rows as text, term by term and indexed by that. A moderator's p stands once."""
    rows = pd.concat(own for _, own in rows.groupby("term", sort=False)).reset_index(drop=True)
    rows["p"] = rows["p"].mask(rows.duplicated(["subgroup", "term", "moderator"]))
    columns = "group cases odds_ratio group_ratio p area_fraction stratified stratified_ratio"
    return readable(in_words(results, rows), columns).set_axis(
        rows["term"].map(Words(results).name)
    )
