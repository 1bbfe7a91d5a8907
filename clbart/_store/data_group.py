"""The ``data`` group: one subgroup's matched sets, stored once for all its fits."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from clbart._base.arrays import Array, Floats
from clbart._base.machine.garbage import hand_back_memory
from clbart._data.areas import Areas, numbered
from clbart._data.fit_data import Days, FitData, Unvarying
from clbart._data.moderators import Moderator
from clbart._data.person_time import PersonTime, totals_of
from clbart._data.surface import Surface
from clbart._data.terms import Term, read_term
from clbart._design.populations.observation import observe
from clbart._design.sets.matched import UNVARYING
from clbart._sampler.model import Trend
from clbart._settings.model import POOLED
from clbart._store import arrays
from clbart._store.folder import Folder
from clbart._store.format import VERSION, VERSION_KEY, DamagedError, check_version

GROUP = "data"
_DIMENSIONS = {
    "ids": ["set"],
    "controls": ["set"],
    "weight": ["set"],
    "codes": ["moderator", "set"],
    "case_pattern": ["set"],
    "control_pattern": ["control"],
    "exposures": ["term", "day"],
    "confounders": ["confounder", "day"],
    "offset": ["day"],
    "histories": ["lag", "day"],
    "cluster": ["set"],
    "calendar": ["place", "set"],
}
_PARTS: dict[str, tuple[Any, list[list[str]]]] = {
    "unvarying": (
        Unvarying,
        [
            ["case"],
            ["case"],
            ["moderator", "case"],
            ["term", "case"],
            ["lag", "case"],
            ["case"],
            ["case"],
        ],
    ),
    "areas": (
        Areas,
        [
            *[["set"], ["area"], ["area"], ["coordinate", "area"]],
            *[["curve", "area", "level"], ["curve", "level"]],
        ],
    ),
    "trend": (Trend, [["day"], ["date"], ["date", "spline"]]),
    "days": (Days, [["set"], ["control"], ["area_day"], ["reported_term", "area_day"]]),
    "person_time": (
        PersonTime,
        [
            *[["year"], ["month"], ["counted_area"], ["total", "year", "counted_area"]],
            *[["moderator", "kind"], ["moderator", "kind"], ["total", "year", "kind"]],
            ["flag"],
        ],
    ),
}
"""The named tuples of arrays that data may have, with the dimensions of each field."""

_STORED_AS = {"case_pattern": "case_day", "control_pattern": "control_day"}
"""The stored names of these, and of the dimension "day", are promised to those who use xarray."""

_FORMAT_1 = ("ids", "controls", "weight", "codes", "exposure", "confounders")


def _checksum(values: Array) -> int:
    text = values.dtype.kind in "OUT"
    return arrays.checksum(np.array(json.dumps(values.tolist()).encode()) if text else values)


def _arrays(data: FitData) -> Iterator[tuple[str, list[str], Array]]:
    """Yield the stored name, the dimensions and the values of each array that the data have."""
    for name, dimensions in _DIMENSIONS.items():
        if (values := getattr(data, name)) is not None:
            yield _STORED_AS.get(name, name), dimensions, values
    for name, (kind, layout) in _PARTS.items():
        if part := getattr(data, name):
            for field, dimensions, values in zip(kind._fields, layout, part, strict=True):
                yield f"{name}_{field}", dimensions, values


def describe(data: FitData) -> dict[str, Any]:
    """Return the group's attributes, which differ if anything that is stored does."""
    return {
        "terms": [term.identity() | {"shift": term.shift} for term in data.terms],
        "confounders": data.confounder_names,
        "moderators": [moderator.identity() for moderator in data.moderators],
        "surfaces": [dataclasses.asdict(surface) for surface in data.surfaces],
        "named": data.named,
        "absolute": data.absolute,
        "dispersion": data.dispersion,
        "only_varying": data.only_varying,
        "area_effects": data.area_effects,
        "fingerprint": data.fingerprint,
        "checksums": {name: _checksum(values) for name, _, values in _arrays(data)},
    }


def write_data(folder: Folder, root: str, labels: Mapping[str, object], data: FitData) -> None:
    """Start the Zarr hierarchy at ``root``. The group's attributes, written last, commit it."""
    attributes = describe(data)
    arrays.write_group(folder, root, {VERSION_KEY: VERSION, **labels})
    folder.delete(f"{root}/{GROUP}")
    for name, dimensions, values in _arrays(data):
        arrays.write_array(folder.zarr(root), f"{GROUP}/{name}", dimensions, values)
    arrays.write_group(folder, f"{root}/{GROUP}", attributes)


