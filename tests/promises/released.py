"""What each release stored. An archive is never made again."""

import tarfile

from tests.helpers import FIXTURES

DIGESTS = {1: "9b1f15208d378f5d", 2: "258540187af606ea", 3: "ffb787bef2ad1492"}
"""How the SHA-256 of each format's archive begins."""


def archive(version):
    return FIXTURES / f"format-{version}.tar.xz"


def unpack(version, folder, part=""):
    """Unpack a format's fixtures, or one file or folder of them, and return where that is."""
    with tarfile.open(archive(version)) as packed:
        wanted = [m for m in packed if not part or m.name.split("/")[1:2] == [part]]
        packed.extractall(folder, wanted, filter="data")
    return folder / part
