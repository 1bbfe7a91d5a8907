"""Making this process a Ray driver for a while, and leaving it as it was."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping

from clbart._base.errors import RunError
from clbart._base.machine import libraries
from clbart._base.machine.environment import environment
from clbart._workers import node

_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # It would warn of a change that concerns GPUs.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # Under `uv run`, it would upload the working directory.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # It would print its stack on SIGTERM.
    "RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL": "minor",  # Python 3.12.1 can work with 3.12.8.
}
_SET_BY_RAY = ("PYTHONBREAKPOINT",)


class ClusterError(RunError):
    """Ray itself failed, so its logs are worth reading."""


@contextlib.contextmanager
def configured(variables: Mapping[str, str | None], finds_address: bool) -> Iterator[None]:
    """Configure Ray in this process, and in those that it starts.

    An untested release follows these settings only if it is first imported inside the block.

    Args:
        variables: more environment variables; None unsets.
        finds_address: whether Ray may look for this computer's address, by asking for the route to
            a public DNS server. If it may, it also puts that address in the place of 127.0.0.1.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        raise RunError("This process is already connected to Ray. Call ray.shutdown() first.")
    values = {name: os.environ.get(name) for name in _SET_BY_RAY} | _SETTINGS | dict(variables)
    if not finds_address:
        values[node.FINDS_ADDRESS] = "0"
    with contextlib.ExitStack() as stack:
        if libraries.is_tested("ray"):
            from clbart._workers import internals

            stack.callback(internals.forget_environment)
            stack.enter_context(environment(values))
            stack.enter_context(internals.as_if_imported_now())
        else:
            stack.enter_context(environment(values))
        yield


@contextlib.contextmanager
def keeping_sigterm() -> Iterator[None]:
    """Take SIGTERM back from Ray's compiled code, which claims it on connecting and on leaving."""
    ours = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if ours is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, ours)
