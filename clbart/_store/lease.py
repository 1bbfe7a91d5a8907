"""A lock in S3: a file that its holder keeps renewing, and that is only written conditionally."""

import enum
import json
import os
import socket
import threading
import time
import uuid
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

import psutil

from clbart._base.errors import RunError
from clbart._store.folder import LOCK, busy

RENEW_SECONDS = 10.0
LEASE_SECONDS = 60.0
_TRUSTED_SECONDS = 1.0  # for which a renewal vouches for a write

_REFUSALS = ("PreconditionFailed", "NoSuchKey", "NotImplemented")
_CONFLICT = "ConditionalRequestConflict"  # Another write is on its way, and may or may not land.
_CONFLICT_PAUSES = (0.2, 1.0, 3.0)


def _host() -> str:
    """Name where a process id has meaning. Containers may share a host name and not their ids."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.readlink(namespace) if os.path.exists(namespace) else ''}"


class _Seen(NamedTuple):
    tag: str
    age: float  # by the server's clock, for those of two hosts may differ
    holder: dict[str, Any]

    @property
    def is_here(self) -> bool:
        return self.holder.get("host") == _host()

    @property
    def is_live(self) -> bool:
        if self.age > LEASE_SECONDS:
            return False
        try:
            here = self.is_here and psutil.Process(self.holder["pid"])
            return not here or here.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


class _Condition(enum.IntEnum):
    """Ways to ask that a write replace only what was seen, the best first."""

    QUOTED = 0  # as in HTTP and on AWS
    UNQUOTED = 1  # Ceph and DigitalOcean Spaces answer 412 to a tag in quotes.
    NONE = 2

    def headers(self, seen: _Seen | None) -> dict[str, str]:
        if self is _Condition.NONE:
            return {}
        if seen is None:
            return {"IfNoneMatch": "*"}
        return {"IfMatch": seen.tag if self is _Condition.QUOTED else seen.tag.strip('"')}


class Lease:
    """The right to write under a location, through an s3fs file system."""

    def __init__(self, files: Any, location: str) -> None:
        self._files, self._location, self._path = files, location, f"{location}/{LOCK}"
        self._me = {"host": _host(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        self._renewed = 0.0
        self._renewing = threading.Lock()
        self._condition = _Condition.QUOTED

    def _look(self) -> _Seen | None:
        bucket, key, _ = self._files.split_path(self._path)
        try:
            head = self._files.call_s3("head_object", Bucket=bucket, Key=key)
            holder = json.loads(self._files.cat_file(self._path))
        except FileNotFoundError:
            return None
        except ValueError:  # Damaged, and so left to run out.
            holder = {}
        now = parsedate_to_datetime(head["ResponseMetadata"]["HTTPHeaders"]["date"])
        return _Seen(head["ETag"], (now - head["LastModified"]).total_seconds(), holder)

    def _is_mine(self, seen: _Seen | None) -> bool:
        return seen is not None and seen.holder.get("token") == self._me["token"]

    def _write(self, content: dict[str, Any], seen: _Seen | None) -> None:
        """Ask for the lease to be written. Only reading it back can show whether it was."""
        for pause in (*_CONFLICT_PAUSES, None):
            try:
                condition = self._condition.headers(seen)
                self._files.pipe_file(self._path, json.dumps(content).encode(), **condition)
                return
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code in _REFUSALS and condition:
                    return
                if code != _CONFLICT or pause is None:
                    raise
            time.sleep(pause)

    def _replace(self, seen: _Seen | None) -> bool:
        """Write the lease unless it has changed since it was seen, and say whether it is ours."""
        while True:
            content = self._me | {"renewed": (now := time.time())}
            self._write(content, seen)
            found = self._look()
            if found and found.holder == content:  # even if refused, as a repeated request is
                self._renewed = now
                return True
            if (found and found.tag) != (seen and seen.tag):
                if not self._is_mine(found):
                    return False
                seen = found  # An earlier renewal, which we had given up on, has landed after all.
            elif self._condition is _Condition.NONE:
                raise OSError(f"the server does not keep what is written to {self._path}")
            else:  # The condition was true, so the server does not understand it.
                self._condition = _Condition(self._condition + 1)

    def is_held(self) -> bool:
        """Say whether a live driver holds it."""
        seen = self._look()
        return seen is not None and seen.is_live

    def acquire(self) -> None:
        """Take it. A holder on another host is known to be dead only once its lease runs out."""
        first = seen = self._look()
        while first and seen and seen.is_live:
            if seen.is_here or seen.tag != first.tag:
                raise busy(self._location)
            time.sleep(1)
            seen = self._look()
        if not self._replace(seen):
            raise busy(self._location)
        time.sleep(1)  # On a server that ignores conditions, the later of two writes wins.
        if not self._is_mine(self._look()):
            raise busy(self._location)

    def confirm(self) -> None:
        """Make sure that it is still ours, by renewing it unless that has only just been done."""
        with self._renewing:
            # Unlike the monotonic clock, this one runs on while a computer sleeps.
            if abs(time.time() - self._renewed) < _TRUSTED_SECONDS:
                return
            seen = self._look()
            if not (self._is_mine(seen) and self._replace(seen)):
                raise RunError(
                    f"Another process has taken over {self._location}; this one has stopped."
                )
