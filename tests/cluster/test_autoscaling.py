"""What an autoscaler would see, on a real cluster whose nodes are added in answer to that."""

import os
import subprocess
import sys
import threading
import time

import pytest

from clbart._base.interrupt import Interrupt
from clbart._settings.model import ClusterSettings
from clbart._workers import connection
from tests.helpers import ROOT
from tests.ray_cluster import RayCluster
from tests.studies import PATIENCE, Driver, inline, same_runs, wait_for, write_study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="It kills by signal."),
]


def test_a_sweep_asks_for_its_workers_and_when_killed_withdraws_that_and_resumes(tmp_path):
    sampler = {"chains": 2, "warmup": 2000, "draws": 400, "thin": 3}
    study = write_study(tmp_path, sampler=sampler, cluster={"checkpoint_seconds": 0.05})
    sweep = ("run", study, "--multirun", "sampler.seed=1,2")
    assert inline(*sweep, f"output={tmp_path}/undisturbed")[0] == 0
    with RayCluster() as ray:
        command = (*sweep, f"cluster.address={ray.address}")
        keys = {"environment": ray.environment, "log": "run/sampler.seed=1"}
        with Driver(
            tmp_path, *command, "cluster.workers=3", **keys, pause_at="committed"
        ) as driver:
            wait_for(lambda: ray.demand() == (3, 0), "as many requests as cluster.workers")
            ray.add_node()
            driver.wait_for_log("committed")
            wait_for(lambda: ray.demand() == (2, 1), "the rest to be still asked for")
            driver.process.kill()
        wait_for(lambda: ray.demand() == (0, 0), "a killed driver's requests to go")
        with Driver(tmp_path, *command, **keys) as driver:
            wait_for(lambda: ray.demand()[0] > 3, "a request for each chain")
            ray.add_node()
            assert "has not started" not in driver.finish()
        wait_for(lambda: ray.demand() == (0, 0), "a finished run's requests to go")
    for name in ("sampler.seed=1", "sampler.seed=2"):
        assert same_runs(tmp_path / "run" / name, tmp_path / "undisturbed" / name)


def test_workers_are_given_back_while_the_last_task_goes_on(tmp_path):
    # Ray reads its environment once, so the driver needs a process of its own.
    command = [sys.executable, "-m", "tests.cluster.test_autoscaling", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=PATIENCE)


def until_there(path):
    while not os.path.exists(path):
        time.sleep(0.05)


def shrink(nodes, settings, folder):
    from clbart._workers.ray_pool import RayPool

    first, last = f"{folder}/first", f"{folder}/last"
    pool = RayPool(settings, 0, Interrupt(), print, print, idle_seconds=0.5)

    def autoscale():
        wait_for(lambda: nodes.demand() == (4, 0), "a request for each task")
        nodes.add_node(cores=2)
        wait_for(lambda: nodes.demand() == (2, 2), "two workers")
        open(first, "w").close()
        wait_for(lambda: nodes.demand() == (0, 1), "all but one worker to be given back")
        open(last, "w").close()

    threading.Thread(target=autoscale, daemon=True).start()
    calls = [("task", lambda path=path: (path,)) for path in (last, first, first, first)]
    assert len(list(pool.map(until_there, calls))) == 4


if __name__ == "__main__":
    with RayCluster() as nodes:
        os.environ.update(nodes.environment)
        settings = ClusterSettings(address=nodes.address)
        with connection.connect(settings, 1, 0, print):
            shrink(nodes, settings, sys.argv[1])
