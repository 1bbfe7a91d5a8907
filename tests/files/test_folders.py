"""Folders of Parquet, as Spark, polars, Arrow and Delta write them. All data are synthetic."""

import json
import shutil
import sys

import deltalake
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest

from clbart._base.errors import InputError
from tests.files.reading import cells, dates, read
from tests.helpers import sentences, without_examples

CASES = pd.DataFrame(
    {"city": ["01001", "01001", "06037"], "year": [2019, 2020, 2020], "age": [61, 72, 83]}
)


def rows(table):
    columns = (table.labels("city"), table.numbers("year"), table.numbers("age"))
    return sorted(zip(*columns, strict=True))


def written(folder, **frames):
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in frames.items():
        frame.to_parquet(folder / f"{name}.parquet", index=False)
    return folder


ROWS = list(CASES.itertuples(index=False, name=None))
WRITERS = {
    "polars": lambda path, keys: polars.from_pandas(CASES).write_parquet(path, partition_by=keys),
    "pandas": lambda path, keys: CASES.to_parquet(path, partition_cols=keys),
    "Delta": lambda path, keys: deltalake.write_deltalake(path, CASES, partition_by=keys),
}


@pytest.mark.parametrize("keys", [["city"], ["year"], ["year", "city"]], ids="/".join)
@pytest.mark.parametrize("writer", WRITERS)
def test_keys_are_columns_whether_or_not_the_parts_hold_them(writer, keys, tmp_path):
    WRITERS[writer](tmp_path / "deaths", keys)
    table = read(tmp_path / "deaths")
    assert rows(table) == ROWS and table.source == "deaths" and not sentences(table)
    assert list(table.frame.index) == [1, 2, 3]
    assert sorted(read(tmp_path / "deaths", ["year"]).numbers("year")) == [2019, 2020, 2020]
    if writer != "Delta":
        assert rows(read(tmp_path / "deaths" / "**" / "*.parquet")) == ROWS


def test_a_key_may_be_escaped_or_missing(tmp_path):
    CASES.assign(city=["São Paulo/SP", None, "a=b"]).to_parquet(tmp_path, partition_cols=["city"])
    table = read(tmp_path, missing={"city": "a=b"})
    found = dict(zip(table.numbers("age"), cells(table.labels("city")), strict=True))
    assert found == {61: "São Paulo/SP", 72: None, 83: None}


@pytest.mark.parametrize("pattern", ["", "*"])
def test_a_folder_is_read_as_a_pattern_is(pattern, tmp_path):
    capitals = CASES[:1].rename(columns=str.upper).astype({"AGE": float})
    written(tmp_path, a=capitals, b=CASES[1:], empty=CASES[:0])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".a.parquet.crc").write_bytes(b"crc")
    table = read(tmp_path / pattern, ["*", "file"])
    assert rows(table) == ROWS and not sentences(table)
    assert cells(table.labels("file")) == ["a", "b", "b"]
    written(tmp_path, a=CASES[:1].rename(columns={"age": "age_years"}))
    with pytest.raises(
        InputError, match=r"b\.parquet has a column 'age' and .*a\.parquet has none"
    ):
        read(tmp_path / pattern).numbers("age")


def test_a_folder_of_empty_parts_is_refused(tmp_path):
    with pytest.raises(InputError, match="has no rows below its header"):
        read(written(tmp_path, a=CASES[:0], b=CASES[:0]))


def test_files_that_are_passed_over_get_a_note(tmp_path):
    folder = written(tmp_path / "deaths", a=CASES)
    written(folder / "_old", a=CASES)
    CASES.to_csv(folder / "2021.csv")
    (folder / "README.txt").write_text("Synthetic")
    table = read(folder)
    assert rows(table) == ROWS
    (note,) = sentences(table)
    assert note.startswith("Left out 2 files of the folder deaths: not Parquet, or under a name")
    assert "2021.csv" in note and "2021.csv" not in without_examples(note)
    table = read([str(folder / name) for name in ("", "2021.csv", "_old/a.parquet")])
    assert len(table.frame) == 9 and not sentences(table)


def test_a_table_that_was_saved_twice_gets_a_note(tmp_path):
    for _ in range(2):
        CASES.to_parquet(tmp_path / "deaths", partition_cols=["year"])
    (note,) = sentences(read(tmp_path / "deaths"))
    assert "identical, so their rows count more than once" in note
    written(tmp_path / "weather", Leeds=CASES, York=CASES)
    assert not sentences(read(tmp_path / "weather", ["age", "file"]))
    CASES.assign(age=70).drop(columns="city")[:2].to_parquet(tmp_path / "a", partition_cols="year")
    assert not sentences(read(tmp_path / "a"))


