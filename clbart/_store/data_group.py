"""The ``data`` group: one subgroup's matched sets, stored once for all its fits."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from clbart._sets.fit_data import Design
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


def write_design(folder: Folder, root: str, labels: Mapping[str, object], design: Design) -> None:
    """Start the Zarr hierarchy at ``root``. The group's attributes, written last, commit it."""
    arrays.write_group(folder, root, {VERSION_KEY: VERSION, **labels})
    for name, dimensions in _DIMENSIONS.items():
        arrays.write_array(folder.zarr(root), f"{GROUP}/{name}", dimensions, getattr(design, name))
    attributes = {
        "exposure": design.exposure_name,
        "confounders": design.confounder_names,
        "moderators": [dataclasses.asdict(moderator) for moderator in design.moderators],
        "fingerprint": design.fingerprint,
    }
    arrays.write_group(folder, f"{root}/{GROUP}", attributes)


def read_design(folder: Folder, root: str) -> Design:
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
        design = Design(
            exposure_name=attributes["exposure"],
            confounder_names=attributes["confounders"],
            moderators=[Moderator(**moderator) for moderator in attributes["moderators"]],
            **values,
        )
    except arrays.DECODING_ERRORS:
        raise damaged from None
    ids_lost = len(np.unique(design.ids)) < len(design.ids)
    if ids_lost or design.fingerprint != attributes["fingerprint"]:
        raise damaged
    return design
