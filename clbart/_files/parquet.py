"""Parquet files, and Delta tables, which are made of them."""

import base64
from collections.abc import Sequence
from typing import Any

import pyarrow
import pyarrow.ipc
import pyarrow.parquet

from clbart._base.errors import import_extra
from clbart._files.containers import Source, check_expansion
from clbart._files.file import File, positions
from clbart._files.frames import from_arrow
from clbart._files.table import Table


def _expanded(metadata: Any, columns: set[str]) -> int:
    """Estimate the bytes that some columns of a file take in memory."""
    chunks = (
        metadata.row_group(i).column(j)
        for i in range(metadata.num_row_groups)
        for j in range(metadata.num_columns)
    )
    return sum(
        max(chunk.total_uncompressed_size, 8 * chunk.num_values)
        for chunk in chunks
        if chunk.path_in_schema in columns
    )


def _unmarked_zones(metadata: Any) -> dict[str, str | None]:
    """Return the time zone of each column of type INT96, which has no mark of one.

    Spark and Hive store UTC in it, Impala the time on the clock, and Arrow says which beside it.
    """
    names = [column.path for column in metadata.schema if column.physical_type == "INT96"]
    if names and (stored := (metadata.metadata or {}).get(b"ARROW:schema")):
        schema = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored)))
        return {each.name: getattr(each.type, "tz", None) for each in schema if each.name in names}
    return dict.fromkeys(names, None if metadata.created_by.startswith("impala") else "UTC")


def read(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns, among which a pandas index counts."""
    opened = pyarrow.parquet.ParquetFile(source.whole(), coerce_int96_timestamp_unit="us")
    header = opened.schema_arrow.names
    columns = [header[j] for j in positions(header, wanted)]
    expanded = _expanded(opened.metadata, set(columns))
    check_expansion(source.path, expanded, source.path.stat().st_size)
    rows, zones = opened.read(columns=columns), _unmarked_zones(opened.metadata)
    for j, name in enumerate(rows.column_names):
        if zones.get(name):
            rows = rows.set_column(j, name, rows[j].cast(pyarrow.timestamp("us", zones[name])))
    frame = from_arrow(rows)
    index = [name for name in frame.index.names if name and name not in frame]
    frame = frame.reset_index(index) if index else frame
    return Table(frame, header=list(dict.fromkeys([*index, *header])))


def _quoted(names: Sequence[str]) -> str:
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def read_delta(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns of a Delta table's current version."""
    deltalake = import_extra("deltalake", "delta", f"Reading the Delta table {source.path}")
    opened = deltalake.DeltaTable(source.path.resolve())
    schema = pyarrow.schema(opened.schema().to_arrow())
    columns = [schema.names[j] for j in positions(schema.names, wanted)] or schema.names[:1]
    size = sum(part.stat().st_size for part in source.path.rglob("*.parquet"))
    check_expansion(source.path, 8 * len(columns) * opened.count(), size)
    # Rows come in no fixed order, and must have the same numbers whichever columns are read.
    order = [each.name for each in schema if not pyarrow.types.is_nested(each.type)]
    query = f"SELECT {_quoted(columns)} FROM rows ORDER BY {_quoted(order)}"
    rows = pyarrow.table(deltalake.QueryBuilder().register("rows", opened).execute(query))
    return Table(from_arrow(rows), header=schema.names)
