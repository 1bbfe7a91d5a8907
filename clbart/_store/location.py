"""From a path or an address to the folder there."""

import os

from clbart._base.errors import InputError
from clbart._store.folder import Folder, LocalFolder


def open_folder(location: str | os.PathLike[str]) -> Folder:
    """Return the folder at a path or an s3:// address."""
    text = os.fspath(location)
    if text.startswith("s3://"):
        from clbart._store.bucket import BucketFolder

        return BucketFolder(text)
    if "://" in text:
        raise InputError(f"Cannot keep a run at {text}. Give a folder, or an s3:// address.")
    return LocalFolder(text)
