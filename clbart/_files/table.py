"""A user's table, and the one place where its cells become numbers and labels."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from clbart._base.errors import InputError, counted, suggestion
from clbart._base.notes import Count, Note
from clbart._files.ages import OLDEST, impossible_ages
from clbart._files.cells import INTEGER, as_text, fold, natural_order, show
from clbart._files.frames import as_frame
from clbart._files.missing_codes import likely_codes
from clbart._files.numerals import DECORATED, parse_numbers

TRUTH = {"1": 1, "yes": 1, "y": 1, "true": 1, "t": 1, "case": 1}
TRUTH |= {"0": 0, "no": 0, "n": 0, "false": 0, "f": 0, "control": 0}
_BAND = r"[<>≤≥]=?\s*\d+|\d+\s*\+|\d+\s*[-–]\s*\d+"
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d.*)?"
_IF_MISSING = "Correct it, or leave it empty if it is missing (a file can list it under 'missing')"
FULL_COUNTS = (
    "ask the provider for the full counts, or for totals over larger areas or groups in which "
    "none is hidden"
)
_IF_HIDDEN = (
    f"If it hides a small count, {FULL_COUNTS}: to drop such days, or to fill in a number, biases "
    "the estimate. A count may be blank only where nothing was recorded"
)


def _spell(code: float) -> str:
    """Write a code without the noise that single precision adds."""
    return show(code) if code.is_integer() and abs(code) < 1e12 else f"{code:.7g}"


class ValueLabels(NamedTuple):
    """What a file says that a column's codes stand for."""

    meanings: dict[Any, str]
    ordered: bool = False


