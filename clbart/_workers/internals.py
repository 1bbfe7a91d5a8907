"""All that uses Ray's private parts. It is imported only on a tested release.

They give a node that starts no dashboard and bears with a busy machine, and a process that can use
one cluster after another, however it imported Ray.
"""

import contextlib
import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch  # It refuses a part that this Ray lacks.

import ray
from ray._private import node as ray_node
from ray._private import ray_constants, utils
from ray._private.parameter import RayParams

from clbart._workers import node

_CORE: Any = ray._raylet
_UNUSED_PORTS = (
    _CORE.METRICS_AGENT_PORT_NAME,
    _CORE.METRICS_EXPORT_PORT_NAME,
    _CORE.DASHBOARD_AGENT_LISTEN_PORT_NAME,
)
_ONLY_NODE = {"health_check_failure_threshold": 10**6}
"""To give the only node up for lost, when it is slow or has slept, could only end the run."""


def forget_environment() -> None:
    """Ray keeps the settings and the token that it first read, whichever cluster comes next."""
    _CORE.Config.initialize("")
    _CORE.AuthenticationTokenLoader.instance().reset_cache()


@contextlib.contextmanager
def as_if_imported_now() -> Iterator[None]:
    """Have Ray follow the variables of `driver.configured`, which it reads as it is imported."""
    finds_own_address = (
        ray_constants.ENABLE_RAY_CLUSTER and os.environ.get(node.FINDS_ADDRESS) != "0"
    )
    with (
        patch.object(ray_constants, "ENABLE_RAY_CLUSTER", finds_own_address),
        patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
        # Ray would take SIGTERM, to exit before the chains are saved.
        patch.object(utils, "set_sigterm_handler", lambda _: None),
    ):
        forget_environment()
        yield


class _BareNode(ray_node.Node):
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
        self._ray_params.runtime_env_agent_port = node.free_port("127.0.0.1")
        super().start_ray_processes()
        (raylet,) = self.all_processes[ray_constants.PROCESS_TYPE_RAYLET]
        deadline = time.monotonic() + node.START_SECONDS
        while raylet.process.poll() is None:
            registered = self.get_gcs_client().get_all_node_info(timeout=node.START_SECONDS)
            if any(identity.hex() == self._node_id for identity in registered):
                return
            if time.monotonic() > deadline:
                raise TimeoutError(f"its node was not ready after {node.START_SECONDS} s")
            time.sleep(0.1)
        raise ChildProcessError(f"its node ended with status {raylet.process.returncode}")


def bare_nodes() -> contextlib.AbstractContextManager[object]:
    """Make any node that this process starts in the block a bare one."""
    return patch.object(ray_node, "Node", _BareNode)


class _FixedPath(list[str]):
    """Ray would add the working directory, where any ``clbart`` or ``random.py`` would win."""

    def extend(self, _: object) -> None:
        pass


def start_alone(workers: int, memory: int, path: Sequence[str]) -> None:
    """Start a cluster of one node on loopback, as its driver. Workers look first in ``path``."""
    job = ray.job_config.JobConfig()
    job._py_driver_sys_path = _FixedPath(path)
    ray.init(
        "local",
        num_cpus=workers,
        include_dashboard=False,
        job_config=job,
        log_to_driver=False,
        logging_level=logging.ERROR,
        _memory=max(workers * memory, 1),
        _node_ip_address="127.0.0.1",
        _system_config=dict(_ONLY_NODE),
        **node.NO_ACCELERATORS,
    )


def start_node(
    scratch: Path, own: str, head: str | None, resources: Mapping[str, int]
) -> node.Started:
    """Start a bare node at the address ``own``. It joins ``head``, or else is the head."""
    options: dict[str, Any] = {**resources, **node.NO_ACCELERATORS}
    parameters = RayParams(
        gcs_address=head,
        node_ip_address=own,
        temp_dir=str(scratch / "ray"),
        include_dashboard=False,
        dashboard_agent_listen_port=0,
        **options,
    )
    started = _BareNode(parameters, head=head is None, shutdown_at_exit=False)
    return node.Started(started.gcs_address, lambda: not started.dead_processes())
