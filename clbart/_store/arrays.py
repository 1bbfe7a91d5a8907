"""Zarr arrays and groups as this format uses them."""

import contextlib
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from zarr.abc.store import Store
from zarr.codecs import ZstdCodec

from clbart._base.arrays import Array
from clbart._store.folder import Folder
from clbart._store.format import DamagedError

_ZSTD = Zstd(level=1, checksum=True)

_VALUES_A_CHUNK = 2**20
DECODING_ERRORS = (ValueError, RuntimeError, KeyError, TypeError, IndexError, FileNotFoundError)
"""What Zarr and its codecs raise for a cut-off or missing file, but not for a failing disk."""


def group_file(path: str, attributes: Mapping[str, Any] | None = None) -> dict[str, bytes]:
    """Return the one file of a group."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    return {f"{path}/zarr.json": json.dumps(metadata).encode()}


def write_group(folder: Folder, path: str, attributes: Mapping[str, Any] | None = None) -> None:
    """Create a group or replace its attributes, in one atomic write."""
    folder.write_all(group_file(path, attributes))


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
    length = min(values.shape[-1], _VALUES_A_CHUNK)
    rows = [min(count, _VALUES_A_CHUNK // max(length, 1)) for count in values.shape[-2:-1]]
    chunks = [*(1 for _ in values.shape[:-2]), *rows, length]
    array = create_array(
        store, path, dimensions, values.shape, chunks, str if text else values.dtype
    )
    if values.size:
        array[...] = values.astype(np.dtypes.StringDType()) if text else values


def appended(
    folder: Folder, path: str, array: "zarr.Array[Any]", row: int, start: int, values: Array
) -> Iterator[tuple[str, bytes]]:
    """Yield the chunks that hold values at ``array[row, start:]``, and nothing after them.

    Zarr's own writes cost a driver several times as long, and cannot be synced together.
    """
    length, dtype = array.chunks[1], values.dtype.newbyteorder("<")
    for first in range(start - start % length, start + len(values), length):
        place = (row, first // length, *(0 for _ in values.shape[1:]))
        name = f"{path}/{array.metadata.encode_chunk_key(place)}"
        chunk, kept = np.full(array.chunks[1:], array.fill_value, dtype), max(start - first, 0)
        # Zarr stores no chunk that is all fill. What is damaged will fail the chain's checksum.
        if kept and (old := folder.read(name)):
            with contextlib.suppress(*DECODING_ERRORS):
                chunk[:kept] = np.frombuffer(_ZSTD.decode(old), dtype).reshape(chunk.shape)[:kept]
        new = values[first + kept - start :][: length - kept]
        chunk[kept : kept + len(new)] = new
        yield name, _ZSTD.encode(chunk)


def open_array(store: Store, path: str) -> "zarr.Array[Any]":
    """Open an array that exists."""
    return zarr.open_array(store, path=path, mode="r+", zarr_format=3)


def checksum(values: Array, so_far: int = 0) -> int:
    """Continue a CRC-32 over an array's little-endian bytes."""
    return zlib.crc32(values.astype(values.dtype.newbyteorder("<")).tobytes(), so_far)
