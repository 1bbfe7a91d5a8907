"""A value means the same in every format: dates and zones, labels, missing codes, long ids."""

import datetime
import decimal
import time

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

from clbart import InputError
from clbart._files.declared import spell_alike
from clbart._files.table import Table
from tests.files.reading import FIXTURES, cells, dates, read
from tests.helpers import sentences

WORKSPACE = FIXTURES / "workspace.RData"
DAYS = ["2019-06-01", "2019-12-31", None]


def column(values, **keys):
    return Table(pd.DataFrame({"x": values}), **keys)


@pytest.fixture
def computer_in(monkeypatch):
    def move(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    yield move
    monkeypatch.undo()
    time.tzset()


def test_r_columns_keep_their_meaning():
    table = read(WORKSPACE)
    for name in ("date", "idate", "from_date", "tokyo", "fields"):
        assert dates(table, name) == DAYS
    assert cells(table.ids("big")) == [2**53 + 1, 2**53 + 2, None]
    assert cells(table.values("grade")) == ["high", "low", None]
    assert table.values("grade").min() == "low"
    assert cells(table.values("race")) == ["Black", "White", None]
    assert cells(table.numbers("race")) == [2, 1, None]
    assert cells(table.values("wave")) == [0, 1, 1]
    assert cells(table.values("age")) == [70, None, 90]
    assert cells(table.values("scaled")) == [-1, 0, 1]
    assert cells(table.values("flag")) == [1, None, 0]
    assert cells(table.values("place")) == ["Zürich", "Köln", None]
    assert sentences(table) == []
    for name in ("nested", "basis"):
        with pytest.raises(InputError, match=f"'{name}'.*list or a matrix"):
            table.values(name)


def test_r_times_without_a_zone(computer_in):
    computer_in("Europe/London")
    table = read(WORKSPACE)
    assert (dates(table, "local"), sentences(table)) == (DAYS, [])
    for elsewhere in ("UTC", "America/New_York"):
        computer_in(elsewhere)
        with pytest.raises(InputError, match=r"midnights in another time zone.*timezone:"):
            dates(read(WORKSPACE), "local")
        assert dates(read(WORKSPACE, timezone="Europe/London"), "local") == DAYS


def test_an_instant_has_the_date_of_the_zone_that_is_named(tmp_path):
    utc = ["2019-07-01T01:30:00Z", "2019-07-01 07:00:00+00:00", "2019-01-01T07:59:59.5 UTC"]
    table = column(utc)
    assert dates(table, "x") == ["2019-07-01", "2019-07-01", "2019-01-01"]
    assert "dates in UTC" in sentences(table)[0]
    pacific = ["2019-06-30", "2019-07-01", "2018-12-31"]
    assert dates(column(utc, timezone="America/Los_Angeles"), "x") == pacific
    frame = pd.DataFrame({"date": pd.to_datetime(utc, format="mixed", utc=True)})
    frame.to_parquet(tmp_path / "a.parquet")
    assert dates(read(tmp_path / "a.parquet", timezone="America/Los_Angeles")) == pacific
    assert dates(column(["6/30/2019 11:30 PM -0530"], timezone="UTC"), "x") == ["2019-07-01"]
    for plain in ("2019-07-01T00:00:00Z", "2019-07-01 00:30"):
        assert dates(column([plain], timezone="America/Denver"), "x") == ["2019-07-01"]
    with pytest.raises(InputError, match="Did you mean 'Europe/London'"):
        read(tmp_path / "a.parquet", timezone="Europe/Londn")


def test_local_midnights_that_were_saved_in_utc():
    days = pd.date_range("2019-03-01", periods=60)
    east, west = (days.tz_localize(zone) for zone in ("Europe/Rome", "America/Chicago"))
    for times in (east, west, west.tz_convert("UTC")):
        table = column(times)
        assert (dates(table, "x"), sentences(table)) == (list(days.strftime("%Y-%m-%d")), [])
    with pytest.raises(InputError, match="day before"):
        dates(column(east.tz_convert("UTC")), "x")


@pytest.mark.parametrize("date_format", [None, "%d/%m/%Y"])
def test_dates_that_a_spreadsheet_half_swapped(date_format, tmp_path):
    def june(early):
        book = openpyxl.Workbook()
        book.active.append(["date"])
        for day in (2, 11, 13, 25):
            book.active.append([early(day) if day <= 12 else f"{day}/06/2019"])
        book.save(tmp_path / "a.xlsx")
        return dates(read(tmp_path / "a.xlsx"), "date", date_format)

    assert june(lambda day: datetime.date(2019, 6, day))[:2] == ["2019-06-02", "2019-06-11"]
    with pytest.raises(InputError, match=r"a\.xlsx.*swaps day and month"):
        june(lambda day: datetime.date(2019, day, 6))


def test_dates_in_parts_and_as_numbers(tmp_path):
    parts = {"y": [2020, 2019, None], "m": ["Feb", "12", "1"], "d": [29, 31, 1], "n": [60, 365, 1]}
    table = Table(pd.DataFrame(parts))
    expected = ["2020-02-29", "2019-12-31", None]
    assert dates(table, ["y", "m", "d"]) == dates(table, ["y", "n"]) == expected
    with pytest.raises(InputError, match=r"'29' in row 0.*not a year"):
        dates(table, ["d", "m", "y"])
    with pytest.raises(InputError, match="month is shorter"):
        dates(Table(pd.DataFrame(parts | {"y": 2019})), ["y", "m", "d"])
    with pytest.raises(InputError, match="looks like a month"):
        dates(Table(pd.DataFrame(parts | {"m": 6})), ["y", "m"])
    assert dates(column([1112019]), "x", "%m%d%Y") == ["2019-01-11"]
    frame = pd.DataFrame({"date": [21701.0, 21914.0, None], "n": 1})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"date": "%tdDD/NN/CCYY"})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"date": "DDMMYYP10."})
    for name in ("a.dta", "a.xpt"):
        table = read(tmp_path / name)
        assert dates(table) == dates(table, "date", "stata") == DAYS


