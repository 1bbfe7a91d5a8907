"""The table of who is affected, and what the findings say beside it."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._report.display import interval, percent
from tests.claims.test_stratified import WHO
from tests.helpers import COLUMNS, matched_sets, quick_fit
from tests.reducer.test_findings import report, study_of
from tests.report.test_reading import abstract_of, text_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::clbart.DataWarning")]


def first_table(page):
    rows = re.findall("<tr>(.*?)</tr>", re.search("(?s)<table>.*?</table>", page)[0])
    return [list(map(html.unescape, re.findall("<t[hd].*?>(.*?)</t[hd]>", row))) for row in rows]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    frame = study_of(lambda f: (0.1 + 0.5 * f["a"]) * f["z"])
    frame["kind"] = np.where(frame["set"] < 12, "rare", "common")
    settings = {"moderators": ["a", "south", "kind"], "report": {"reference": 0}}
    return frame, *report(tmp_path_factory.mktemp("who"), frame, **settings)


def test_the_first_table_has_each_groups_numbers_from_the_other_tables(study):
    frame, _, tables, page = study
    heading, block, everybody, *rows = first_table(page)
    assert [name.split(" (")[0] for name in heading] == [
        *("Group", "Cases", "Odds ratio", "Ratio", "p", "Attributable fraction"),
        *("Stratified odds ratio", "Stratified ratio"),
    ]
    assert block == ["z"] and everybody[:2] == ["Everybody", "4,000"] and len(rows) == 7
    own = tables["stratified"].iloc[1]
    burden = tables["burden"].query("model != 'clr' and group == 'a = 1'").iloc[0]
    people = tables["people"].merge(frame.query("case == 1"))
    mean = np.exp(np.log(people["odds_ratio"]).groupby(people["a"]).mean())
    assert rows[0][3] == rows[0][7] == "reference" and rows[0][4] == "0.00025" and not rows[1][4]
    assert rows[1][:2] == ["a = 1", f"{(people['a'] == 1).sum():,}"]
    assert rows[1][2].startswith(f"{mean[1]:.2f} (")
    assert rows[1][3].startswith(f"{mean[1] / mean[0]:.2f} (")
    assert rows[1][5] == percent(*burden[["fraction", "lower", "upper"]])
    assert rows[1][6] == interval(*own[["odds_ratio", "lower", "upper"]])
    assert rows[1][7] == interval(*own[["ratio", "ratio_lower", "ratio_upper"]])
    assert f"by a factor of {rows[1][3]};" in page and f"Stratified, that is {rows[1][7]}." in page
    assert (rows[-1][0], rows[-1][6]) == ("kind = rare", "too small")
    assert "Too small for a stratified estimate: kind = rare." in page and "disagree" not in page


def test_a_runs_stratified_table_is_that_of_the_function(study):
    frame, _, tables, _ = study
    found = clbart.stratified(frame, **COLUMNS, moderators=["a", "south", "kind"], confounders="x1")
    pd.testing.assert_frame_equal(tables["stratified"].drop(columns="subgroup"), found, False)


def test_tables_and_figures_are_numbered_and_nothing_that_misled_is_left(study):
    page = study[-1]
    for kind, tag in (("Table", "<table>"), ("Figure", "<figure>")):
        numbers = list(map(int, re.findall(rf">{kind} (\d+)\.</span>", page)))
        assert numbers == list(range(1, page.count(tag) + 1))
    text = text_of(page)
    assert text.index("Who is affected by z") < text.index("Attributable cases")
    assert not re.search("(?i)inclusion prob|spread of people|Divide the cases|who are \\d+%", text)


def test_where_the_model_shrinks_a_difference_away_the_stratified_estimate_is_quoted(tmp_path):
    frame = study_of(lambda f: (0.1 + 0.7 * (f["set"] < 300)) * f["z"])
    frame["frail"] = 1 * (frame["set"] < 300)
    model = {"trees": 5, "min_leaf": 400}  # No leaf can hold the frail alone.
    output, tables, page = report(tmp_path, frame, moderators=["frail", "b"], model=model)
    own = tables["stratified"].iloc[1]
    ratio = interval(*own[["ratio", "ratio_lower", "ratio_upper"]])
    assert own["ratio_lower"] < np.exp(0.7) < own["ratio_upper"]
    assert (
        f"disagree on frail. Fitted apart, the odds ratio for frail = 1 is {ratio} times that for "
        "frail = 0, where the model has 1.00. Quote the stratified estimates"
    ) in output
    assert tables["who"].query("disagrees")["group"].tolist() == ["frail = 0", "frail = 1"]
    quoted = f"the stratified odds ratio is {interval(*own[['odds_ratio', 'lower', 'upper']])} at"
    assert quoted in abstract_of(page)["Who"] and "held fixed no such" not in page


def segregated(seed):
    rng = np.random.default_rng(seed)
    share, area = rng.beta(0.3, 0.3, 60), rng.integers(60, size=6000)
    return WHO["sets"](WHO["people_with"](share[area], rng).assign(area=area), share[area], rng)


def test_what_an_areas_mix_explains_is_said_of_places(tmp_path):
    # One such study in twenty has a false difference within areas, and so other sentences.
    keys, frames = COLUMNS | {"moderators": "poor", "area": "area"}, map(segregated, range(4))
    frame = next(each for each in frames if clbart.heterogeneity(each, **keys)["p"][0] > 0.05)
    data = {"path": "sets.csv", "strata": "set", "outcome": "case", "area": "area"}
    settings = {"data": data, "moderators": ["poor", "female"], "confounders": None}
    output, tables, page = report(tmp_path, frame, **settings)
    test, own = (
        tables["heterogeneity"].set_index("moderator").loc["poor"],
        tables["stratified"].iloc[1],
    )
    within = interval(*own[["within_areas", "within_lower", "within_upper"]])
    assert not test["named"] and own["within_lower"] < 1 < own["within_upper"] < own["ratio_lower"]
    assert "Areas' odds ratios go with their mix of poor (p ≤" in output
    assert f"Within areas, the ratio of poor = 1 to 0 is {within}." in output
    assert f"little of the information on poor ({test['within_areas']:.0%})." in output
    assert "may go with areas' mix of poor" in abstract_of(page)["Where"]


@pytest.mark.parametrize("per_degree", [(0.1, 0.1), (0.15, 0.05)])
def test_a_relative_curves_difference_is_tried_per_degree(tmp_path, per_degree):
    rng, dates, parts = np.random.default_rng(0), pd.date_range("2015-01-01", "2016-12-31"), []
    for city in range(12):
        anomaly = rng.normal(0, (4, 2)[city % 2], len(dates))
        deaths = rng.poisson(8 * np.exp(per_degree[city % 2] * anomaly))
        columns = {"city": city, "south": city % 2, "t": 25 + anomaly, "deaths": deaths}
        parts.append(pd.DataFrame({"date": dates, **columns}))
    curve = {"curve": "t", "knots": [50], "relative": True, "contrasts": {"heat": 99}}
    design = {"cases": {"path": "sets.csv"}, "by": "city", "count": "deaths"}
    settings = {"data": None, "design": design, "confounders": None, "moderators": "south"}
    output, _, page = report(tmp_path, pd.concat(parts), exposure={"t": curve}, **settings)
    low, high = map(float, re.search(r"spans (\S+) to (\S+) in different areas", output).groups())
    assert [low, high] == pytest.approx([2 * 4.65, 4 * 4.65], rel=0.15)
    is_width = per_degree[0] == per_degree[1]
    assert ("Per unit, the difference remains" in output) != is_width
    assert ("one of the climates' widths" in output) == is_width
    assert ("climates are wider" in abstract_of(page)["Who"]) == is_width


def test_the_summary_tree_has_a_leaf_for_a_small_group():
    frame = study_of(lambda f: (0.3 * f["a"] + 1.5 * (f["set"] < 120)) * f["z"], 10_000)
    frame["rare"] = 1 * (frame["set"] < 120)
    fit = quick_fit(frame, moderators=["a", "rare"], confounders=None)
    assert "rare = 1" in fit.cart_summary().leaves.sort_values("odds_ratio")["rule"].iloc[-1]


def test_a_caution_on_convergence_is_in_words():
    with pytest.warns(clbart.ConvergenceWarning, match="for the average effect, the likelihood, "):
        clbart.fit(matched_sets(), **COLUMNS, moderators="age", chains=1, warmup=20, draws=20)
