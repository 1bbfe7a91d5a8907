"""Files as people save them give the clean file's result, or a message that says why not."""

import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import clbart
from clbart._files.dates import read_days
from clbart._files.formats import File, read_table
from clbart._files.table import Table
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.helpers import matched_sets, sentences

FRAME = matched_sets(60).replace({"west": "Württemberg"})
FRAME.loc[FRAME["set"] == 7, "x1"] = np.nan
TEXT = FRAME.to_csv(index=False)


def read(path, *overrides):
    settings = ["data.strata=set", "data.outcome=case", "exposure=z", "confounders=x1 + x2"]
    study = load_study(
        None, [f"data.path={path}", *settings, "moderators=[age,sex,region]", *overrides]
    )
    return prepare(study)


def fingerprint(path, *overrides):
    return read(path, *overrides).subgroups[0].data.fingerprint


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clean.csv"
    path.write_bytes(TEXT.encode())
    return fingerprint(path)


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False} | options).encode()


TEXT_FORMS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-be"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r").encode(),
    "tabs": csv(sep="\t"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "title": f"Visits, 2020\nExported by the registry\n\n{TEXT}".encode(),
    "empty rows": (TEXT.replace("\n", "\n\n,,,,,,,,,\n", 5) + "\n\n").encode(),
    "stray spaces": TEXT.replace(",", " , ").encode(),
    "spaces before quotes": csv(quoting=2).replace(b",", b", "),
    "upper-case header": csv(FRAME.rename(columns=str.upper)),
    "mixed-case labels": csv(
        FRAME.assign(sex=FRAME["sex"].mask(FRAME.index % 9 == 0, FRAME["sex"].str.lower()))
    ),
    "Yes/No": csv(FRAME.assign(case=FRAME["case"].map({1: "Yes", 0: "no"}))),
    "TRUE/FALSE": csv(FRAME.astype({"case": bool, "x2": bool})).replace(b"True", b"TRUE"),
    "dot for missing": csv(na_rep="."),
    "NA for missing": csv(na_rep="NA"),
    "row names": csv(index=True),
    "trailing delimiters": TEXT.replace("\n", ",\n").encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms(form, clean, tmp_path):
    (tmp_path / "data.csv").write_bytes(TEXT_FORMS[form])
    assert fingerprint(tmp_path / "data.csv") == clean


def titled_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["An export"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Visits", startrow=3, startcol=1, index=False)


def labelled(writer):
    coded = FRAME.assign(sex=FRAME["sex"].map({"F": 1, "M": 2}))
    return lambda path: writer(coded, str(path), variable_value_labels={"sex": {1: "F", 2: "M"}})


WRITERS = {
    "a.csv.zip": FRAME.to_csv,
    "a.csv.bz2": FRAME.to_csv,
    "a.tsv.xz": lambda path: FRAME.to_csv(path, sep="\t"),
    "a.parquet": FRAME.set_index("set").to_parquet,
    "a.xlsx": titled_workbook,
    "a.dta": labelled(pyreadstat.write_dta),
    "a.sav": labelled(pyreadstat.write_sav),
    "a.xpt": lambda path: pyreadstat.write_xport(FRAME, str(path)),
    "a.rds": lambda path: rdata.write_rds(
        path, FRAME.astype({"sex": object, "region": object, "site": object})
    ),
    "a.RData": lambda path: rdata.write_rda(
        path,
        {"n": 1, "visits": FRAME.astype({"sex": "category", "region": object, "site": object})},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_other_formats(name, clean, tmp_path):
    WRITERS[name](tmp_path / name)
    assert fingerprint(tmp_path / name) == clean


def test_a_code_page_that_is_guessed_is_reported_and_can_be_set(tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(TEXT.replace("Württemberg", "Łódź").encode("cp1250"))
    assert any("Windows-1252" in note for note in sentences(read(path)))
    assert (
        "Łódź" in read(path, "data.encoding=cp1250").subgroups[0].data.coding.moderators[2].levels
    )


def test_labels_and_numbers_in_unusual_dress():
    table = Table(pd.DataFrame({"place": ["Zu\u0308rich", "Zürich", "Bern", "Bern."]}))
    assert table.values("place").nunique() == 3
    assert "differ only in punctuation stay apart. Seen in the data: bern" in sentences(table)[-1]
    for odd in (["８９"], [f"({n})" for n in range(40)]):
        with pytest.raises(clbart.InputError, match=r"in row 12.*among numbers"):
            Table(pd.DataFrame({"x": [*map(str, range(12)), *odd]})).values("x")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    titled_workbook(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(clbart.InputError, match=r'pip install "\.\[excel\]"'):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.csv", TEXT.splitlines()[0].encode(), "no rows below its header"),
        ("a.csv", TEXT[:-12].encode(), f"Row {len(FRAME) + 1} of a.csv has"),
        (
            "a.csv",
            TEXT.replace("north", "north, upper", 1).encode(),
            "11 fields where the header has 10",
        ),
        (
            "a.csv",
            b"Title\n\n"
            + csv(FRAME.assign(z=FRAME["z"].astype(object).mask(FRAME.index == 4, "high"))),
            "'high' in row 8",
        ),
        (
            "a.csv",
            TEXT.replace("\n", "\n\n", 3).replace("\n2,", "\n2,old", 1).encode(),
            f"in row {(FRAME['set'] == 1).sum() + 5}",
        ),
        ("a.csv.gz", gzip.compress(TEXT.encode())[:-40], "Cannot read"),
        ("a.parquet", FRAME.to_parquet()[:-40], "Cannot read .* as a Parquet file"),
        ("a.bin", bytes(range(256)) * 9, "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_say_why(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(clbart.InputError, match=message):
        read(tmp_path / name)


def test_an_archive_of_several_files_and_a_wrong_path(tmp_path):
    with zipfile.ZipFile(tmp_path / "visits.zip", "w") as archive:
        archive.writestr("a.csv", TEXT)
        archive.writestr("b.csv", TEXT)
    with pytest.raises(clbart.InputError, match="holds 2 files"):
        read(tmp_path / "visits.zip")
    with pytest.raises(clbart.InputError, match=r"Did you mean 'visits\.zip'"):
        read(tmp_path / "visit.zip")


def test_a_comma_that_could_mean_either_is_asked_about(tmp_path):
    path = tmp_path / "a.tsv"
    path.write_text("id\tincome\n1\t1,250\n2\t900\n")
    with pytest.raises(clbart.InputError, match="decimals or thousands"):
        read_table(File(str(path)), ["income"]).numbers("income")
    assert list(read_table(File(str(path), decimal="."), ["income"]).numbers("income")) == [
        1250,
        900,
    ]
    assert list(read_table(File(str(path), decimal=","), ["income"]).numbers("income")) == [
        1.25,
        900,
    ]


DATES = pd.Series(pd.to_datetime(["1999-12-31", "2013-01-02", "2012-02-29"]))


def days(values, date_format=None):
    return list(read_days(Table(pd.DataFrame({"date": values})), "date", date_format))


@pytest.mark.parametrize(
    "values",
    [
        *(
            DATES.dt.strftime(spelling)
            for spelling in (
                *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y"),
                *("%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%d%b%Y:23:59:00"),
                *("%Y-%m-%dT23:30:00-08:00", "%m/%d/%Y 11:30 PM"),
            )
        ),
        DATES.dt.strftime("%Y%m%d").astype(int),
        DATES.dt.date,
        (DATES + pd.Timedelta("23h")).dt.tz_localize("America/Los_Angeles"),
        pd.Series(["31st Dec 1999", "2013-01-02", "2/29/2012"]),
    ],
    ids=lambda values: str(values[0]),
)
def test_date_spellings(values):
    assert days(values) == [10956, 15707, 15399]


def test_ambiguous_and_impossible_dates_ask_for_help():
    with pytest.raises(clbart.InputError, match=r'ambiguous.*"%d/%m/%Y" or "%m/%d/%Y"'):
        days(["01/02/2013", "03/04/2013"])
    assert (
        days(["02/01/2013"], "%d/%m/%Y")
        == days([41276.75], "excel")
        == days([19360], "sas")
        == [15707]
    )
    with pytest.raises(clbart.InputError, match="'2013-02-30' in row 1"):
        days(["2013-02-28", "2013-02-30"])
    with pytest.raises(clbart.InputError, match=r"'41276'.*excel"):
        days([41276])
