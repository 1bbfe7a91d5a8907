"""Cells as text, written alike whichever format they came from."""

import datetime
import decimal
import re
import unicodedata

import numpy as np
import pandas as pd

TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
"""The type of all text. What pandas means by "str" depends on an option that R's users turn off."""

INTEGER = r"0|-?[1-9][0-9]{0,17}"
"""Digits that lose nothing as an integer."""

MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a", "<na>")
_SPECIAL_MISSING = r"\.[A-Za-z_]"  # as Stata and SAS export them
_ROUND_IN_R = r"[1-9](?:\.[0-9]{1,4})?e\+(?:0[5-9]|1[0-4])"  # R writes 100000 as 1e+05.


def fold(name: object) -> str:
    """Reduce a header or label to what matters in it: not case, nor stray spaces."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "")
    return " ".join(text.split()).casefold()


def natural_order(label: str) -> list[tuple[int, str]]:
    """Sort '5-9' before '10-14', whatever the letter case."""
    parts = re.findall(r"(\D+)|(\d{1,99})", fold(label))
    return [(int(digits or -1), text) for text, digits in parts]


def show(value: object) -> str:
    """Write a cell's value as the user would: 1, not 1.0, and a date without its midnight."""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, decimal.Decimal):
        return re.sub(r"(\.\d*[1-9])0*$|\.0*$", r"\1", f"{value:f}")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def _are_two_letter_codes(text: pd.Series) -> bool:
    """Say whether most labels are like those of provinces or countries. "No" is a word."""
    labels = {label.upper() for label in text.dropna().unique()}
    return 2 * sum(bool(re.fullmatch("[A-Z]{2}", each)) for each in labels - {"NO"}) > len(labels)


def as_text(cells: pd.Series) -> pd.Series:
    """Return trimmed text, with every spelling of a missing value made missing.

    Among codes of two letters, NA is kept: it may be Naples or Namibia. `Table.text` decides.
    """
    if isinstance(cells.dtype, pd.StringDtype):
        text = cells.astype(TEXT).str.strip()
        if text.str.contains("e+", regex=False).any():
            rounded = text.str.fullmatch(_ROUND_IN_R).to_numpy()
            text[rounded] = [show(float(each)) for each in text[rounded]]
        missing = text.str.lower().isin(MISSING)
        if text.str.startswith(".").any():
            missing |= text.str.fullmatch(_SPECIAL_MISSING)
        if (is_na := text == "NA").any() and _are_two_letter_codes(text[~missing]):
            missing &= ~is_na
        return text.mask(missing)
    try:
        codes, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError):  # Lists and the like have no hash.
        codes, distinct = pd.factorize(cells.map(str, na_action="ignore"))
    spelled = as_text(pd.Series([show(value) for value in distinct], dtype=TEXT))
    return pd.Series(spelled.array.take(codes, allow_fill=True), cells.index, name=cells.name)