@pytest.mark.parametrize("features", [{}, {"delta.enableDeletionVectors": "true"}], ids=len)
def test_only_the_current_rows_of_a_delta_table_are_read(features, tmp_path):
    deltalake.write_deltalake(tmp_path, CASES.assign(age=0), configuration=features)
    deltalake.write_deltalake(tmp_path, CASES[2:], mode="overwrite")
    deltalake.write_deltalake(tmp_path, CASES.assign(age=[61, 72, 1]), mode="append")
    deltalake.DeltaTable(tmp_path).delete("age = 1")
    assert rows(read(tmp_path)) == ROWS
    assert cells(read(tmp_path, ["age"]).numbers("age")) == cells(read(tmp_path).numbers("age"))


def test_delta_columns_keep_their_names_and_types(tmp_path):
    days = pd.to_datetime(["2020-07-01", "2020-07-02"]).tz_localize("Europe/Rome")
    frame = pd.DataFrame({"Date": days.tz_convert("UTC"), "Sex.at-birth": ["f", None]})
    deltalake.write_deltalake(tmp_path / "a b", frame.assign(codes=[["I21"], []]))
    table = read(tmp_path / "a b", ["date", "sex.at-birth"], timezone="Europe/Rome")
    assert dates(table) == ["2020-07-01", "2020-07-02"]
    assert cells(table.labels("sex.at-birth")) == ["f", None]


def test_a_delta_table_is_never_read_as_plain_files(tmp_path, monkeypatch):
    folder = tmp_path / "deaths"
    deltalake.write_deltalake(folder, CASES, partition_by=["year"])
    for path in (folder / "*" / "*.parquet", folder / "year=2020", tmp_path):
        with pytest.raises(InputError, match=r"deaths is a Delta table.*Give that folder"):
            read(path)
    next((folder / "_delta_log").glob("*.json")).write_text("{")
    with pytest.raises(InputError, match=r"Cannot read .*deaths as a Delta table"):
        read(folder)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"Delta table .*deaths needs the 'delta' extra"):
        read(folder)


@pytest.mark.parametrize(
    ("mark", "cause"),
    [
        ("metadata/snap-1-0-a.avro", "is an Iceberg table.*Export its rows"),
        (".hoodie/hoodie.properties", "is a Hudi table.*Export its rows"),
        ("_spark_metadata/0", "is the output of a Spark stream.*Export its rows"),
        ("_temporary/0/task_1/part-00001.parquet", "Spark has not finished writing"),
    ],
)
def test_folders_with_files_that_may_not_count_are_refused(mark, cause, tmp_path):
    written(tmp_path / "data", a=CASES)
    (tmp_path / mark).parent.mkdir(parents=True)
    shutil.copy(tmp_path / "data" / "a.parquet", tmp_path / mark)
    for path in (tmp_path, tmp_path / "data", tmp_path / "data" / "*.parquet"):
        with pytest.raises(InputError, match=cause):
            read(path)


def test_parts_that_databricks_replaced_are_not_read_again(tmp_path):
    written(tmp_path, **{"part-0": CASES.assign(age=0), "part-1": CASES})
    commit = {"added": ["part-1.parquet"], "removed": ["part-0.parquet"]}
    (tmp_path / "_committed_2").write_text(json.dumps(commit))
    with pytest.raises(InputError, match="was overwritten by Databricks"):
        read(tmp_path)
    (tmp_path / "part-0.parquet").unlink()
    assert rows(read(tmp_path)) == ROWS


DAYS = ["2020-01-15", "2020-07-15"]


def as_int96(path, times, **options):
    table = pyarrow.table({"date": times})
    pyarrow.parquet.write_table(table, path, use_deprecated_int96_timestamps=True, **options)
    return path


def test_the_times_of_spark_are_in_utc(tmp_path):
    midnights = pd.to_datetime(DAYS).tz_localize("Europe/Rome")
    as_int96(tmp_path / "a.parquet", midnights, store_schema=False)
    for path in (tmp_path / "a.parquet", tmp_path):
        assert dates(read(path, timezone="Europe/Rome")) == DAYS
        with pytest.raises(InputError, match=r"in UTC they fall on the day before\. Set 'timezone"):
            dates(read(path))
    table = read(as_int96(tmp_path / "b", midnights + pd.Timedelta("7min"), store_schema=False))
    assert dates(table) == ["2020-01-14", "2020-07-14"]
    assert "were given their dates in UTC" in sentences(table)[0]


def test_int96_times_whose_meaning_is_known_keep_their_dates(tmp_path):
    late = pd.to_datetime(DAYS) + pd.Timedelta("23h")
    for times, options, keys in (
        (late, {}, {"timezone": "Asia/Tokyo"}),
        (late.tz_localize("America/Lima"), {}, {}),
        (late.normalize(), {"store_schema": False}, {"timezone": "America/Lima"}),
    ):
        table = read(as_int96(tmp_path / "a.parquet", times, **options), **keys)
        assert dates(table) == DAYS and not sentences(table)