CODED = pd.DataFrame({"case": [1, 0, 0], "smoker": [1, 2, 2], "q": [3, 1, 2], "age": [70, 999, 80]})
LABELS = {
    "case": {0: "Referent day", 1: "Event day"},
    "smoker": {1: "Yes", 2: "No"},
    "q": {1: "Lowest", 2: "Middle", 3: "Highest"},
    "age": {999: "Unknown"},
}


def test_a_labelled_column_serves_by_label_or_by_code(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(
        CODED, path, variable_value_labels=LABELS, variable_measure={"q": "ordinal"}
    )
    table = read(path)
    assert cells(table.outcome("case")) == cells(table.numbers("smoker")) == [1, 0, 0]
    assert cells(table.counts("q")) == cells(table.ids("q")) == [3, 1, 2]
    assert cells(table.values("q").sort_values()) == ["Lowest", "Middle", "Highest"]
    assert table.values("q").cat.ordered and not table.values("smoker").cat.ordered
    assert "999 ('Unknown')" in sentences(table)[0]
    table = read(path, labels={"Q": False}, missing="unknown")
    assert cells(table.values("q")) == [3, 1, 2] and table.values("smoker").iloc[0] == "Yes"
    assert (cells(table.values("age")), sentences(table)) == ([70, None, 80], [])
    assert cells(read(path, labels=False).values("smoker")) == [1, 2, 2]


def test_values_that_a_file_declares_missing(tmp_path):
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [1, 9, 2]})
    labels = {"x": {1: "a", 2: "b", 9: "Refused"}}
    pyreadstat.write_sav(
        frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"x": [9]}
    )
    pyreadstat.write_dta(
        frame.assign(x=pd.Series([1, "r", 2], dtype=object)),
        tmp_path / "a.dta",
        variable_value_labels={"x": {1: "a", 2: "b", "r": "Refused"}},
        missing_user_values={"x": ["r"]},
    )
    (tmp_path / "a.csv").write_text("id,x\n1,a\n2,.r\n3,b\n")
    for name in ("a.sav", "a.dta", "a.csv"):
        assert cells(read(tmp_path / name).values("x")) == ["a", None, "b"]


def test_a_likely_code_for_missing_is_pointed_out():
    odd, ordinary = column([21.5, -99.9, 30]), column([870, 999, 940])
    assert cells(odd.values("x")) == [21.5, -99.9, 30] and "-99.9" in sentences(odd)[0]
    assert cells(ordinary.counts("x")) == [870, 999, 940] and sentences(ordinary) == []


def test_missing_codes_that_the_study_declares(tmp_path):
    path, names = tmp_path / "a.csv", ["age", "t"]
    path.write_text("age;t\n999;-99,90\n70;M\n71;999\n72;1,5\n")
    table = read(path, names, missing={"AGE": 999, "t": [-99.9, "m"]})
    assert cells(table.numbers("age")) == [None, 70, 71, 72]
    assert cells(table.numbers("t")) == [None, None, 999, 1.5]
    assert cells(read(path, names, missing=[999, "M"]).numbers("t")) == [-99.9, None, None, 1.5]
    with pytest.raises(InputError, match="Did you mean 'age'"):
        read(path, names, missing={"agee": 999})
    pd.DataFrame({"t": np.float32([-99.9, 2])}).to_stata(tmp_path / "a.dta")
    assert cells(read(tmp_path / "a.dta", missing=-99.9).numbers("t")) == [None, 2]


