"""Conditions from ICD-9 and ICD-10 diagnosis codes."""

import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import yaml

from clbart._errors import InputError, counted, listing
from clbart._files.delimited import positions
from clbart._files.table import Table, as_text
from clbart._sampler.model import Array

_REVISIONS = ("icd9", "icd10")
_CODE = re.compile(r"\d{3,5}|[A-Z]\d[0-9A-Z]{1,5}")


def normalise(code: str) -> str:
    """Drop the dot and stray marks. The part before an ICD-9 dot gets its leading zeros back."""
    category, _, rest = re.sub(r"[\s*†+-]", "", code.upper()).partition(".")
    return (category.zfill(3) if category.isdigit() else category) + rest


def code_lists(conditions: Any) -> dict[str, dict[str, tuple[str, ...]]]:
    """Check each condition's codes, by revision. "paper" stands for the supplement's lists."""
    if conditions == "paper":
        shipped = resources.files("clbart.conf") / "conditions" / "paper.yaml"
        conditions = yaml.safe_load(shipped.read_text("utf-8"))
    example = 'such as COPD: {icd9: ["491", "492"], icd10: ["J44"]}'
    if not isinstance(conditions, Mapping) or not conditions:
        raise InputError(f'conditions must be "paper", or lists of codes {example}.')
    checked: dict[str, dict[str, tuple[str, ...]]] = {}
    for name, lists in conditions.items():
        if not isinstance(lists, Mapping) or not lists or not set(lists) <= set(_REVISIONS):
            raise InputError(f"Condition '{name}' needs icd9 or icd10 codes, {example}.")
        checked[name] = {}
        for revision in _REVISIONS:
            codes = lists.get(revision, [])
            codes = codes if isinstance(codes, list | tuple) else [codes]
            for code in codes:
                if not (isinstance(code, str) and _CODE.fullmatch(normalise(code))):
                    raise InputError(
                        f"Condition '{name}': {code!r} is not a code. List each one on its own "
                        f"and in quotes, since a number loses its zeros: {example}."
                    )
            checked[name][revision] = tuple(map(normalise, codes))
    return checked


def _codes(table: Table, name: str) -> tuple[Array, list[str]]:
    """Return each row's place among a column's distinct codes, of which the last is blank."""
    cells = table.raw(name)
    places, values = pd.factorize(cells)
    is_number = np.array([not isinstance(value, str) for value in values] + [False])
    table.refuse(
        cells,
        is_number[places],
        "stored as a number, which loses the zeros of a code such as 016.00. Save the column as "
        "text, or read it with dtype=str.",
    )
    text = as_text(pd.Series(values))
    codes = [normalise(code) if isinstance(code, str) else "" for code in text] + [""]
    odd = np.array([bool(code) and not _CODE.fullmatch(code) for code in codes])[places]
    if odd.any():
        table.note(
            f"In '{name}', {counted(odd.sum(), 'value')} did not look like one ICD code, such as "
            f"{listing(cells[odd].unique(), 3)}."
        )
    return places, codes


def flag_conditions(
    table: Table, columns: Sequence[str], conditions: Any, in_icd10_era: Array | None = None
) -> pd.DataFrame:
    """Return 1 where any of a row's codes begins with any of a condition's, and otherwise 0.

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
        places, codes = _codes(table, str(header[position]))
        either = np.array([code.startswith(("E", "V")) for code in codes])[places]
        for revision in _REVISIONS:
            applies = (
                True if in_icd10_era is None else ~either | (in_icd10_era == (revision == "icd10"))
            )
            for name, by_revision in lists.items():
                listed = np.array([code.startswith(by_revision[revision]) for code in codes])
                flags[name] |= listed[places] & applies
    return pd.DataFrame(flags, index=table.frame.index).astype(np.int8)
