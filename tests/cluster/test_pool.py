"""Actors on a node that has gone must not count, whether they were idle, waiting or refused."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from clbart._base.errors import RunError
from clbart._base.interrupt import Interrupt
from clbart._settings.model import ClusterSettings
from clbart._workers import connection
from tests.helpers import ROOT
from tests.ray_cluster import RayCluster
from tests.studies import PATIENCE, wait_for

pytestmark = pytest.mark.slow


def test_the_pool_forgets_the_actors_of_lost_nodes(tmp_path):
    # Ray reads its environment once, so the driver needs a process of its own.
    command = [sys.executable, "-m", "tests.cluster.test_pool", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=PATIENCE)


def meet(folder, count):
    """Return once so many actors have been here."""
    (folder / f"actor-{os.getpid()}").touch()
    while len(list(folder.glob("actor-*"))) < count:
        time.sleep(0.05)
    return count


def lose_nodes(nodes, folder):
    import ray

    from clbart._workers.ray_pool import ATTEMPTS, RayPool

    def call(actors, count):
        return {value for _, value in actors.map(meet, [("task", lambda: (folder, count))] * count)}

    # A node has as many idle actors as a task has attempts.
    warnings, large = [], nodes.add_node(cores=ATTEMPTS)
    first = RayPool(ClusterSettings(), 0, Interrupt(), print, warnings.append)
    assert call(first, ATTEMPTS) == {ATTEMPTS}
    nodes.remove_node(large)
    occupied = nodes.add_node()
    assert call(first, 1) == {1}
    assert sum("its worker was lost" in warning for warning in warnings) <= 1

    # One actor is refused, and the node for which the other is waiting goes.
    (folder / "clbart.py").write_text("raise ImportError('not installed')")
    unfit = nodes.add_node(PYTHONPATH=str(folder))
    second = RayPool(
        ClusterSettings(), 0, Interrupt(), print, lambda _: nodes.remove_node(occupied)
    )
    with pytest.raises(RunError, match=r"No worker can be used.*not installed"):
        call(second, 2)

    # The refused node is replaced.
    nodes.remove_node(unfit)
    nodes.add_node()
    wait_for(lambda: ray.cluster_resources().get("CPU") == 1, "Ray to notice the loss")
    assert [task.result for task in second.run()] == [2, 2]


if __name__ == "__main__":
    with RayCluster() as nodes:
        os.environ.update(nodes.environment)
        with connection.connect(ClusterSettings(address=nodes.address), 1, 0, print):
            lose_nodes(nodes, Path(sys.argv[1]))
