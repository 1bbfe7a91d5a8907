"""A run's folder in S3, where a lease that is renewed stands in for a lock."""

import contextlib
import os
import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from zarr.abc.store import Store

from clbart._base.errors import InputError, import_extra
from clbart._store import lease
from clbart._store.folder import LOCK, LOG

if TYPE_CHECKING:
    from clbart._store.s3_files import Files


class BucketFolder:
    """A `Folder` under an s3:// prefix. Credentials are found as by AWS's own tools."""

    def __init__(self, location: str) -> None:
        import_extra("s3fs", "s3", "An s3:// output")
        self.location = location.rstrip("/")
        self._files_by_process: dict[int, Files] = {}
        self._lines: list[str] = []
        self._lease: lease.Lease | None = None
        bucket, _, prefix = f"{self.location}/".removeprefix("s3://").partition("/")
        try:  # A policy may allow nothing outside the prefix.
            self._files.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        except Exception as error:  # botocore's errors share no base with the system's.
            raise InputError(
                f"Cannot reach the bucket '{bucket}' ({type(error).__name__}: {error}). Check its "
                f"name, AWS_ENDPOINT_URL, and that your AWS credentials may list {self.location}/."
            ) from None

    @property
    def _files(self) -> "Files":
        """This process's connection. A forked child cannot use its parent's event loop."""
        from clbart._store.s3_files import Files

        if os.getpid() not in self._files_by_process:
            self._files_by_process[os.getpid()] = Files(use_listings_cache=False)
        return self._files_by_process[os.getpid()]

    def _guard(self) -> None:
        """Let a driver change nothing once it has lost its lease."""
        if self._lease:
            self._lease.confirm()

    def read(self, name: str) -> bytes | None:
        """Return a file's contents, if it exists."""
        try:
            return bytes(self._files.cat_file(f"{self.location}/{name}"))
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes) -> None:
        """Create or replace a file."""
        self._guard()
        self._files.pipe_file(f"{self.location}/{name}", content)

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """Write several files, the last only once the others are safe."""
        *others, last = files.items()
        self._guard()
        if others:
            self._files.pipe({f"{self.location}/{name}": content for name, content in others})
        self.write(*last)

    def delete(self, name: str) -> None:
        """Remove a file or a subfolder, if it exists."""
        for key in self._files.find(f"{self.location}/{name}"):
            self._guard()
            self._files.rm_file(key)

    def names(self, name: str = "") -> list[str]:
        """List a subfolder."""
        try:
            keys = self._files.ls(f"{self.location}/{name}", detail=False)
        except FileNotFoundError:
            return []
        return sorted(key.rsplit("/", 1)[-1] for key in keys if not key.endswith("/"))

    def zarr(self, name: str) -> Store:
        """Return a subfolder as a Zarr store."""
        from clbart._store.s3_files import GuardedStore

        return GuardedStore.at(self._files, f"{self.location}/{name}", self._guard)

    def log(self, line: str) -> None:
        """Add to the log, which is uploaded whenever the lease is renewed."""
        self._lines.append(line + "\n")

    def _upload_log(self) -> None:
        count = len(self._lines)
        if count:
            self.write(LOG, (self.read(LOG) or b"") + "".join(self._lines[:count]).encode())
            del self._lines[:count]

    def is_locked(self) -> bool:
        """Say whether a live driver holds the lease."""
        return lease.Lease(self._files, self.location).is_held()

    def privacy_warning(self) -> str:
        """Say that the folder is only as private as its bucket."""
        return (
            f"{self.location} holds individual-level data, and clbart cannot close it to others. "
            "Check who may read it under the bucket's policy."
        )

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Be the only driver."""
        held, done = lease.Lease(self._files, self.location), threading.Event()
        held.acquire()
        self._lease = held

        def keep_renewing() -> None:
            while not done.wait(lease.RENEW_SECONDS):
                with contextlib.suppress(Exception):  # A loss or a lasting outage fails a commit.
                    held.confirm()
                    self._upload_log()

        thread = threading.Thread(target=keep_renewing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            with contextlib.suppress(Exception):  # The lease then runs out by itself.
                self._upload_log()
                self.delete(LOCK)
            self._lease = None
