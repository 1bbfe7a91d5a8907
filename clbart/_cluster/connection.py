"""Starting an embedded Ray that stays on loopback and contacts nothing, or joining a cluster."""

import contextlib
import ipaddress
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock
import psutil

from clbart._errors import InputError, RunError
from clbart._fitting import available_cores
from clbart._sampler import jit
from clbart._study.schema import ClusterSettings

LOCAL = "local"
_CONNECT_SECONDS = 5
_JOIN_SECONDS = 20
_HOME_LOCK = "driver.lock"
_HOME_MARKER = "clbart-ray-home"  # made once the lock is held

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # Under `uv run`, Ray would upload the working directory.
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""Read when Ray is imported. Without it, Ray on Linux binds the routable address."""


@contextlib.contextmanager
def _environment(values: Mapping[str, str | None]) -> Iterator[None]:
    def assign(wanted: Mapping[str, str | None]) -> None:
        for name, value in wanted.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(before)


def _remove_abandoned_homes(parent: Path) -> None:
    """Remove what killed drivers left: Ray's logs, and any data that it spilled to disk."""
    for marker in parent.glob(f"clb*/{_HOME_MARKER}"):
        with contextlib.suppress(OSError):  # filelock.Timeout among them: its driver is alive.
            if marker.parent.lstat().st_uid == os.getuid():
                with filelock.FileLock(marker.with_name(_HOME_LOCK), timeout=0):
                    shutil.rmtree(marker.parent)


@contextlib.contextmanager
def _private_home() -> Iterator[Path]:
    # Ray's sockets have a short limit on the length of their paths.
    short = "/tmp" if len(tempfile.gettempdir()) > 20 and os.access("/tmp", os.W_OK) else None
    home = Path(tempfile.mkdtemp(prefix="clb", dir=short))
    try:
        with filelock.FileLock(home / _HOME_LOCK):
            (home / _HOME_MARKER).touch()
            if os.name == "posix":
                _remove_abandoned_homes(home.parent)
            yield home
    finally:
        shutil.rmtree(home, ignore_errors=True)


@contextlib.contextmanager
def isolated_environment() -> Iterator[dict[str, str | None]]:
    """Yield the environment variables that keep a Ray instance to this machine; None unsets."""
    with _private_home() as home:
        # With this file in its home, Ray's head does not ask cloud metadata services where it is.
        (home / "ray_bootstrap_config.yaml").write_text("{}\n")
        (home / ".ray").mkdir(mode=0o700)
        (home / ".ray" / "auth_token").touch(mode=0o600)
        (home / ".ray" / "auth_token").write_text(secrets.token_hex(32))
        with socket.socket() as sink:  # Bound but not listening: any usage report is refused.
            sink.bind(("127.0.0.1", 0))
            yield {
                **_QUIET,
                **_LOOPBACK,
                "HOME": str(home),
                "RAY_TMPDIR": str(home),
                "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{sink.getsockname()[1]}/",
                "RAY_ADDRESS": None,
                "RAY_AUTH_TOKEN_PATH": None,
                "RAY_REDIS_ADDRESS": None,
                **dict.fromkeys(("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY")),
                "RAY_AUTH_MODE": "token",
                "RAY_worker_niceness": "0",  # Ray adds 15, and a chain crawls beside any other job.
                # These three would otherwise move with HOME.
                jit.CACHE_VARIABLE: jit.cache_root(),
                "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME")
                or os.path.expanduser("~/.cache"),
                "PYTHONUSERBASE": site.getuserbase(),
            }


def _end(processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=0.5)


@contextlib.contextmanager
def _children_deaf_to_sigterm() -> Iterator[None]:
    """Schedulers signal all of a job's processes, but Ray must outlive the last commit."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _is_monitor(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return any(word.endswith(("monitor.py", "dashboard.py")) for word in process.cmdline())
    return False


@contextlib.contextmanager
def _embedded(workers: int) -> Iterator[None]:
    if "ray" in sys.modules and sys.modules["ray"]._private.ray_constants.ENABLE_RAY_CLUSTER:
        raise RunError("Ray was imported before clbart could confine it to this machine.")
    others = set(psutil.Process().children(recursive=True))
    with isolated_environment() as variables, _environment(variables):
        import ray

        try:
            with _children_deaf_to_sigterm():
                ray.init(
                    address=LOCAL,
                    num_cpus=workers,
                    num_gpus=0,
                    include_dashboard=False,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    _node_ip_address="127.0.0.1",
                )
            yield
        finally:
            started = list(set(psutil.Process().children(recursive=True)) - others)
            _end(list(filter(_is_monitor, started)))  # Ray would wait a second for each.
            ray.shutdown()
            _end(started)


def _probe(address: str) -> bool:
    """Fail quickly if nothing listens at an address, and say whether it is on loopback."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdigit() or int(port) > 65535:
        raise InputError(f"cluster.address must be local, auto or HOST:PORT, not '{address}'.")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as link:
            return ipaddress.ip_address(link.getpeername()[0]).is_loopback
    except OSError as error:
        raise InputError(
            f"Cannot reach a Ray cluster at {address}: {error.strerror or error}. Check that its "
            "head is running, or set cluster.address=local to run on this machine."
        ) from None


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    on_loopback = address != "auto" and _probe(address)
    with _environment(_QUIET | (_LOOPBACK if on_loopback else {})):
        import ray

        failures: list[Exception] = []

        def join() -> None:
            try:
                ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
            except Exception as error:  # Ray raises many kinds.
                failures.append(error)

        # If what listens is not Ray, ray.init would keep trying for many minutes.
        thread = threading.Thread(target=join, daemon=True)
        thread.start()
        thread.join(_JOIN_SECONDS)
        if thread.is_alive() or failures:
            cause = str(failures[0]).strip().rstrip(".") if failures else "it did not answer"
            raise InputError(
                f"Cannot join the Ray cluster at {address}: {cause}. Run clbart on one of its "
                "nodes, with the same Ray version and authentication token."
            )
        try:
            yield
        finally:
            ray.shutdown()


@contextlib.contextmanager
def connect(settings: ClusterSettings, tasks: int) -> Iterator[None]:
    """Be connected to the study's cluster; an embedded one is no larger than ``tasks`` need."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="ray")
        workers = min(settings.workers or available_cores(), max(tasks, 1))
        with _embedded(workers) if settings.address == LOCAL else _joined(settings.address):
            yield
