"""Tables among quotes, footers, archives and several files; and the limits on their size."""

import gzip
import zipfile

import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

from clbart import InputError
from clbart._base import limits
from clbart._files import cells as cell_module
from clbart._files import table as table_module
from clbart._files.table import Table
from tests.files.reading import FIXTURES, cells, read
from tests.helpers import sentences

AGES = [60, 61, 62, 63, 64]
FRAME = pd.DataFrame({"date": [f"2019-06-0{d}" for d in range(1, 6)], "age": AGES})
TEXT = FRAME.to_csv(index=False)


def saved(tmp_path, content, name="a.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def with_remarks(place, remarks):
    rows = [line.split(",") for line in TEXT.splitlines()]
    for row, remark in zip(rows, ["remark", *remarks], strict=True):
        row.insert(place, remark)
    return "".join(",".join(row) + "\n" for row in rows)


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    ("remarks", "stray"),
    [
        (["ok", '"fell', "ok", "ok", "ok"], True),
        (["ok", '"fell', "ok", '5 ft 10"', "ok"], True),
        (["ok", '"', '"', "ok", "ok"], True),
        (["ok", '"fell\nat home, at night, alone"', '"a\n\n""b"""', "ok", "ok"], False),
    ],
)
def test_no_row_is_lost_to_a_quote(place, remarks, stray, tmp_path):
    table = read(saved(tmp_path, with_remarks(place, remarks)), ["date", "age"])
    assert cells(table.numbers("age")) == AGES and list(table.frame.index) == [2, 3, 4, 5, 6]
    assert ["quote that is never closed was ignored in row 3" in n for n in sentences(table)] == (
        [True] * stray
    )


@pytest.mark.parametrize("later", ["ok", 'shut"'])
def test_a_stray_quote_that_cannot_be_undone_is_named(later, tmp_path):
    path = saved(tmp_path, with_remarks(2, ["ok", '"fell, at home', "ok", later, "ok"]))
    with pytest.raises(InputError, match=r"Row 3 of a\.csv opens a quote"):
        read(path, ["date", "age"])


@pytest.mark.parametrize(
    "footer",
    [
        '"---"\n"Dataset: synthetic"\nCaveats:\n"1. None."\n',
        "\nSource: a registry, 2020, with thanks\n",
        "Source: a registry,\n* provisional,\n",
        "Total,310\n",
        "(5 rows)\n",
    ],
)
def test_a_footer_is_left_out_with_a_note(footer, tmp_path):
    table = read(saved(tmp_path, TEXT + footer), list(FRAME))
    assert cells(table.numbers("age")) == AGES
    assert "Left out the footer of a.csv" in sentences(table)[0]


def test_data_are_not_taken_for_a_footer(tmp_path):
    with pytest.raises(InputError, match=r"Row 7 of a\.csv has 1 fields"):
        read(saved(tmp_path, TEXT + "Second month:\n2019-07-01,70\n"), list(FRAME))
    path = saved(tmp_path, "date,age\n1 June 2019,70\n2 June 2019,\n")
    assert len(read(path, list(FRAME)).frame) == 2


def test_a_workbook_with_a_footer(tmp_path):
    below = pd.DataFrame({"date": ["Total", None, "Source: synthetic"], "age": [310, None, None]})
    pd.concat([FRAME, below]).to_excel(tmp_path / "a.xlsx", index=False, startcol=1)
    assert cells(read(tmp_path / "a.xlsx", ["age"]).numbers("age")) == AGES


@pytest.mark.parametrize("name", ["write_table.txt", "write_csv2.csv"])
def test_text_as_r_writes_it(name):
    table = read(FIXTURES / name, ["id", "note", "z"])
    assert cells(table.ids("id")) == [100_000, 2, 3]
    assert cells(table.values("note")) == ['a 5" cut', "two words", None]
    assert cells(table.values("z")) == [0.5, None, -2]


def test_a_name_may_hold_a_line_break(tmp_path):
    table = read(saved(tmp_path, 'id,"mean\ntemp",age\n1,20,70\n'), ["id", "mean temp", "age"])
    assert table.frame.to_numpy().tolist() == [["1", "20", "70"]]


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pyreadstat.write_dta(FRAME, path),
        lambda path: FRAME.to_stata(path, version=114),
        lambda path: pyreadstat.write_sav(FRAME, path),
        lambda path: pyreadstat.write_xport(FRAME, path),
        lambda path: FRAME.to_excel(path, engine="openpyxl"),
        lambda path: FRAME.to_csv(path, sep="\t"),
        FRAME.to_parquet,
    ],
)
def test_contents_decide_the_format_even_in_an_archive(write, tmp_path):
    write(tmp_path / "a.xlsx")
    content = (tmp_path / "a.xlsx").read_bytes()
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Synthetic")
        archive.writestr("data/a", content)
    packed = saved(tmp_path, gzip.compress(content), "a.gz")
    for path in (saved(tmp_path, content, "a.xls"), packed, tmp_path / "a.zip"):
        assert cells(read(path, ["age"]).numbers("age")) == AGES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html><table>", "is an HTML or XML page"),
        (b"CDF\x01\x00\x00", "NetCDF"),
        (b"\xd0\xcf\x11\xe0" + bytes(600) + "EncryptedPackage".encode("utf-16-le"), "password"),
    ],
    ids=["page", "NetCDF", "protected"],
)
def test_the_real_cause_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content, "a.xlsx"))


