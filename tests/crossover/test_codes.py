"""Diagnosis codes and holidays, as people write them."""

import contextlib
import random

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.crossover.tools import with_notes

CODES = "I10 I20.0 I21 I21.4 I25.2 I26 J44.9 C7A.0 D48.9 T36.0X1A 041.1 404.01 404.12 410.1 414 V42"


def flags(cells, codes):
    frame, conditions = pd.DataFrame({"dx": cells}), {"c": {"icd10": codes}}
    found, notes = with_notes(clbart.diagnosis_flags, frame, "dx", conditions)
    return found["c"].tolist(), notes


@pytest.mark.parametrize(
    ("spellings", "matched"),
    [
        (["I20-I25", "i20 – i25", "I20-25", "I20.x-I25.x", "I20 to I25"], "I20.0 I21 I21.4 I25.2"),
        (["I21.x", "I21*", "I21.-", "I21%", "I21.XX", "I21x"], "I21 I21.4"),
        (["I2*", "I2x"], "I20.0 I21 I21.4 I25.2 I26"),
        (["I21.1-I25.1", "I21 4"], "I21.4"),
        (["I10, J44", "I10 J44.9", "I10.- J44.-", "I10|J44"], "I10 J44.9"),
        (["C00-D48"], "C7A.0 D48.9"),
        (["410-414", "41*", "41x"], "410.1 414"),
        (["41", "041.x", "001-139"], "041.1"),
        (["404.x1", "404.?1"], "404.01"),
        (["T36.0X1A", "T36.0X"], "T36.0X1A"),
    ],
)
def test_ranges_and_wildcards(spellings, matched):
    right = [int(code in matched.split()) for code in CODES.split()]
    for spelling in spellings:
        for cells in (CODES, CODES.replace(".", "")):
            assert flags(cells.split(), [spelling]) == (right, ""), spelling


@pytest.mark.parametrize(
    "code",
    ["I25-I20", "410-14", "I21.0-4", "410-I25", "I2[0-5]", "*", "", "I20+I21", "I20-I22-I25"],
)
def test_an_unclear_code_is_refused(code):
    with pytest.raises(clbart.InputError, match="is not a code"):
        flags(["I21"], [code])


def test_several_codes_in_a_cell():
    cells = [f"I10{mark}E11.9{mark}J44" for mark in (" ", ";", ", ", "|", "/", "+", "\n")]
    cells += ["A17.0†E11.9*", "['I10', 'E119']", ["I10", "E11.9"], "E11 9"]
    assert flags([*cells, "I10;J44", None, []], ["E11.9"]) == ([1] * len(cells) + [0] * 3, "")
    found, notes = flags(["E11.9 Type 2 diabetes", "unknown"], ["E00-Z99"])
    assert (found, "2 values did not look like" in notes) == ([1, 0], True)
    for cell in ("I10-I15", "Asthma (J45)", "J45/46", "I214J449", "I10 and E11"):
        with pytest.raises(clbart.InputError, match="row 1, in which it is not clear"):
            flags(["I10", cell], ["I10"])


def test_any_text_is_read_or_refused():
    rng, outcomes = random.Random(0), set()
    pieces = [*"IXEV019.-–*%?_ ,;/|†+()[\\²\0\n", "I21", "410", " to ", "x"]
    for _ in range(150):
        texts = ["".join(rng.choices(pieces, k=rng.randint(0, 6))) for _ in range(2)]
        for cells, codes in (([texts[0], "I21"], ["I20-I25"]), (["I21", "410.1"], [texts[1]])):
            outcome = "refused"
            with contextlib.suppress(clbart.InputError):
                outcome = max(flags(cells, codes)[0])
            outcomes.add(outcome)
    assert outcomes == {"refused", 0, 1}


def holidays(first, last, **term):
    days = pd.DataFrame({"date": pd.date_range(first, last)})
    found, notes = with_notes(clbart.exposure_terms, days, {"h": term})
    return found.set_index("date")["h"], notes


def test_years_before_a_calendar_are_missing():
    found, notes = holidays("1989-01-01", "1992-12-31", holidays="DE", subdivision="BY")
    np.testing.assert_equal(
        found[["1989-12-25", "1992-12-25", "1992-12-28"]].values, [np.nan, 1, 0]
    )
    assert "no holidays for 1989" in notes


def test_a_country_whose_regions_all_add_holidays_needs_one():
    year = "2019-01-01", "2019-12-31"
    found, notes = holidays(*year, holidays="GB")
    assert (found["2019-08-26"], "Set subdivision: ENG" in notes) == (0, True)
    found, notes = holidays(*year, holidays="GB", subdivision="ENG")
    assert (found["2019-08-26"], notes) == (1, "")
    assert holidays(*year, holidays="US")[1] == holidays(*year, holidays="JP")[1] == ""
    with pytest.raises(clbart.InputError, match="Did you mean 'ENG'"):
        holidays(*year, holidays="GB", subdivision="EN")
