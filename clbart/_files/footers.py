"""The rows at the end of a table that are not data: notes, sources and totals."""

import re

import numpy as np

from clbart._base.notes import Count, Note
from clbart._files.cells import as_text
from clbart._files.table import Table

FOOTER_ROWS = 500
"""A footer has at most so many rows."""

_PROSE = re.compile(
    r"[-=_*]{3}|[#*†(©]|.{0,200}[^\W\d_]{2}(:|.? .)|\d+ [^\W\d_]{2}|(?i:end|notes?)$"
)
_TOTAL = re.compile(r"(?i)(grand )?totals?:?")


def is_prose(cell: str) -> bool:
    """Say whether a cell holds words or a rule, as a footer does."""
    return bool(_PROSE.match(cell.strip()))


def footer_note(source: str, rows: int, first_row: object, first_cell: str) -> Note:
    """Say what was left out as a footer."""
    return Note(
        f"Left out the footer of {source}: ",
        Count(rows, "row"),
        f" from row {first_row}.",
        seen=[f"'{first_cell.strip()[:40]}'"],
    )


def drop_empty_rows(table: Table) -> None:
    """Drop the rows that have no value in any column."""
    frame, empty = table.frame, np.arange(len(table.frame))
    for j in range(frame.shape[1]):
        empty = empty[as_text(frame.iloc[:, j].iloc[empty]).isna()]
        if not len(empty):
            return
    if frame.shape[1]:
        table.frame = frame.drop(frame.index[empty])


def drop_footer(table: Table) -> None:
    """Drop a total, and notes that fill only the first column, from below rows unlike them."""
    if table.frame.shape[1] < 2 or len(table.frame) < 2:
        return
    tail = table.frame.tail(FOOTER_ROWS)
    first = list(as_text(tail.iloc[:, 0]).fillna(""))
    if not (is_prose(first[-1]) or _TOTAL.fullmatch(first[-1])):
        return
    alone = np.all([as_text(tail.iloc[:, j]).isna() for j in range(1, tail.shape[1])], axis=0)
    end = len(first)
    while end and alone[end - 1] and is_prose(first[end - 1]):
        end -= 1
    if end and _TOTAL.fullmatch(first[end - 1]):
        end -= 1
    if 0 < end < len(first) and not any(is_prose(c) or _TOTAL.fullmatch(c) for c in first[:end]):
        table.notes.append(footer_note(table.source, len(first) - end, tail.index[end], first[end]))
        table.frame = table.frame.iloc[: end - len(first)]
