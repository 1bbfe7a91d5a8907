"""What a study says about a file, and finding the wanted parts of it."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from clbart._base.errors import InputError, listing, suggestion
from clbart._base.values import Kind, Names, Text
from clbart._files.cells import fold

TITLE_ROWS = 60
"""The header is looked for in so many rows."""


@dataclass(frozen=True)
class File:
    """A file, and what to assume where its contents are ambiguous.

    Attributes:
        path: a file, a Parquet folder, or a pattern such as `weather/*.csv`; or a list of them,
            which are stacked.
        encoding: the text encoding, such as `cp1250`. By default, text that is not Unicode is read
            as Windows-1252, with a note.
        decimal: the decimal mark, `"."` or `","`. It is needed only if `1,250` could be either
            number.
        sheet: which sheet of a workbook, data frame of an R file, or file in a zip to read, if
            several could be meant.
        missing: codes that stand for a missing value: a list for all columns, such as `[-99, M]`,
            or a mapping such as `{age: 999}`.
        labels: whether the value labels of a Stata, SPSS or R file replace their codes. A mapping
            such as `{smoker: false}` decides column by column.
        timezone: the zone, such as `Europe/London`, in which a time in UTC is given its date.
    """

    path: Annotated[Any, Kind.PATH] = None
    encoding: str | None = None
    decimal: Text = None
    sheet: Text = None
    missing: Names = None
    labels: Any = True
    timezone: str | None = None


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
