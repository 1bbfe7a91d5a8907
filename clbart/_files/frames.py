"""Frames of other libraries, and Arrow's types, as pandas holds them."""

from typing import Any

import pandas as pd
import pyarrow

from clbart._base.errors import InputError
from clbart._files.cells import natural_order

_EXACT = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}


def from_arrow(table: pyarrow.Table) -> pd.DataFrame:
    """Convert a table, keeping 64-bit integers whole even beside a missing value."""
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and column.type in _EXACT and name in frame:
            frame[name] = column.to_pandas(types_mapper=_EXACT.get).array
    return frame


def as_frame(given: Any, source: str) -> pd.DataFrame:
    """Return a pandas frame as it is, and convert one of polars, pyarrow or the like."""
    if isinstance(given, pd.DataFrame):
        return given
    if not (hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema")):
        remedy = " Call its collect() first." if hasattr(given, "collect") else ""
        raise InputError(
            f"Expected a pandas DataFrame (or one of polars or pyarrow) as {source}, not a "
            f"{type(given).__name__}.{remedy}"
        )
    if not hasattr(given, "to_arrow"):
        return from_arrow(pyarrow.table(given))
    frame = from_arrow(given.to_arrow())
    # Polars lists unordered categories as the rows happen to come, which must not set a reference.
    unordered = [name for name in frame.select_dtypes("category") if not frame[name].cat.ordered]
    for name in unordered:
        levels = sorted(frame[name].cat.categories, key=natural_order)
        frame[name] = frame[name].cat.reorder_categories(levels)
    return frame
