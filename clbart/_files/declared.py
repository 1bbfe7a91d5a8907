"""What is declared about a file's codes: which mean missing, and which have labels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.errors import InputError, suggestion
from clbart._files.cells import TEXT, as_text, fold, show
from clbart._files.file import positions
from clbart._files.table import Table, ValueLabels

_UNKNOWN = r"missing|unknown|refus|do(n.?t| not) know|no (answer|data)|not (stated|known|recorded)"


def _by_column(table: Table, setting: Any, key: str) -> dict[int, list[Any]]:
    """Spread a setting, given for all columns or as a mapping, over the columns that were read."""
    spread: dict[int, list[Any]] = {}
    for name, value in (setting if isinstance(setting, Mapping) else {"*": setting}).items():
        if not positions(table.header, [str(name)]):
            raise InputError(
                f"'{key}' names a column '{name}' that {table.source} lacks. "
                f"{suggestion(str(name), table.header)}"
            )
        for j in positions(table.frame.columns, [str(name)]):
            spread.setdefault(j, []).extend(value if isinstance(value, list | tuple) else [value])
    return spread


def _is_code(cells: pd.Series, codes: list[Any], decimal: str | None) -> np.ndarray:
    """Find the cells that hold one of some codes, as text or as the same number."""

    def as_numbers(text: pd.Series) -> np.ndarray:
        text = text.str.replace("\u2212", "-")
        text = text.str.replace(",", "." if decimal != "." else "")
        return pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    places, distinct = pd.factorize(as_text(cells))
    spelled = pd.Series([fold(show(code)) for code in codes], dtype=TEXT)
    numbers = as_numbers(spelled)
    # Stata's floats hold −99.9 to seven digits.
    numbers = np.append(numbers, numbers[numbers % 1 > 0].astype(np.float32))
    found = distinct.map(fold).isin(spelled) | np.isin(as_numbers(pd.Series(distinct)), numbers)
    return np.append(found, False)[places]


def blank_missing(table: Table, missing: Any) -> None:
    """Make missing the cells that hold a file's codes for that, or codes labelled so."""
    for j, codes in _by_column(table, missing, "missing").items():
        codes = [code for code in codes if code is not None]
        if any(isinstance(code, Mapping | list) for code in codes):
            raise InputError(
                "missing must list codes, as in [-99, unknown], or do so by column, as in "
                f"{{age: [999]}}, not {missing!r}."
            )
        cells = table.frame.iloc[:, j]
        if labels := table.value_labels.get(cells.name):
            words = set(map(fold, codes))
            codes += [code for code, label in labels.meanings.items() if fold(label) in words]
        if codes and (found := _is_code(cells, codes, table.decimal)).any():
            if cells.dtype in (np.int64, np.uint64):  # As floats, long ids would be rounded.
                cells = cells.convert_dtypes()
            table.frame.isetitem(j, cells.mask(found))


def _labelled(table: Table, codes: pd.Series, labels: ValueLabels) -> pd.Series | None:
    """Return a column's labels, if every code has one: ages stay numbers beside "90+"."""
    meanings, present = labels.meanings, codes[as_text(codes).notna()].unique()
    bare = [code for code in present if code not in meanings]
    if not bare:
        order = sorted(meanings, key=lambda code: (isinstance(code, str), code))
        levels = list(dict.fromkeys(meanings[code] for code in order))
        return codes.map(meanings).astype(pd.CategoricalDtype(levels, labels.ordered))
    about = f"Column '{codes.name}' of {table.source} is read as its codes"
    unknown = [code for code in present if re.search(_UNKNOWN, fold(meanings.get(code, "")))]
    if unknown:
        note = (
            f"{about}, and the label of one suggests that it is no value. If so, list it under "
            "'missing' beside the file's path."
        )
        table.note(note, seen=(f"{show(code)} ('{meanings[code]}')" for code in unknown))
    elif len(present) > 2 * len(bare):
        note = (
            f"{about}, since some have no label. If they are categories, list it under "
            "'categorical'."
        )
        table.note(note, seen=map(show, bare))
    return None


def apply_labels(table: Table, setting: Any) -> None:
    """Put value labels in place of codes, where that is not turned off, and keep the codes."""
    for j, choices in _by_column(table, setting, "labels").items():
        if not (choices and isinstance(choices[-1], bool | None)):
            raise InputError(
                f"labels must be true or false, or say so by column, as in {{smoker: false}}, not "
                f"{setting!r}."
            )
        if choices[-1] is False:
            table.value_labels.pop(table.frame.columns[j], None)
    for j, name in enumerate(table.frame.columns):
        if name in table.value_labels:
            codes = table.frame.iloc[:, j]
            if (labels := _labelled(table, codes, table.value_labels[name])) is not None:
                table.frame.isetitem(j, labels)
                table.codes[name] = codes
    table.value_labels = {}


def spell_alike(ours: Table, names: Sequence[str], theirs: Table, others: Sequence[str]) -> None:
    """Respell another table's keys as ours, where value labels hide that their codes agree."""

    def keys(cells: pd.Series) -> pd.Series:
        return as_text(cells).str.lower().str.replace(r"^0*(\d+)$", r"\1", regex=True)

    def put(table: Table, name: str, cells: pd.Series) -> None:
        table.frame.isetitem(table.place(name), cells)

    for name, other in zip(names, others, strict=False):
        if not (ours.is_labelled(name) or theirs.is_labelled(other)):
            continue
        pairs = pd.DataFrame({"label": ours.raw(name), "code": ours.coded(name)}).drop_duplicates()
        labels, codes = keys(pairs["label"]), keys(pairs["code"])
        by_label = labels.isin(keys(theirs.raw(other).drop_duplicates())).sum()
        their_codes = keys(theirs.coded(other))
        shared = labels.duplicated(keep=False) & ours.is_labelled(name)
        # Two files that each numbered their labels agree in their codes by accident.
        both = ours.is_labelled(name) and theirs.is_labelled(other)
        by_code = 0 if both and not shared.any() else codes.isin(their_codes).sum()
        if not by_code or (by_label >= by_code and not shared.any()):
            continue
        spelled = as_text(pairs["label"]).fillna(codes)
        spelled = spelled.mask(shared, spelled + " (" + codes + ")").set_axis(codes)
        spelled = spelled[~spelled.index.duplicated()].dropna()
        if shared.any():  # Areas of one name stay apart.
            put(ours, name, keys(ours.coded(name)).map(spelled).astype("category"))
        put(theirs, other, their_codes.map(spelled).fillna("code " + their_codes))
