"""A user's table, and the one place where its cells become numbers and labels."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from clbart._errors import InputError, counted, listing, suggestion
from clbart._files.frames import as_frame

MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a", "<na>")
TRUTH = {"1": 1, "yes": 1, "y": 1, "true": 1, "t": 1, "case": 1}
TRUTH |= {"0": 0, "no": 0, "n": 0, "false": 0, "f": 0, "control": 0}
_NUMBER = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[iI]nf)"
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_COMMA_NUMBER = r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+),\d+(?:[eE][+-]?\d+)?"
_BAND = r"[<>≤≥]=?\s*\d+|\d+\s*\+|\d+\s*[-–]\s*\d+"


def fold(name: object) -> str:
    """Reduce a header or label to what matters in it: not case, nor stray spaces."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "")
    return " ".join(text.split()).casefold()


def natural_order(label: str) -> list[tuple[int, str]]:
    """Sort '5-9' before '10-14', whatever the letter case."""
    return [(int(digits or -1), text) for text, digits in re.findall(r"(\D+)|(\d+)", fold(label))]


def show(value: object) -> str:
    """Write a cell's value as the user would: 1, not 1.0."""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return str(value)


def as_text(cells: pd.Series) -> pd.Series:
    """Return trimmed text, with every spelling of a missing value made missing."""
    if isinstance(cells.dtype, pd.StringDtype):
        text = cells.astype("str").str.strip()
        return text.mask(text.str.lower().isin(MISSING))
    codes, distinct = pd.factorize(cells)
    spelled = as_text(pd.Series([show(value) for value in distinct], dtype="str"))
    return pd.Series(spelled.array.take(codes, allow_fill=True), cells.index, name=cells.name)


