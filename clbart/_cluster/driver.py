"""Making this process a Ray driver for a while, and leaving it as it was."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import ray
from ray._private import ray_constants, utils

from clbart._errors import RunError

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
_SET_BY_RAY = ("PYTHONBREAKPOINT",)


class ClusterError(RunError):
    """Ray itself failed, so its logs are worth reading."""


@contextlib.contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for the length of a block; None unsets."""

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


@contextlib.contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace a part of Ray for the length of a block. A Ray that lacks it is an error."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _reread_environment() -> None:
    """Ray keeps the settings and the token that it first read, whichever cluster comes next."""
    core: Any = ray._raylet
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


@contextlib.contextmanager
def configured(variables: Mapping[str, str | None], loopback: bool) -> Iterator[None]:
    """Configure Ray in this process, and in those that it starts, however it was imported."""
    if ray.is_initialized():
        raise RunError("This process is already connected to Ray. Call ray.shutdown() first.")
    own = {name: os.environ.get(name) for name in _SET_BY_RAY}
    with contextlib.ExitStack() as stack:
        stack.callback(_reread_environment)
        stack.enter_context(environment({**own, **_QUIET, **variables}))
        # Under `uv run`, Ray would upload the working directory.
        stack.enter_context(replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        # Ray would take SIGTERM, to print its stack and exit before the chains are saved.
        stack.enter_context(replaced(utils, "set_sigterm_handler", lambda _: None))
        stack.enter_context(replaced(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True))
        if loopback:  # Ray on Linux would bind the routable address, even if given 127.0.0.1.
            stack.enter_context(environment({ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0"}))
            stack.enter_context(replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        _reread_environment()
        yield


class _FixedPath(list[str]):
    """Ray would add the working directory, where any ``clbart`` or ``random.py`` would win."""

    def extend(self, _: object) -> None:
        pass


def init(address: str, path: Sequence[str] = (), **options: Any) -> None:
    """Start or join Ray. Workers look for modules in ``path``, and then where they usually do."""
    job = ray.job_config.JobConfig()
    job._py_driver_sys_path = _FixedPath(path)
    ray.init(address, job_config=job, log_to_driver=False, logging_level=logging.ERROR, **options)
