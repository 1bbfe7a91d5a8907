"""What the findings say of curves that differ in their lowest point or their timing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clbart._claims.heterogeneity import CLEAR, WEAK
from clbart._data.surface import Surface
from clbart._data.terms import Direction
from clbart._report.display import interval, p_phrase
from clbart._report.results import Results
from clbart._report.words import Words
from clbart._settings.labels import LOWEST_POINT


def _rows(results: Results, table: str, subgroup: str, curve: str, moderator: str) -> pd.DataFrame:
    rows = results.rows(table, subgroup, True)
    groups = results.assessments[subgroup].groups[moderator]
    return Words(results, subgroup).table(
        rows[(rows["exposure"] == curve) & rows["group"].isin(groups)]
    )


def _where_lowest(surface: Surface, row: Any, words: Words, heading: str = "") -> str:
    """Write a lowest point with its interval. The search ends at percentiles 1 and 99."""
    edges = {surface.percentiles[1]: " or below", surface.percentiles[99]: " or above"}
    point = words.labels.amount(surface.name, surface.show(row.value)) + edges.get(row.value, "")
    lower, upper = (surface.show(end) + edges.get(end, "") for end in (row.lower, row.upper))
    return (
        point if lower == upper and row.value in edges else f"{point} ({heading}{lower} to {upper})"
    )


def lowest_point(surface: Surface, row: Any, words: Words) -> str:
    """Say where everybody's curve is lowest, or that it only falls towards one end."""
    if row.value not in (surface.percentiles[1], surface.percentiles[99]):
        where = _where_lowest(surface, row, words, "95% interval ")
        return f"Risk is lowest at {where}, which is percentile {row.percentile}."
    end = words.labels.amount(surface.name, surface.show(row.value))
    return (
        f"No lowest point was found within the data: risk falls all the way to {end}, which is "
        f"percentile {1 if row.value == surface.percentiles[1] else 99}."
    )


def _lowest_points(direction: Direction, rows: pd.DataFrame, words: Words) -> str:
    """Give the two groups whose lowest points are furthest apart."""
    if not len(rows) or not np.ptp(rows["value"]):
        return ""
    low, high = rows.sort_values("value").iloc[[0, -1]].itertuples()
    one, other = (
        f"{_where_lowest(direction.surface, r, words)} for {r.group}" for r in (low, high)
    )
    return f"Risk is lowest at {one}, and at {other}."


def _timings(direction: Direction, rows: pd.DataFrame) -> str:
    """Give the groups whose effect comes most and least in the first days."""
    if direction.sign:
        rows = rows[(rows["percentile"] < 50) == (direction.sign < 0)]
    early, late = (
        rows[(rows["first_lag"] > 0) == each].set_index("group") for each in (False, True)
    )
    if len(early) < 2 or not np.ptp(early["odds_ratio"]):  # The contrast may be the centre.
        return ""
    sooner = np.log(early["odds_ratio"] / late["odds_ratio"])
    groups, parts = sooner.sort_values().index[[-1, 0]], []
    for table in (early, late):
        first, last = table[["first_lag", "last_lag"]].iloc[0]
        one, other = (interval(*table.loc[g, ["odds_ratio", "lower", "upper"]]) for g in groups)
        lags = f"lags {first} to {last}" if last > first else f"lag {first}"
        parts.append(f"{lags}, the odds ratio is {one} for {groups[0]} and {other} for {groups[1]}")
    return f"Over {parts[0]}. Over {parts[1]}."


def _sentences(results: Results, subgroup: str, direction: Direction) -> Iterator[str]:
    verdict, curve = results.assessments[subgroup].shapes[direction.name], direction.source
    detail, is_lowest, words = "", direction.feature == LOWEST_POINT, Words(results)
    for moderator in list(verdict.named)[:1]:
        rows = _rows(
            results, "lowest_by_group" if is_lowest else "timing", subgroup, curve, moderator
        )
        detail = _lowest_points(direction, rows, words) if is_lowest else _timings(direction, rows)
    subject = f"The timing of {words.name(direction.subject)}"
    if is_lowest:  # A curve may shift along the exposure and still be lowest at the same end.
        subject = f"The {LOWEST_POINT if detail else 'shape'} of the curve of {words.name(curve)}"
    verb = "differs" if verdict.test.p <= CLEAR else "may differ"
    whom = (
        f"by {words.listed([*verdict.named])}"
        if verdict.named
        else f"between {results.assessments[subgroup].between(verdict)}"
    )
    yield f"{subject} {verb} {whom} ({p_phrase(verdict.test.p)})."
    yield from filter(None, [detail])


def explain(results: Results, subgroup: str, term: str) -> list[str]:
    """Describe how a curve differs in shape. That is said once, after its last term."""
    assessment, name = results.assessments[subgroup], Words(results).name
    last = {each.source: each.name for each in assessment.terms}
    own = [direction for direction in assessment.further if last[direction.source] == term]
    tested = [each for each in own if not assessment.shapes[each.name].test.obstacle]
    found = [each for each in tested if assessment.shapes[each.name].evidence != "none"]
    sentences = [text for direction in found for text in _sentences(results, subgroup, direction)]
    if tested and not found:
        features = " or ".join(dict.fromkeys(each.feature for each in tested))
        sentences = [f"No moderator is seen to change the {features} of {name(tested[0].source)}."]
    for direction in own:
        if (p := assessment.shapes[direction.name].p_areas) <= WEAK:
            feature = f"the {direction.feature} of {name(direction.subject)}"
            sentences.append(f"Areas {'may ' * (p > CLEAR)}differ in {feature} ({p_phrase(p)}).")
    return sentences
