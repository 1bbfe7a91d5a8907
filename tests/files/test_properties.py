"""Random tables come back from every format, and random text never ends in a crash."""

import contextlib
import csv
import random

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
import rdata

from clbart import InputError
from clbart._files.table import Table
from tests.files.reading import cells, dates, read

WORDS = ["north", "São Paulo", "a, b", 'the "old" town', "x;y", "65+", "two\nlines"]


def random_table(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(8, 40))
    days = pd.Series(pd.Timestamp("1995-01-01") + pd.to_timedelta(rng.integers(0, 9000, rows), "D"))
    frame = pd.DataFrame(
        {
            "amount": (rng.normal(size=rows) * 10.0 ** rng.integers(0, 6)).round(2),
            "count": rng.integers(0, 2000, rows).astype(float),
            "place": rng.choice(WORDS, rows),
            "date": days,
        }
    )
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    frame = frame.assign(id=rng.integers(1, 10**12, rows), event=rng.integers(0, 2, rows))
    return frame[rng.permutation(frame.columns)]


def labelled(write):
    def save(frame, path):
        codes = frame["place"].map({word: code for code, word in enumerate(WORDS)})
        write(
            frame.assign(place=codes), path, variable_value_labels={"place": dict(enumerate(WORDS))}
        )

    return save


def to_r(frame, path):
    text = frame.assign(date=frame["date"].dt.strftime("%Y-%m-%d"), id=frame["id"].astype(float))
    strings = {name: pd.Series(cells(text[name]), dtype=object) for name in ("place", "date")}
    rdata.write_rds(path, text.assign(**strings))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt": lambda frame, path: frame.to_csv(
        path, sep=";", decimal=",", date_format="%d %b %Y", encoding="utf-16", na_rep="NA"
    ),
    "tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t", quoting=csv.QUOTE_ALL),
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "pq": lambda frame, path: polars.from_pandas(frame).write_parquet(path),
    "dta": labelled(pyreadstat.write_dta),
    "sav": labelled(pyreadstat.write_sav),
    "xpt": pyreadstat.write_xport,
    "rds": to_r,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_random_tables_come_back(suffix, tmp_path):
    for seed in range(5):
        frame, path = random_table(seed), tmp_path / f"a.{suffix}"
        WRITERS[suffix](frame, path)
        table = read(path, list(frame))
        for name in ("amount", "count", "place"):
            assert cells(table.values(name)) == cells(frame[name])
        assert cells(table.ids("id")) == list(frame["id"])
        assert cells(table.outcome("event")) == list(frame["event"])
        assert dates(table) == cells(frame["date"].dt.strftime("%Y-%m-%d"))
        assert table.notes == []


PIECES = [
    *',,;\t| ""\n\n\r\\.-+/:%²٣é\0\x1a',
    "a",
    "b",
    "1",
    "01",
    "1e+05",
    "9" * 30,
    "NA",
    "Total",
]
PIECES += ["inf", "1,250", "---", "Source: x", "2019-06-01", "13/06/2019", "\ufeff", "nan(1)"]


@pytest.mark.slow
def test_damaged_text_gives_a_table_or_an_input_error(tmp_path):
    rng, tables = random.Random(0), 0
    for _ in range(250):
        text = list("a,b\n1,2019-06-01\n2.5,2019-06-02\n3,2019-06-03\n")
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choices(PIECES, k=rng.randint(1, 2))
        (tmp_path / "a.csv").write_bytes("".join(text).encode(rng.choice(["utf-8", "utf-16"])))
        with contextlib.suppress(InputError):
            table = read(tmp_path / "a.csv", ["a", "b"], missing=rng.choice([None, [1]]))
            tables += 1
            for meaning in (table.values, table.counts, table.outcome, table.ids):
                with contextlib.suppress(InputError):
                    assert len(meaning("a")) == len(table.frame)
            dates(table, "b")
    assert tables > 30


DATE_PIECES = ["1", "06", "13", "31", "2019", "0000", "9999", "20190601", "9" * 30, "²", "٣", "inf"]
DATE_PIECES += [*"--//. T", "Jun", "1st", " 23:00", " 99:99", ":00Z", "+05:30", "2019-06-01", "pm"]


def test_damaged_dates_give_days_or_an_input_error():
    rng, results = random.Random(0), 0
    for _ in range(600):
        start = rng.choice(["", "2019-06-01", "13/06/2019", "0001-01-01 23:00"])
        values = [start + "".join(rng.choices(DATE_PIECES, k=rng.randint(0, 3))) for _ in range(2)]
        table = Table(pd.DataFrame({"date": values}), timezone=rng.choice([None, "Asia/Tokyo"]))
        with contextlib.suppress(InputError):
            days = dates(table, "date", rng.choice([None, None, "%d/%m/%Y", "excel", "%", "%d%d"]))
            assert [day is None for day in days] == [v.strip() in ("", ".") for v in values]
            results += 1
    assert results > 20