def _from_format_1(attributes: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Give each control's difference from its case a pattern, and all the cases pattern 0."""
    exposure = values.pop("exposure")
    return values | {
        "terms": [Term(attributes["exposure"])],
        "case_pattern": np.zeros(len(values["weight"]), np.int64),
        "control_pattern": np.arange(1, len(exposure) + 1),
        "exposures": np.append(0.0, exposure)[None],
        "confounders": np.pad(values["confounders"], [(0, 0), (1, 0)]),
        "absolute": False,
    }


def _curves(attributes: dict[str, Any]) -> tuple[list[Surface], list[Term]]:
    surfaces = [Surface(**surface) for surface in attributes["surfaces"]]
    return surfaces, [read_term(term, surfaces) for term in attributes["terms"]]


def read_curves(folder: Folder, root: str) -> tuple[list[Surface], list[Term]] | None:
    """Read only the surfaces and the terms, if they are intact."""
    try:
        return _curves(arrays.read_group(folder, f"{root}/{GROUP}") or {})
    except (DamagedError, *arrays.DECODING_ERRORS):
        return None


def _from_populations(people: Floats, values: dict[str, Any], is_pooled: bool) -> PersonTime:
    """Make what can be made of format 3, which has a population for each area with a case."""
    areas, month = values["areas"], values["calendar"][1] - 1
    years = np.arange(month.min() // 12, month.max() // 12 + 1)
    month, cases = month - 12 * years[0], np.zeros((len(people), 12 * len(years)))
    np.add.at(cases, (areas.of_set, month), values["weight"])
    in_study = np.isin(np.arange(cases.shape[1]), np.arange(month.min(), month.max() + 1))
    seen = observe(np.tile(30.0 * in_study, (len(people), 1)), cases)
    by_year = cases.reshape(len(people), -1, 12).sum(axis=2).T
    if rest := values.get("unvarying"):
        known = (rest.area >= 0) & np.isin(rest.year, years)
        np.add.at(by_year, (rest.year[known] - years[0], rest.area[known]), rest.weight[known])
    totals = totals_of(people * seen.years, by_year) * is_pooled
    any_bin = np.zeros((len(values["codes"]), 1), np.uint8)
    everybody = any_bin, ~any_bin, totals.sum(axis=2, keepdims=True), np.array([0])
    return PersonTime(years, np.flatnonzero(seen.season) + 1, areas.code, totals, *everybody)


def _from_format_2_or_later(
    attributes: dict[str, Any], values: dict[str, Any], is_pooled: bool
) -> dict[str, Any]:
    if {name: _checksum(each) for name, each in values.items()} != attributes["checksums"]:
        raise ValueError("a checksum differs")
    for name, stored in _STORED_AS.items():
        values[name] = values.pop(stored)
    for name, (kind, _) in _PARTS.items():
        if f"{name}_{kind._fields[0]}" in values:
            values[name] = kind._make(values.pop(f"{name}_{field}") for field in kind._fields)
    if "area_effects" not in attributes and "calendar" in values:  # Format 2 only numbered them.
        values["areas"] = numbered(values["calendar"][0]).among(np.arange(len(values["ids"])))
    if len(people := values.pop("areas_population", ())):
        values["person_time"] = _from_populations(people[0], values, is_pooled)
    surfaces, terms = _curves(attributes)
    return values | {
        "terms": terms,
        "surfaces": surfaces,
        "area_effects": attributes.get("area_effects", False),
        **{key: attributes[key] for key in ("named", "absolute", "dispersion")},
    }


def read_data(folder: Folder, root: str) -> FitData:
    """Read the sets back, and check them against their fingerprint."""
    where = f"{folder.location}/{root}"
    damaged = DamagedError(
        f"The matched sets stored in {where} are missing or damaged. 'clbart run' with the study "
        "file writes them again, and keeps the draws."
    )
    metadata = arrays.read_group(folder, root)
    if not metadata:
        raise damaged
    check_version(metadata, where)
    try:
        attributes = arrays.read_group(folder, f"{root}/{GROUP}") or {}
        store, names = folder.zarr(root), attributes.get("checksums", _FORMAT_1)
        values = {n: np.asarray(arrays.open_array(store, f"{GROUP}/{n}")[...]) for n in names}
        for name in (n for n in names if values[n].dtype.kind in "OT"):
            values[name] = np.array(values[name].tolist(), str)
        noted = any(UNVARYING in note for note in metadata.get("notes", []))  # before format 3
        data = FitData(
            confounder_names=attributes["confounders"],
            moderators=[Moderator(**moderator) for moderator in attributes["moderators"]],
            only_varying=attributes.get("only_varying", noted),
            **(
                _from_format_1(attributes, values)
                if names is _FORMAT_1
                else _from_format_2_or_later(attributes, values, metadata.get("subgroup") == POOLED)
            ),
        )
        intact = data.fingerprint == attributes["fingerprint"]
    except arrays.DECODING_ERRORS:
        raise damaged from None
    if not intact or ((ids := np.sort(data.ids))[1:] == ids[:-1]).any():
        raise damaged
    return data


class Sharer(Protocol):
    """Somewhere to put what workers need."""

    def share(self, value: object) -> Any:
        """Ship a value once, and return what stands for it."""

    def fetch(self, shared: Any) -> Any:
        """Return the value again, to be read only."""


class StoredData:
    """The run's matched sets: read when needed, and shipped to the cluster once a subgroup."""

    def __init__(self, folder: Folder) -> None:
        self._read = functools.lru_cache(maxsize=4)(functools.partial(read_data, folder))
        self.pool: Sharer | None = None
        self._shared: dict[str, Any] = {}

    def read(self, root: str) -> FitData:
        """Return a subgroup's data: once they are shared, the copy that this node's workers use."""
        if self.pool and root in self._shared:
            data: FitData = self.pool.fetch(self._shared[root])
            return data
        return self._read(root)

    def shared(self, root: str) -> Any:
        """Return what stands for a subgroup's data in a call."""
        if self.pool is None:
            return self._read(root)
        if root not in self._shared:
            self._shared[root] = self.pool.share(self._read(root))
            self._read.cache_clear()
            hand_back_memory()
        return self._shared[root]
