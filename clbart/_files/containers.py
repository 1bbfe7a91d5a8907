"""Compressed files and archives, and telling a format by its first bytes."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

from clbart._base import limits
from clbart._base.errors import InputError
from clbart._files.file import File, choose

_STARTS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "R": rb"(RD[XAB][23]\r?\n)?([XB]\n[\x00-\x03]\x00\x00|A\r?\n[23]\r?\n\d{6})",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_FOREIGN = {
    "an HTML or XML page": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table|head|meta)\b",
    "a PDF document": rb"%PDF-",
    "a NetCDF or HDF file": rb"CDF[\x01\x02\x05]|\x89HDF",
    "an Arrow (Feather) file": rb"ARROW1\x00",
    "an SQLite database": rb"SQLite format",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an encrypted SPSS file": rb"(?s).{8}ENCRYPTEDSAV",
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a tar archive": rb"(?s).{257}ustar(\x00|  \x00)",
}
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_IN_A_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
DOCUMENTATION = r"(?i)read_?me|licen[cs]e|codebook|\.(pdf|docx?|html?|xml|json|md|do|sas|sps|r)$"
_MOST_LAYERS = 3


def check_expansion(path: Path, expanded: int, size: int) -> None:
    """Refuse a file of some size that expands further than data do."""
    if expanded > max(limits.EXPANDED_BYTES, limits.EXPANSION * size):
        raise InputError(
            f"{path} expands past the limit, which is {limits.EXPANDED_BYTES / 1e6:,.0f} MB or "
            f"{limits.EXPANSION} times a file's size, whichever is more. If it is sound, unpack "
            "it or save it as CSV."
        )


@dataclass
class Source:
    """A file's contents, inside any layers of compression."""

    path: Path
    kind: str = "text"
    layers: list[Callable[[Any], Any]] = field(default_factory=list)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the contents as a stream."""
        with contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.path.open("rb"))
            for layer in self.layers:
                stream = stack.enter_context(layer(stream))
            yield stream

    def blocks(self) -> Iterator[bytes]:
        """Yield the contents piece by piece, as far as the limit on expansion."""
        expanded, size = 0, self.path.stat().st_size
        with self.open() as stream:
            while block := stream.read(2**20):
                expanded += len(block)
                check_expansion(self.path, expanded, size)
                yield block

    def measure(self) -> int:
        """Return the size of the contents, without holding them."""
        return sum(map(len, self.blocks())) if self.layers else self.path.stat().st_size

    def whole(self) -> str | io.BytesIO:
        """Return the contents for a library: as a path, or if they are compressed, in memory."""
        if not self.layers:
            return str(self.path)
        self.measure()
        with self.open() as stream:
            return io.BytesIO(stream.read())


def _enter_zip(source: Source, file: File) -> File:
    """Step into an archive's one table, unless the archive is a workbook."""
    source.measure()
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    if _IN_A_WORKBOOK & {member.filename for member in members}:
        source.kind = "workbook"
        return file
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{source.path} is protected by a password. Unzip it first.")
    scores = {
        member.filename: int(not re.search(DOCUMENTATION, member.filename))
        for member in members
        if not re.search(r"/$|^__MACOSX/|(^|/)\.", member.filename)
    }
    if not scores:
        raise InputError(f"{source.path} is empty.")
    name = next(iter(scores)) if len(scores) == 1 else choose(file, scores, "file")
    source.layers.append(lambda stream: zipfile.ZipFile(stream).open(name))
    return replace(file, sheet=None) if len(scores) > 1 else file


def identify(source: Source, file: File) -> File:
    """Find a source's layers and its kind from its contents, whatever its name says.

    Returns the settings without ``sheet``, if that has served to choose a file in a zip.
    """
    while len(source.layers) <= _MOST_LAYERS:
        with source.open() as stream:
            start = stream.read(512)
        for what in (what for what, mark in _FOREIGN.items() if re.match(mark, start)):
            raise InputError(
                f"{source.path} is {what}, whatever its name, and clbart cannot read that. "
                "Open it, and save its table as CSV."
            )
        source.kind = next((k for k, mark in _STARTS.items() if re.match(mark, start)), "text")
        if source.kind == "zip":
            file = _enter_zip(source, file)
        elif source.kind in _OPENERS:
            source.layers.append(_OPENERS[source.kind])
        if source.kind not in ("zip", *_OPENERS):
            return file
    raise InputError(f"{source.path} is compressed over {_MOST_LAYERS} times. Unpack it first.")