@pytest.mark.parametrize(
    ("our_labels", "theirs", "their_labels"),
    [
        ({13121: "Fulton", 1001: "Autauga"}, ["01001", "13121"], None),
        ({13121: "Fulton", 1001: "Autauga"}, ["Autauga", "Fulton"], None),
        ({13121: "Washington", 1001: "Washington"}, [1001, 13121], None),
        (None, [1001, 13121], {13121: "Fulton", 1001: "Autauga"}),
        ({13121: "Fulton", 1001: "Autauga"}, [13121, 1001], {1001: "Fulton", 13121: "Autauga"}),
    ],
)
def test_labelled_areas_join_by_label_or_by_code(our_labels, theirs, their_labels, tmp_path):
    def saved(values, labels):
        frame, path = pd.DataFrame({"area": values}), tmp_path / "a.dta"
        pyreadstat.write_dta(frame, path, variable_value_labels=labels and {"area": labels})
        return read(path)

    cases, weather = saved([13121, 1001], our_labels), saved(theirs, their_labels)
    spell_alike(cases, ["area"], weather, ["area"])
    first, second = cases.labels("area")
    assert first != second and list(weather.labels("area")) == [second, first]


def test_long_integers_and_decimals(tmp_path):
    ten_places = [decimal.Decimal(text) for text in ("1.0000000000", "0E-10", "0E-10")]
    arrow = pyarrow.table(
        {
            "signed": [2**60 + 1, 2**60 + 2, None],
            "hashed": pyarrow.array([2**63 + 1, 2**63 + 2, None], pyarrow.uint64()),
            "case": pyarrow.array(ten_places, pyarrow.decimal128(38, 10)),
        }
    )
    pyarrow.parquet.write_table(arrow, tmp_path / "a.parquet")
    for table in (read(tmp_path / "a.parquet"), Table(arrow), Table(polars.from_arrow(arrow))):
        assert cells(table.ids("signed")) == [2**60 + 1, 2**60 + 2, None]
        assert cells(table.ids("hashed")) == [str(2**63 + 1), str(2**63 + 2), None]
        assert cells(table.outcome("case")) == cells(table.ids("case")) == [1, 0, 0]


def test_polars_categories_do_not_depend_on_the_order_of_rows():
    frame = polars.DataFrame({"x": ["b", "a"]}, schema={"x": polars.Categorical})
    assert list(Table(frame).values("x").cat.categories) == ["a", "b"]
    with pytest.raises(InputError, match=r"collect\(\)"):
        Table(frame.lazy())


def test_columns_that_could_be_taken_for_another_kind():
    table = Table(pd.DataFrame({"site": ["01", "02", "03"], "z": ["0.5", "1", "2"]}))
    assert (cells(table.values("z")), sentences(table)) == ([0.5, 1, 2], [])
    assert cells(table.values("site")) == [1, 2, 3]
    assert "'01'" in sentences(table)[0] and "'categorical'" in sentences(table)[0]
    assert cells(table.values("site", categorical=True)) == ["01", "02", "03"]
    days = ["2019-06-03", "2019-06-01", "2019-06-02"]
    for table in (column(days), column(pd.to_datetime(days))):
        assert cells(table.values("x").sort_values()) == sorted(days)
        assert "holds dates" in sentences(table)[0]
    assert cells(column(pd.to_timedelta(["36h", None])).values("x")) == [1.5, None]


def test_numbers_in_local_dress():
    assert cells(column(["1\u202f234,5", "12 000", "0,5"]).values("x")) == [1234.5, 12000, 0.5]
    assert cells(column(["1'234.5", "7"]).values("x")) == [1234.5, 7]
    assert cells(column([1.234, "1,5"], decimal=",").values("x")) == [1.234, 1.5]
    with pytest.raises(InputError, match=r"'1\.250'.*thousands"):
        column(["1.250", "900,5"]).values("x")
    for dress in ("{}%", "${},000", "1.{:03}.000", "{} °C"):
        with pytest.raises(InputError, match="not a plain number"):
            column([dress.format(n) for n in range(1, 30)]).values("x")
