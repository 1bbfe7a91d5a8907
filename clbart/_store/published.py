"""Which files in a run's folder a report wrote, so that those are removed and no others."""

import contextlib
import json
import re
from collections.abc import Collection, Mapping

from clbart._store.folder import Folder

PAGE, CONTENTS = "report.html", "results.json"
_LISTING = ".results"
_SUBFOLDERS = ("tables", "figures")


def _listed(folder: Folder) -> set[str]:
    """Name earlier reports' tables and figures. A copy of a run may lack the hidden listing."""
    names = (folder.read(_LISTING) or b"").decode(errors="replace").split()
    with contextlib.suppress(ValueError, LookupError, TypeError):  # `others` names what is missed.
        contents = json.loads(folder.read(CONTENTS) or b"")
        names += [f"tables/{name}.csv" for name in contents["tables"]]
        for figure in contents["figures"]:
            names += [f"figures/{figure['file']}.{kind}" for kind in ("png", "pdf")]
    return {name for name in names if re.fullmatch(r"(tables|figures)/[\w-]+\.\w+", name)}


def _write_listing(folder: Folder, names: Collection[str]) -> None:
    folder.write(_LISTING, "\n".join(sorted(names)).encode())


def withdraw(folder: Folder) -> None:
    """Remove the report: its page first, and last what lists its files."""
    for name in (PAGE, *_listed(folder), CONTENTS, _LISTING):
        folder.delete(name)


def replace(folder: Folder, files: Mapping[str, bytes]) -> None:
    """Put a report in the place of the last. Wherever this stops, all their files are listed."""
    earlier = _listed(folder)
    _write_listing(folder, earlier | set(files))
    folder.write_all(files)
    for name in earlier - set(files):
        folder.delete(name)
    _write_listing(folder, files)


def others(folder: Folder) -> list[str]:
    """Name the files among the tables and figures that no report is known to have written."""
    names = {f"{sub}/{n}" for sub in _SUBFOLDERS for n in folder.names(sub) if n[0] != "."}
    return sorted(names - _listed(folder))
