"""What a study says about a file, and finding the wanted parts of it."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from clbart._errors import InputError, listing, suggestion
from clbart._files.cells import fold

TITLE_ROWS = 60
"""The header is looked for in so many rows."""


@dataclass
class File:
    """A file, and what to assume where its contents are ambiguous."""

    path: Any = None  # a file, a Parquet folder or a pattern with *; or a list of them
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None  # a workbook's sheet, an R data frame, or a file in a zip
    missing: Any = None  # codes for a missing value: in all columns, or a mapping by column
    labels: Any = True  # whether value labels replace codes: in all columns, or a mapping
    timezone: str | None = None  # in which an instant has its date


@functools.lru_cache(maxsize=8)
def _folded(wanted: tuple[str, ...]) -> tuple[set[str], tuple[str, ...]]:
    return set(map(fold, wanted)), tuple(fold(name[:-1]) for name in wanted if name.endswith("*"))


def positions(header: Iterable[object], wanted: Sequence[str]) -> list[int]:
    """Return the places of the wanted columns. A wanted name may end in a * wildcard."""
    exact, starts = _folded(tuple(wanted))
    return [
        i for i, name in enumerate(map(fold, header)) if name in exact or name.startswith(starts)
    ]


def likeness(row: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    """Score a row as a header: by the wanted columns that it names, or else by its full cells."""
    found = len(positions(set(map(fold, set(row))), wanted))
    return found, 0 if found else sum(bool(fold(cell)) for cell in row if isinstance(cell, str))


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int:
    """Return the first row that names most wanted columns or, failing any, the first full one."""
    return max(range(len(rows)), key=lambda i: likeness(rows[i], wanted))


def choose(file: File, scores: Mapping[str, int], kind: str) -> str:
    """Pick the part of a file that ``sheet`` names, or else the one with the highest score."""
    if file.sheet is not None:
        if file.sheet not in scores:
            raise InputError(
                f"{file.path} has no {kind} '{file.sheet}'. {suggestion(file.sheet, scores)}"
            )
        return file.sheet
    highest = max(scores.values())
    best = [name for name, score in scores.items() if score == highest]
    if len(best) > 1:
        raise InputError(
            f"{file.path} holds {len(best)} {kind}s ({listing(best)}). "
            "Name one with 'sheet:' beside the file's path."
        )
    return best[0]
