"""The page as its readers meet it: the abstract, labels, units and what is left out."""

import dataclasses
import html
import re

import numpy as np
import pandas as pd
import pytest

from clbart._claims.heterogeneity import ScoreTest
from clbart._data.moderators import Moderator
from clbart._report import fit_figures
from clbart._report.words import rounded
from clbart._settings.labels import Labels
from tests.helpers import matched_sets, quick_fit
from tests.reducer.test_findings import report, study_of
from tests.report.test_sentences import daily_counts, heat
from tests.studies import inline, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<(style|pre)>.*?</\1>|<[^>]*>", " ", page)).split())


def abstract_of(page):
    return {h: html.unescape(text) for h, text in re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page)}


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder, daily = tmp_path_factory.mktemp("counts"), daily_counts(heat)
    daily["b"] = np.random.default_rng(1).poisson(25 * np.exp(2 * heat(daily)))
    design = {"cases": {"path": "sets.csv"}, "count": {"a": "young", "b": "old"}, "group": "AGEGRP"}
    settings = {"data": None, "design": design, "confounders": "pm", "moderators": "AGEGRP"}
    settings["exposure"] = {"TEMP": {"curve": "t", "contrasts": {"hot": 99}, "centre": 17}}
    settings["labels"] = {
        "t": "Temperature (°C)",
        "AGEGRP": "Age",
        "pm": "Smog",
        "TEMP:hot": "Heat",
    }
    return folder, daily, *report(folder, daily, **settings, report={"people": False})


@pytest.mark.slow
def test_the_abstract_says_who_when_how_much_and_for_whom(counts):
    _, daily, _, tables, page = counts
    said = abstract_of(page)
    assert list(said) == ["Study", "Effect", "Who", "Burden", "Checks"]
    deaths = daily["a"].sum() + daily["b"].sum()
    assert said["Study"].startswith(f"{deaths:,} cases, from January 2011 to December 2016, each")
    average = tables["comparison"]["odds_ratio"][0]
    contrast = f"Temperature at percentile 99 ({daily['t'].quantile(0.99):.1f} °C, against 17.0 °C)"
    assert said["Effect"].startswith(f"For {contrast}, the odds ratio is {average:.2f} (")
    young, old = tables["partial_averages"]["odds_ratio"]
    assert re.fullmatch(
        rf"The effect of Heat depends on Age: the odds ratio is {old:.2f} \(.*\) at Age = old, "
        rf"and {young:.2f}\d? \(.*\) at Age = young\.",
        said["Who"],
    )
    burden = tables["burden"].query("group == 'all'").iloc[0]
    assert f"attributable to Heat: {burden['attributable']:,.0f} in all." in said["Burden"]


def test_no_name_of_a_column_and_nothing_empty_is_left_on_the_page(counts):
    page = counts[-1]
    text = text_of(page)
    assert not re.findall(r".{20}\b(?:TEMP|AGEGRP|pm|all:)\b", text)
    assert "Across subgroups" not in text and "Subgroup" not in text
    assert min(table.count("<tr>") for table in page.split("<table>")[1:]) > 2
    assert "Case-crossover analyses of air pollution" in text and "missing data in" not in text


def test_counts_have_a_row_for_each_kind_of_person_and_their_exposure_is_described(counts):
    _, daily, _, tables, _ = counts
    assert "people" not in tables
    kinds = tables["kinds_of_people"].set_index("AGEGRP")
    assert kinds["cases"].to_dict() == {"young": daily["a"].sum(), "old": daily["b"].sum()}
    np.testing.assert_allclose(kinds["odds_ratio"], tables["partial_averages"]["odds_ratio"])
    case_days = tables["exposures"].query("days == 'case'").iloc[0]
    every = np.repeat(daily["t"], daily["a"] + daily["b"])
    expected = [every.mean(), every.std(ddof=0), every.median()]
    np.testing.assert_allclose(case_days[["mean", "sd", "median"]].astype(float), expected)


@pytest.mark.slow
def test_labels_can_be_given_later_and_change_no_table(counts):
    folder, before = counts[0], (counts[0] / "run" / "tables" / "burden.csv").read_bytes()
    labels = ["labels.AGEGRP=Age band", "labels.t=Air, at noon (°F)", "labels.PM2.5=Unused"]
    assert inline("report", folder / "run", *labels, publish=True)[0] == 0
    page = (folder / "run" / "report.html").read_text()
    assert "depends on Age band" in page and "17.0 °F" in page
    assert (folder / "run" / "tables" / "burden.csv").read_bytes() == before


