"""What any Ray node that we start needs: a token, patience, and to leave no files or processes."""

import contextlib
import os
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import psutil

NO_ACCELERATORS: dict[str, Any] = {"num_gpus": 0, "resources": {"TPU": 0}}
"""Ray asks a metadata service about anything that it takes for a TPU."""

FINDS_ADDRESS = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
"""Despite its name, the variable that lets Ray look for this computer's address on any system."""

START_SECONDS = 300
_LOCK = "driver.lock"
_MARKER = "clbart-ray-home"  # made once the lock is held


class Started(NamedTuple):
    """A running node, and the address of its cluster."""

    address: str
    is_alive: Callable[[], bool]


def settings(scratch: Path) -> dict[str, str | None]:
    """Return the environment variables of a node; None unsets."""
    return {
        "RAY_ADDRESS": None,
        "RAY_REDIS_ADDRESS": None,
        "RAY_AUTH_MODE": "token",
        "RAY_TMPDIR": str(scratch),
        "RAY_worker_niceness": "0",  # Ray adds 15, and a chain crawls beside any other job.
        "RAY_agent_register_timeout_ms": str(1000 * START_SECONDS),
        "RAY_gcs_server_port_wait_time_s": str(START_SECONDS),
        "RAY_worker_register_timeout_seconds": str(START_SECONDS),
    }


def free_port(address: str) -> int:
    """Return a port that nothing is using at one of this computer's addresses."""
    with socket.socket() as spare:
        spare.bind((address, 0))
        return int(spare.getsockname()[1])


def _remove_abandoned(parent: Path) -> None:
    """Remove what killed drivers left: Ray's logs, and any data that it spilled to disk."""
    for marker in parent.glob(f"clb*/{_MARKER}"):
        with contextlib.suppress(OSError):  # filelock.Timeout among them: its driver is alive.
            if os.name != "posix" or marker.parent.lstat().st_uid == os.getuid():
                filelock.FileLock(marker.with_name(_LOCK), timeout=0).acquire().lock.release()
                shutil.rmtree(marker.parent)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a private folder for a node's sockets, logs and spilled data."""
    # Unix sockets have a short limit on the length of their paths.
    too_long = os.name == "posix" and len(tempfile.gettempdir()) > 20
    parent = "/tmp" if too_long and os.access("/tmp", os.W_OK) else None
    scratch = Path(tempfile.mkdtemp(prefix="clb", dir=parent))
    try:
        with filelock.FileLock(scratch / _LOCK):
            (scratch / _MARKER).touch()
            _remove_abandoned(scratch.parent)
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def end(processes: list[psutil.Process]) -> None:
    """Kill processes, and give them a moment to go."""
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=0.5)


@contextlib.contextmanager
def children_deaf_to_sigterm() -> Iterator[None]:
    """Schedulers signal all of a job's processes, but Ray must outlive the last commit."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def shut_down(scratch: Path) -> None:
    """End this Ray's processes, which name its folder, and none of the caller's own."""
    started = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(scratch.name in word for word in child.cmdline()):
                started += [child, *child.children(recursive=True)]
    try:
        if "ray" in sys.modules:
            sys.modules["ray"].shutdown()
    finally:
        end(started)
