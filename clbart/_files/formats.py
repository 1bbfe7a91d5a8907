"""Reading a table from a file or several, in whichever format they were saved."""

import dataclasses
import re
import warnings
import zoneinfo
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from clbart._base.errors import InputError, suggestion
from clbart._base.notes import Note
from clbart._files import declared, delimited, footers, parquet, r_data, statistical, workbooks
from clbart._files.cells import INTEGER, TEXT, fold
from clbart._files.containers import Source, identify
from clbart._files.file import File, positions
from clbart._files.folders import Part, copies, find_parts
from clbart._files.stacking import stack
from clbart._files.table import Table

_READERS = {
    "text": delimited.read,
    "workbook": workbooks.read,
    "Parquet": parquet.read,
    "Delta": parquet.read_delta,
    "R": r_data.read,
    **dict.fromkeys(statistical.READERS, statistical.read),
}
_CALLED = {"R": "an R file", "Delta": "a Delta table"}
_FILE_COLUMN = "file"  # A file's name, without its extensions, serves as this column.


def _parse(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read one file, and turn whatever goes wrong into a message about it."""
    path = source.path
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if path.is_dir():
                source.kind = "Delta"
            else:
                file = identify(source, file)
            return _READERS[source.kind](source, file, wanted)
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path} does not fit in the memory at hand. Save only the rows and columns that the "
            "study uses, or allow more memory."
        ) from None
    except UnicodeError:
        raise InputError(
            f"Cannot decode {path}. Save it as UTF-8, or set 'encoding:' beside its path."
        ) from None
    except Exception as error:  # Each format's library has errors of its own.
        cause = re.sub(r"\s+", " ", str(error)).strip(" .") or type(error).__name__
        kind = _CALLED.get(source.kind, f"a {source.kind} file")
        raise InputError(
            f"Cannot read {path} as {kind}: {cause}. Save it again, as CSV if need be."
        ) from None


def _add_keys(table: Table, part: Part) -> None:
    """Give a part the columns that its folders' names hold, unless it has them itself."""
    for name, text in part.keys.items():
        if not positions(table.header, [name]):
            table.header.append(name)
            cells = pd.Series(text, table.frame.index, TEXT)
            is_whole = re.fullmatch(INTEGER, text or "0")  # 01001 keeps its zero.
            table.frame[name] = cells.astype("Int64") if is_whole else cells


def _read_one(part: Part, file: File, wanted: Sequence[str]) -> Table:
    """Read a file's rows of data, numbered as its own program would."""
    source = Source(part.path)
    table = _parse(source, dataclasses.replace(file, path=str(part.path)), wanted)
    table.source, table.decimal = part.name, table.decimal or file.decimal
    table.header = [column for column in table.header if fold(column)]
    if source.kind in ("text", "workbook"):
        footers.drop_empty_rows(table)
        footers.drop_footer(table)
    else:
        table.frame.index = pd.RangeIndex(1, len(table.frame) + 1)
    _add_keys(table, part)
    table.frame = table.frame.iloc[:, positions(table.frame.columns, wanted)]
    footers.drop_empty_rows(table)
    # Spark writes parts with no rows.
    if not len(table.frame) and table.frame.shape[1] and source.kind != "Parquet":
        raise InputError(f"{part.path} has no rows below its header.")
    return table


def _check(file: File) -> None:
    if file.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {file.decimal!r}.')
    if file.timezone is not None and file.timezone not in (zones := zoneinfo.available_timezones()):
        raise InputError(
            f"timezone must be a name such as Europe/London or UTC, not '{file.timezone}'. "
            f"{suggestion(file.timezone, sorted(zones))}"
        )


def read_table(file: File, wanted: Sequence[str]) -> Table:
    """Read the ``wanted`` columns of a file, those that it has. A name may end in a * wildcard."""
    _check(file)
    notes: list[Note] = []
    parts = find_parts(file.path, notes)
    tables = {part: _read_one(part, file, wanted) for part in parts}
    tables = {part: table for part, table in tables.items() if len(table.frame)} or tables
    for part, table in tables.items():
        declared.blank_missing(table, file.missing)
        if _FILE_COLUMN in wanted and not table.has(_FILE_COLUMN) and len(parts) > 1:
            table.frame[_FILE_COLUMN] = part.stem
    # Areas that each have a file may well share a weather station.
    if _FILE_COLUMN not in wanted and (alike := copies(list(tables))):
        said = (
            "Some files of one table are identical, so their rows count more than once. If it was "
            "saved twice, delete the copies."
        )
        notes.append(Note(said, seen=(" = ".join(names[:2]) for names in alike), most=1))
    is_folder = isinstance(file.path, str | Path) and Path(file.path).is_dir()
    table = stack(list(tables.values()), file.labels, name_rows=not is_folder)
    if is_folder:
        table.source = Path(file.path).absolute().name
    if not len(table.frame) and table.frame.shape[1]:
        raise InputError(f"{file.path} has no rows below its header.")
    declared.apply_labels(table, file.labels)
    table.notes += notes
    table.timezone, table.typed = file.timezone, all(each.typed for each in tables.values())
    return table