@dataclass
class Table:
    """A frame whose index numbers the rows as their owner would."""

    frame: pd.DataFrame
    source: str = "the data"
    decimal: str | None = None
    notes: list[Note] = field(default_factory=list)
    header: list[str] = field(default_factory=list)  # All columns, if only some were read.
    typed: bool = True  # Whether the source tells text from numbers.
    timezone: str | None = None
    value_labels: dict[str, ValueLabels] = field(default_factory=dict)  # yet to be applied
    variable_labels: dict[str, str] = field(default_factory=dict)  # by folded name
    codes: dict[str, pd.Series] = field(default_factory=dict)  # of columns that now hold labels
    flaws: dict[str, str] = field(default_factory=dict)  # why a column, folded, cannot be used
    screened: bool = False  # Its numbers come from tables that were searched for missing codes.
    na_areas: set[str] = field(default_factory=set)  # folded columns in which NA is plainly an area

    def __post_init__(self) -> None:
        self.frame = as_frame(self.frame, self.source)
        self._indexed: pd.Index | None = None
        self._places: dict[str, list[int]] = {}

    def _matches(self, name: str) -> list[int]:
        columns = self.frame.columns
        if self._indexed is not columns:
            self._indexed, self._places = columns, {}
            for i, column in enumerate(columns):
                self._places.setdefault(fold(column), []).append(i)
        alike = self._places.get(fold(name), [])
        return [i for i in alike if str(columns[i]) == name] or alike

    def has(self, name: str) -> bool:
        """Say whether a column exists."""
        return bool(self._matches(name))

    def place(self, name: str) -> int:
        """Find a column that can be used, regardless of case and stray spaces."""
        matches = self._matches(name)
        if not matches:
            hint = suggestion(name, self.header or self.frame.columns)
            raise InputError(f"There is no column '{name}' in {self.source}. {hint}")
        if len(matches) > 1:
            raise InputError(
                f"{len(matches)} columns of {self.source} are called '{name}'. Rename all but one."
            )
        if fold(name) in self.flaws:
            raise InputError(self.flaws[fold(name)])
        return matches[0]

    def raw(self, name: str) -> pd.Series:
        """Return a column as it is."""
        return self.frame.iloc[:, self.place(name)].rename(name)

    def is_labelled(self, name: str) -> bool:
        """Say whether a column holds value labels, with codes behind them."""
        return self.frame.columns[self.place(name)] in self.codes

    def coded(self, name: str) -> pd.Series:
        """Return the codes behind a column of value labels, or any other column as it is."""
        return self.codes.get(self.frame.columns[self.place(name)], self.raw(name)).rename(name)

    def find_na_area(self, name: str) -> bool:
        """Say whether NA is an area in a table that lists each alike, and if so, record it."""
        rows = self.raw(name).value_counts()
        is_na = rows.index.map(lambda cell: show(cell).strip() == "NA").to_numpy(bool)
        own, others = rows[is_na].sum(), rows[~is_na & (rows > 0)]
        if own and (others.empty or others.min() / 2 < own < 2 * others.max()):
            self.na_areas.add(fold(name))
        return fold(name) in self.na_areas

    def text(self, cells: pd.Series) -> pd.Series:
        """Return a column's cells as text, in which NA may be a code like the others.

        It is not in a text file, where that is how R writes a missing value, but for `na_areas`.
        """
        text = as_text(cells)
        if not (is_na := text == "NA").any():
            return text
        name = str(cells.name)
        if not (self.typed or fold(name) in self.na_areas):
            return text.mask(is_na)
        if not self.screened:
            self.note(
                f"In '{name}', NA is read as a code like the others. If it means missing, leave it "
                "empty (NaN in Python), or list it under 'missing' beside the file's path."
            )
        return text

    def refuse(self, cells: pd.Series, bad: pd.Series | np.ndarray, problem: str) -> None:
        """If any cell is bad, raise an error that names the first."""
        where = np.flatnonzero(bad)
        if len(where):
            others = f" (and {counted(len(where) - 1, 'more row')})" if len(where) > 1 else ""
            raise InputError(
                f"Column '{cells.name}' of {self.source} has '{show(cells.iloc[where[0]])}' in row "
                f"{cells.index[where[0]]}{others}, {problem}"
            )

    def _parse_numbers(self, cells: pd.Series, text: pd.Series) -> pd.Series:
        if self.decimal == "," and cells.dtype == object:  # A workbook's numbers have no mark.
            is_number = np.array([isinstance(cell, float) for cell in cells], dtype=bool)
            text = text.mask(is_number, text.str.replace(".", ","))
        return parse_numbers(text, self.decimal, self.refuse)

    def note_missing_codes(self, values: pd.Series) -> None:
        """Say so if a column of numbers seems to hold codes for a missing value, or for an age."""
        if self.screened:
            return
        numbers = values.to_numpy(float)
        if len(codes := likely_codes(numbers)):
            note = (
                f"'{values.name}' seems to hold a code for missing, unlike its other values, and "
                "that is read as a number. If it means missing, the estimate is biased: leave it "
                "empty (NaN in Python), or list it under 'missing' beside the file's path."
            )
            self.note(note, seen=map(_spell, codes), most=6)
        if len(ages := np.setdiff1d(impossible_ages(str(values.name), numbers), codes)):
            note = (
                f"'{values.name}' has values above {OLDEST}, which cannot be ages in years, and "
                "they are read as they are. Records often code the unit with the age (in US "
                "deaths, 1085 is 85 years and 2003 is 3 months), which makes infants the oldest. "
                "Convert it to years; or, if all are in another unit, name it so, as in age_days."
            )
            self.note(note, seen=map(_spell, np.unique(ages[[0, -1]])))

    def _finite(self, values: pd.Series) -> pd.Series:
        self.refuse(values, np.isinf(values), "which is not finite. Correct it or leave it empty.")
        self.note_missing_codes(values)
        return values + 0.0  # −0 becomes 0.

    def numbers(self, name: str, remedy: str = _IF_MISSING) -> pd.Series:
        """Return a column that must hold numbers; Yes and No count as 1 and 0.

        Value labels that are neither give way to their codes. A duration counts days.
        """
        for cells in (self.raw(name), self.coded(name)):
            if cells.dtype.kind == "m":
                cells = cells.astype("timedelta64[us]") / pd.Timedelta(days=1)
            if types.is_numeric_dtype(cells):
                return self._finite(cells.astype("float64"))
            text = as_text(cells)
            values = self._parse_numbers(cells, text)
            if values.count() == text.count():
                break
            if values.isna().all() and text.dropna().str.lower().isin(TRUTH).all():
                return text.str.lower().map(TRUTH).astype("float64")
        self.refuse(
            text,
            values.isna() & text.notna(),
            f"which is not a number. {remedy}.",
        )
        return self._finite(values)

    def counts(self, name: str) -> pd.Series:
        """Return a column of whole numbers of cases."""
        values = self.numbers(name, _IF_HIDDEN)
        bad = (values < 0) | (values % 1 > 0)
        problem = "but it counts cases, so it must be a whole number, 0 or more."
        self.refuse(values, bad, f"{problem} {_IF_HIDDEN}.")
        return values

    def outcome(self, name: str) -> pd.Series:
        """Return a column that marks cases as 1 and controls as 0."""
        cells = self.raw(name)
        if types.is_numeric_dtype(cells) and cells.astype("float64").isin([0, 1]).all():
            return cells.astype("float64")
        for spelled in (cells, self.coded(name)):
            text = as_text(spelled)
            values = text.str.lower().str.replace(r"[.,]0+$", "", regex=True).map(TRUTH)
            if values.count() == text.count():
                break
        self.refuse(
            text,
            values.isna() & text.notna(),
            "but an outcome must be 1/0, Yes/No or TRUE/FALSE, with 1 for the case. Recode it.",
        )
        return values.astype("float64")

    def ids(self, name: str) -> pd.Series:
        """Return a column that only names things: as integers if that loses nothing."""
        cells = self.coded(name)
        if types.is_integer_dtype(cells) and not (cells > np.iinfo(np.int64).max).any():
            return cells
        text = self.text(cells)
        if text.dropna().str.fullmatch(INTEGER).all():
            return text.astype("int64[pyarrow]")
        return text

    def labels(self, name: str) -> pd.Series:
        """Return a column as categories, merging labels that differ only in case or spaces."""
        cells = self.raw(name)
        text = self.text(cells)
        spellings: dict[str, list[str]] = {}
        for label, _ in sorted(text.value_counts().items(), key=lambda item: (-item[1], item[0])):
            spellings.setdefault(fold(label), []).append(label)
        merged = ["/".join(group) for group in spellings.values() if len(group) > 1]
        if merged:
            note = f"In '{name}', spellings that differ in case or spaces were read as one label."
            self.note(note, seen=merged, most=8)
            text = text.map({each: group[0] for group in spellings.values() for each in group})
        bare = Counter(label.strip(".,;:*'\"") for label in spellings)
        if alike := [label for label, count in bare.items() if count > 1]:
            note = f"In '{name}', labels that differ only in punctuation stay apart."
            self.note(note, seen=alike, most=8)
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
        if types.is_numeric_dtype(cells) or cells.dtype.kind == "m":
            return self.numbers(name)
        text = as_text(cells)
        values = self._parse_numbers(cells, text)
        words = values.isna() & text.notna()
        if not words.any():
            self._note_digit_codes(cells, text)
            return self._finite(values)
        if text.dropna().str.lower().isin(("true", "false")).all():
            return self.numbers(name)
        bands = text[words].str.fullmatch(_BAND).all()
        remedy = "if the column holds categories, list it under 'categorical'."
        if values.nunique() >= 10 or (values.count() > words.sum() and not bands):
            self.refuse(
                text,
                words,
                f"among numbers. {_IF_MISSING}; {remedy}",
            )
        if text.nunique() > 20 and text[words].str.fullmatch(DECORATED).all():
            self.refuse(text, words, f"which is not a plain number. Save it as one; {remedy}")
        if text.nunique() > 2 and text.dropna().str.fullmatch(_ISO_DATE).all():
            self.note(
                f"'{name}' holds dates, and each is read as a category, in order. For a trend, "
                "give a column of day numbers."
            )
            return self.labels(name).cat.as_ordered()
        return self.labels(name)

    def _note_digit_codes(self, cells: pd.Series, text: pd.Series) -> None:
        """Say so if what is read as numbers was stored as codes are: zero-padded, or as text."""
        distinct = text.dropna().unique()
        if len(distinct) < 3 or not all(each.isdecimal() for each in distinct):
            return
        padded = [each for each in distinct if len(each) > 1 and each[0] == "0"]
        if padded or (
            self.typed
            and types.infer_dtype(cells) == "string"
            and any(map(types.is_numeric_dtype, self.frame.dtypes))
        ):
            note = (
                f"'{cells.name}' holds digits as text, and is read as numbers. If they are codes, "
                "list it under 'categorical'."
            )
            self.note(note, seen=[f"'{(padded or distinct)[0]}'"])

    def note(self, *parts: str | Count, **more: Any) -> None:
        """Record, once, something that the user should be told. It takes what a `Note` does."""
        if (note := Note(*parts, **more)) not in self.notes:
            self.notes.append(note)
