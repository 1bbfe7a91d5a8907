"""The ``data`` group: one subgroup's matched sets, stored once for all its fits."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from clbart._sets.fit_data import FitData
from clbart._sets.moderators import Moderator
from clbart._store import arrays
from clbart._store.folder import Folder
from clbart._store.format import VERSION, VERSION_KEY, DamagedError, check_version

GROUP = "data"
_DIMENSIONS = {
    "ids": ["set"],
    "controls": ["set"],
    "weight": ["set"],
    "codes": ["moderator", "set"],
    "exposure": ["control"],
    "confounders": ["confounder", "control"],
}


def write_data(folder: Folder, root: str, labels: Mapping[str, object], data: FitData) -> None:
    """Start the Zarr hierarchy at ``root``. The group's attributes, written last, commit it."""
    arrays.write_group(folder, root, {VERSION_KEY: VERSION, **labels})
    for name, dimensions in _DIMENSIONS.items():
        arrays.write_array(folder.zarr(root), f"{GROUP}/{name}", dimensions, getattr(data, name))
    attributes = {
        "exposure": data.exposure_name,
        "confounders": data.confounder_names,
        "moderators": [dataclasses.asdict(moderator) for moderator in data.moderators],
        "fingerprint": data.fingerprint,
    }
    arrays.write_group(folder, f"{root}/{GROUP}", attributes)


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
        store = folder.zarr(root)
        values = {n: np.asarray(arrays.open_array(store, f"{GROUP}/{n}")[...]) for n in _DIMENSIONS}
        if values["ids"].dtype.kind != "i":
            values["ids"] = np.array(values["ids"].tolist())
        data = FitData(
            exposure_name=attributes["exposure"],
            confounder_names=attributes["confounders"],
            moderators=[Moderator(**moderator) for moderator in attributes["moderators"]],
            **values,
        )
    except arrays.DECODING_ERRORS:
        raise damaged from None
    ids_lost = len(np.unique(data.ids)) < len(data.ids)
    if ids_lost or data.fingerprint != attributes["fingerprint"]:
        raise damaged
    return data


class StoredData:
    """The run's matched sets: read when needed, and shipped to the cluster once a subgroup."""

    def __init__(self, folder: Folder) -> None:
        self.read: Callable[[str], FitData] = functools.lru_cache(maxsize=4)(
            functools.partial(read_data, folder)
        )
        self.share: Callable[[FitData], Any] | None = None
        self._shared: dict[str, Any] = {}

    def shared(self, root: str) -> Any:
        """Return what stands for a subgroup's data in a call."""
        if self.share is None:
            return self.read(root)
        if root not in self._shared:
            self._shared[root] = self.share(self.read(root))
        return self._shared[root]
