"""A real Ray cluster on loopback, in a process of its own that takes orders on standard input."""

import json
import os
import subprocess
import sys

import psutil

from clbart._base.machine.environment import environment
from clbart._workers import embedded
from clbart._workers.node import end
from tests.helpers import ROOT
from tests.studies import PATIENCE


class RayCluster:
    """A head with no cores, to which nodes are added."""

    def __enter__(self):
        self._process = subprocess.Popen(
            [sys.executable, "-m", "tests.ray_cluster"],
            cwd=ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address, self.environment = self._answer()
        return self

    def __exit__(self, *_):
        self._process.stdin.close()
        self._process.wait(PATIENCE)

    def _answer(self):
        return json.loads(self._process.stdout.readline())

    def _order(self, *order):
        print(json.dumps(order), file=self._process.stdin, flush=True)
        return self._answer()[0]

    def add_node(self, cores=1, memory=None, **environment):
        return self._order("add", [cores, memory, environment])

    def remove_node(self, node):
        self._order("remove", node)

    def demand(self):
        """Count the requests that an autoscaler is shown, and the cores that are in use."""
        return tuple(self._order("demand", None))


def demand(address):
    from ray._raylet import GcsClient
    from ray.core.generated.autoscaler_pb2 import GetClusterResourceStateReply

    reply = GcsClient(address=address).get_cluster_resource_state()
    state = GetClusterResourceStateReply.FromString(reply).cluster_resource_state
    cores = (n.total_resources["CPU"] - n.available_resources["CPU"] for n in state.node_states)
    waiting = sum(each.count for each in state.pending_resource_requests)
    return waiting + len(state.cluster_resource_constraints), round(sum(cores))


def serve(answer):
    from ray.cluster_utils import Cluster

    small = {"object_store_memory": 100_000_000, "node_ip_address": "127.0.0.1"}
    checks = {"health_check_period_ms": 1000, "health_check_initial_delay_ms": 1000}
    head = {"num_cpus": 0, "include_dashboard": False, "_system_config": checks}
    ray_cluster, nodes = Cluster(initialize_head=True, head_node_args=head | small), {}
    try:
        answer(ray_cluster.address, dict(os.environ))
        for verb, detail in map(json.loads, sys.stdin):
            if verb == "add":
                cores, memory, variables = detail
                with environment(variables):
                    node = ray_cluster.add_node(num_cpus=cores, memory=memory, **small)
                detail = node.node_id[:8]
                nodes[detail] = node
            elif verb == "demand":
                detail = demand(ray_cluster.address)
            else:
                node = nodes.pop(detail)
                (raylet,) = node.all_processes["raylet"]
                workers = psutil.Process(raylet.process.pid).children(recursive=True)
                ray_cluster.remove_node(node, allow_graceful=False)
                end(workers)  # They could outlive their node and end a chain.
            answer(detail)
    finally:
        ray_cluster.shutdown()


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    with embedded.confined() as scratch:
        os.chdir(scratch)
        serve(lambda *values: print(json.dumps(values), file=answers, flush=True))
