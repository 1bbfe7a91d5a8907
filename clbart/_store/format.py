"""The format's version, and names that are safe in any file system."""

import hashlib
import re
import unicodedata
from collections.abc import Mapping

from clbart._base.errors import InputError

VERSION = 4
VERSION_KEY = "clbart_format_version"


class DamagedError(InputError):
    """Something stored is missing, or is not what was written."""


def check_version(metadata: Mapping[str, object], where: str) -> None:
    """Refuse what a later release stored."""
    version = metadata.get(VERSION_KEY)
    if not isinstance(version, int):
        raise InputError(f"{where} was not written by clbart: it has no format version.")
    if version > VERSION:
        raise InputError(
            f"{where} is in format version {version}, and this clbart reads up to version "
            f"{VERSION}. Upgrade clbart to open it."
        )


def slug(label: str) -> str:
    """Turn a label into a file name; a digest keeps different labels apart."""
    plain = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^a-z0-9]+", "-", plain.lower())[:40].strip("-")
    digest = hashlib.sha256(label.encode()).hexdigest()[:8]
    return f"{readable}-{digest}" if readable else digest
