"""Zarr arrays and groups as this format uses them."""

import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import ZstdCodec

from clbart._sampler.model import Array
from clbart._store.folder import Folder
from clbart._store.format import DamagedError

DECODING_ERRORS = (ValueError, RuntimeError, KeyError, TypeError, IndexError, FileNotFoundError)
"""What Zarr and its codecs raise for a cut-off or missing file, but not for a failing disk."""


def write_group(folder: Folder, path: str, attributes: Mapping[str, Any] | None = None) -> None:
    """Create a group or replace its attributes, in one atomic write."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    folder.write(f"{path}/zarr.json", json.dumps(metadata, indent=1).encode())


def read_group(folder: Folder, path: str) -> dict[str, Any] | None:
    """Return a group's attributes, if it exists."""
    content = folder.read(f"{path}/zarr.json")
    try:
        return None if content is None else dict(json.loads(content)["attributes"])
    except DECODING_ERRORS:
        raise DamagedError(f"{folder.location}/{path}/zarr.json is damaged.") from None


def create_array(
    store: Store,
    path: str,
    dimensions: Sequence[str],
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: Any,
) -> "zarr.Array[Any]":
    """Create an array whose unwritten parts read as NaN or −1, never as 0."""
    kind = "T" if dtype is str else np.dtype(dtype).kind
    return zarr.create_array(
        store,
        name=path,
        shape=tuple(shape),
        chunks=tuple(max(length, 1) for length in chunks),
        dtype=dtype,
        fill_value={"f": np.nan, "i": -1, "u": 0, "T": ""}[kind],
        dimension_names=list(dimensions),
        compressors=ZstdCodec(level=1, checksum=True),
        chunk_key_encoding={"name": "default", "separator": "."},
        overwrite=True,
    )


def write_array(store: Store, path: str, dimensions: Sequence[str], values: Array) -> None:
    """Store a whole array, of numbers or of text."""
    text = values.dtype.kind in "OUT"
    chunks = [*(1 for _ in values.shape[1:]), min(values.shape[-1], 2**20)]
    array = create_array(
        store, path, dimensions, values.shape, chunks, str if text else values.dtype
    )
    if values.size:
        array[...] = values.astype(np.dtypes.StringDType()) if text else values


def open_array(store: Store, path: str) -> "zarr.Array[Any]":
    """Open an array that exists."""
    return zarr.open_array(store, path=path, mode="r+", zarr_format=3)


def checksum(values: Array, so_far: int = 0) -> int:
    """Continue a CRC-32 over an array's little-endian bytes."""
    return zlib.crc32(values.astype(values.dtype.newbyteorder("<")).tobytes(), so_far)
