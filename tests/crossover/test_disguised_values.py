"""Values that are not what they seem: the code NA, coded ages, and changes of unit."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import clbart
from clbart._data.moderators import Moderator
from clbart._design.crossover.series import Series
from clbart._files.table import Table
from tests.crossover.tools import VISITS, WEATHER, fingerprint, from_files, with_notes
from tests.files.reading import cells, read
from tests.helpers import sentences, without_examples

NA_NOTE = "In 'zip', NA is read as a code like the others."
SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, path),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def coded(frame, first="NA"):
    return frame.assign(zip=frame["zip"].map({"02134": first, "90011": "RM"}))


@pytest.mark.parametrize("kind", SAVERS)
def test_naples_is_an_area_like_any_other(kind, tmp_path):
    SAVERS[kind](coded(VISITS), tmp_path / f"cases.{kind}")
    pd.DataFrame({"zip": ["NA", "RM"], "coast": [1, 0]}).to_csv(tmp_path / "a.csv", index=False)
    design = {"study": {"moderators": ["zip", "coast"]}, "areas": {"path": "a.csv"}}
    found = from_files(tmp_path, VISITS, coded(WEATHER), cases={"path": f"cases.{kind}"}, **design)
    data = found.subgroups[0].data
    assert data.sets.weight.sum() == len(VISITS) and list(data.areas.code) == ["NA", "RM"]
    assert data.coding.moderators[0].levels == ["NA", "RM"]
    assert sum(note.startswith(NA_NOTE) for note in sentences(found)) == 1


def test_naples_may_have_a_file_of_its_own(tmp_path):
    for area, rows in coded(WEATHER).groupby("zip"):
        rows.drop(columns="zip").to_csv(tmp_path / f"{area}.csv", index=False)
    expected = fingerprint(from_files(tmp_path, coded(VISITS, "MI"), coded(WEATHER, "MI")))
    listed = [{"path": f"{area}.csv", "area": area} for area in ("NA", "RM")]
    for files in (listed, {"path": "??.csv", "by": "file"}):
        assert fingerprint(from_files(tmp_path, coded(VISITS), exposures=files)) == expected


def test_na_that_r_wrote_for_a_missing_area_is_missing(tmp_path):
    visits, weather = coded(VISITS, "MI"), coded(WEATHER, "MI")
    visits.loc[:9, "zip"] = weather.loc[:2, "zip"] = "NA"
    notes = sentences(from_files(tmp_path, visits, weather))
    assert "Left out 10 sets: zip is missing." in notes and NA_NOTE not in " ".join(notes)


def test_na_is_a_code_only_among_codes_and_unless_declared_missing(tmp_path):
    frame = pd.DataFrame(
        {"zip": ["NA", "ZA", "BW"], "smokes": ["NA", "SI", "NO"], "sex": ["NA", "F", "M"]}
    )
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv")
    for table, first in (
        (Table(frame), "NA"),
        (read(tmp_path / "a.parquet"), "NA"),
        (read(tmp_path / "a.parquet", missing="NA"), None),
        (read(tmp_path / "a.csv"), None),
    ):
        assert [cells(table.values(name))[0] for name in frame] == [first, None, None]


def test_a_new_person_may_be_from_naples_if_the_fit_had_any():
    naples, others = Moderator("zip", [0.5], ["NA", "RM"]), Moderator("zip", [0.5], ["MI", "RM"])
    assert list(naples.encode(Table(pd.DataFrame({"zip": ["NA"]})))) == [0]
    with pytest.raises(clbart.InputError, match="no case of the fit lacked this moderator"):
        others.encode(Table(pd.DataFrame({"zip": ["NA", "RM"]})))


def age_notes(name, ages):
    table = Table(pd.DataFrame({name: ages}))
    table.values(name)
    return [note for note in sentences(table) if "cannot be ages in years" in note]


@pytest.mark.parametrize(
    ("name", "ages"),
    [
        ("detail_age", [1085, 1060, 2003, 4010]),
        ("EDAD", [4085, 4060, 3003]),
        ("IDADE", [485, 460, 303]),
        ("STARTAGE", [85, 60, 7003]),
        ("Age (years)", [85, 60, 1936]),
    ],
)
def test_ages_that_cannot_be_years_get_a_note(name, ages):
    (note,) = age_notes(name, ages)
    assert note.startswith(f"'{name}' has values above 125") and "Convert it to years" in note
    assert str(max(ages)) in note and str(max(ages)) not in without_examples(note)


def test_other_large_numbers_are_not_taken_for_coded_ages():
    for name in ("age_days", "age2", "deaths_age_85", "wage", "percentage"):
        assert not age_notes(name, [400, 7225, 3600])
    assert not age_notes("age", [*range(110), 999])  # That has the note on a code for missing.


def unit_notes(frame, name="temp"):
    table = Table(frame.rename(columns={"x": name}))
    Series(table, ["date"], ["city"], None).numbers(name)
    return [note for note in sentences(table) if "its unit" in note]


def climate(means=(12, 14, 9), swing=10, last="2017-12-31"):
    """Synthetic daily temperatures of some cities."""
    days, rng = pd.date_range("2015-01-01", last), np.random.default_rng(0)
    season = -swing * np.cos(2 * np.pi * (days.day_of_year - 15) / 365)
    return pd.concat(
        pd.DataFrame({"city": city, "date": days, "x": mean + season + rng.normal(0, 3, len(days))})
        for city, mean in enumerate(means)
    ).reset_index(drop=True)


@pytest.mark.parametrize(
    ("rows", "where"),
    [
        ("date >= '2016'", "over time"),
        ("date < '2015-08-17'", "over time"),
        ("city == 1 and '2016' <= date < '2017'", "over time"),
        ("city == 2", "from area to area"),
        ("city != 2", "from area to area"),
    ],
)
@pytest.mark.parametrize(
    ("converted", "how"),
    [
        ("x + 273.15", "as between Kelvin and degrees"),
        ("1.8 * x + 32", "as between Celsius and Fahrenheit"),
        ("10 * x", "by a large factor"),
    ],
)
def test_a_change_of_unit_gets_a_note(rows, where, converted, how):
    frame = climate()
    frame["x"] = frame["x"].mask(frame.eval(rows), frame.eval(converted))
    (note,) = unit_notes(frame)
    assert note.startswith(f"'temp' in the data seems to change its unit {where}, {how}")
    assert "city" in note and "city" not in without_examples(note)


def test_kelvin_is_noticed_within_one_season():
    frame = climate(last="2015-03-31").eval("x = 1.8 * x + 32")
    frame.loc[frame["date"] >= "2015-03", "x"] = (frame["x"] + 459.67) / 1.8
    assert "Kelvin" in unit_notes(frame)[0]


def test_rain_in_metres_is_noticed_though_most_days_are_dry():
    frame, rng = climate(), np.random.default_rng(0)
    frame["x"] = rng.gamma(0.7, 8, len(frame)) * (rng.random(len(frame)) < 0.4)
    assert not unit_notes(frame, "rain")
    frame.loc[frame["date"] >= "2017", "x"] /= 1000
    assert "by a large factor" in unit_notes(frame, "rain")[0]


def test_what_nature_does_is_no_change_of_unit():
    wide, mild = climate((-9, 2, 12, 28), swing=22), climate((5, 5))
    level, smoke = np.exp(mild["x"] / 20), mild["date"].between("2016-08-01", "2016-09-30")
    for name, frame in (
        ("temp", wide),
        ("temp", wide.eval("x = 1.8 * x + 32")),
        ("temp", wide.eval("x = x + 273.15")),
        ("humidity", climate((25, 77), swing=5)),
        ("no2", mild.assign(x=level * np.where(mild["city"], 40, 3))),
        ("pm25", mild.assign(x=level * np.where(smoke, 120, 8))),
        ("pollen", mild.assign(x=np.exp(mild["x"] / 2))),
        ("flu", mild.assign(x=(level * np.where(mild["date"] > "2017", 5, 500)).round())),
    ):
        assert not unit_notes(frame, name), name


def test_the_note_names_the_files_that_differ_in_unit(tmp_path):
    later = WEATHER["date"] >= "2016"
    WEATHER[~later].to_csv(tmp_path / "w2015.csv", index=False)
    WEATHER[later].eval("t = t + 273.15").to_csv(tmp_path / "w2016.csv", index=False)
    for files in ({"path": "w20*.csv"}, [{"path": "w2015.csv"}, {"path": "w2016.csv"}]):
        (note,) = sentences(from_files(tmp_path, exposures=files))
        assert "(w2015.csv) on 2015-12" in note and "(w2016.csv) on 2016-01" in note
    mixed = WEATHER.assign(t=WEATHER["t"] + 273.15 * later)
    _, said = with_notes(clbart.exposure_terms, mixed, {"t1": {"lag": "t", "days": 1}}, by="zip")
    assert "change its unit" in said
