"""Reading a table from a file, in whichever format it was saved."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from clbart._errors import InputError, import_extra, listing, suggestion
from clbart._files import delimited
from clbart._files.table import Table, as_text, fold

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")


@dataclass
class File:
    """A file, and what to assume where its contents are ambiguous."""

    path: Any = None  # a file, a Parquet folder or a pattern with *; or a list of them
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None  # a workbook's sheet, or an object in an R data file
    missing: Any = None  # codes for a missing value: in all columns, or a mapping by column
    labels: Any = True  # whether value labels replace codes, or the columns in which they do


def _choose(file: File, choices: Sequence[str], kind: str) -> str:
    if file.sheet is None and len(choices) == 1:
        return choices[0]
    if file.sheet is None:
        raise InputError(
            f"{file.path} holds {len(choices)} {kind}s ({listing(choices)}). "
            "Name one with 'sheet:' beside the file's path."
        )
    if file.sheet not in choices:
        raise InputError(
            f"{file.path} has no {kind} '{file.sheet}'. {suggestion(file.sheet, choices)}"
        )
    return file.sheet


def _read_excel(file: File, wanted: Sequence[str]) -> pd.DataFrame:
    import_extra("python_calamine", "excel", "Reading a spreadsheet")
    sheets = pd.read_excel(
        file.path, None, engine="calamine", header=None, dtype=object, keep_default_na=False
    )
    tops = {name: sheet.head(delimited.TITLE_ROWS).to_numpy() for name, sheet in sheets.items()}
    scores = {
        name: max((delimited.matches(row, wanted) for row in top), default=-1)
        for name, top in tops.items()
    }
    likely = [name for name in sheets if file.sheet or scores[name] == max(scores.values())]
    name = _choose(file, likely, "sheet")
    header = delimited.find_header(list(tops[name]), wanted)
    frame = sheets[name].iloc[header + 1 :].set_axis(list(sheets[name].iloc[header]), axis=1)
    return frame.set_axis(frame.index + 1)


def _read_parquet(file: File, wanted: Sequence[str]) -> pd.DataFrame:
    frame = pd.read_parquet(file.path)
    return frame.reset_index() if any(frame.index.names) else frame


def _statistical(reader: str) -> Callable[[File, Sequence[str]], pd.DataFrame]:
    def read(file: File, wanted: Sequence[str]) -> pd.DataFrame:
        pyreadstat = import_extra("pyreadstat", "stats", "Reading a SAS, Stata or SPSS file")
        options = {"encoding": file.encoding} if file.encoding else {}
        frame, metadata = getattr(pyreadstat, reader)(file.path, **options)
        for name, labels in metadata.variable_value_labels.items():
            # A code stands for its label only if all have one: ages stay numbers beside "90+".
            if name in frame and frame[name].dropna().isin(labels).all():
                levels = list(dict.fromkeys(labels[code] for code in sorted(labels, key=_numeric)))
                frame[name] = frame[name].map(labels).astype(pd.CategoricalDtype(levels))
        return frame

    return read


def _numeric(code: object) -> tuple[bool, object]:
    return isinstance(code, str), code


def _read_r(file: File, wanted: Sequence[str]) -> pd.DataFrame:
    rdata = import_extra("rdata", "r", "Reading an R data file")

    def dates(unit: str) -> Callable[[Any, Any], Any]:
        def convert(values: Any, attributes: Any) -> Any:
            numbers = pd.Series(values).astype("float64")
            zone = str(attributes.get("tzone", [""])[0])
            moments = pd.to_datetime(numbers, unit=unit, utc=bool(zone))
            return (
                moments.dt.tz_convert(zone).dt.tz_localize(None) if zone else moments
            ).to_numpy()

        return convert

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates("D"), "POSIXct": dates("s")}
    parsed = rdata.parser.parse_file(Path(str(file.path)))
    found = rdata.conversion.convert(parsed, classes, default_encoding=file.encoding or "utf-8")
    if isinstance(found, pd.DataFrame):
        return found
    objects = found if isinstance(found, dict) else {}
    frames = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise InputError(f"{file.path} holds no data frame. Save one with saveRDS().")
    return frames[_choose(file, list(frames), "data frame")]


_READERS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _read_excel),
    **dict.fromkeys((".parquet", ".pq"), _read_parquet),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _read_r),
    **dict.fromkeys((".sav", ".zsav"), _statistical("read_sav")),
    ".dta": _statistical("read_dta"),
    ".sas7bdat": _statistical("read_sas7bdat"),
    ".xpt": _statistical("read_xport"),
}


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    candidates = frame
    for position in range(frame.shape[1]):
        candidates = candidates[as_text(candidates.iloc[:, position]).isna()]
    return frame.drop(candidates.index) if len(candidates) else frame


def read_table(file: File, wanted: Sequence[str]) -> Table:
    """Read the ``wanted`` columns of a file, those that it has. A name may end in a * wildcard."""
    path = Path(str(file.path))
    if not path.is_file():
        nearby = [each.name for each in path.parent.glob("*") if each.is_file()]
        hint = suggestion(path.name, nearby) if nearby else "Check the path."
        raise InputError(f"There is no file {path}. {hint}")
    if file.decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {file.decimal!r}.')
    suffix = path.suffix.lower()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if suffix in _READERS:
                frame = _READERS[suffix](file, wanted)
                if _READERS[suffix] is not _read_excel:
                    frame.index = pd.RangeIndex(1, len(frame) + 1)
                header = [str(name) for name in frame.columns]
                frame = frame.iloc[:, delimited.positions(header, wanted)]
                table = Table(frame, path.name, file.decimal, header=header)
            else:
                table = delimited.read(path, wanted, file.encoding, file.decimal)
    except (InputError, MemoryError):
        raise
    except UnicodeError:
        raise InputError(
            f"Cannot decode {path}. Save it as UTF-8, or set 'encoding:' beside its path."
        ) from None
    except Exception as error:  # Each format's library has errors of its own.
        cause = re.sub(r"\s+", " ", str(error)).strip(" .") or type(error).__name__
        kind = suffix.removeprefix(".") if suffix in (*_READERS, *_COMPRESSED) else "text"
        raise InputError(
            f"Cannot read {path} as a {kind} file: {cause}. Save it again, as CSV if need be."
        ) from None
    table.frame = _without_empty_rows(table.frame) if table.frame.shape[1] else table.frame
    table.header = [name for name in table.header if fold(name)]
    if not len(table.frame):
        raise InputError(f"{path} has no rows below its header.")
    return table
