"""One node of a Slurm job's Ray cluster, as ``scripts/slurm.sh`` runs it.

``head PEER`` starts the head where the host PEER can reach it, and prints its address.
``join ADDRESS`` adds a node. Both outlast SIGTERM, so that chains can be saved, and end on SIGUSR2.
"""

import ipaddress
import os
import signal
import socket
import sys
import threading
from typing import Any

from ray._private import node as ray_node
from ray._private.parameter import RayParams

from clbart._cluster import node
from clbart._machine.resources import available_cores, available_memory

_WORKERS_SHARE, _STORE_SHARE = 0.8, 0.15  # of the memory
_SMALLEST_STORE = 80 * 2**20


def resources() -> dict[str, Any]:
    """Return this node's share of the job, which not every site enforces with control groups."""
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK") or available_cores())
    per_node, per_core = (int(os.environ.get(f"SLURM_MEM_PER_{x}", 0)) for x in ("NODE", "CPU"))
    memory = min(available_memory(), 2**20 * (per_node or per_core * cores) or sys.maxsize)
    return {
        "num_cpus": cores,
        "memory": int(_WORKERS_SHARE * memory),
        "object_store_memory": max(int(_STORE_SHARE * memory), _SMALLEST_STORE),
    }


def _own_address(peer: str) -> str:
    """Find our address on the route to a host. Our own name often stands for loopback."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
        route.connect((peer, 9))  # This sends nothing.
        return str(route.getsockname()[0])


def serve(role: str, other: str) -> None:
    """Be the head or another node, until told to stop or until the node dies."""
    stop, head = threading.Event(), role == "head"
    signal.signal(signal.SIGUSR2, lambda *_: stop.set())
    signal.signal(signal.SIGTERM, lambda *_: None)
    own = _own_address(other.partition(":")[0])
    with node.bare({}, ipaddress.ip_address(own).is_loopback) as scratch:
        parameters = RayParams(
            gcs_address=None if head else other,
            node_ip_address=own,
            temp_dir=str(scratch / "ray"),
            include_dashboard=False,
            dashboard_agent_listen_port=0,
            **resources(),
            **node.NO_ACCELERATORS,
        )
        try:
            with node.children_deaf_to_sigterm():
                started = ray_node.Node(parameters, head=head, shutdown_at_exit=False)
            if head:
                print(started.gcs_address, flush=True)
            while not stop.wait(1):
                if started.dead_processes():
                    sys.exit(f"Ray has ended on {socket.gethostname()}.")
        finally:
            node.shut_down(scratch)


if __name__ == "__main__":
    serve(*sys.argv[1:])