@pytest.mark.slow
def test_a_files_own_labels_are_used_and_rules_become_rounded_ranges(tmp_path):
    frame = study_of(lambda f: 0 * f["z"], 6000)
    rng = np.random.default_rng(1)
    frame["ndvi"] = np.repeat(rng.uniform(0.2, 0.8, 6000), 4)
    utility = 0.8 * frame["ndvi"].between(0.4, 0.6) * frame["z"] + 0.8 * frame["a"] * frame["z"]
    utility += rng.gumbel(size=len(frame))
    frame["case"] = 1 * (utility == utility.groupby(frame["set"]).transform("max"))
    labels = {"ndvi": "Greenness", "a": "Diabetes", "z": "Ozone (ppb)", "b": "x", "x1": "x"}
    frame.rename(columns={"case": "y"}).to_stata(
        tmp_path / "sets.dta", variable_labels=labels, write_index=False
    )
    data = {"path": "sets.dta", "strata": "set", "outcome": "y"}
    settings = {"moderators": ["a", "b", "ndvi"], "labels": {"a": "Asthma", "zz": "?"}}
    _, tables, page = report(tmp_path, frame, data=data, **settings, report={"increment": 10})
    text = text_of(page)
    assert "an increase of 10 ppb in Ozone" in text and "higher at Asthma = yes than at no" in text
    assert "Asthma = yes, Greenness 0.40 to 0.60" in text and "ndvi" not in text
    assert "labels.zz is not used" in text and "Asthma, b and Greenness" in text
    assert tables["cart"]["rule"].str.contains("ndvi <= ").any()


@pytest.mark.slow
def test_a_protective_exposure_is_reported_for_a_decrease(tmp_path):
    frame = study_of(lambda f: -(0.3 + 0.5 * f["a"]) * (f["z"] > 1))
    frame["water"] = 1 * (frame["z"] > 1)
    up, down = (
        report(tmp_path / str(by), frame, exposure="water", report={"increment": by})
        for by in (1, -1)
    )
    for name, ratio in (("effects", "odds_ratio"), ("contrasts", "ratio")):
        ours, theirs = down[1][name], up[1][name]
        np.testing.assert_allclose(
            ours[[ratio, "lower", "upper"]], 1 / theirs[[ratio, "upper", "lower"]]
        )
        assert ours["prob_above_1"].equals(theirs["prob_below_1"])
    assert "water = 0 (against 1) is associated" in down[0] and "is higher at a = 1" in down[0]
    assert "are attributable to it, against water = 1" in down[0]
    assert inline("check", write_study(tmp_path, report={"increment": 0}))[0] == 2


@pytest.mark.slow
def test_no_moderator_is_claimed_more_firmly_than_that_the_effect_differs(tmp_path, monkeypatch):
    monkeypatch.setattr(ScoreTest, "among", lambda test, _: dataclasses.replace(test, p=0.006))
    output, tables, page = report(tmp_path, study_of(lambda f: f["a"] * f["z"], 1000))
    assert tables["heterogeneity"].set_index("moderator").loc["a", "p"] < 0.005
    assert "weak evidence" in output and "The odds ratio may be higher at a = 1" in output
    assert abstract_of(page)["Who"].startswith("The effect of z may depend on a:")


@pytest.mark.slow
def test_a_study_with_no_effect_says_so(tmp_path):
    said = abstract_of(report(tmp_path, study_of(lambda f: 0 * f["z"], 1000))[2])
    assert said["Effect"].endswith("The data are consistent with no average effect.")
    assert said["Who"] == "There is no evidence that the effect of z depends on a, b or south."
    assert "Burden" not in said and "Where" not in said


def test_a_figure_that_has_no_room_for_all_says_so():
    table = quick_fit(matched_sets()).importance()
    assert fit_figures.importance(table).get_suptitle() == ""
    many = pd.concat([table] * 20, ignore_index=True)
    assert "Only 40 of the 60 moderators" in fit_figures.importance(many).get_suptitle()


@pytest.mark.parametrize(
    ("cuts", "value", "shown"),
    [
        ([0.2, 0.4, 0.7], 0.39585, "0.40"),
        ([900.1, 5000.2], 2180.14, "2200"),
        ([64.5, 65.5], 85, "85"),
    ],
)
def test_values_are_rounded_to_what_tells_them_apart(cuts, value, shown):
    assert rounded(Moderator("w", cuts), value) == shown


def test_labels_replace_names_and_not_words():
    labels = Labels({"a": "Asthma", "TEMP": "Heat (°C)", "ns": "N"})
    assert labels.name("ns(TEMP, 4) + a:TEMP2") == "ns(Heat, 4) + Asthma:TEMP2"
    assert Labels({"temp": "Heat", "curve": "Heat"}).prose("temp (for curve) is 0") == "Heat is 0"
    said = labels.prose("a set lacks 'a' and TEMP; set exposure.TEMP.lag")
    assert said == "a set lacks 'Asthma' and Heat; set exposure.TEMP.lag"
