"""Which checks are made, and what is said on the strength of them. All data are synthetic."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from clbart._claims.checks import tabulate
from clbart._claims.regression import fit_everybody
from clbart._claims.seasons import group_by_season
from clbart._data.meaning import meanings_in
from clbart._pipeline.prepare import prepare
from clbart._report.checks import explain
from clbart._settings.compose import load_study
from clbart._settings.study import Study
from tests.claims.test_season import TAU, sandwich_interval, seasonal, study_of, written_out
from tests.report.test_reading import abstract_of
from tests.studies import inline

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")


def checked(folder, daily, **design):
    """Return the table of checks, and the findings' sentences and line."""
    study = load_study(str(study_of(folder, daily, **design)), [])
    (data,) = (each.data for each in prepare(study).subgroups)
    rows = tabulate(data, fit_everybody(data), meanings_in(study, data), True)
    return rows.set_index("check").drop(columns="term"), *explain(study, rows)


def abstract(folder, daily, *overrides, **design):
    status, output, _ = inline("run", study_of(folder, daily, **design), *overrides, publish=True)
    assert status == 0, output
    return abstract_of((folder / "run" / "report.html").read_text())["Checks"]


def climates(swings, cycles=1):
    """Three years in areas whose z and deaths follow the season by so much. z's own τ is `TAU`."""
    rng, dates = np.random.default_rng(0), pd.date_range("2015-01-01", "2017-12-31")
    season, parts = np.cos(2 * np.pi * cycles * np.arange(len(dates)) / 365.25), []
    for area, swing in enumerate(swings):
        z = 9 * swing * season + lfilter([0.8], [1, -0.6], rng.normal(size=len(dates)))
        day = pd.DataFrame({"area": area, "date": dates, "z": z, "rain": rng.random(len(z))})
        rate = 100 * np.exp(TAU * z + 0.5 * swing * season)
        parts += [day.assign(old=old, deaths=rng.poisson(rate)) for old in (0, 1)]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "months", "tried"),
    [
        (None, None, [4, 8]),
        (4, None, [8]),
        (7.5, None, [16]),
        (8, None, [16]),
        (8, [6, 7, 8], [16]),
        (12, None, [24]),
        (52, None, [96]),
    ],
)
def test_a_trend_is_checked_by_a_more_flexible_one(tmp_path, own, months, tried):
    rows = checked(tmp_path, climates([1]), trend=own, months=months)[0]
    assert [c for c in rows.index if c.startswith("trend=")] == [f"trend={n}" for n in tried]


def test_in_one_month_a_trend_with_the_same_knots_is_no_check(tmp_path):
    rows = checked(tmp_path, climates([1]).query("date < '2015-02-01'"), trend=8)[0]
    assert [c for c in rows.index if c.startswith("trend=")] == ["trend=24"]


def test_a_season_too_quick_for_the_studys_trend_is_found(tmp_path):
    daily = climates([0.3], cycles=5)
    rows, sentences, line = checked(tmp_path, daily, trend=8)
    estimate, half = sandwich_interval(*written_out(daily, 16), "z")
    assert np.log(rows.loc["trend=16", "odds_ratio"]) == pytest.approx(estimate, abs=0.03 * half)
    assert re.fullmatch(r"The season matters: with a trend of 16 .* Report both\.", sentences[0])
    assert not line


@pytest.mark.parametrize(("upper", "is_said"), [(1.12, True), (1.30, False)])
def test_a_move_that_a_vaguer_check_makes_by_chance_is_not_reported(upper, is_said):
    rows = pd.DataFrame(
        [("as specified", 1.0, 1 / 1.02, 1.02), ("trend=8", 1.1, 1.1**2 / upper, upper)],
        columns=["check", "odds_ratio", "lower", "upper"],
    )
    assert bool(explain(Study(exposure="z"), rows)[0]) == is_said


@pytest.mark.slow
@pytest.mark.parametrize("trend", [None, 8])
@pytest.mark.parametrize("swings", [[1, -1], [1, 1, 0, -1, 1]], ids=["hemispheres", "and tropics"])
def test_unlike_seasons_get_their_own_trends_and_the_right_odds_ratio(tmp_path, swings, trend):
    rows, sentences, _ = checked(tmp_path, climates(swings), trend=trend)
    shared, own = (np.log(rows.loc[check]) for check in ("as specified", "own seasons"))
    assert abs(own["odds_ratio"] - TAU) < own["upper"] - own["lower"] < shared["lower"] - TAU
    (said,) = (each for each in sentences if each.startswith("The areas' seasons differ"))
    quoted = float(re.search(r"\) to (\S+) \(", said)[1])
    assert quoted == pytest.approx(rows.loc["own seasons", "odds_ratio"], abs=0.001)
    assert "subgroups.by" in said


def test_like_seasons_need_no_trends_of_their_own(tmp_path):
    assert "own seasons" not in checked(tmp_path, climates([1, 1, 0.95]), trend=8)[0].index


def test_seasons_of_the_exposure_alone_raise_no_alarm(tmp_path):
    daily = climates([1, -1])
    daily["deaths"] = np.random.default_rng(1).poisson(100 * np.exp(TAU * daily["z"]))
    rows, sentences, _ = checked(tmp_path, daily, trend=8)
    assert "own seasons" in rows.index and not any("seasons" in each for each in sentences)


def test_thousands_of_areas_with_a_few_cases_each_are_sorted_by_hemisphere():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(3000), 30)
    date, south = rng.integers(0, 3650, len(area)), area % 5 == 0
    z = np.where(south, 9, -9) * np.cos(2 * np.pi * date / 365.25) + rng.normal(area % 7, 3)
    group = group_by_season(area, date, np.ones(len(area)), [z])
    assert not set(group[south]) & set(group[~south])


@pytest.mark.slow
def test_the_abstract_doubts_a_shared_trend_and_subgroups_mend_it(tmp_path):
    daily = climates([1, -1])
    said = abstract(tmp_path, daily, "subgroups={by: area, pooled: true}", trend=8)
    assert "The estimate for z misleads, since the areas' seasons differ" in said
    assert "changes the picture" not in said
    effects = pd.read_csv(tmp_path / "run" / "tables" / "comparison.csv").set_index("subgroup")
    off = abs(np.log(effects["odds_ratio"]) - TAU) / np.log(effects["upper"] / effects["lower"])
    assert (off.drop("all") < 1).all() and off["all"] > 1


@pytest.mark.slow
def test_the_abstract_does_not_reassure_with_a_check_that_has_no_estimate(tmp_path):
    daily = seasonal(0.0)
    daily["z"] *= daily["date"].dt.year == 2016
    said = abstract(tmp_path, daily)
    assert "The check by leaving out each year could not be made." in said
    assert "No check on" not in said
