"""One model's draws. Each chain has a commit record, written last, that says what is there.

Only the driver writes. A reader believes the record, and checks what it reads against the
record's checksums, so that a lost or cut-off chunk is never taken for draws.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr

from clbart._posterior.sample import Tally
from clbart._sampler.draws import POSTERIOR, SPLIT_FIELDS, Draws
from clbart._sets.fit_data import FitData
from clbart._settings import ModelSettings, model_name
from clbart._store import arrays
from clbart._store.folder import Folder
from clbart._store.format import DamagedError, slug

_DRAWS_A_CHUNK = 1000
_ENTRIES_A_CHUNK = 2**17
_FOREST = "forest_0"  # Each exposure term has a forest; there is one so far.

_LAYOUT: dict[str, tuple[str, tuple[str, ...], type]] = {
    **{
        name: (
            "posterior",
            ("draw", *dimensions),
            np.int64 if name == "split_count" else np.float64,
        )
        for name, dimensions in POSTERIOR.items()
    },
    "leaves": (_FOREST, ("draw", "tree"), np.int16),
    "splits": (_FOREST, ("split", "field"), np.int16),
    "values": (_FOREST, ("leaf",), np.float64),
}
"""Each array's group, dimensions after ``chain``, and type."""


@dataclass(frozen=True)
class Commit:
    """How far a chain had got. Lengths and checksums cover it from its first draw."""

    iteration: int = 0
    lengths: dict[str, int] = field(default_factory=lambda: {"draw": 0, "split": 0, "leaf": 0})
    checksums: dict[str, int] = field(default_factory=dict)
    checkpoint_checksum: int | None = None
    tally: Tally = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def draws(self) -> int:
        """The number of draws."""
        return self.lengths["draw"]


@dataclass(frozen=True)
class Record:
    """A chain's latest commits, oldest first, and why it was given up if it was."""

    commits: tuple[Commit, ...] = ()
    failure: str | None = None

    @property
    def last(self) -> Commit:
        """The latest commit, or the empty one."""
        return self.commits[-1] if self.commits else Commit()


class FitStore:
    """A model's group in a subgroup's Zarr hierarchy."""

    def __init__(self, folder: Folder, root: str, model: ModelSettings | None) -> None:
        self.folder, self.root, self.model = folder, root, model
        self.group = slug(model_name(model))
        self.path = f"{root}/{self.group}"
        self._arrays: dict[str, zarr.Array[Any]] = {}

    def _array(self, name: str) -> "zarr.Array[Any]":
        if name not in self._arrays:
            path = f"{self.group}/{_LAYOUT[name][0]}/{name}"
            self._arrays[name] = arrays.open_array(self.folder.zarr(self.root), path)
        return self._arrays[name]

    def close(self) -> None:
        """Forget the arrays' metadata."""
        self._arrays.clear()

    def prepare(self, data: FitData, chains: int, draws: int) -> None:
        """Create whatever is missing or unreadable, and make room for so many chains and draws."""
        store = self.folder.zarr(self.root)
        settings = None if self.model is None else dataclasses.asdict(self.model)
        groups: dict[str, dict[str, Any]] = {
            self.path: {"name": model_name(self.model), "model": settings, "forests": [_FOREST]},
            f"{self.path}/posterior": {},
            f"{self.path}/{_FOREST}": {"exposure": data.exposure_name, "fields": SPLIT_FIELDS},
        }
        for path, attributes in groups.items():
            arrays.write_group(self.folder, path, attributes)
        labels = {"confounder": data.confounder_names, "moderator": data.moderator_names}
        for name, names in labels.items():
            values = np.array(names, dtype=str)
            arrays.write_array(store, f"{self.group}/posterior/{name}", [name], values)
        sizes = {name: len(names) for name, names in labels.items()}
        sizes |= {"draw": draws, "split": 0, "leaf": 0, "field": len(SPLIT_FIELDS)}
        sizes["tree"] = 1 if self.model is None else self.model.trees
        for name, (group, dimensions, dtype) in _LAYOUT.items():
            shape = [chains, *(sizes[dimension] for dimension in dimensions)]
            try:
                self._make_room(name, chains, shape[1])
            except arrays.DECODING_ERRORS:
                chunk = _DRAWS_A_CHUNK if dimensions[0] == "draw" else _ENTRIES_A_CHUNK
                path, chunks = f"{self.group}/{group}/{name}", [1, chunk, *shape[2:]]
                self._arrays[name] = arrays.create_array(
                    store, path, ["chain", *dimensions], shape, chunks, dtype
                )

    def _make_room(self, name: str, chains: int, length: int) -> None:
        array = self._array(name)
        shape = (max(array.shape[0], chains), max(array.shape[1], length), *array.shape[2:])
        if shape != array.shape:
            array.resize(shape)

    def started_chains(self) -> list[int]:
        """List the chains that have a record."""
        names = self.folder.names(self.path)
        return sorted(int(name[6:]) for name in names if name.startswith("chain_"))

    def record(self, chain: int) -> Record:
        """Read a chain's record."""
        attributes = arrays.read_group(self.folder, f"{self.path}/chain_{chain}")
        if attributes is None:
            return Record()
        try:
            return Record(tuple(Commit(**c) for c in attributes["commits"]), attributes["failure"])
        except arrays.DECODING_ERRORS:
            raise DamagedError(f"The record of chain {chain} in {self.path} is damaged.") from None

    def write_record(self, chain: int, record: Record) -> None:
        """Replace a chain's record, which commits what it lists."""
        arrays.write_group(self.folder, f"{self.path}/chain_{chain}", dataclasses.asdict(record))

    def write_draws(self, chain: int, after: Commit, draws: Draws) -> Commit:
        """Write draws that follow a commit, and return it extended. No reader sees them yet."""
        lengths, checksums = dict(after.lengths), dict(after.checksums)
        for name, values in draws.columns().items():
            along = _LAYOUT[name][1][0]
            start = after.lengths[along]
            lengths[along] = stop = start + len(values)
            checksums[name] = arrays.checksum(values, checksums.get(name, 0))
            if not values.size:
                continue
            array = self._array(name)
            # Filling the last chunk up means that Zarr never reads what a dead run left in it.
            end = -(-stop // array.chunks[1]) * array.chunks[1]
            if along != "draw":
                self._make_room(name, 0, end)
            end = min(end, array.shape[1])
            padded = np.full((end - start, *values.shape[1:]), array.fill_value, values.dtype)
            padded[: len(values)] = values
            array[chain, start:end] = padded
        return dataclasses.replace(after, lengths=lengths, checksums=checksums)

    def read_draws(self, chain: int, commit: Commit) -> Draws:
        """Read and verify the draws of a commit that has some."""
        found = {}
        for name, (group, dimensions, _) in _LAYOUT.items():
            try:
                array, length = self._array(name), commit.lengths[dimensions[0]]
                shape = (length, *array.shape[2:])
                values = array[chain, :length] if np.prod(shape) else np.zeros(shape, array.dtype)
                found[name] = np.asarray(values)
                intact = arrays.checksum(found[name]) == commit.checksums[name]
            except arrays.DECODING_ERRORS:
                intact = False
            if not intact:
                where = f"{self.folder.location}/{self.path}/{group}/{name}"
                raise DamagedError(f"A chunk of chain {chain} in {where} is missing or damaged.")
        return Draws(**{name: found[name] for name in Draws._fields})
