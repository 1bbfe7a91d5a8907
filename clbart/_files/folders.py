"""The files that a path stands for: one, those of a pattern, or the parts of a Parquet folder."""

import glob
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from clbart._base.errors import InputError, counted, suggestion
from clbart._base.notes import Note
from clbart._files.cells import natural_order
from clbart._files.containers import DOCUMENTATION

DELTA_LOG = "_delta_log"
# Excel's lock on a workbook that is open, and what Spark leaves beside its parts.
_NO_TABLE = r"~\$|_(SUCCESS|(common_)?metadata|(started|committed)_\w+)$"
_NO_KEY = ("", "__HIVE_DEFAULT_PARTITION__")
_EXPORT = (
    "so it may hold files that are no longer, or not yet, part of the table. Export its rows to a "
    "new folder as plain Parquet."
)
_MANAGED = {
    DELTA_LOG: "is a Delta table, which keeps superseded files. Give that folder as the path.",
    "metadata/snap-*.avro": f"is an Iceberg table, {_EXPORT}",
    ".hoodie": f"is a Hudi table, {_EXPORT}",
    "_spark_metadata": f"is the output of a Spark stream, {_EXPORT}",
    "_temporary/**/part-*": (
        "holds files in _temporary, so Spark has not finished writing it and rows may be lacking. "
        "Write it again; or, if it is complete, delete _temporary."
    ),
}


class Part(NamedTuple):
    """One of the files of a table. A Delta table counts as one file."""

    path: Path
    name: str  # as much of the path as tells it from the others
    stem: str  # its own name, or that of the folder that it was found by, without extensions

    @property
    def keys(self) -> dict[str, str | None]:
        """The columns that its folders give it, by names such as ``year=2019``."""
        pairs = (folder.split("=", 1) for folder in Path(self.name).parts[:-1] if "=" in folder)
        return {unquote(key): None if text in _NO_KEY else unquote(text) for key, text in pairs}


def _expand(given: object) -> list[Path]:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"path must name a file, or list several, not {given!r}.")
    path = Path(given)
    if path.exists():
        return [path]
    for pattern in (str(path).replace("[", "[[]"), str(path)):  # A folder's name may hold brackets.
        found = [Path(each) for each in glob.glob(pattern, recursive=True)]
        if found := [each for each in found if not re.match(_NO_TABLE, each.name)]:
            _check_not_managed(filter(_is_parquet, found))
            return sorted(found, key=lambda each: (natural_order(str(each)), each))
    nearby = [each.name for each in path.parent.glob("*") if each.is_file()]
    hint = suggestion(path.name, nearby) if nearby else "Check the path."
    raise InputError(f"There is no file {path}. {hint}")


def _is_parquet(path: Path) -> bool:
    """Say whether a file is Parquet, or is named so and should not be passed over."""
    try:
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1" or path.suffix == ".parquet"
    except OSError:
        return path.suffix == ".parquet" and not path.is_dir()


def _check_not_managed(files: Iterable[Path]) -> None:
    """Refuse files that lie in a table of which only its own program knows the current rows."""
    for folder in sorted({folder for file in files for folder in file.resolve().parents}):
        for mark, cause in _MANAGED.items():
            if any(folder.glob(mark)):
                raise InputError(f"{folder} {cause}")
        for commit in folder.glob("_committed_*"):
            removed = commit.read_text(errors="replace").partition('"removed"')[2]
            if any((folder / name).exists() for name in re.findall('"(part-[^"]+)"', removed)):
                raise InputError(f"{folder} was overwritten by Databricks, {_EXPORT}")


def _in_folder(folder: Path, named: Sequence[Path], notes: list[Note]) -> list[Path]:
    """Return the Parquet files in a folder and below it, and note others that are not ``named``."""

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.")

    files = [
        Path(parent, name)
        for parent, _, names in os.walk(folder, onerror=refuse, followlinks=True)
        for name in names
        if not (name.startswith(".") or re.match(_NO_TABLE, name))
    ]
    found = sorted(filter(_is_parquet, files), key=str)
    _check_not_managed(found)
    parts = [
        file
        for file in found
        if not any(re.fullmatch("[._][^=]*", name) for name in file.relative_to(folder).parts)
    ]
    if not parts:
        raise InputError(
            f"{folder} is a folder with no Parquet files. Name a file in it, or several with a "
            f"pattern such as {folder / '*.csv'}."
        )
    others = {file for file in files if not re.search(DOCUMENTATION, file.name)} - {*parts, *named}
    if others:
        said = (
            f"Left out {counted(len(others), 'file')} of the folder {folder.name}: not Parquet, or "
            "under a name that starts with _ or a dot. To read any, list it under path too."
        )
        notes.append(Note(said, seen=sorted(file.relative_to(folder) for file in others)))
    return parts


def find_parts(given: Any, notes: list[Note]) -> list[Part]:
    """Return the files that a path, a pattern or a list of them names."""
    several = isinstance(given, list | tuple) and given
    named = [path for each in (given if several else [given]) for path in _expand(each)]
    common = os.path.commonpath([path.absolute().parent for path in named])
    parts: dict[Path, Part] = {}
    for path in named:
        is_folder = path.is_dir() and not (path / DELTA_LOG).is_dir()
        for file in _in_folder(path, named, notes) if is_folder else [path]:
            if (real := file.resolve()) in parts:
                raise InputError(
                    f"path names {file} twice, which would double its rows. Name it once."
                )
            stem = re.sub(r"(\.[A-Za-z]\w*)+$", "", (path if len(named) > 1 else file).name)
            parts[real] = Part(file, str(file.absolute().relative_to(common)), stem)
    return list(parts.values())


def copies(parts: Sequence[Part]) -> list[list[str]]:
    """Find files of one folder that have the same bytes, as writing a table twice leaves."""
    by_size, by_content = defaultdict(list), defaultdict(list)
    for part in (part for part in parts if part.path.is_file()):
        by_size[part.path.parent, part.path.stat().st_size].append(part)
    for part in (part for alike in by_size.values() if len(alike) > 1 for part in alike):
        with part.path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").digest()
        by_content[part.path.parent, digest].append(part.name)
    return [names for names in by_content.values() if len(names) > 1]
