"""Frames of other libraries, and Arrow's types, as pandas holds them."""

from typing import Any

import pandas as pd
import pyarrow

from clbart._errors import InputError


def as_frame(given: Any, source: str) -> pd.DataFrame:
    """Return a pandas frame as it is, and convert one of polars, pyarrow or the like."""
    if isinstance(given, pd.DataFrame):
        return given
    if hasattr(given, "__arrow_c_stream__") and hasattr(given, "schema"):
        table = given.to_arrow() if hasattr(given, "to_arrow") else pyarrow.table(given)
        return table.to_pandas()
    kind = f"{type(given).__module__.partition('.')[0]}.{type(given).__name__}"
    remedy = " Call its collect() first." if hasattr(given, "collect") else ""
    raise InputError(
        f"Expected a pandas DataFrame (or one of polars or pyarrow) as {source}, not a "
        f"{kind.removeprefix('builtins.')}.{remedy}"
    )
