"""Which areas were observed, for how long, and which cases count."""

import numpy as np
import pandas as pd
import pytest

from clbart._design.populations.observation import observe, uncovered_areas
from tests.helpers import sentences
from tests.rates.tools import by_area, cases_in, everybody, prepared, weather


def towns(names, people=10_000):
    return pd.DataFrame({"town": list(names), "population": people})


def says(found, words):
    return any(words in note for note in sentences(found))


@pytest.mark.parametrize("short", ["the cases", "both"])
def test_each_area_has_its_own_years(tmp_path, short):
    days = weather("AB", "2010-01-01", "2017-12-31")
    kept = days[(days["town"] == "A") | (days["date"] >= "2016")]
    found = prepared(tmp_path, cases_in(kept, 0.2), kept if short == "both" else days, towns("AB"))
    assert by_area(found.subgroups[0]) == pytest.approx({"A": 80_000, "B": 20_000})
    assert not sentences(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("months", "design"),
    [
        ([6, 7, 8], {}),
        ([11, 12, 1, 2], {}),
        (range(1, 13), {"months": [6, 7, 8]}),
        (range(1, 13), {"period": ["15 June", "15 August"]}),
    ],
)
def test_a_season_of_each_year_is_a_year(tmp_path, months, design):
    days = weather("A", "2010-01-01", "2019-12-31")
    three = days[days["date"].between("2013-04-01", "2016-03-31")]
    cases = cases_in(three[three["date"].dt.month.isin(months)], 2)
    (subgroup,) = prepared(tmp_path, cases, days, towns("A"), design=design).subgroups
    assert everybody(subgroup) == pytest.approx((30_000, subgroup.data.cases), rel=0.005)


def test_opposite_summers_are_each_a_year(tmp_path):
    days = weather("NS", "2015-01-01", "2017-12-31")
    period = {"N": ["1 June", "31 August"], "S": ["1 December", "29 February"]}
    found = prepared(tmp_path, cases_in(days), days, towns("NS"), design={"period": period})
    assert by_area(found.subgroups[0]) == pytest.approx({"N": 30_000, "S": 30_000})


def test_part_of_a_year_and_a_gap_in_the_records(tmp_path):
    days = weather("AB", "2015-01-01", "2018-12-31")
    gap = (days["town"] == "B") & (days["date"].dt.year == 2016)
    found = prepared(
        tmp_path, cases_in(days[~gap & (days["date"] < "2018-07")], 5), days, towns("AB")
    )
    assert by_area(found.subgroups[0]) == pytest.approx({"A": 35_000, "B": 25_000}, rel=0.005)
    assert says(found, "no case for months on end")


def test_small_areas_with_no_case_were_at_risk_and_a_large_one_was_not_covered(tmp_path):
    names = [f"a{i}" for i in range(200)]
    cases = cases_in(weather(names), 0.002)
    people = pd.concat([towns(names, 1000), towns(["The country"], 10**7)])
    one_series = {"exposures": {"path": "weather.csv", "by": []}}
    found = prepared(tmp_path, cases, weather("A").drop(columns="town"), people, design=one_series)
    assert cases["town"].nunique() < 170
    assert everybody(found.subgroups[0]) == pytest.approx((400_000, len(cases)))
    assert says(found, "too many people to have had no case")


def test_a_national_table_beside_one_regions_rare_cases_gives_only_areas_a_rate(tmp_path):
    names = [f"a{i}" for i in range(300)]
    days = weather(names)
    found = prepared(tmp_path, cases_in(days[: len(days) // 3], 0.004), days, towns(names, 1000))
    assert np.isnan(everybody(found.subgroups[0])[0]) and says(found, "Only areas have rates")
    assert list(by_area(found.subgroups[0]).values())[:5] == pytest.approx([2000] * 5)


def test_an_area_with_no_population_is_named_and_withholds_the_rate_unless_it_is_tiny(tmp_path):
    days = weather("ABC")
    cases = cases_in(days)
    found = prepared(tmp_path, cases, days, towns("ABX"))
    assert np.isnan(everybody(found.subgroups[0])[0]) and says(found, "no rate for everybody")
    assert says(found, "have no population in") and says(found, "Seen in the data: C.")
    few = cases.drop(cases.index[cases["town"] == "C"][5:])
    found = prepared(tmp_path, few, days, towns("ABX"))
    assert everybody(found.subgroups[0]) == pytest.approx((40_000, len(few) - 5))


def test_cases_left_out_of_the_analysis_count_and_those_of_another_outcome_do_not(tmp_path):
    days = weather("AB")
    cases = cases_in(days, 2)
    cases = cases.assign(
        age=cases["age"].mask(cases.index % 3 == 0), dx=np.where(cases.index % 2, "I21", "J44")
    )
    diagnoses = {"columns": "dx", "conditions": {"mi": {"icd10": ["I21"]}}, "require": "mi"}
    days.loc[::9, "t"] = np.nan
    (subgroup,) = prepared(
        tmp_path, cases, days, towns("AB"), design={"diagnoses": diagnoses}
    ).subgroups
    assert everybody(subgroup) == pytest.approx((40_000, len(cases) // 2))
    assert subgroup.data.cases < 0.35 * len(cases)


def test_counts_say_themselves_when_they_were_kept(tmp_path):
    days = weather("ABC")
    counts = days.assign(
        n=np.random.default_rng(0).poisson(0.02, len(days)) * (days["town"] != "C")
    )
    counts.loc[(counts["town"] == "B") & (counts["date"] < "2016"), "n"] = np.nan
    settings = {
        "design": {"count": "n", "exposures": None},
        "exposure": "t",
        "moderators": [],
        "area_effects": True,
    }
    (subgroup,) = prepared(tmp_path, counts, days, towns("ABCD"), **settings).subgroups
    assert everybody(subgroup) == pytest.approx((50_000, counts["n"].sum()), rel=0.005)


def test_populations_in_thousands_give_no_rate(tmp_path):
    days = weather("AB")
    found = prepared(tmp_path, cases_in(days), days, towns("AB", 36.5))
    assert np.isnan(everybody(found.subgroups[0])[0]) and says(found, "are in thousands")


@pytest.mark.parametrize("mean", [0.02, 0.3, 5])
def test_chance_seldom_ends_an_areas_observation(mean):
    rng, lost = np.random.default_rng(0), 0
    for _ in range(100):
        size = rng.lognormal(0, 1, (100, 1))
        season = np.tile(np.exp(1.5 * np.cos(np.arange(12) / 2)), 5)
        cases = rng.poisson(
            mean * size * rng.gamma(8, 1 / 8, (100, 1)) * season * rng.gamma(5, 0.2, 60)
        )
        years = observe(np.full(cases.shape, 30.0), cases.astype(float)).years
        uncovered, is_doubtful = uncovered_areas(size[:, 0], cases.sum(axis=1))
        lost += years.mean() < 4.99 / 5 or uncovered.any() or is_doubtful
    assert lost <= 2
