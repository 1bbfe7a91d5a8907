"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Sequence
from typing import IO

import pandas as pd

from clbart._base import limits
from clbart._base.errors import InputError, import_extra
from clbart._files.containers import Source, check_expansion
from clbart._files.delimited import with_first
from clbart._files.file import TITLE_ROWS, File, choose, find_header, likeness
from clbart._files.table import Table

_FILLED_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,7})"[^>]{0,200}(?<!/)>')
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


def _check_span(source: Source, sheet: IO[bytes]) -> None:
    """Refuse a sheet with a stray cell far away, as every cell up to that would take memory."""
    letters, rows, filled = {b"A"}, 0, 0
    while block := sheet.read(2**22):
        cells = _FILLED_CELL.findall(block)
        letters.update(column for column, _ in cells)
        rows, filled = max(rows, int(cells[-1][1]) if cells else 0), filled + len(cells)
    last = max(letters, key=lambda column: (len(column), column))
    columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last)))
    if rows * columns > max(limits.SPARSE_CELLS, 100 * filled):
        raise InputError(
            f"A sheet of {source.path} reaches column {last.decode()} and row {rows:,}, but is "
            f"nearly empty; the limit for that is {limits.SPARSE_CELLS:,} cells. Delete the stray "
            "cells, or copy the table to a new workbook."
        )


def read(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns of the sheet that has most of them, indexed by its row numbers."""
    calamine = import_extra("python_calamine", "excel", "Reading a spreadsheet")
    content = source.whole()
    if zipfile.is_zipfile(content):
        with zipfile.ZipFile(content) as archive:
            expanded = sum(member.file_size for member in archive.infolist())
            check_expansion(source.path, expanded, source.path.stat().st_size)
            for name in archive.namelist():
                if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                    with archive.open(name) as part:
                        _check_span(source, part)
    try:
        with source.open() as stream:
            sheets = pd.read_excel(
                stream, None, engine="calamine", header=None, dtype=object, keep_default_na=False
            )
    except calamine.CalamineError as error:
        if isinstance(error, calamine.PasswordError) or any(
            _ENCRYPTED in block for block in source.blocks()
        ):
            raise InputError(
                f"{source.path} is protected by a password. Open it, and save a copy without one."
            ) from None
        raise
    tops = {name: list(sheet.head(TITLE_ROWS).to_numpy()) for name, sheet in sheets.items()}
    scores = {
        name: max((likeness(row, wanted)[0] for row in top), default=-1)
        for name, top in tops.items()
    }
    name = choose(file, scores, "sheet")
    if not tops[name]:
        raise InputError(f"Sheet '{name}' of {source.path} is empty.")
    start = find_header(tops[name], wanted)
    header = [str(cell) for cell in tops[name][start]]
    keep = with_first(header, wanted)
    frame = sheets[name].iloc[start + 1 :, keep].set_axis([header[j] for j in keep], axis=1)
    return Table(frame.set_axis(frame.index + 1), header=header)
