"""Undeclared codes for a missing value, and notes that quote the records only at their end."""

import numpy as np
import pandas as pd
import pytest

from clbart._files.missing_codes import likely_codes
from clbart._files.table import Table
from tests.files.reading import read
from tests.helpers import sentences, without_examples

RNG = np.random.default_rng(0)
COLUMNS = {
    "celsius": RNG.normal(14, 8, 3000).round(1),
    "fahrenheit": RNG.normal(70, 14, 3000).round(1),
    "pressure": RNG.normal(1010, 9, 3000).round(1),
    "particles": RNG.lognormal(3, 1, 3000).round(1),
    "rain": (RNG.gamma(0.4, 14, 3000) * (RNG.random(3000) < 0.4)).round(1),
    "income": RNG.lognormal(10, 1.2, 3000).round(),
    "age": RNG.normal(70, 9, 3000).round().clip(18, 104),
    "sex": RNG.integers(1, 3, 3000).astype(float),
    "deaths": RNG.poisson(95, 3000).astype(float),
}


@pytest.mark.parametrize(
    ("name", "codes", "times"),
    [
        *(("celsius", [code], 1) for code in (-99, -99.99, -9999, 99.9, 999.9, 9999.9, -32768)),
        *(("celsius", [code], 1) for code in (32767, 1e20, 9.96921e36, float(np.float32(-99.9)))),
        ("celsius", [-9999, -999, -99, 999.9], 2),
        ("fahrenheit", [99.9], 40),
        ("pressure", [999.9], 90),
        ("particles", [-99], 1),
        ("particles", [999], 30),
        ("rain", [-1], 30),
        ("income", [-9, 999999], 30),
        *(("income", [-111111111 * digit], 1) for digit in (2, 3, 5, 6, 8, 9)),
        ("age", [998, 999], 1),
        ("sex", [9], 30),
        ("deaths", [9999], 1),
    ],
)
def test_codes_are_found(name, codes, times):
    assert list(likely_codes(np.append(COLUMNS[name], np.repeat(codes, times)))) == codes


@pytest.mark.parametrize("name", COLUMNS)
def test_ordinary_columns_hold_none_even_when_their_rows_repeat(name):
    for values in (COLUMNS[name], COLUMNS[name][:40], np.repeat(COLUMNS[name], 5)):
        assert not len(likely_codes(values))


def test_notes_quote_cells_only_as_examples(tmp_path):
    frame = pd.DataFrame(
        {"a": ["Quill", "QUILL", "quill."], "b": ["017", "02", "03"], "c": [1, 2, -999]}
    )
    table = Table(frame)
    for name in frame:
        table.values(name)
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\nSource: Dr Quill\n")
    notes = sentences(table) + sentences(read(tmp_path / "a.csv", ["x", "y"]))
    for note, cell in zip(notes, ["quill", "quill", "017", "999", "quill"], strict=True):
        assert cell in note.lower() and cell not in without_examples(note).lower()
