"""Conditions from ICD-9 and ICD-10 diagnosis codes."""

import itertools
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import yaml

from clbart._base.arrays import Array
from clbart._base.errors import InputError
from clbart._base.notes import Count
from clbart._design.crossover.codes import Pattern, among, read_cell, read_patterns
from clbart._files.delimited import positions
from clbart._files.table import Table, as_text

_REVISIONS = ("icd9", "icd10")


def code_lists(conditions: Any) -> dict[str, dict[str, list[Pattern]]]:
    """Check each condition's codes, by revision. "paper" stands for the supplement's lists."""
    if conditions == "paper":
        shipped = resources.files("clbart.conf") / "conditions" / "paper.yaml"
        conditions = yaml.safe_load(shipped.read_text("utf-8"))
    example = 'such as COPD: {icd9: ["491", "492"], icd10: ["J44"]}'
    if not isinstance(conditions, Mapping) or not conditions:
        raise InputError(f'conditions must be "paper", or lists of codes {example}.')
    checked: dict[str, dict[str, list[Pattern]]] = {}
    for name, lists in conditions.items():
        if not isinstance(lists, Mapping) or not lists or not set(lists) <= set(_REVISIONS):
            raise InputError(f"Condition '{name}' needs icd9 or icd10 codes, {example}.")
        checked[name] = {}
        for revision in _REVISIONS:
            codes = lists.get(revision, [])
            codes = codes if isinstance(codes, list | tuple) else [codes]
            checked[name][revision] = []
            for code in codes:
                if not (isinstance(code, str) and (patterns := read_patterns(code))):
                    raise InputError(
                        f"Condition '{name}': {code!r} is not a code, a rising range such as "
                        '"I20-I25" or a wildcard such as "I21.x". Put each in quotes, since a '
                        f"number loses its zeros: {example}."
                    )
                checked[name][revision] += patterns
    return checked


def _codes(table: Table, name: str) -> tuple[Array, list[list[str]]]:
    """Return each row's place among the distinct cells, and their codes. The last is blank."""
    cells = table.coded(name)  # Labels describe codes of text, and are the codes of numbers.
    cells = table.raw(name) if pd.api.types.is_numeric_dtype(cells) else cells
    if cells.dtype == object or isinstance(cells.dtype, pd.ArrowDtype):
        lists = (list, tuple, set, np.ndarray)
        cells = cells.astype(object).map(
            lambda cell: ";".join(map(str, cell)) if isinstance(cell, lists) else cell
        )
    places, values = pd.factorize(cells)
    is_number = np.array([not isinstance(value, str) for value in values] + [False])
    table.refuse(
        cells,
        is_number[places],
        "stored as a number, which loses the zeros of a code such as 016.00. Save the column as "
        "text, or read it with dtype=str.",
    )
    texts = [text if isinstance(text, str) else "" for text in as_text(pd.Series(values))]
    read = [read_cell(text) for text in [*texts, ""]]
    table.refuse(
        cells,
        np.array([cell is None for cell in read])[places],
        "in which it is not clear what the codes are. Write each in full, with ; between them.",
    )
    cell_codes = [cell for cell in read if cell is not None]
    odd = np.array([not plain for _, plain in cell_codes])[places]
    if odd.any():
        note = f"In '{name}', ", Count(odd.sum(), "value"), " did not look like one ICD code."
        table.note(*note, seen=cells[odd].unique())
    return places, [codes for codes, _ in cell_codes]


def flag_conditions(
    table: Table, columns: Sequence[str], conditions: Any, in_icd10_era: Array | None = None
) -> pd.DataFrame:
    """Return 1 where any of a row's codes is among a condition's, and otherwise 0.

    Codes that begin with E or V exist in both revisions. ``in_icd10_era`` says which one a row
    uses; without it, such a code is tried against both lists.
    """
    lists, header = code_lists(conditions), list(table.frame.columns)
    if not columns:
        raise InputError("Name the columns of diagnosis codes, such as [DX1, DX2] or DX*.")
    for column in columns:
        if not positions(header, [column]):
            table.raw(column)
    flags = {name: np.zeros(len(table.frame), bool) for name in lists}
    for position in positions(header, columns):
        places, cells = _codes(table, str(header[position]))
        cell = np.repeat(np.arange(len(cells)), [len(codes) for codes in cells])
        which, codes = pd.factorize(np.array([c for codes in cells for c in codes], dtype=object))
        either = np.array([code.startswith(("E", "V")) for code in codes], bool)
        for name, revision in itertools.product(lists, _REVISIONS):
            listed = among(codes, lists[name][revision])
            sure, if_in_era = (
                np.bincount(cell, each[which], len(cells))[places] > 0
                for each in (listed & ~either, listed & either)
            )
            in_era = True if in_icd10_era is None else in_icd10_era == (revision == "icd10")
            flags[name] |= sure | (if_in_era & in_era)
    return pd.DataFrame(flags, index=table.frame.index).astype(np.int8)
