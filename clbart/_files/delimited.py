"""CSV and its relatives: finding the encoding, the delimiter and the header."""

import codecs
import csv
import io
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.csv

from clbart._base import limits
from clbart._base.errors import InputError
from clbart._base.notes import Note
from clbart._files.cells import TEXT, fold
from clbart._files.containers import Source
from clbart._files.file import TITLE_ROWS, File, find_header, likeness, positions
from clbart._files.numerals import decimal_mark
from clbart._files.records import Rows, is_open, split
from clbart._files.table import Table

_DELIMITERS = (",", ";", "\t", "|", " ")
_CELLS_AT_ONCE = 2_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Layout(NamedTuple):
    delimiter: str
    skip: int  # lines, the header included
    row: int  # the header's number in a spreadsheet
    header: list[str]


def _evident_encoding(source: Source, given: str | None) -> str | None:
    """Return the encoding that the file's start, or the user, declares."""
    with source.open() as stream:
        start = stream.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given:
        return given
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 8, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd and 50 * sum(byte < 9 for byte in start) > len(start):
        raise ValueError("it holds NUL bytes, so it is not text or is damaged")
    return None


def _count_lines(source: Source, encoding: str) -> int:
    """Go through the text without holding it, and refuse it if it is past a limit."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    lines, length = 0, 0  # of the line that is still open
    for block in itertools.chain(source.blocks(), [b""]):
        text = decoder.decode(block, final=not block)
        breaks = text.count("\n")
        length += text.find("\n") if breaks else len(text)
        if length > limits.LINE_BYTES:
            raise InputError(
                f"Line {lines + 1:,} of {source.path} is longer than the limit, "
                f"{limits.LINE_BYTES:,} characters. Check that the file is a table."
            )
        lines += breaks
        length = len(text) - text.rfind("\n") - 1 if breaks else length
    return lines + (length > 0)


def _has_row_names(header: list[str], lines: list[str], delimiter: str) -> bool:
    """Say whether rows start with a field that the header lacks, as from R's write.table."""
    below = [split(line, delimiter) for line in lines if line.strip()]
    below = below[: next((i for i, row in enumerate(below) if is_open(row)), None)]
    if len(below) < 2 or any(len(row) != len(header) + 1 for row in below):
        return False
    firsts = [row[0] for row in below]
    counting = delimiter != "," and firsts == [str(i + 1) for i in range(len(below))]
    named = lines[0].startswith('"') and len(set(firsts)) == len(below)
    return (counting or named) and any(row[-1] for row in below)


def with_first(header: Sequence[object], wanted: Sequence[str]) -> list[int]:
    """Return the places of the wanted columns and of the first named one, where a footer starts."""
    first = next((j for j, name in enumerate(header) if fold(name)), 0)
    return sorted({first, *positions(header, wanted)})


def _find_layout(source: Source, top: list[str], wanted: Sequence[str]) -> _Layout:
    """Find the delimiter, and the line, that give most of the wanted names."""
    best, delimiter, start = (-1, 0), ",", 0
    for mark in _DELIMITERS:
        rows = [split(line, mark)[: limits.COLUMNS + 1] for line in top]
        at = find_header(rows, wanted)
        score = likeness(rows[at], wanted)
        # Spaces also part the words of a title, which has no rows as long below it.
        below = [len(row) - len(rows[at]) for row in rows[at + 1 :] if row][:2]
        if score > best and (mark != " " or (score[0] and set(below) <= {0, 1})):
            best, delimiter, start = score, mark, at
    end = start + 1
    while is_open(split("".join(top[start:end]), delimiter)) and end < len(top):
        end += 1  # A name may hold a line break.
    header = split("".join(top[start:end]), delimiter)
    if is_open(header) or any(delimiter in name and "\n" in name for name in header):
        end, header = start + 1, split(top[start], delimiter)
    if len(header) > limits.COLUMNS:
        raise InputError(
            f"{source.path} has {len(header):,} columns, and the limit is {limits.COLUMNS:,}. "
            "Save only those that the study uses."
        )
    if _has_row_names(header, top[end:], delimiter):
        header = ["", *header]
    return _Layout(delimiter, end, start + 1, header)


def _read_regular(
    source: Source, encoding: str, layout: _Layout, keep: list[int]
) -> pd.DataFrame | None:
    """Read quickly a file whose rows all have the header's fields, and that is plainly quoted."""
    names = [str(j) for j in range(len(layout.header))]
    kept = {names[j]: pyarrow.string() for j in keep}
    if layout.delimiter == " ":
        return None
    try:
        with source.open() as stream:
            frame = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    column_names=names, skip_rows=layout.skip, encoding=encoding, use_threads=False
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(column_types=kept, include_columns=list(kept)),
            )
    except pyarrow.ArrowInvalid:
        return None
    quotes = (pyarrow.compute.match_substring(column, '"') for column in frame.columns)
    return None if any(pyarrow.compute.any(q).as_py() for q in quotes) else frame.to_pandas()


def _read_row_by_row(rows: Rows, keep: list[int]) -> pd.DataFrame:
    remaining, pieces = iter(rows), []
    at_once = _CELLS_AT_ONCE // max(len(rows.header), 1)
    while some := [*map(tuple, itertools.islice(remaining, at_once))]:
        columns = {j: pd.array([row[j] for row in some], dtype=TEXT) for j in keep}
        pieces.append(pd.DataFrame(columns, index=range(len(some))))
    return pd.concat(pieces) if pieces else pd.DataFrame(columns=keep)


def read(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns as text, indexed by the rows' numbers in a spreadsheet."""
    notes, evident = [], _evident_encoding(source, file.encoding)
    try:
        lines = _count_lines(source, encoding := evident or "utf-8")
    except UnicodeDecodeError:
        if evident:
            raise
        lines = _count_lines(source, encoding := "cp1252")
        notes.append(
            Note(
                f"{source.path.name} is not UTF-8, and was read as Windows-1252. If accented "
                "letters look wrong, set 'encoding:' beside its path."
            )
        )
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.LINE_BYTES))
    with source.open() as stream:
        text = (line for line in io.TextIOWrapper(stream, encoding=encoding) if line != "\x1a")
        top = list(itertools.islice(text, TITLE_ROWS))
        if not any(line.strip() for line in top):
            raise InputError(f"{source.path} is empty.")
        layout = _find_layout(source, top, wanted)
        keep = with_first(layout.header, wanted)
        frame = _read_regular(source, encoding, layout, keep)
        if frame is None or len(frame) != lines - layout.skip:  # Then a quote spans lines.
            below = itertools.chain(top[layout.skip :], text)
            rows = Rows(below, layout.delimiter, layout.header, source.path.name, layout.row, notes)
            frame = _read_row_by_row(rows, keep)
    frame.index = pd.RangeIndex(layout.row + 1, layout.row + 1 + len(frame))
    frame.columns = [layout.header[j].strip() for j in keep]
    mark = file.decimal or decimal_mark(frame, layout.delimiter)
    return Table(frame, decimal=mark, notes=notes, header=layout.header, typed=False)
