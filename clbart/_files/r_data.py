"""R's data files. rdata parses them, and only the wanted columns of one frame are converted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from clbart._base.errors import InputError
from clbart._files.cells import TEXT, fold
from clbart._files.containers import Source
from clbart._files.file import File, choose, likeness, positions
from clbart._files.r_parser import parse
from clbart._files.table import Table, ValueLabels

_LATIN1, _UTF8 = 4, 8  # flags of a string
_DTYPES = {"LGL": "boolean", "INT": "Int32", "REAL": "float64"}


def _target(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Any) -> dict[str, Any]:
    """Return the named items of a pairlist: a workspace's objects, or an object's attributes."""
    items = {}
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            items[_target(node.tag).value.value.decode(errors="replace")] = _target(node.value[0])
        node = node.value[1]
    return items


class _Converter:
    """Turns the nodes of one parsed file into pandas' types."""

    def __init__(self, encodings: Sequence[str]) -> None:
        self._encodings = encodings  # to try, for strings that declare none

    def _string(self, node: Any) -> str | None:
        if node.value is None:
            return None
        declared = {_LATIN1: ["latin-1"], _UTF8: ["utf-8"]}.get(node.info.gp & (_LATIN1 | _UTF8))
        *likely, last = declared or self._encodings
        for encoding in likely:
            try:
                return str(node.value, encoding)
            except UnicodeError:
                continue
        return str(node.value, last)

    def _plain(self, node: Any) -> pd.Series:
        """Return a vector's values, whatever its class."""
        if node.info.type.name == "STR":
            return pd.Series([self._string(each) for each in node.value], dtype=TEXT)
        values = pd.Series(np.ma.getdata(node.value), dtype=_DTYPES[node.info.type.name])
        return values.mask(np.ma.getmaskarray(node.value))

    def attribute(self, node: Any, name: str) -> list[Any]:
        """Return an attribute that is a vector, or nothing."""
        found = _pairs(node.attributes).get(name)
        is_vector = found is not None and found.info.type.name in ("STR", *_DTYPES)
        return list(self._plain(found)) if is_vector else []

    def members(self, node: Any) -> dict[str, Any]:
        """Return the objects of a workspace, or the named items of a list."""
        if node.info.type.name != "VEC":
            return _pairs(node)
        return dict(zip(map(str, self.attribute(node, "names")), node.value, strict=False))

    def count_rows(self, frame: Any) -> int:
        """Return the length of a data frame, which R abbreviates if the rows have no names."""
        names = self.attribute(frame, "row.names")
        return abs(names[1]) if len(names) == 2 and pd.isna(names[0]) else len(names)

    def _instants(self, node: Any) -> pd.Series:
        """Return a POSIXct in its zone. R shows one that has none in the computer's."""
        seconds = self._plain(node).astype("float64").replace([np.inf, -np.inf], np.nan)
        instants = pd.to_datetime(np.floor(seconds), unit="s", utc=True)
        zone = next(iter(self.attribute(node, "tzone")), "")
        if not zone and (seconds.dropna() % 86400 == 0).all():  # made from Dates
            return instants.dt.tz_localize(None)
        return instants.dt.tz_convert(zone or tzlocal())

    def column(self, node: Any) -> pd.Series:
        """Return a column with the meaning that its class gives it."""
        classes = self.attribute(node, "class")
        if "POSIXlt" in classes:
            fields = self.members(node)
            year, month, day = (
                self._plain(fields[f]).astype(float) for f in ("year", "mon", "mday")
            )
            parts = pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day})
            return pd.to_datetime(parts.dropna()).reindex(parts.index)
        wide = np.prod(self.attribute(node, "dim")[1:]) > 1
        if wide or node.info.type.name not in ("STR", *_DTYPES):
            raise ValueError("it is a list or a matrix, and not one value in each row")
        if "integer64" in classes:
            bits = np.asarray(node.value, dtype=np.float64).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
        if "POSIXct" in classes:
            return self._instants(node)
        values = self._plain(node)
        if "factor" in classes:
            levels = pd.Series(self.attribute(node, "levels"), dtype=TEXT)
            labels = levels.array.take(values.fillna(0).to_numpy(int) - 1, allow_fill=True)
            kind = pd.CategoricalDtype(levels.dropna().unique(), "ordered" in classes)
            return pd.Series(labels).astype(kind)
        if "Date" in classes:
            days = values.astype("float64").replace([np.inf, -np.inf], np.nan)
            return pd.to_datetime(np.floor(days) * 86400, unit="s")
        if span := self.attribute(node, "na_range"):
            values = values.mask(values.between(*span).fillna(False))
        return values.mask(values.isin(self.attribute(node, "na_values")))

    def labels(self, node: Any) -> dict[Any, str]:
        """Return the value labels that haven or foreign left on a column."""
        attributes = _pairs(node.attributes)
        found = attributes.get("labels", attributes.get("value.labels"))
        if found is None or found.info.type.name not in ("STR", *_DTYPES):
            return {}
        pairs = zip(self._plain(found), self.attribute(found, "names"), strict=False)
        return {code: label for code, label in pairs if pd.notna(code)}


def read(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns of the data frame that has most of them."""
    source.measure()
    with source.open() as stream:
        parsed = parse(stream.read())
    native = parsed.extra.encoding or "utf-8"
    r = _Converter([file.encoding] if file.encoding else ["utf-8", native])

    def is_frame(node: Any) -> bool:
        return "data.frame" in r.attribute(node, "class")

    chosen = parsed.object
    if not is_frame(chosen):
        frames = {name: node for name, node in r.members(chosen).items() if is_frame(node)}
        if not frames:
            raise InputError(f"{file.path} holds no data frame. Save one with saveRDS().")
        scores = {n: likeness(r.attribute(node, "names"), wanted)[0] for n, node in frames.items()}
        chosen = frames[choose(file, scores, "data frame")]
    header = [str(name) for name in r.attribute(chosen, "names")]
    columns, labels, flaws, titles = [], {}, {}, dict[str, str]()
    for j in positions(header, wanted):
        try:
            column = r.column(chosen.value[j])
        except (ValueError, KeyError, OverflowError) as error:
            remedy = "Set 'encoding:'" if isinstance(error, UnicodeError) else "Convert it in R"
            flaws[fold(header[j])] = (
                f"Cannot read column '{header[j]}' of {file.path}: {error}. {remedy}."
            )
            column = pd.Series("?", range(r.count_rows(chosen)))
        columns.append(column.rename(header[j]))
        for title in r.attribute(chosen.value[j], "label")[:1]:  # as haven and Hmisc leave it
            titles |= {fold(header[j]): title} if isinstance(title, str) and title else {}
        # R computes with the codes, and 0 and 1 need no labels to be two groups.
        if (meanings := r.labels(chosen.value[j])) and not column.dropna().isin([0, 1]).all():
            labels[header[j]] = ValueLabels(meanings)
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    return Table(frame, header=header, value_labels=labels, variable_labels=titles, flaws=flaws)
