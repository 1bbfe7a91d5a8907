"""Starting a Ray node that contacts nothing, bears with a busy machine and leaves no files."""

import contextlib
import os
import shutil
import signal
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import psutil
import ray
from ray._private import node, ray_constants

from clbart._cluster import driver

NO_ACCELERATORS: dict[str, Any] = {"num_gpus": 0, "resources": {"TPU": 0}}
"""Ray asks a metadata service about anything that it takes for a TPU."""

_START_SECONDS = 300
_CORE: Any = ray._raylet
_UNUSED_PORTS = (
    _CORE.METRICS_AGENT_PORT_NAME,
    _CORE.METRICS_EXPORT_PORT_NAME,
    _CORE.DASHBOARD_AGENT_LISTEN_PORT_NAME,
)
_LOCK = "driver.lock"
_MARKER = "clbart-ray-home"  # made once the lock is held

_SETTINGS = {
    "RAY_ADDRESS": None,
    "RAY_REDIS_ADDRESS": None,
    "RAY_AUTH_MODE": "token",
    "RAY_worker_niceness": "0",  # Ray adds 15, and a chain crawls beside any other job.
    "RAY_agent_register_timeout_ms": str(1000 * _START_SECONDS),
    "RAY_gcs_server_port_wait_time_s": str(_START_SECONDS),
    "RAY_worker_register_timeout_seconds": str(_START_SECONDS),
}


def _remove_abandoned(parent: Path) -> None:
    """Remove what killed drivers left: Ray's logs, and any data that it spilled to disk."""
    for marker in parent.glob(f"clb*/{_MARKER}"):
        with contextlib.suppress(OSError):  # filelock.Timeout among them: its driver is alive.
            if os.name != "posix" or marker.parent.lstat().st_uid == os.getuid():
                filelock.FileLock(marker.with_name(_LOCK), timeout=0).acquire().lock.release()
                shutil.rmtree(marker.parent)


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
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


class _BareNode(node.Node):
    """A node without the processes that clbart has no use for."""

    def start_api_server(self, **_: object) -> None:
        """Start no dashboard: even a disabled one asks cloud metadata services where it is."""

    def start_monitor(self) -> None:
        """Start no autoscaler."""

    def start_log_monitor(self) -> None:
        """Forward no logs."""

    def kill_all_processes(
        self, check_alive: bool = True, allow_graceful: bool = False, wait: bool = False
    ) -> None:
        """Do not ask them first, and wait a second for each: they are deaf to SIGTERM."""
        super().kill_all_processes(check_alive, False, wait)

    def start_ray_processes(self) -> None:
        """Wait for the node for as long as it lives, where Ray waits 30 s whatever it does."""
        # A node gives its agents only seconds to say which ports they took, so we answer for them.
        for name in _UNUSED_PORTS:
            _CORE.persist_port(self._session_dir, self._node_id, name, -1)
        with socket.socket() as spare:
            spare.bind(("127.0.0.1", 0))
            self._ray_params.runtime_env_agent_port = spare.getsockname()[1]
        super().start_ray_processes()
        (raylet,) = self.all_processes[ray_constants.PROCESS_TYPE_RAYLET]
        deadline = time.monotonic() + _START_SECONDS
        while raylet.process.poll() is None:
            registered = self.get_gcs_client().get_all_node_info(timeout=_START_SECONDS)
            if any(identity.hex() == self._node_id for identity in registered):
                return
            if time.monotonic() > deadline:
                raise TimeoutError(f"its node was not ready after {_START_SECONDS} s")
            time.sleep(0.1)
        raise ChildProcessError(f"its node ended with status {raylet.process.returncode}")


@contextlib.contextmanager
def bare(variables: Mapping[str, str | None], loopback: bool) -> Iterator[Path]:
    """Make any node that is started in the block such a one, and yield its scratch folder."""
    with (
        _scratch_folder() as scratch,
        driver.configured({**_SETTINGS, **variables, "RAY_TMPDIR": str(scratch)}, loopback),
        driver.replaced(node, "Node", _BareNode),
    ):
        yield scratch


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
        ray.shutdown()
    finally:
        end(started)
