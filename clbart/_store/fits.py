"""One model's draws. Each chain has a commit record, written last, that says what is there.

Only the driver writes. A reader believes the record, and checks what it reads against the
record's checksums, so that a lost or cut-off chunk is never taken for draws.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import zarr

from clbart._base.arrays import Array
from clbart._data.fit_data import FitData
from clbart._data.space import scale_names
from clbart._posterior.sample import Tally
from clbart._sampler.draws import OF_AREAS, POSTERIOR, SHARED, SPLIT_FIELDS, Draws, ForestDraws
from clbart._settings.model import ModelSettings, model_name
from clbart._store import arrays
from clbart._store.folder import Folder
from clbart._store.format import DamagedError, slug

_DRAWS_A_CHUNK = 1000
_ENTRIES_A_CHUNK = 2**15
_MOST_VALUES_A_CHUNK = 2**20
_TYPES: dict[str, type] = {"split_count": np.int64, "area_effect": np.float32}


class _Place(NamedTuple):
    """Where a column of draws is kept."""

    term: int
    name: str
    group: str
    dimensions: tuple[str, ...]  # after ``chain``
    dtype: type

    def _numbered(self, name: str) -> str:
        return f"{name}_{self.term}" if self.term else name

    @property
    def key(self) -> str:
        """The array's name in a commit's checksums."""
        return self._numbered(self.name)

    @property
    def along(self) -> str:
        """The name of its length in a commit."""
        return "draw" if self.dimensions[0] == "draw" else self._numbered(self.dimensions[0])


def _places(term: int, areas: bool) -> Iterator[_Place]:
    """Lay out a term's arrays. The first term's also hold what all the terms share."""
    posterior, forest = f"posterior_{term}" if term else "posterior", f"forest_{term}"
    for name, dimensions in (POSTERIOR | OF_AREAS if areas else POSTERIOR).items():
        if not (term and name in SHARED):
            dtype = _TYPES.get(name, np.float64)
            yield _Place(term, name, posterior, ("draw", *dimensions), dtype)
    yield _Place(term, "leaves", forest, ("draw", "tree"), np.int16)
    yield _Place(term, "splits", forest, ("split", "field"), np.int16)
    yield _Place(term, "values", forest, ("leaf",), np.float64)


@dataclass(frozen=True)
class Commit:
    """How far a chain had got. Lengths and checksums cover it from its first draw."""

    iteration: int = 0
    lengths: dict[str, int] = field(default_factory=lambda: {"draw": 0})
    checksums: dict[str, int] = field(default_factory=dict)
    checkpoint_checksum: int | None = None
    tally: Tally = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def draws(self) -> int:
        """The number of draws."""
        return self.lengths["draw"]

    @property
    def terms(self) -> int:
        """The number of terms that have draws."""
        return sum(name.startswith("leaf") for name in self.lengths)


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

    def _path(self, place: _Place) -> str:
        return f"{self.group}/{place.group}/{place.name}"

    def _array(self, place: _Place) -> "zarr.Array[Any]":
        if place.key not in self._arrays:
            store = self.folder.zarr(self.root)
            self._arrays[place.key] = arrays.open_array(store, self._path(place))
        return self._arrays[place.key]

    def close(self) -> None:
        """Forget the arrays' metadata."""
        self._arrays.clear()

    def prepare(self, data: FitData, chains: int, draws: int) -> None:
        """Create whatever is missing or unreadable, and make room for so many chains and draws."""
        store = self.folder.zarr(self.root)
        settings = None if self.model is None else dataclasses.asdict(self.model)
        forests = [f"forest_{k}" for k in range(len(data.coding.terms))]
        attributes = {"name": model_name(self.model), "model": settings, "forests": forests}
        arrays.write_group(self.folder, self.path, attributes)
        labels = {"confounder": data.coefficient_names, "moderator": data.coding.moderator_names}
        if data.areas and data.area_effects:
            labels |= {
                "area": data.areas.code.tolist(),
                "scale": scale_names(data.areas.coordinates),
            }
        sizes = {name: len(names) for name, names in labels.items()}
        sizes |= {"draw": draws, "split": 0, "leaf": 0, "field": len(SPLIT_FIELDS)}
        sizes["tree"] = 1 if self.model is None else self.model.trees
        for k, term in enumerate(term.name for term in data.coding.terms):
            places = list(_places(k, data.area_effects))
            posterior, forest = places[0].group, places[-1].group
            arrays.write_group(self.folder, f"{self.path}/{posterior}", {"term": term})
            described = {"exposure": term, "fields": SPLIT_FIELDS}
            arrays.write_group(self.folder, f"{self.path}/{forest}", described)
            for name in (name for name in labels if not (k and name == "confounder")):
                values = np.array(labels[name], dtype=str)
                arrays.write_array(store, f"{self.group}/{posterior}/{name}", [name], values)
            for place in places:
                self._ensure(place, [chains, *(sizes[name] for name in place.dimensions)])

    def _ensure(self, place: _Place, shape: list[int]) -> None:
        try:
            self._make_room(place, *shape[:2])
        except arrays.DECODING_ERRORS:
            draws = min(_DRAWS_A_CHUNK, _MOST_VALUES_A_CHUNK // max([1, *shape[2:]]))
            chunks = [1, draws if place.along == "draw" else _ENTRIES_A_CHUNK, *shape[2:]]
            store, dimensions = self.folder.zarr(self.root), ["chain", *place.dimensions]
            self._arrays[place.key] = arrays.create_array(
                store, self._path(place), dimensions, shape, chunks, place.dtype
            )

    def _make_room(self, place: _Place, chains: int, length: int) -> None:
        array = self._array(place)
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

    def write_record(
        self, chain: int, record: Record, files: Mapping[str, bytes] | None = None
    ) -> None:
        """Write some files and then replace a chain's record, which commits what it lists."""
        attributes = {"commits": list(map(vars, record.commits)), "failure": record.failure}
        own = arrays.group_file(f"{self.path}/chain_{chain}", attributes)
        self.folder.write_all({**(files or {}), **own})

    def encode(self, chain: int, after: Commit, draws: Draws) -> tuple[Commit, dict[str, bytes]]:
        """Return a commit extended by the draws that follow it, and the files that hold those."""
        lengths, checksums, files = dict(after.lengths), dict(after.checksums), dict[str, bytes]()
        for term in range(len(draws.forests)):
            columns = draws.columns(term)
            for place in _places(term, columns["area_effect"].shape[1] > 0):
                values, start = columns[place.name], after.lengths.get(place.along, 0)
                lengths[place.along] = start + len(values)
                checksums[place.key] = arrays.checksum(values, checksums.get(place.key, 0))
                if values.size:
                    array, path = self._array(place), f"{self.root}/{self._path(place)}"
                    if lengths[place.along] > array.shape[1]:  # Room that is not written is free.
                        self._make_room(place, 0, 2 * lengths[place.along])
                    files.update(arrays.appended(self.folder, path, array, chain, start, values))
        return dataclasses.replace(after, lengths=lengths, checksums=checksums), files

    def _read(self, place: _Place, chain: int, commit: Commit) -> Array:
        with contextlib.suppress(*arrays.DECODING_ERRORS):
            array, length = self._array(place), commit.lengths[place.along]
            shape = (length, *array.shape[2:])
            values = np.asarray(
                array[chain, :length] if np.prod(shape) else np.zeros(shape, array.dtype)
            )
            if arrays.checksum(values) == commit.checksums[place.key]:
                return values
        where = f"{self.folder.location}/{self.root}/{self._path(place)}"
        raise DamagedError(f"A chunk of chain {chain} in {where} is missing or damaged.")

    def read_draws(self, chain: int, commit: Commit) -> Draws:
        """Read and verify the draws of a commit that has some."""
        areas, none = "area_effect" in commit.checksums, np.zeros((commit.draws, 0))
        found: list[dict[str, Array]] = [
            {name: none.astype(_TYPES.get(name, np.float64)) for name in OF_AREAS}
            | {place.name: self._read(place, chain, commit) for place in _places(term, areas)}
            for term in range(commit.terms)
        ]
        forests = (ForestDraws._make(map(each.get, ForestDraws._fields)) for each in found)
        return Draws(found[0]["loglik"], found[0]["beta"], tuple(forests))