@dataclass
class Table:
    """A frame whose index numbers the rows as their owner would."""

    frame: pd.DataFrame
    source: str = "the data"
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    header: list[str] = field(default_factory=list)  # All columns, if only some were read.

    def __post_init__(self) -> None:
        self.frame = as_frame(self.frame, self.source)

    def _matches(self, name: str) -> list[int]:
        columns = list(self.frame.columns)
        exact = [i for i, column in enumerate(columns) if str(column) == name]
        return exact or [i for i, column in enumerate(columns) if fold(column) == fold(name)]

    def has(self, name: str) -> bool:
        """Say whether a column exists."""
        return bool(self._matches(name))

    def raw(self, name: str) -> pd.Series:
        """Return a column as it is, found regardless of case and stray spaces."""
        matches = self._matches(name)
        if not matches:
            hint = suggestion(name, self.header or self.frame.columns)
            raise InputError(f"There is no column '{name}' in {self.source}. {hint}")
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} columns of {self.source} are called '{name}'. Rename all but one."
            )
        return self.frame.iloc[:, matches[0]].rename(name)

    def refuse(self, cells: pd.Series, bad: pd.Series | np.ndarray, problem: str) -> None:
        """If any cell is bad, raise an error that names the first."""
        where = np.flatnonzero(bad)
        if len(where):
            others = f" (and {counted(len(where) - 1, 'more row')})" if len(where) > 1 else ""
            raise InputError(
                f"Column '{cells.name}' of {self.source} has '{show(cells.iloc[where[0]])}' in row "
                f"{cells.index[where[0]]}{others}, {problem}"
            )

    def _with_decimal_points(self, text: pd.Series) -> pd.Series:
        """Respell numbers plainly, asking when a comma could mean either thing."""
        text = text.str.replace("\u2212", "-")
        if self.decimal == ",":
            grouped = text.str.fullmatch(_GROUPED % r"\.")
            self.refuse(
                text,
                grouped,
                "but the file's decimal mark is a comma. Save it without thousands separators.",
            )
        commas = text.str.contains(",", regex=False)
        if not commas.any():
            return text
        grouped = text.str.fullmatch(_GROUPED % "," + r"(?:\.\d*)?")
        decimal_comma = text.str.fullmatch(_COMMA_NUMBER)
        mark = self.decimal
        if mark is None:
            if (decimal_comma & ~grouped).any():
                mark = ","
            elif not text.str.contains(".", regex=False).any():
                self.refuse(
                    text,
                    grouped & decimal_comma,
                    "where the comma could mark decimals or thousands. "
                    'Set decimal: "," or decimal: "." beside the file\'s path.',
                )
        if mark == ",":
            return text.mask(decimal_comma, text.str.replace(".", "").str.replace(",", "."))
        return text.mask(grouped, text.str.replace(",", ""))

    def _parse_numbers(self, text: pd.Series) -> pd.Series:
        if self.decimal != ",":
            with contextlib.suppress(ValueError):  # Most columns hold plain numbers throughout.
                return text.astype("float64[pyarrow]").astype("float64")
        plain = self._with_decimal_points(text)
        plain = plain.where(plain.str.fullmatch(_NUMBER)).str.removeprefix("+")
        return plain.astype("float64[pyarrow]").astype("float64")

    def _finite(self, values: pd.Series) -> pd.Series:
        self.refuse(values, np.isinf(values), "which is not finite. Correct it or leave it empty.")
        return values + 0.0  # −0 becomes 0.

    def numbers(self, name: str) -> pd.Series:
        """Return a column that must hold numbers; Yes and No count as 1 and 0."""
        cells = self.raw(name)
        if types.is_numeric_dtype(cells):
            return self._finite(cells.astype("float64"))
        text = as_text(cells)
        values = self._parse_numbers(text)
        if values.isna().all() and text.dropna().str.lower().isin(TRUTH).all():
            return text.str.lower().map(TRUTH).astype("float64")
        self.refuse(
            text,
            values.isna() & text.notna(),
            "which is not a number. Correct it, or leave it empty if it is missing.",
        )
        return self._finite(values)

    def counts(self, name: str) -> pd.Series:
        """Return a column of whole numbers of cases."""
        values = self.numbers(name)
        bad = (values < 0) | (values % 1 > 0)
        self.refuse(values, bad, "but it counts cases, so it must be a whole number, 0 or more.")
        return values

    def outcome(self, name: str) -> pd.Series:
        """Return a column that marks cases as 1 and controls as 0."""
        cells = self.raw(name)
        if types.is_numeric_dtype(cells) and cells.astype("float64").isin([0, 1]).all():
            return cells.astype("float64")
        text = as_text(cells)
        values = text.str.lower().str.replace(r"[.,]0+$", "", regex=True).map(TRUTH)
        self.refuse(
            text,
            values.isna() & text.notna(),
            "but an outcome must be 1/0, Yes/No or TRUE/FALSE, with 1 for the case. Recode it.",
        )
        return values.astype("float64")

    def ids(self, name: str) -> pd.Series:
        """Return a column that only names things: as integers if that loses nothing."""
        cells = self.raw(name)
        if types.is_integer_dtype(cells):
            return cells
        text = as_text(cells)
        if text.dropna().str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
            return text.astype("int64[pyarrow]")
        return text

    def labels(self, name: str) -> pd.Series:
        """Return a column as categories, merging labels that differ only in case or spaces."""
        cells = self.raw(name)
        text = as_text(cells)
        spellings: dict[str, list[str]] = {}
        for label, _ in sorted(text.value_counts().items(), key=lambda item: (-item[1], item[0])):
            spellings.setdefault(fold(label), []).append(label)
        merged = ["/".join(group) for group in spellings.values() if len(group) > 1]
        if merged:
            self.note(f"In '{name}', these spellings were read as one label: {listing(merged)}.")
            text = text.map({each: group[0] for group in spellings.values() for each in group})
        bare = Counter(label.strip(".,;:*'\"") for label in spellings)
        if alike := [label for label, count in bare.items() if count > 1]:
            self.note(
                f"In '{name}', labels that differ only in punctuation stay apart: {listing(alike)}."
            )
        given = isinstance(cells.dtype, pd.CategoricalDtype)
        if given:
            order: Iterable[str] = dict.fromkeys(fold(show(c)) for c in cells.cat.categories)
        else:
            order = sorted(spellings, key=lambda label: (natural_order(label), label))
        levels = [spellings[key][0] for key in order if key in spellings]
        return text.astype(pd.CategoricalDtype(levels, ordered=given and cells.cat.ordered))

    def values(self, name: str, categorical: bool = False) -> pd.Series:
        """Return a column as numbers or as categories, whichever it holds."""
        cells = self.raw(name)
        if categorical or isinstance(cells.dtype, pd.CategoricalDtype):
            return self.labels(name)
        if types.is_numeric_dtype(cells):
            return self.numbers(name)
        text = as_text(cells)
        if text.dropna().str.lower().isin(("true", "false")).all():
            return self.numbers(name)
        values = self._parse_numbers(text)
        words = values.isna() & text.notna()
        if not words.any():
            return self._finite(values)
        bands = text[words].str.fullmatch(_BAND).all()
        if values.nunique() >= 10 or (values.count() > words.sum() and not bands):
            self.refuse(
                text,
                words,
                "among numbers. Correct it, or leave it empty if it is missing; if the column "
                "holds categories, list it under 'categorical'.",
            )
        return self.labels(name)

    def note(self, text: str) -> None:
        """Record something that the user should be told, once."""
        if text not in self.notes:
            self.notes.append(text)
