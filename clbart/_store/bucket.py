"""A run's folder in S3, where a lease that is renewed stands in for a lock."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import psutil
from zarr.abc.store import Store
from zarr.storage import FsspecStore

from clbart._errors import InputError, RunError, import_extra
from clbart._store.folder import LOCK, LOG, busy

_RENEW_SECONDS = 10.0
_LEASE_SECONDS = 60.0
_OPTIONS = {"use_listings_cache": False}


class BucketFolder:
    """A `Folder` under an s3:// prefix. Credentials are found as by AWS's own tools."""

    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        self._files = import_extra("s3fs", "s3", "An s3:// output").S3FileSystem(**_OPTIONS)
        self._lines: list[str] = []
        self._lost = False
        bucket = self.location.removeprefix("s3://").split("/")[0]
        try:
            self._files.call_s3("head_bucket", Bucket=bucket)
        except Exception as error:  # botocore's errors share no base with the system's.
            raise InputError(
                f"Cannot reach the bucket '{bucket}' ({type(error).__name__}: {error}). Check its "
                "name, your AWS credentials and AWS_ENDPOINT_URL."
            ) from None

    def read(self, name: str) -> bytes | None:
        """Return a file's contents, if it exists."""
        try:
            return bytes(self._files.cat_file(f"{self.location}/{name}"))
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes) -> None:
        """Create or replace a file."""
        if self._lost:
            raise RunError(f"Another process has taken over {self.location}; this one has stopped.")
        self._files.pipe_file(f"{self.location}/{name}", content)

    def delete(self, name: str) -> None:
        """Remove a file or a subfolder, if it exists."""
        for key in self._files.find(f"{self.location}/{name}"):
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
        return FsspecStore.from_url(f"{self.location}/{name}", storage_options=dict(_OPTIONS))

    def log(self, line: str) -> None:
        """Add to the log, which is uploaded whenever the lease is renewed."""
        self._lines.append(line + "\n")

    def _upload_log(self) -> None:
        count = len(self._lines)
        if count:
            self.write(LOG, (self.read(LOG) or b"") + "".join(self._lines[:count]).encode())
            del self._lines[:count]

    def _lease(self) -> dict[str, Any] | None:
        content = self.read(LOCK)
        return json.loads(content) if content else None

    def is_locked(self) -> bool:
        """Say whether a live driver holds the lease."""
        lease = self._lease()
        if lease is None or time.time() - lease["renewed"] > _LEASE_SECONDS:
            return False
        if lease["host"] != socket.gethostname():
            return True
        try:
            return bool(psutil.Process(lease["pid"]).status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return False

    def _wait_until_free(self) -> None:
        """A holder on another host is known to be dead only once its lease runs out."""
        first = self._lease()
        while self.is_locked():
            if first is None or first["host"] == socket.gethostname() or self._lease() != first:
                raise busy(self.location)
            time.sleep(1)

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Be the only driver."""
        self._wait_until_free()
        me = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}

        def renew() -> None:
            self.write(LOCK, json.dumps(me | {"renewed": time.time()}).encode())

        def is_mine() -> bool:
            return (self._lease() or {}).get("token") == me["token"]

        renew()
        time.sleep(1)  # Of two drivers that start together, the later write wins.
        if not is_mine():
            raise busy(self.location)
        done = threading.Event()

        def keep_renewing() -> None:
            while not self._lost and not done.wait(_RENEW_SECONDS):
                with contextlib.suppress(Exception):  # A lasting outage fails the next commit.
                    self._lost = not is_mine()
                    renew()
                    self._upload_log()

        thread = threading.Thread(target=keep_renewing, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            with contextlib.suppress(Exception):  # The lease then runs out by itself.
                if is_mine():
                    self._upload_log()
                    self.delete(LOCK)
