"""The ``data`` group: one subgroup's matched sets, stored once for all its fits."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from clbart._base.arrays import Array
from clbart._base.machine.garbage import hand_back_memory
from clbart._data.areas import Areas
from clbart._data.cases import Cases, Days, Unvarying
from clbart._data.coding import Coding, Formula
from clbart._data.fit_data import FitData
from clbart._data.moderators import Moderator
from clbart._data.person_time import PersonTime
from clbart._data.rows import Rows
from clbart._data.surface import Surface
from clbart._data.terms import Mimic, Term, read_term
from clbart._data.trend import Knots
from clbart._data.windows import Windows, find_windows
from clbart._sampler.model import Trend
from clbart._store import arrays, older
from clbart._store.folder import Folder
from clbart._store.format import VERSION, VERSION_KEY, DamagedError, check_version

GROUP = "data"
_DIMENSIONS = {
    "sets.ids": "set",
    "sets.rows.controls": "set",
    "sets.weight": "set",
    "sets.codes": "moderator set",
    "sets.rows.case_pattern": "set",
    "sets.rows.control_pattern": "control",
    "windows.exposures": "term day",
    "windows.confounders": "confounder day",
    "windows.offset": "day",
    "windows.histories": "lag day",
    "sets.cluster": "set",
    "calendar": "place set",
}
_PARTS: dict[str, tuple[Any, str]] = {
    "unvarying": (Unvarying, "case, case, moderator case, term case, lag case, case, case"),
    "areas": (Areas, "set, area, area, coordinate area, curve area level, curve level"),
    "windows.trend": (Trend, "day, date, date spline"),
    "days": (Days, "set, control, area_day, reported_term area_day"),
    "person_time": (
        PersonTime,
        "year, month, counted_area, total year counted_area, moderator kind, moderator kind, "
        "total year kind, flag",
    ),
}
"""The named tuples of arrays that data may have, with the dimensions of each field."""

_SETTINGS = (
    *("coding.named", "coding.earlier_model", "coding.adaptive", "windows.absolute"),
    *("dispersion", "only_varying", "area_effects"),
)
_STORED_AS = {"case_pattern": "case_day", "control_pattern": "control_day"}
"""The stored names of these, and of the dimension "day", are promised to those who use xarray."""


def _name(path: str) -> str:
    return path.rpartition(".")[2]


def _checksum(values: Array) -> int:
    text = values.dtype.kind in "OUT"
    return arrays.checksum(np.array(json.dumps(values.tolist()).encode()) if text else values)


def _arrays(data: FitData) -> Iterator[tuple[str, list[str], Array]]:
    """Yield the stored name, the dimensions and the values of each array that the data have."""
    for path, dimensions in _DIMENSIONS.items():
        if (values := attrgetter(path)(data)) is not None:
            yield _STORED_AS.get(_name(path), _name(path)), dimensions.split(), values
    for path, (kind, layout) in _PARTS.items():
        if part := attrgetter(path)(data):
            by_field = zip(kind._fields, layout.split(","), part, strict=True)
            for field, dimensions, values in by_field:
                yield f"{_name(path)}_{field}", dimensions.split(), values


def describe(data: FitData) -> dict[str, Any]:
    """Return the group's attributes, which differ if anything that is stored does."""
    return {
        "terms": [term.identity() | {"shift": term.shift} for term in data.coding.terms],
        "confounders": data.coding.confounder_names,
        "moderators": [moderator.identity() for moderator in data.coding.moderators],
        "surfaces": [dataclasses.asdict(surface) for surface in data.coding.surfaces],
        "formulas": [formula._asdict() for formula in data.coding.formulas],
        "trend_knots": data.coding.trend_knots and data.coding.trend_knots._asdict(),
        **{_name(path): attrgetter(path)(data) for path in _SETTINGS},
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


def _curves(attributes: dict[str, Any]) -> tuple[list[Surface], list[Term]]:
    surfaces = [Surface(**surface) for surface in attributes["surfaces"]]
    return surfaces, [read_term(term, surfaces) for term in attributes["terms"]]


def read_curves(folder: Folder, root: str) -> tuple[list[Surface], list[Term]] | None:
    """Read only the surfaces and the terms that all subgroups share, if they are intact."""
    try:
        surfaces, terms = _curves(arrays.read_group(folder, f"{root}/{GROUP}") or {})
    except (DamagedError, *arrays.DECODING_ERRORS):
        return None
    return surfaces, [term for term in terms if not isinstance(term, Mimic)]


def _fields(attributes: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Turn a group's attributes and arrays into the fields of its data."""
    if {name: _checksum(each) for name, each in values.items()} != attributes["checksums"]:
        raise ValueError("a checksum differs")
    for name, stored in _STORED_AS.items():
        values[name] = values.pop(stored)
    for path, (kind, _) in _PARTS.items():
        name = _name(path)
        if f"{name}_{kind._fields[0]}" in values:
            values[name] = kind._make(values.pop(f"{name}_{field}") for field in kind._fields)
    values["surfaces"], values["terms"] = _curves(attributes)
    return values | {key: attributes[key] for key in map(_name, _SETTINGS) if key in attributes}


def _assembled(attributes: dict[str, Any], fields: dict[str, Any]) -> FitData:
    """Give each of the fields, which are stored side by side, to the object that has it."""
    fields["confounder_names"], knots = attributes["confounders"], attributes["trend_knots"]
    fields["moderators"] = [Moderator(**moderator) for moderator in attributes["moderators"]]
    fields["formulas"] = [Formula(**formula) for formula in attributes["formulas"]]
    fields["trend_knots"] = knots and Knots(**knots)
    fields["rows"] = Rows(*(fields.pop(field.name) for field in dataclasses.fields(Rows)))
    fields["window"], fields["calendar"] = find_windows(fields.get("calendar"))
    parts: list[Any] = [
        kind(**{name: fields.pop(name) for name in kind._fields if name in fields})
        for kind in (Coding, Windows, Cases)
    ]
    return FitData(*parts, **fields)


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
        store, names = folder.zarr(root), attributes.get("checksums", older.ARRAYS_OF_FORMAT_1)
        values = {n: np.asarray(arrays.open_array(store, f"{GROUP}/{n}")[...]) for n in names}
        for name in (n for n in names if values[n].dtype.kind in "OT"):
            values[name] = np.array(values[name].tolist(), str)
        fields = (_fields if "checksums" in attributes else older.from_format_1)(attributes, values)
        fields = older.upgrade_data(metadata, attributes, fields)
        data = _assembled(older.LACKING_ATTRIBUTES | attributes, fields)
        intact = data.fingerprint == attributes["fingerprint"]
    except arrays.DECODING_ERRORS:
        raise damaged from None
    if not intact or ((ids := np.sort(data.sets.ids))[1:] == ids[:-1]).any():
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
