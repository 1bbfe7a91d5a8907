"""Short ways to read a file in a test."""

import datetime
from pathlib import Path

import pandas as pd

from clbart._files.dates import read_days
from clbart._files.formats import File, read_table

FIXTURES = Path(__file__).parents[1] / "fixtures" / "files"


def read(path, wanted=("*",), **keys):
    return read_table(File(path if isinstance(path, list) else str(path), **keys), wanted)


def cells(series):
    return [None if pd.isna(cell) else cell for cell in series]


def dates(table, name="date", date_format=None):
    return [
        None if pd.isna(day) else str(datetime.date(1970, 1, 1) + datetime.timedelta(day))
        for day in read_days(table, name, date_format)
    ]
