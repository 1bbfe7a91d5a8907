"""Each group's own estimate, and the test that must see what those see."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import clbart
from tests.claims.test_between_areas import is_chance
from tests.claims.test_season import SETS, seasonal, written_out
from tests.helpers import COLUMNS, matched_sets
from tests.sampler.tools import Z
from tests.simulation.test_validation import script

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

WHO = script("who")
KEYS = WHO["KEYS"]


def error_of(row, name):
    return np.log(row[f"{name}upper"] / row[f"{name}lower"]) / (2 * stats.norm.ppf(0.975))


def test_each_group_has_the_regression_of_its_own_sets():
    frame, model = matched_sets(900), {"confounders": "x1 + x2", "weights": "deaths"}
    table = clbart.stratified(frame, **COLUMNS, **model, moderators=["sex", "age"], increment=-2)
    cuts = [float(level.split()[1]) for level in table["level"][[2, 4]]]
    assert table["level"][2:].tolist() == [
        f"<= {cuts[0]}",
        "{} to {}".format(*cuts),
        f"> {cuts[1]}",
    ]
    members = [frame["sex"] == level for level in table["level"][:2]]
    members += [np.searchsorted(cuts, frame["age"]) == band for band in range(3)]
    keys = {"strata": "set", "outcome": "case", "weights": "deaths"}
    fits = [clbart.clogit(frame[own], **keys, terms="z + x1 + x2") for own in members]
    estimate, error = np.array([(-2 * fit.coef["z"], 2 * fit.se["z"]) for fit in fits]).T
    first = [0, 0, 2, 2, 2]
    assert table["cases"].tolist() == [frame[own].eval("case * deaths").sum() for own in members]
    np.testing.assert_allclose(np.log(table["odds_ratio"]), estimate, atol=1e-4)
    np.testing.assert_allclose(error_of(table, ""), error, rtol=3e-3)
    np.testing.assert_allclose(np.log(table["ratio"]), estimate - estimate[first], atol=1e-4)
    expected = np.where(first == np.arange(5), np.nan, np.hypot(error, error[first]))
    np.testing.assert_allclose(error_of(table, "ratio_"), expected, rtol=3e-3)


def test_a_group_too_small_to_fit_is_said_to_be_so_and_is_no_reference():
    frame = matched_sets(400)
    frame["kind"] = np.select([frame["set"] <= 12, frame["set"] <= 200], ["a", "b"], "c")
    with pytest.warns(clbart.DataWarning, match="Too small to fit apart: kind = a"):
        table = clbart.stratified(frame, **COLUMNS, moderators="kind")
    assert table["too_small"].tolist() == [True, False, False] and table["cases"][0] > 0
    assert table.loc[0, "odds_ratio":"ratio_upper"].isna().all()
    assert set(table["reference"]) == {"kind = b"}
    assert table["ratio"][2] == pytest.approx(table["odds_ratio"][2] / table["odds_ratio"][1])


def test_noise_that_groups_share_widens_their_odds_ratios_and_not_their_ratio():
    daily, rng = seasonal(swing=0), np.random.default_rng(1)
    epidemic = lfilter([0.15], [1, -0.8], rng.normal(size=daily["date"].nunique()))
    daily["deaths"] = rng.poisson(60 * np.exp(epidemic[daily["date"].factorize()[0]]))
    keys = SETS | {"exposure": "z", "moderators": "old"}
    sets = written_out(daily, 1)[0]
    clustered, own = (clbart.stratified(sets, **keys, intervals=i) for i in ("clustered", "model"))
    assert (error_of(clustered, "") > 2 * error_of(own, "")).all()
    assert error_of(clustered, "ratio_")[1] < 1.3 * error_of(own, "ratio_")[1]


def test_a_traits_ratio_allows_for_areas_that_differ_anyway():
    rng = np.random.default_rng(0)
    area, own = rng.integers(30, size=6000), rng.normal(0, 0.4, 30)
    frame = WHO["sets"](pd.DataFrame({"area": area, "south": area % 2}), own[area], rng)
    table = clbart.stratified(frame, **KEYS, exposure="z", moderators="south", area="area")
    between_areas = own.std(ddof=1) * (4 / 30) ** 0.5
    assert error_of(table, "ratio_")[1] == pytest.approx(between_areas, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("areas", [100, 2000])
def test_place_is_not_taken_for_people(areas):
    found = pd.DataFrame(WHO["place"](areas, seed, 8000) for seed in range(12))
    assert is_chance(1 - found["place: named"]) and is_chance(1 - found["people: mix"])
    assert is_chance(found["place: covers"]) and is_chance(found["people: covers"])
    if areas == 100:  # With four cases each, their mix says little of an area's.
        assert found["place: mix"].mean() > 0.5
    # A share that is Beta(a, b) leaves (a + b) / (a + b + 1), less a case or two in each area.
    assert 0.8 * (1 - 2 * areas / 8000) - 0.02 < found["information left"].mean() < 0.8


def test_a_personal_effect_is_found_and_estimated_within_areas_that_differ_the_other_way():
    rng = np.random.default_rng(0)
    share, area = rng.beta(1.2, 2.8, 50), rng.integers(50, size=10_000)
    people = WHO["people_with"](share[area], rng).assign(area=area)
    frame = WHO["sets"](people, 0.2 * people["poor"] - share[area], rng)
    keys = KEYS | {"exposure": "z", "moderators": ["poor", "female"], "area": "area"}
    test = clbart.heterogeneity(frame, **keys).set_index("moderator").loc["poor"]
    row = clbart.stratified(frame, **keys).iloc[1]
    assert test["named"] and test["p_mix"] <= 0.005
    assert abs(np.log(row["within_areas"]) - 0.2) < Z * error_of(row, "within_") < 0.2
    assert np.log(row["ratio_upper"]) < 0.2


def test_groups_that_live_apart_cannot_be_told_from_their_areas():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"area": np.arange(2000) % 20, "poor": np.arange(2000) % 2})
    frame = WHO["sets"](people, 0.5 * people["poor"], rng)
    frame.loc[frame["set"] == 0, "poor"] = 1  # One person keeps it from being a trait of areas.
    keys = KEYS | {"exposure": "z", "moderators": "poor", "area": "area"}
    test = clbart.heterogeneity(frame, **keys).set_index("moderator").loc["poor"]
    assert not test["named"] and test["within_areas"] < 0.01 and test["p_mix"] <= 0.005


@pytest.mark.slow
def test_a_steady_rise_is_found_about_as_often_as_by_a_straight_line():
    found = pd.DataFrame(WHO["power"]("rise with age", seed) for seed in range(30))
    missed, gained = (
        (found["Holm"] & ~found["clbart"]).sum(),
        (found["clbart"] > found["Holm"]).sum(),
    )
    assert found["clbart"].mean() > 0.4 and stats.binom.sf(missed - gained - 1, 30, 0.05) > 0.01


def late_heat(seed, difference):
    """Heat acts at once in both groups. They differ at its highest values, and a week later.

    Warm days differ the other way, so that the difference is like no shape that both share.
    """
    rng, dates = np.random.default_rng(seed), pd.date_range("2010-01-01", "2021-12-31")
    t = 15 + 4 * lfilter([0.9], [1, -0.4], rng.normal(size=len(dates)))
    lags = {f"t{lag}": {"lag": "t", "days": lag} for lag in range(11)}
    weather = clbart.exposure_terms(pd.DataFrame({"date": dates, "t": t}), lags).dropna()
    hot = np.maximum(weather[list(lags)] - 15, 0).to_numpy()
    late = difference / 2 * (np.maximum(hot - 6, 0) - 0.2 * hot)[:, 6:].mean(axis=1)
    rates = {"a": 0.06 * hot[:, 0] - late, "b": 0.06 * hot[:, 0] + late}
    counts = weather[["date"]].assign(**{g: rng.poisson(60 * np.exp(r)) for g, r in rates.items()})
    curve = {"curve": list(lags), "centre": 15, "contrasts": {"heat": 99}}
    sets = clbart.case_crossover(counts, weather, count=["a", "b"])
    return sets, SETS | {"exposure": {"t": curve}, "moderators": "group"}


@pytest.mark.slow
def test_a_difference_in_a_shape_that_nobody_shares_is_seen_by_the_test_and_the_strata():
    by_strata = by_test = 0
    for sets, keys in (late_heat(seed, 0.15) for seed in range(20)):
        row, top = clbart.stratified(sets, **keys).iloc[1], sets["t0"].quantile(0.99)
        truth = 0.15 * (top - 21 - 0.2 * (top - 15))
        assert abs(np.log(row["ratio"]) - truth) < Z * error_of(row, "ratio_")
        by_strata += row["ratio_lower"] > 1
        by_test += clbart.heterogeneity(sets, **keys)["p"][0] <= 0.05
    assert by_strata > 10 and by_test >= by_strata - 3
    nulls = (late_heat(seed, 0.0) for seed in range(12))
    assert is_chance([clbart.heterogeneity(sets, **keys)["p"][0] for sets, keys in nulls])
