"""Starting a node of a Slurm job with ``ray start``, which any release of Ray has.

That always starts the process that reports usage. It asks cloud metadata services where it is, and
posts a report even when reports are off, so here it is told not to and is given nowhere to go.
"""

import contextlib
import ctypes
import functools
import importlib.util
import json
import os
import shutil
import signal
import site
import socket
import subprocess
import sysconfig
import time
from collections.abc import Mapping
from pathlib import Path

import psutil

from clbart._workers import node

USERS_HOME = "CLBART_USERS_HOME"
"""The variable from which workers get back the home folder, with its fonts and compiled code."""

_PR_SET_PDEATHSIG = 1


@functools.cache
def _dead_end() -> socket.socket:
    """Hold a port on loopback without listening, so that every request to it is refused."""
    held = socket.socket()
    held.bind(("127.0.0.1", 0))
    return held


def silenced(scratch: Path) -> dict[str, str]:
    """Return an environment in which ``ray start`` sends nothing outside its cluster."""
    home, nowhere = scratch / "home", f"http://127.0.0.1:{_dead_end().getsockname()[1]}"
    home.mkdir(exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # With this, it asks no metadata service.
    # The proxy stops any request over HTTP that a later release may add. Nodes talk by gRPC.
    proxies = {"http_proxy": nowhere, "https_proxy": nowhere, "no_proxy": "127.0.0.1,localhost"}
    return {
        **os.environ,
        **proxies,
        **{name.upper(): value for name, value in proxies.items()},
        "HOME": str(home),
        USERS_HOME: str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": nowhere,
    }


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # Clusters run only on Linux.


def _has_raylet(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return any(child.name() == "raylet" for child in process.children())
    return False


def start_node(
    scratch: Path, own: str, head: str | None, resources: Mapping[str, int]
) -> node.Started:
    """Start a node at the address ``own``. It joins ``head``, or else is the head."""
    options: dict[str, object] = {
        **resources,
        "num_gpus": node.NO_ACCELERATORS["num_gpus"],
        "resources": json.dumps(node.NO_ACCELERATORS["resources"]),
        "node_ip_address": own,
        "temp_dir": scratch / "ray",  # Older releases use the head's path on every node.
        "object_spilling_directory": scratch,
        # The fixed ports of Ray's defaults may be another job's.
        "dashboard_agent_listen_port": 0,
        "min_worker_port": 0,
        "max_worker_port": 0,
    }
    variables = silenced(scratch)
    if head:
        options["address"] = address = head
        variables[node.FINDS_ADDRESS] = "1"  # It refuses to join otherwise.
    else:
        options |= {"port": node.free_port(own), "include_dashboard": False}
        if importlib.util.find_spec("grpc"):  # With that installed, Ray serves its Client too.
            options["ray_client_server_port"] = node.free_port(own)
        address = f"{own}:{options['port']}"
    program = shutil.which("ray", path=sysconfig.get_path("scripts")) or "ray"
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    log = scratch / "ray-start.log"
    with log.open("w") as output:
        process = psutil.Popen(
            [program, "start", "--block", *([] if head else ["--head"]), *words],
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            preexec_fn=_die_with_parent,
        )
    deadline = time.monotonic() + node.START_SECONDS
    while not _has_raylet(process):
        if process.poll() is not None:
            said = log.read_text(errors="replace").strip()
            raise ChildProcessError(f"ray start ended with status {process.returncode}:\n{said}")
        if time.monotonic() > deadline:
            raise TimeoutError(f"its node was not ready after {node.START_SECONDS} s")
        time.sleep(0.1)
    return node.Started(address, lambda: process.poll() is None)
