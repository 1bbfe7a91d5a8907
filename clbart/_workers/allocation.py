"""One node of a Slurm job's Ray cluster, as ``scripts/slurm.sh`` runs it.

``head PEER`` starts the head where the host PEER can reach it, and prints its address.
``join ADDRESS`` adds a node. Both outlast SIGTERM, so that chains can be saved, and end on SIGUSR2.
"""

import os
import signal
import socket
import sys
import threading
from pathlib import Path

from clbart._base.machine import libraries
from clbart._base.machine.resources import available_cores, available_memory
from clbart._workers import driver, mismatch, node, ray_start

_WORKERS_SHARE, _STORE_SHARE = 0.8, 0.15  # of the memory
_SMALLEST_STORE = 80 * 2**20


def resources() -> dict[str, int]:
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


def _start(scratch: Path, own: str, head: str | None) -> node.Started:
    start_node = ray_start.start_node
    if libraries.is_tested("ray"):
        from clbart._workers.internals import start_node
    try:
        with node.children_deaf_to_sigterm():
            return start_node(scratch, own, head, resources())
    except Exception as error:  # Ray raises many kinds.
        cause = (head and mismatch.with_cluster(head, str(error))) or error
        sys.exit(f"Ray did not start on {socket.gethostname()}: {cause}")


def serve(role: str, other: str) -> None:
    """Be the head or another node, until told to stop or until the node dies."""
    stop, head = threading.Event(), None if role == "head" else other
    signal.signal(signal.SIGUSR2, lambda *_: stop.set())
    signal.signal(signal.SIGTERM, lambda *_: None)
    own = _own_address(other.partition(":")[0])
    with (
        node.scratch_folder() as scratch,
        driver.configured(node.settings(scratch), finds_address=False),
    ):
        try:
            started = _start(scratch, own, head)
            if head is None:
                print(started.address, flush=True)
            while not stop.wait(1):
                if not started.is_alive():
                    sys.exit(f"Ray has ended on {socket.gethostname()}.")
        finally:
            node.shut_down(scratch)


if __name__ == "__main__":
    serve(*sys.argv[1:])
