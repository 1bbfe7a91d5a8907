"""CSV and its relatives: finding the encoding, the delimiter and the header."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
import pyarrow
import pyarrow.csv

from clbart._errors import InputError, listing
from clbart._files.table import Table, fold

TITLE_ROWS = 60
"""The header is looked for in so many rows."""

_DELIMITERS = (",", ";", "\t", "|")
_CELLS_AT_ONCE = 2_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Layout(NamedTuple):
    encoding: str
    delimiter: str
    skip: int  # lines, the header included
    header: list[str]
    keep: list[int]


def _is_wanted(name: object, wanted: str) -> bool:
    """Match a header against a name, which may end in a * wildcard."""
    if wanted.endswith("*"):
        return fold(name).startswith(fold(wanted[:-1]))
    return fold(name) == fold(wanted)


def positions(header: Iterable[object], wanted: Sequence[str]) -> list[int]:
    """Return the places of the wanted columns."""
    exact = {fold(name) for name in wanted}
    patterns = [name for name in wanted if name.endswith("*")]
    return [
        i
        for i, name in enumerate(header)
        if fold(name) in exact or any(_is_wanted(name, pattern) for pattern in patterns)
    ]


def matches(row: Iterable[object], wanted: Sequence[str]) -> int:
    """Count the wanted columns that a row names."""
    return len(positions({fold(cell) for cell in row}, wanted))


def _likeness(row: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    found = matches(row, wanted)
    return found, 0 if found else sum(bool(fold(cell)) for cell in row)


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int:
    """Return the first row that names most wanted columns or, failing any, the first full one."""
    return max(range(len(rows)), key=lambda i: _likeness(rows[i], wanted))


@contextlib.contextmanager
def _open(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", n)]
            if len(names) != 1:
                raise InputError(
                    f"{path} holds {len(names)} files ({listing(names, 3)}). Unzip the one to "
                    "read; if it is a workbook, end its name in .xlsx."
                )
            with archive.open(names[0]) as member:
                yield member
        return
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
    opener = next((each for start, each in openers.items() if magic.startswith(start)), open)
    with (bz2.open if path.suffix.lower() == ".bz2" else opener)(path, "rb") as stream:
        yield stream


def _encoding(path: Path, given: str | None) -> tuple[str, bool]:
    """Return the file's encoding, and whether that is a guess."""
    with _open(path) as stream:
        start = stream.read(4096)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding, False
        if given:
            return given, False
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > max(len(start) // 8, 10 * min(even, odd)):
            return ("utf-16-be" if even > odd else "utf-16-le"), False
        if even + odd:
            raise ValueError("it holds NUL bytes, so it is not text or is damaged")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for block in itertools.chain([start], iter(lambda: stream.read(2**22), b"")):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252", True
    return "utf-8", False


def _decimal_mark(frame: pd.DataFrame, delimiter: str) -> str | None:
    """Say which mark the whole file uses, if it is evident; otherwise each column is asked."""
    if delimiter == ",":
        return None
    cells = pd.Series(frame.head(5000).to_numpy().ravel(), dtype="str").str.strip()
    unmistakable = r"[+-]?(?:\d*{0}(?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}}){0}\d+)"
    commas = cells.str.fullmatch(unmistakable.format(",")).any()
    points = cells.str.fullmatch(unmistakable.format(r"\.")).any()
    if commas != points:
        return "," if commas else "."
    if delimiter == ";" and not points and cells.str.fullmatch(r"[+-]?\d+,\d+").any():
        return ","
    return None


def read(path: Path, wanted: Sequence[str], encoding: str | None, decimal: str | None) -> Table:
    """Read the wanted columns as text, indexed by the rows' numbers in a spreadsheet."""
    encoding, guessed = _encoding(path, encoding)
    with _open(path) as stream:
        text = io.TextIOWrapper(stream, encoding=encoding)
        top = list(itertools.islice(text, TITLE_ROWS))
    if not any(line.strip() for line in top):
        raise InputError(f"{path} is empty.")
    splits = {
        mark: [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in top]
        for mark in _DELIMITERS
    }
    starts = {mark: find_header(rows, wanted) for mark, rows in splits.items()}
    delimiter = max(_DELIMITERS, key=lambda mark: _likeness(splits[mark][starts[mark]], wanted))
    start = starts[delimiter]
    header = splits[delimiter][start]
    # R's write.table names no column for its row names.
    below = [row for row in splits[delimiter][start + 1 :] if row]
    if len(below) > 1 and all(len(row) == len(header) + 1 for row in below):
        firsts = {row[0] for row in below}
        if (
            len(firsts) == len(below)
            and top[start + 1].startswith('"')
            and any(r[-1] for r in below)
        ):
            header = ["", *header]
    layout = _Layout(encoding, delimiter, start + 1, header, positions(header, wanted))
    frame = _read_regular(path, layout)
    frame = _read_row_by_row(path, layout) if frame is None else frame
    frame.index = pd.RangeIndex(start + 2, start + 2 + len(frame))
    frame.columns = [header[j].strip() for j in layout.keep]

    table = Table(frame, path.name, decimal or _decimal_mark(frame, delimiter), header=header)
    if guessed:
        table.note(
            f"{path.name} is not UTF-8, and was read as Windows-1252. If accented letters look "
            "wrong, set 'encoding:' beside its path."
        )
    return table


def _read_regular(path: Path, layout: _Layout) -> pd.DataFrame | None:
    """Read quickly a file whose rows all have the header's fields, and that is plainly quoted."""
    names = [str(j) for j in range(len(layout.header))]
    kept = {names[j]: pyarrow.string() for j in layout.keep}
    if not kept:
        return None
    try:
        with _open(path) as stream:
            frame = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    column_names=names,
                    skip_rows=layout.skip,
                    encoding=layout.encoding,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(column_types=kept, include_columns=list(kept)),
            ).to_pandas()
    except pyarrow.ArrowInvalid:
        return None
    quotes_left = any(frame[name].str.contains('"', regex=False).any() for name in kept)
    return None if quotes_left else frame


def _read_row_by_row(path: Path, layout: _Layout) -> pd.DataFrame:
    """Read any file, naming the first row that is too long or too short."""
    encoding, delimiter, skip, header, keep = layout
    width, pieces = len(header), []
    named = max((i + 1 for i, name in enumerate(header) if name.strip()), default=0)
    with _open(path) as stream:
        text = io.TextIOWrapper(stream, encoding=encoding)
        lines = itertools.islice((line for line in text if line != "\x1a"), skip, None)
        reader, first = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skip + 1
        while rows := [*map(tuple, itertools.islice(reader, _CELLS_AT_ONCE // max(width, 1)))]:
            if set(map(len, rows)) != {width}:
                for i, row in enumerate(rows):
                    used = len(row) if any(cell.strip() for cell in row) else width
                    if used < named or any(cell.strip() for cell in row[width:]):
                        raise InputError(
                            f"Row {first + i} of {path.name} has {len(row)} fields where the "
                            f"header has {width}; it starts '{row[0][:40]}'. Correct or remove "
                            "that row, and put quotes around any value that holds the delimiter."
                        )
                    rows[i] = (row + ("",) * width)[:width]
            columns = {j: pd.array([row[j] for row in rows], dtype="str") for j in keep}
            pieces.append(pd.DataFrame(columns, index=range(len(rows))))
            first += len(rows)
    return pd.concat(pieces) if pieces else pd.DataFrame(columns=keep)
