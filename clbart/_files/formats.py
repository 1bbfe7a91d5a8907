"""Reading a table from a file or several, in whichever format they were saved."""

import dataclasses
import re
import warnings
import zoneinfo
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from clbart._errors import InputError, suggestion
from clbart._files import declared, delimited, footers, parquet, r_data, statistical, workbooks
from clbart._files.cells import fold
from clbart._files.containers import Source, identify
from clbart._files.file import File, positions
from clbart._files.stacking import find_files, short_names, stack
from clbart._files.table import Table

_READERS = {
    "text": delimited.read,
    "workbook": workbooks.read,
    "Parquet": parquet.read,
    "R": r_data.read,
    **dict.fromkeys(statistical.READERS, statistical.read),
}
_FILE_COLUMN = "file"  # A file's name, without its extensions, serves as this column.


def _parse(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read one file, and turn whatever goes wrong into a message about it."""
    path = source.path
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if path.is_dir():
                source.kind = "Parquet"
            else:
                identify(source, file)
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
        raise InputError(
            f"Cannot read {path} as {'an' if source.kind == 'R' else 'a'} {source.kind} file: "
            f"{cause}. Save it again, as CSV if need be."
        ) from None


def _read_one(path: Path, name: str, file: File, wanted: Sequence[str]) -> Table:
    """Read a file's rows of data, numbered as its own program would."""
    source = Source(path)
    table = _parse(source, dataclasses.replace(file, path=str(path)), wanted)
    table.source, table.decimal = name, table.decimal or file.decimal
    table.header = [column for column in table.header if fold(column)]
    if source.kind in ("text", "workbook"):
        footers.drop_empty_rows(table)
        footers.drop_footer(table)
    else:
        table.frame.index = pd.RangeIndex(1, len(table.frame) + 1)
    table.frame = table.frame.iloc[:, positions(table.frame.columns, wanted)]
    footers.drop_empty_rows(table)
    if not len(table.frame) and table.frame.shape[1]:
        raise InputError(f"{path} has no rows below its header.")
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
    paths, tables = find_files(file.path), []
    for path, name in zip(paths, short_names(paths), strict=True):
        table = _read_one(path, name, file, wanted)
        declared.blank_missing(table, file.missing)
        if _FILE_COLUMN in wanted and not table.has(_FILE_COLUMN) and len(paths) > 1:
            table.frame[_FILE_COLUMN] = re.sub(r"(\.[A-Za-z]\w*)+$", "", path.name)
        tables.append(table)
    table = stack(tables, file.labels)
    declared.apply_labels(table, file.labels)
    table.timezone, table.typed = file.timezone, all(each.typed for each in tables)
    return table
