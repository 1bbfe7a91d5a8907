"""Numbers as different countries write them."""

import contextlib
from collections.abc import Callable

import pandas as pd

from clbart._files.cells import TEXT

Refuse = Callable[[pd.Series, pd.Series, str], None]

_NUMBER = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[iI]nf)"
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_COMMA_NUMBER = r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+),\d+(?:[eE][+-]?\d+)?"
_GAP = "[ \u00a0\u202f\u2009'’]"
_SIGN = "(?:[$€£¥%]|°[CF]?)"
DECORATED = (
    rf"[-+(]?{_SIGN}?\s?[-+]?(?:\d+|\d{{1,3}}(?:[.,]\d{{2,3}})*[.,]\d{{3}})(?:[.,]\d+)?"
    rf"[\s{chr(0xA0)}]?{_SIGN}?\)?"
)
"""A number with a currency, a percent sign or separators that were not understood."""


def without_decimal_commas(text: pd.Series) -> pd.Series:
    """Respell with a point the numbers that have a decimal comma."""
    respelled = text.str.replace(".", "").str.replace(",", ".")
    return text.mask(text.str.strip().str.fullmatch(_COMMA_NUMBER), respelled)


def _with_decimal_points(text: pd.Series, mark: str | None, refuse: Refuse) -> pd.Series:
    """Respell numbers plainly, asking when a comma could mean either thing."""
    text = text.str.replace("\u2212", "-")
    spaced = text.str.fullmatch(_GROUPED % _GAP + r"(?:[.,]\d+)?")
    if spaced.any():
        text = text.mask(spaced, text.str.replace(_GAP, "", regex=True))
    if mark != "," and not text.str.contains(",", regex=False).any():
        return text
    grouped = text.str.fullmatch(_GROUPED % "," + r"(?:\.\d*)?")
    decimal_comma = text.str.fullmatch(_COMMA_NUMBER)
    if mark is None and (decimal_comma & ~grouped).any():
        mark = ","
    if mark == ",":
        refuse(
            text,
            text.str.fullmatch(_GROUPED % r"\."),
            "but the file's decimal mark is a comma. Save it without thousands separators.",
        )
        return without_decimal_commas(text)
    if mark is None and not text.str.contains(".", regex=False).any():
        refuse(
            text,
            grouped & decimal_comma,
            "where the comma could mark decimals or thousands. "
            'Set decimal: "," or decimal: "." beside the file\'s path.',
        )
    return text.mask(grouped, text.str.replace(",", ""))


def parse_numbers(text: pd.Series, mark: str | None, refuse: Refuse) -> pd.Series:
    """Return each text's number, or NaN. ``mark`` is the decimal mark, if that is known."""
    if mark != ",":
        with contextlib.suppress(ValueError):  # Most columns hold plain numbers throughout.
            return text.astype("float64[pyarrow]").astype("float64")
    plain = _with_decimal_points(text, mark, refuse)
    plain = plain.where(plain.str.fullmatch(_NUMBER)).str.removeprefix("+")
    return plain.astype("float64[pyarrow]").astype("float64")


def decimal_mark(frame: pd.DataFrame, delimiter: str) -> str | None:
    """Say which mark a whole file uses, if it is evident; otherwise each column is asked."""
    if delimiter == ",":
        return None
    cells = pd.Series(frame.head(5000).to_numpy().ravel(), dtype=TEXT).str.strip()
    unmistakable = r"[+-]?(?:\d*{0}(?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}}){0}\d+)"
    commas = cells.str.fullmatch(unmistakable.format(",")).any()
    points = cells.str.fullmatch(unmistakable.format(r"\.")).any()
    if commas != points:
        return "," if commas else "."
    if delimiter == ";" and not points and cells.str.fullmatch(r"[+-]?\d+,\d+").any():
        return ","
    return None
