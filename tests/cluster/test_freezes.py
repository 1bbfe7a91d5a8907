"""A frozen worker is replaced; a slow one, or one that a sleeping driver did not hear, is not."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from clbart._base.errors import RunError
from clbart._base.interrupt import Interrupt
from clbart._settings.model import ClusterSettings
from clbart._workers import connection
from tests.helpers import ROOT
from tests.ray_cluster import RayCluster
from tests.studies import PATIENCE

pytestmark = pytest.mark.slow

TIMEOUT = 2
GB = 10**9


def test_only_frozen_workers_are_replaced_and_memory_limits_their_number(tmp_path):
    command = [sys.executable, "-m", "tests.cluster.test_freezes", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=PATIENCE)


def compute(seconds):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        pass
    return os.getpid()


def freeze_once(marker):
    if not marker.exists():
        marker.touch()
        if marker.name == "stopped":
            os.kill(os.getpid(), signal.SIGSTOP)
        threading.Event().wait()
    return os.getpid()


def drive(settings, folder):
    from clbart._workers.ray_pool import RayPool

    warnings = []
    actors = RayPool(settings, GB, Interrupt(), print, warnings.append)

    def calls(function, *inputs):
        return actors.map(function, [("task", lambda each=each: (each,)) for each in inputs])

    # The driver stands still between its two answers, while the one worker computes.
    answers = calls(compute, 0, 3 * TIMEOUT)
    _, first = next(answers)
    time.sleep(1.5 * TIMEOUT)
    assert list(answers) == [(1, first)]
    assert warnings == ["The cluster has memory for workers on 1 of its 3 cores."]

    # Each replacement needs the memory that the frozen one held.
    workers = {first}
    for kind in ("stopped", "deadlocked"):
        ((_, pid),) = calls(freeze_once, folder / kind)
        workers.add(pid)
        assert f"frozen for {TIMEOUT} s" in warnings.pop()
    assert len(workers) == 3

    with pytest.raises(RunError, match="task failed: TypeError"):
        list(calls(compute, "a while"))


if __name__ == "__main__":
    with RayCluster() as nodes:
        nodes.add_node(cores=3, memory=int(1.5 * GB))
        os.environ.update(nodes.environment)
        settings = ClusterSettings(address=nodes.address, timeout_seconds=TIMEOUT)
        with connection.connect(settings, 1, GB, print):
            drive(settings, Path(sys.argv[1]))
