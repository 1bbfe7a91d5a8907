"""Connecting to a study's cluster: one that exists, or one as large as this machine allows."""

import contextlib
import ipaddress
import logging
import socket
import sysconfig
import threading
import warnings
from collections.abc import Callable, Iterator

from clbart._base.errors import InputError, counted
from clbart._base.machine.resources import available_cores, available_memory
from clbart._settings.model import ClusterSettings
from clbart._workers import driver, mismatch

LOCAL = "local"
_CONNECT_SECONDS = 5
_JOIN_SECONDS = 60
RAY_BYTES = 300_000_000  # its node, control service and agents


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


def _join(address: str) -> None:
    import ray

    failures: list[Exception] = []

    def join() -> None:
        try:
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except Exception as error:  # Ray raises many kinds.
            failures.append(error)

    # Workers look for modules in the working directory of this moment, where any `clbart` or
    # `random.py` would win. They would look in the standard library's folder anyway.
    with driver.keeping_sigterm(), contextlib.chdir(sysconfig.get_path("stdlib")):
        # If what listens is not Ray, ray.init would keep trying for many minutes.
        thread = threading.Thread(target=join, daemon=True)
        thread.start()
        thread.join(_JOIN_SECONDS)
    if thread.is_alive() or failures:
        cause = "it did not answer"
        if failures:
            cause = str(failures[0]).strip().rstrip(".") or type(failures[0]).__name__
        explanation = mismatch.with_cluster(address, cause) or (
            f"{cause}. Run clbart on one of its nodes, with the same Ray version and "
            "authentication token."
        )
        raise InputError(f"Cannot join the Ray cluster at {address}: {explanation}")


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    on_loopback = address != "auto" and _probe(address)
    with driver.configured({}, finds_address=not on_loopback):
        import ray

        _join(address)
        try:
            yield
        finally:
            with driver.keeping_sigterm():
                ray.shutdown()


def local_workers(
    settings: ClusterSettings, tasks: int, memory: int, warn: Callable[[str], None]
) -> int:
    """Count the workers, of so many bytes each, that the tasks need and this machine can hold."""
    wanted, free = min(settings.workers or available_cores(), max(tasks, 1)), available_memory()
    held = (free - RAY_BYTES) // max(memory, 1)
    if held >= wanted:
        return wanted
    outcome = f"{counted(held, 'worker')} will run, not {wanted}"
    warn(
        f"A worker needs about {memory / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB are free, "
        f"so {outcome if held > 0 else 'even one may run out'}."
    )
    return max(held, 1)


@contextlib.contextmanager
def connect(
    settings: ClusterSettings, tasks: int, memory: int, warn: Callable[[str], None]
) -> Iterator[None]:
    """Be connected to the study's cluster, for about so many tasks of so many bytes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="ray")
        if settings.address == LOCAL:
            from clbart._workers.embedded import embedded

            cluster = embedded(local_workers(settings, tasks, memory, warn), memory, warn)
        else:
            cluster = _joined(settings.address)
        with cluster:
            yield