def test_a_parquet_folder(tmp_path):
    frame = FRAME.assign(year=[2019, 2019, 2020, 2020, 2020], other=[[1]] * 5)
    pyarrow.parquet.write_to_dataset(pyarrow.table(frame), tmp_path / "a", ["year"])
    (tmp_path / "a" / "_SUCCESS").touch()
    table = read(tmp_path / "a")
    assert cells(table.values("age")) == AGES and cells(table.values("year")) == list(frame["year"])
    (tmp_path / "b").mkdir()
    saved(tmp_path / "b", TEXT)
    with pytest.raises(InputError, match=r"folder.*\*\.csv"):
        read(tmp_path / "b")


def test_several_files_are_one_table(tmp_path):
    folder = tmp_path / "data [old]"
    folder.mkdir()
    saved(folder, "day\tt\n1\t1.250\n2\t2.5\n", "area9.csv")
    saved(folder, "Title\nT;Day;extra\n3,5;3;1\n1,250;x;2\n", "area10.csv")
    for path in (folder / "area*.csv", [str(folder / f"area{n}.csv") for n in (9, 10)]):
        table = read(path, ["day", "t", "extra", "file"])
        assert cells(table.numbers("t")) == [1.25, 2.5, 3.5, 1.25]
        assert cells(table.values("file")) == ["area9", "area9", "area10", "area10"]
        with pytest.raises(InputError, match=r"'x' in row 4 \(area10\.csv\)"):
            table.numbers("day")
        with pytest.raises(InputError, match=r"column 'extra' and area9\.csv has none"):
            table.numbers("extra")
    with pytest.raises(InputError, match="twice"):
        read([str(folder / "*.csv"), str(folder / "area9.csv")])


def test_files_that_number_their_labels_differently(tmp_path):
    for name, labels in (("a", {1: "Asian", 2: "Black"}), ("b", {1: "Black", 2: "White"})):
        frame = pd.DataFrame({"race": [1, 2], "sex": [2, 1]})
        meanings = {"race": labels} | ({"sex": {1: "M", 2: "F"}} if name == "a" else {})
        pyreadstat.write_dta(frame, tmp_path / f"{name}.dta", variable_value_labels=meanings)
    table = read(tmp_path / "*.dta")
    assert cells(table.values("race")) == ["Asian", "Black", "Black", "White"]
    assert cells(table.values("sex")) == ["F", "M", "F", "M"]


def test_sizes_past_a_limit_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"Line 2 .* longer than the limit"):
        read(saved(tmp_path, gzip.compress(b"a,b\n" + b"x" * (limits.LINE_BYTES + 1))))
    with pytest.raises(InputError, match="100,001 columns"):
        read(saved(tmp_path, "a," * limits.COLUMNS + "a\n"), ["a"])
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "age", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="column XFD and row 1,048,576"):
        read(tmp_path / "far.xlsx")

    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1_000_000)
    rows = b"a,b\n" + b"1,1\n" * 500_000
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", rows)
    pd.DataFrame({"a": [1] * 500_000}).to_parquet(tmp_path / "a.parquet")
    saved(tmp_path, gzip.compress(rows), "a.gz")
    saved(tmp_path, gzip.compress(b"<stata_dta>" + rows), "a.dta.gz")
    for name in ("a.gz", "a.dta.gz", "a.xlsx", "a.parquet"):
        with pytest.raises(InputError, match="expands past the limit"):
            read(tmp_path / name)
    assert len(read(saved(tmp_path, rows)).frame) == 500_000


def test_finding_columns_takes_work_in_proportion_to_their_number(monkeypatch):
    folded = []
    monkeypatch.setattr(table_module, "fold", lambda n: folded.append(n) or cell_module.fold(n))
    table = Table(pd.DataFrame({f"m{i}": [1] for i in range(300)}))
    assert all(table.has(f"M{i}") for i in range(300))
    assert len(folded) <= 3 * 300
