"""Dates, series and area traits that come in several columns or files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import clbart
from tests.crossover.tools import DAYS, VISITS, WEATHER, fingerprint, from_files
from tests.helpers import matched_sets, quick_fit

LAGGED = {"terms": {"t3": {"moving_average": "t"}}, "study": {"exposure": "t3"}}


def in_parts(frame):
    dates = frame["date"].dt
    parts = {"y": dates.year, "m": dates.month, "d": dates.day, "yday": dates.day_of_year}
    return frame.drop(columns="date").assign(**parts)


def test_dates_in_several_columns(tmp_path):
    weather = {"path": "w.csv", "date": ["y", "yday"]}
    found = from_files(
        tmp_path, in_parts(VISITS), in_parts(WEATHER), date=["y", "m", "d"], exposures=weather
    )
    assert fingerprint(found) == fingerprint(from_files(tmp_path))
    sets = clbart.case_crossover(in_parts(VISITS), in_parts(WEATHER), ["y", "m", "d"], "zip")
    whole = clbart.case_crossover(VISITS, WEATHER, by="zip")
    pd.testing.assert_frame_equal(sets[whole.columns], whole)
    assert (sets["d"] == sets["date"].dt.day).all()


def test_a_file_for_each_year_is_one_series_across_the_new_year(tmp_path):
    first = WEATHER["date"] < "2016"
    WEATHER[first].to_csv(tmp_path / "a.csv", index=False)
    later = in_parts(WEATHER[~first]).rename(columns={"zip": "ZCTA", "t": "T"})
    later.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
    files = [{"path": "a.csv"}, {"path": "b.csv", "date": ["y", "yday"], "by": "ZCTA"}]
    found = from_files(tmp_path, exposures=files, **LAGGED)
    assert fingerprint(found) == fingerprint(from_files(tmp_path, **LAGGED))
    WEATHER[WEATHER["date"] <= "2016"].to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(
        clbart.InputError, match=r"a\.csv\) and .*b\.csv\).* 2016-01-01 .*duplicate"
    ):
        from_files(tmp_path, exposures=files)


def test_a_file_for_each_area_needs_no_column_of_areas(tmp_path):
    for area, rows in WEATHER.groupby("zip"):
        rows.drop(columns="zip").to_csv(tmp_path / f"{area}.csv", index=False)
    files = [{"path": f"{area}.csv", "area": area} for area in ("02134", "90011")]
    found = from_files(tmp_path, exposures=files, **LAGGED)
    assert fingerprint(found) == fingerprint(from_files(tmp_path, **LAGGED))
    named = from_files(tmp_path, exposures={"path": "*0*.csv", "by": "file"}, **LAGGED)
    assert fingerprint(named) == fingerprint(found)
    with pytest.raises(clbart.InputError, match="name that with 'area:'"):
        from_files(tmp_path, exposures=[{"path": file["path"], "by": []} for file in files])


def test_hourly_data_are_named_as_such(tmp_path):
    hours = pd.date_range(DAYS[0], periods=96, freq="h")
    stamped = pd.DataFrame({"zip": "90011", "date": hours, "t": np.arange(96.0)})
    for weather in (stamped, stamped.assign(date=hours.date, hour=hours.hour)):
        with pytest.raises(clbart.InputError, match="reduce hourly data"):
            clbart.case_crossover(VISITS, weather, by="zip")
        with pytest.raises(clbart.InputError, match="reduce hourly data"):
            from_files(tmp_path, weather=weather)
    with pytest.raises(clbart.InputError, match="several areas"):
        clbart.case_crossover(VISITS, WEATHER)


def test_area_traits_are_joined_by_area(tmp_path):
    traits = pd.DataFrame({"code": [90011, 5, 2134], "green": [0.1, 0.9, 0.4], "t": [25, 0, 15]})
    traits["coast"] = ["west", "none", "east"]
    study = {"moderators": ["green", "zip"], "subgroups": {"by": "coast", "pooled": True}}

    def joined(rows, **more):
        rows.to_csv(tmp_path / "areas.csv", index=False)
        areas = {"path": "areas.csv", "by": "code"}
        return from_files(tmp_path, study=study | more, areas=areas)

    merged = VISITS.assign(code=VISITS["zip"].astype(int)).merge(traits.drop(columns="t"))
    by_hand = from_files(tmp_path, merged, study=study)
    assert [(s.name, s.data.fingerprint) for s in joined(traits).subgroups] == [
        (s.name, s.data.fingerprint) for s in by_hand.subgroups
    ]
    steps = {step["step"]: step["cases"] for step in joined(traits[:2]).account}
    assert steps["excluded: the area is not in areas.csv"] == (VISITS["zip"] == "02134").sum()
    with pytest.raises(clbart.InputError, match=r"areas\.csv, code 90011 is a duplicate"):
        joined(traits.iloc[[0, 1, 2, 0]])
    with pytest.raises(clbart.InputError, match=r"'t' is a column of areas\.csv, and also"):
        joined(traits, moderators=["t"])


def test_value_labels_do_not_hide_the_codes_of_areas_or_diagnoses(tmp_path):
    visits = VISITS.assign(zip=VISITS["zip"].astype(int), dx=["J44.9", "I10"] * 200)
    labels = {"zip": {2134: "East", 90011: "West"}, "dx": {"J44.9": "COPD", "I10": "Hypertension"}}
    pyreadstat.write_sav(visits, tmp_path / "v.sav", variable_value_labels=labels)
    options = {"diagnoses": {"columns": "dx", "conditions": "paper"}, "study": {"moderators": "HT"}}
    found = from_files(tmp_path, cases={"path": "v.sav"}, **options)
    assert fingerprint(found) == fingerprint(from_files(tmp_path, visits, **options))


def test_each_set_knows_its_area_month_and_weekday(tmp_path):
    (subgroup,) = from_files(tmp_path).subgroups
    visits = VISITS.iloc[subgroup.data.sets.ids - 2]  # A set's id is its row in the file.
    dates, (area, month, weekday) = pd.to_datetime(visits["date"]).dt, subgroup.data.calendar
    assert list(pd.factorize(area)[0]) == list(pd.factorize(visits["zip"])[0])
    assert list(month) == list(12 * dates.year + dates.month)
    assert list(weekday) == list(dates.day_of_week)


def test_hashed_set_ids_come_back_unharmed(tmp_path):
    frame = matched_sets()
    frame["set"] = frame["set"].astype("uint64") * np.uint64(2**64 // 151)
    fit = quick_fit(frame)
    fit.save(tmp_path / "fit")
    for each in (fit, clbart.load(tmp_path / "fit")):
        assert sorted(map(int, each.individual_effects()["set"])) == sorted(set(frame["set"]))
