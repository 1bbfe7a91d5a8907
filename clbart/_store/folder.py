"""A run's folder on a local disk, whose every write is atomic and synced."""

import contextlib
import errno
import functools
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Protocol

import filelock
from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from clbart._base.errors import InputError
from clbart._base.machine.shell import command

LOCK = "clbart.lock"
LOG = "clbart.log"
STAGING = ".staging"
_WINDOWS_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 3.0)


class Folder(Protocol):
    """Files under one root. A file is always either wholly old or wholly new."""

    location: str

    def read(self, name: str) -> bytes | None:
        """Return a file's contents, if it exists."""

    def write(self, name: str, content: bytes) -> None:
        """Create or replace a file."""

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """Write several files, the last only once the others are safe."""

    def delete(self, name: str) -> None:
        """Remove a file or a subfolder, if it exists."""

    def names(self, name: str = "") -> list[str]:
        """List a subfolder."""

    def zarr(self, name: str) -> Store:
        """Return a subfolder as a Zarr store."""

    def log(self, line: str) -> None:
        """Add to the log."""

    def lock(self) -> contextlib.AbstractContextManager[None]:
        """Create the folder if need be, and be its only driver."""

    def is_locked(self) -> bool:
        """Say whether a live driver holds the folder."""

    def privacy_warning(self) -> str | None:
        """Say that others may read the individual-level data here, unless they surely cannot."""


def busy(location: str) -> InputError:
    """Return the error for a second driver."""
    return InputError(
        f"Another clbart process is already running {location}. Wait for it or stop it. "
        f"To see its progress: {command('status', location)}"
    )


def _sync_directory(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some shared folders cannot.
                raise
        finally:
            os.close(descriptor)


def _make_directory(path: Path) -> None:
    if not path.is_dir():
        _make_directory(path.parent)
        path.mkdir(exist_ok=True)
        _sync_directory(path.parent)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while a reader, a virus scanner or a syncing service has either file open."""
    for pause in _WINDOWS_PAUSES if sys.platform == "win32" else ():
        try:
            return os.replace(partial, path)
        except PermissionError:
            time.sleep(pause)
    return os.replace(partial, path)


def _write_synced(path: Path, content: bytes | memoryview) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@functools.cache
def _syncers() -> futures.Executor:
    return futures.ThreadPoolExecutor(32)


if sys.platform != "win32":  # A forked child would wait on threads that it does not have.
    os.register_at_fork(after_in_child=_syncers.cache_clear)


def _write_together(paths: Sequence[Path], contents: Sequence[bytes | memoryview]) -> None:
    """Write and sync files at once, so that one flush of the disk can serve them all."""
    others = [
        _syncers().submit(_write_synced, *each)
        for each in zip(paths[1:], contents[1:], strict=True)
    ]
    try:
        _write_synced(paths[0], contents[0])
    finally:
        futures.wait(others)
    for other in others:
        other.result()


def write_durably(files: Mapping[Path, bytes | memoryview], staging: Path) -> None:
    """Write files aside, sync them and rename them into place; the last only after the rest."""
    _make_directory(staging)
    paths, partials = list(files), [staging / uuid.uuid4().hex for _ in files]
    try:
        _write_together(partials, list(files.values()))
        for turn in (slice(-1), slice(-1, None)):
            for partial, path in zip(partials[turn], paths[turn], strict=True):
                _make_directory(path.parent)
                _replace(partial, path)
            for parent in {path.parent for path in paths[turn]}:
                _sync_directory(parent)
    except OSError:
        for partial in partials:
            partial.unlink(missing_ok=True)
        raise


class _DurableStore(LocalStore):
    """Zarr's own local writes are not synced, so a power cut can leave an empty chunk."""

    staging: Path

    async def set(self, key: str, value: Buffer) -> None:
        write_durably({self.root / key: value.as_numpy_array().data}, self.staging)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)


class LocalFolder:
    """A `Folder` on a disk."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.location = os.fspath(path)
        self._root = Path(path).expanduser().absolute()

    def read(self, name: str) -> bytes | None:
        """Return a file's contents, if it exists."""
        try:
            return (self._root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, content: bytes) -> None:
        """Create or replace a file."""
        self.write_all({name: content})

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """Write several files, the last only once the others are safe."""
        write_durably({self._root / n: each for n, each in files.items()}, self._root / STAGING)

    def delete(self, name: str) -> None:
        """Remove a file or a subfolder, if it exists."""
        path = self._root / name
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def names(self, name: str = "") -> list[str]:
        """List a subfolder."""
        path = self._root / name
        return sorted(os.listdir(path)) if path.is_dir() else []

    def zarr(self, name: str) -> Store:
        """Return a subfolder as a Zarr store."""
        store = _DurableStore(self._root / name)
        store.staging = self._root / STAGING
        return store

    def log(self, line: str) -> None:
        """Add to the log."""
        with (self._root / LOG).open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def _unwritable(self, cause: str | None) -> InputError:
        return InputError(
            f"Cannot write in {self.location}: {cause}. Have its owner allow you to, or choose "
            "another output."
        )

    def _create(self) -> None:
        """Make the folder if need be. A new run is closed to others, for it holds people's data.

        One that exists may have been opened on purpose, so it gets only a `privacy_warning`.
        """
        try:
            _make_directory(self._root)
            if any(not name.startswith(".") for name in self.names()):
                return
        except OSError as error:
            raise InputError(
                f"Cannot create {self.location}: {error.strerror}. Choose another output."
            ) from None
        try:
            self._root.chmod(0o700)
        except OSError as error:
            if not os.access(self._root, os.W_OK):
                raise self._unwritable(os.strerror(errno.EACCES)) from None
            is_ours = sys.platform == "win32" or self._root.stat().st_uid == os.geteuid()
            cause = error.strerror if is_ours else "it belongs to another user"
            raise InputError(
                f"A run holds individual-level data, and {self.location} cannot be closed to "
                f"others: {cause}. Name a new folder"
                + (" on another disk." if is_ours else f" in it: output={self._root / 'run'}")
            ) from None

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Be the only driver. The system releases the lock when its holder dies."""
        self._create()
        lock = filelock.FileLock(self._root / LOCK)
        try:
            lock.acquire(timeout=1)  # `is_locked` may hold it for an instant.
        except filelock.Timeout:
            raise busy(self.location) from None
        except OSError as error:
            raise self._unwritable(error.strerror) from None
        try:
            self.delete(STAGING)
            yield
        finally:
            lock.release()

    def is_locked(self) -> bool:
        """Say whether a live driver holds the folder."""
        try:
            with filelock.FileLock(self._root / LOCK, timeout=0):
                return False
        except filelock.Timeout:
            return True
        except OSError:  # A folder that we may only read.
            return False

    def privacy_warning(self) -> str | None:
        """Say that others may read the individual-level data here, unless they surely cannot."""
        holds = f"{self.location} holds individual-level data"
        if sys.platform == "win32":
            return f"{holds}. On Windows, check who may read it, under Properties, Security."
        if not (mode := self._root.stat().st_mode & 0o777) & 0o077:
            return None
        return (
            f"{holds}, and is open to other users (mode {mode:o}). Close it with "
            "'chmod 700', or if its disk ignores that, move it to another."
        )
