"""Building sets from case lists, daily counts and exposure series."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import clbart
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.crossover.tools import DAYS, VISITS, WEATHER, from_files, prepared
from tests.helpers import data_of, matched_sets, sentences, shared


@pytest.mark.slow
@given(st.dates(DAYS[0].date(), DAYS[-1].date()), st.sampled_from(["02134", "90011"]))
def test_referents_are_the_same_month_and_weekday_in_the_same_area(day, area):
    sets = clbart.case_crossover(
        pd.DataFrame({"date": [day], "zip": [int(area)]}), WEATHER, by="zip"
    )
    dates = WEATHER["date"].dt
    same = (
        (dates.year == day.year) & (dates.month == day.month) & (dates.day_of_week == day.weekday())
    )
    expected = WEATHER[same & (WEATHER["zip"] == area)]
    assert sets[["date", "t"]].to_numpy().tolist() == expected[["date", "t"]].to_numpy().tolist()
    assert list(sets["case"]) == list(expected["date"].dt.date == day)


def test_counts_long_and_wide_become_weighted_sets_with_the_case_lists_answer():
    visits = VISITS.assign(old=VISITS["age"] > 80).sample(900, replace=True, random_state=1)
    long = visits.groupby(["zip", "date", "old"]).size().rename("n").reset_index()
    wide = long.pivot_table("n", ["zip", "date"], "old", fill_value=0).set_axis(["a", "b"], axis=1)
    forms = [(visits, None), (long, "n"), (wide.reset_index(), ["a", "b"])]
    built = [clbart.case_crossover(cases, WEATHER, by="zip", count=count) for cases, count in forms]
    assert [sets["set"].nunique() for sets in built] == [900, len(long), len(long)]
    fits = [
        clbart.clogit(s, strata="set", outcome="case", terms="t", weights="weight") for s in built
    ]
    np.testing.assert_allclose(
        [[f.coef["t"], f.loglik] for f in fits], [[fits[0].coef["t"], fits[0].loglik]] * 3
    )


def test_left_out_cases_are_counted_and_duplicates_refused():
    strays = pd.DataFrame(
        {"zip": ["99999", "90011", "90011"], "date": [DAYS[200], pd.Timestamp("2020-07-01"), None]}
    )
    with pytest.warns(clbart.DataWarning) as caught:
        sets = clbart.case_crossover(
            pd.concat([VISITS, strays]), WEATHER, by="zip", months=[6, "July"]
        )
    summer = VISITS["date"].dt.month.isin([6, 7]).sum()
    assert len(caught) == 3
    assert sets["case"].sum() == summer == 403 - sum(sets.attrs["excluded"].values())
    with pytest.raises(
        clbart.InputError, match=r"rows 5 and 5 .* 2015-01-06 in zip 02134 is a duplicate"
    ):
        clbart.case_crossover(VISITS, pd.concat([WEATHER, WEATHER.iloc[[5]]]), by="zip")


def derived(values, term, days=None):
    dates = pd.Timestamp("2015-06-01") + pd.to_timedelta(days or range(len(values)), "D")
    frame = pd.DataFrame({"date": dates, "zip": "a", "t": values})
    both = pd.concat([frame, frame.assign(zip="b", t=frame["t"] + 100)], ignore_index=True)
    found = clbart.exposure_terms(both.sample(frac=1, random_state=0), {"new": term}, by="zip")
    return found.sort_index()["new"].to_numpy()[: len(values)]


def test_lags_and_averages_never_bridge_a_gap():
    values, days, nan = [1, 2, 4, 8, 16], [0, 1, 2, 4, 5], np.nan
    np.testing.assert_equal(derived(values, {"lag": "t"}, days), [nan, 1, 2, nan, 8])
    np.testing.assert_equal(derived(values, {"lag": "t", "days": 2}, days), [nan, nan, 1, 4, nan])
    np.testing.assert_equal(
        derived(values, {"moving_average": "t", "days": 2}, days), [nan, 1.5, 3, nan, 12]
    )
    later = {"moving_average": "t", "days": 2, "from_lag": 1}
    np.testing.assert_equal(derived(values, later, days), [nan, nan, 1.5, nan, nan])


def test_heat_waves_leave_out_the_first_day_and_short_runs():
    values = [0, 9, 0, 9, 9, 0, 9, 9, 9, 0]
    term = {"heat_wave": "t", "percentile": 50}
    np.testing.assert_equal(derived(values, term), [0, 0, 0, 0, 1, 0, 0, 1, 1, 0])
    np.testing.assert_equal(derived(values, term | {"days": 3}), [0, 0, 0, 0, 0, 0, 0, 1, 1, 0])
    np.testing.assert_equal(derived([0, 9, 9, 9], term, [0, 1, 5, 6]), [0, 0, np.nan, 1])


def test_dew_point_and_holidays():
    # The saturation vapour pressures of water at 0, 10 and 20 °C.
    np.testing.assert_allclose(
        derived([611.2, 1228, 2339], {"dew_point": "t"}), [0, 10, 20], atol=0.06
    )
    with pytest.raises(clbart.InputError, match="Set unit"):
        clbart.exposure_terms(WEATHER.assign(t=12.0), {"dew": {"dew_point": "t"}}, by="zip")
    np.testing.assert_equal(derived([0] * 4, {"holidays": "US"}, [31, 32, 33, 34]), [0, 1, 1, 0])
    with pytest.raises(clbart.InputError, match=r"no option 'day'.*'days'"):
        derived([0], {"lag": "t", "day": 2})


def test_diagnosis_codes_with_or_without_dots_by_prefix_and_with_leading_zeros():
    codes = dict.fromkeys(["016.00", "01600", "16.00"], "CKD") | {"1600": "", "33119": ""}
    codes |= dict.fromkeys(["428.21", "42821", "i50.9 "], "CHF")
    codes |= {"J449": "COPD", "G30.1": "AD", "3310": "AD", "I12.0": "CKD HT"}
    flags = clbart.diagnosis_flags(
        pd.DataFrame({"dx1": "R51", "dx2": None, "DX3": list(codes)}), "dx*"
    )
    assert [" ".join(flags.columns[row == 1]) for row in flags.to_numpy()] == list(codes.values())
    with pytest.raises(clbart.InputError, match="stored as a number"):
        clbart.diagnosis_flags(pd.DataFrame({"dx": [331.0]}), "dx")
    with pytest.raises(clbart.InputError, match="in quotes"):
        clbart.diagnosis_flags(pd.DataFrame({"dx": ["3310"]}), "dx", {"AD": {"icd9": [331.0]}})


def test_a_study_accounts_for_every_case_in_each_subgroup(tmp_path):
    visits = VISITS.astype({"age": float}).assign(sex=["F", "M"] * 200, dx="G30.9")
    visits.loc[0, "zip"], visits.loc[1, "date"], visits.loc[2, "age"] = "11111", None, None
    visits.loc[[4, 6], "dx"] = "I10"
    diagnoses = {"columns": "dx", "conditions": "paper", "require": "AD"}
    found = from_files(tmp_path, visits, study={"subgroups": {"by": "sex"}}, diagnoses=diagnoses)
    women, men = ({step["step"]: step["cases"] for step in s.account} for s in found.subgroups)
    assert women == {
        "read": 200,
        "excluded: age is missing": 1,
        "excluded: no diagnosis of AD": 2,
        "excluded: the area is not in w.csv": 1,
        "analysed": 196,
    }
    assert men == {"read": 200, "excluded: date is missing": 1, "analysed": 199}


def test_a_study_builds_the_same_sets_as_python_whatever_the_spelling(tmp_path):
    terms = {"hot": {"heat_wave": "t", "percentile": 70}}
    untidy = VISITS.assign(zip=VISITS["zip"].astype(int), date=VISITS["date"].dt.strftime("%d%b%Y"))
    found = from_files(tmp_path, untidy, study={"exposure": "hot"}, terms=terms, varying_only=True)
    weather = clbart.exposure_terms(WEATHER, terms, by="zip")
    sets = clbart.case_crossover(VISITS, weather, by="zip", varying="hot")
    assert 50 < sets["set"].nunique() < 300
    data = {"path": "s.csv", "strata": "set", "outcome": "case"}
    by_hand = prepared(tmp_path, {"s.csv": sets}, data=data, exposure="hot", moderators=["age"])
    assert found.subgroups[0].data.fingerprint == by_hand.subgroups[0].data.fingerprint


def test_several_series_each_with_its_own_columns(tmp_path):
    national = pd.DataFrame({"Day": DAYS.strftime("%d/%m/%Y"), "flu": DAYS.day % 5})
    national.to_csv(tmp_path / "flu.csv", index=False)
    files = [{"path": "w.csv"}, {"path": "flu.csv", "date": "Day"}]
    with pytest.raises(clbart.InputError, match=r"no column 'zip' in flu\.csv.*by: \[\]"):
        from_files(tmp_path, exposures=files, study={"confounders": "flu"})
    files[1]["by"] = []
    separate = from_files(tmp_path, exposures=files, study={"confounders": "flu"})
    joined = WEATHER.assign(flu=WEATHER["date"].dt.day % 5)
    together = from_files(tmp_path, weather=joined, study={"confounders": "flu"})
    assert separate.subgroups[0].data.fingerprint == together.subgroups[0].data.fingerprint


def test_codes_that_exist_in_both_revisions_follow_the_date(tmp_path):
    diagnoses = {
        "columns": "dx",
        "conditions": {"low sodium": {"icd10": ["E87"]}},
        "icd10_from": "2015-10-01",
    }
    found = from_files(
        tmp_path,
        VISITS.assign(dx="E871"),
        study={"moderators": ["low sodium"]},
        diagnoses=diagnoses,
    )
    assert found.subgroups[0].data.sets.codes.sum() == (VISITS["date"] >= "2015-10-01").sum()


@pytest.mark.parametrize("extra_variance", [0.0, 1.0])
def test_dispersion_is_reported(tmp_path, extra_variance):
    rng, daily = np.random.default_rng(1), WEATHER.copy()
    mean = 50 * np.exp(0.01 * (daily["t"] - 20))
    daily["deaths"] = rng.poisson(
        mean + np.sqrt(extra_variance * mean) * rng.normal(size=len(mean))
    )
    design = {"cases": {"path": "d.csv"}, "by": "zip", "count": "deaths"}
    found = prepared(tmp_path, {"d.csv": daily}, design=design, exposure="t", moderators=["zip"])
    (note,) = sentences(found.subgroups[0])
    # A chi-square on 1,125 degrees of freedom, over them, has a standard deviation of 0.042.
    assert float(note.split()[7].rstrip(",")) == pytest.approx(1 + extra_variance, rel=4 * 0.042)
    assert ("dispersion: auto" in note) == bool(extra_variance)


def test_the_papers_application_needs_only_the_users_files(tmp_path):
    rng, count = np.random.default_rng(2), 6000
    weather = WEATHER.assign(
        t=WEATHER.groupby("zip")["t"].transform(lambda t: t.rolling(6, 1).mean())
    )
    weather = weather.assign(
        tmin=weather["t"] - 5, tmax=weather["t"] + 5, vp=rng.uniform(500, 2000, len(weather))
    )
    visits = VISITS.sample(count, replace=True, random_state=0).assign(
        sex=rng.choice(["F", "M"], count),
        race_eth=rng.choice(["A", "B"], count),
        dx1=rng.choice(["3310", "G309", "486"], count),
        dx2=rng.choice(["5859", "I10", "25000", ""], count),
    )
    visits.to_csv(tmp_path / "v.csv")
    weather.to_csv(tmp_path / "w.csv")
    paths = [f"design.cases.path={tmp_path}/v.csv", f"design.exposures.path={tmp_path}/w.csv"]
    found = prepare(load_study(None, ["study=paper", *paths]))
    steps = {step["step"]: step["cases"] for step in found.account}
    assert steps["excluded: no diagnosis of AD"] == (visits["dx1"] == "486").sum()
    for subgroup in found.subgroups:
        assert (subgroup.data.ranges(subgroup.data.windows.exposures[0]) == 1).all()
    assert [subgroup.name for subgroup in found.subgroups] == ["RACE_ETH=A", "RACE_ETH=B"]


def test_terms_reproduce_the_authors_columns():
    terms = {
        "AVG3DMA": {"moving_average": "AVG", "days": 3},
        "DP3DMA": {"moving_average": "DP", "days": 3},
        "AVGHW": {"heat_wave": "AVG"},
    }
    series = clbart.exposure_terms(
        pd.read_csv(shared("data/authors_exposure.csv")), terms, by="ZCTA"
    )
    example = pd.read_csv(shared("data/authors_example.csv"))
    ours = series.set_index("DATE").loc[example["DATE"], list(terms)]
    np.testing.assert_allclose(ours, example[list(terms)], atol=1e-10)


@pytest.mark.parametrize(
    ("columns", "is_refused"),
    [
        (["latitude", "longitude"], True),
        (["INTPTLAT", "INTPTLONG"], True),
        (["y", "x"], True),
        (["a", "centroid_lng"], True),
        (["lon", "lat"], False),
        (["INTPTLONG", "INTPTLAT"], False),
        (["x", "y"], False),
        (["a", "b"], False),
    ],
)
def test_coordinates_whose_names_are_the_wrong_way_round(columns, is_refused):
    sets = matched_sets()
    sets = sets.assign(**dict.fromkeys(columns, 10.0 + (sets["site"] == "a")))
    with (
        pytest.raises(clbart.InputError, match="the other way round")
        if is_refused
        else nullcontext()
    ):
        assert data_of(sets, area=["site"], coordinates=columns).areas.coordinates.shape == (2, 2)
