"""Parquet files, and folders of them as Spark, Arrow and DuckDB write them."""

from collections.abc import Sequence
from typing import Any

import pyarrow
import pyarrow.dataset
import pyarrow.parquet

from clbart._errors import InputError
from clbart._files.containers import Source, check_expansion
from clbart._files.file import File, positions
from clbart._files.frames import from_arrow
from clbart._files.table import Table


def _is_parquet(path: str) -> bool:
    with open(path, "rb") as stream:
        return stream.read(4) == b"PAR1"


def _dataset(source: Source) -> Any:
    """Open a folder's parts as one table, with a column for each name=value in their paths."""
    folder = str(source.path)
    found = pyarrow.dataset.dataset(folder, schema=pyarrow.schema([])).files
    parts = [path for path in found if _is_parquet(path) or path.endswith(".parquet")]
    if not parts:
        raise InputError(
            f"{folder} is a folder with no Parquet files. Name a file in it, or several with a "
            f"pattern such as {source.path / '*.csv'}."
        )
    options = {"partitioning": "hive", "partition_base_dir": folder}
    first = pyarrow.dataset.dataset(parts, **options)
    schemas = [first.schema, *(part.physical_schema for part in first.get_fragments())]
    schema = pyarrow.unify_schemas(schemas, promote_options="permissive")
    return pyarrow.dataset.dataset(parts, schema, **options)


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


def read(source: Source, file: File, wanted: Sequence[str]) -> Table:
    """Read the wanted columns, among which a pandas index counts."""
    if source.path.is_dir():
        dataset = _dataset(source)
        schema, fetch = dataset.schema, dataset.to_table
        parts = [part.metadata for part in dataset.get_fragments()]
        size = sum(part.stat().st_size for part in source.path.rglob("*") if part.is_file())
    else:
        one = pyarrow.parquet.ParquetFile(source.whole())
        schema, fetch = one.schema_arrow, one.read
        parts, size = [one.metadata], source.path.stat().st_size
    columns = [schema.names[j] for j in positions(schema.names, wanted)]
    check_expansion(source.path, sum(_expanded(part, set(columns)) for part in parts), size)
    frame = from_arrow(fetch(columns=columns))
    index = [name for name in frame.index.names if name and name not in frame]
    frame = frame.reset_index(index) if index else frame
    return Table(frame, header=list(dict.fromkeys([*index, *schema.names])))
