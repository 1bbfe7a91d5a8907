"""Containers, busy machines, and a driver that is somebody's notebook."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from clbart._base.machine import cgroups
from clbart._base.machine.resources import available_cores, available_memory
from clbart._workers import embedded
from tests.helpers import ROOT
from tests.studies import PATIENCE, inline, write_study

GB = 10**9
V2 = "0::/batch/job/step", "/ {} rw - cgroup2 cgroup2 rw"
V1_IN_DOCKER = (
    "4:cpu,cpuacct,memory:/docker/abc",
    "/docker/abc {} ro master:1 - cgroup cgroup rw,cpu,cpuacct,memory",
)


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lay out control groups on a host with 64 cores and 500 GB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GB))
    for limit in (cgroups.cpu_quotas, cgroups.memory_left):
        monkeypatch.setattr(cgroups, limit.__name__, functools.partial(limit, tmp_path))

    def lay_out(membership, mount, files):
        (tmp_path / "cgroup").write_text(membership + "\n")
        (tmp_path / "mountinfo").write_text(f"30 25 0:26 {mount.format(tmp_path / 'groups')}\n")
        for name, content in files.items():
            (tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "groups" / name).write_text(f"{content}\n")

    return lay_out


@pytest.mark.parametrize(
    ("layout", "files", "cores", "memory"),
    [
        (V2, {"cpu.max": "max 100000", "memory.max": "max"}, 64, 500 * GB),
        (V2, {"cpu.max": "10000 100000", "memory.max": GB, "memory.current": 2 * GB}, 1, 0),
        (
            V2,
            {
                "batch/job/cpu.max": "200000 100000",
                "batch/job/memory.max": 8 * GB,
                "batch/job/memory.current": 7 * GB,
                "batch/job/memory.stat": f"anon 5\nactive_file {GB}\ninactive_file {3 * GB}",
                "batch/job/step/cpu.max": "800000 100000",
                "batch/other/cpu.max": "100000 100000",
            },
            2,
            5 * GB,
        ),
        (V1_IN_DOCKER, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000}, 64, 500 * GB),
        (
            V1_IN_DOCKER,
            {
                "cpu.cfs_quota_us": 150000,
                "cpu.cfs_period_us": 50000,
                "memory.limit_in_bytes": 4 * GB,
                "memory.usage_in_bytes": 3 * GB,
                "memory.stat": f"inactive_file 7\ntotal_inactive_file {GB}",
            },
            3,
            2 * GB,
        ),
    ],
)
def test_the_tightest_limit_above_the_process_binds(container, layout, files, cores, memory):
    assert (available_cores(), available_memory()) == (64, 500 * GB)
    container(*layout, files)
    assert (available_cores(), available_memory()) == (cores, memory)


def test_no_more_workers_are_planned_than_memory_holds(container, tmp_path):
    study = write_study(tmp_path)
    output = inline("check", study)[1]
    assert "on 4 cores" in output
    assert "Warning" not in output
    container(*V2, {"memory.max": int(1.1 * GB)})
    assert "1.1 GB are free, so 2 workers will run, not 4" in inline("check", study)[1]
    container(*V2, {"memory.max": GB // 10})
    assert "even one may run out" in inline("check", study)[1]


def in_a_process(function, folder):
    program = f"from {__name__} import *; {function.__name__}(Path(sys.argv[1]))"
    environment = os.environ | {"TMPDIR": str(folder)}
    command = [sys.executable, "-c", program, folder]
    subprocess.run(command, cwd=ROOT, env=environment, check=True, timeout=PATIENCE)


def start_badly(folder):
    from ray._private import services

    from clbart._base.errors import RunError

    warnings, raylet, broken = [], services.RAYLET_EXECUTABLE, folder / "raylet"
    broken.write_text("#!/bin/sh\nexit 3\n")
    broken.chmod(0o700)
    services.RAYLET_EXECUTABLE = str(broken)
    psutil.getloadavg = lambda: (999.0,) * 3
    with pytest.raises(RunError) as failure, embedded.embedded(1, 0, warnings.append):
        pass
    assert len(warnings) == embedded.STARTS - 1
    kept = re.search(r"ended with status 3.*very busy.*kept in (.*)", str(failure.value))[1]
    assert len(list(Path(kept).glob("*/gcs_server.out"))) == embedded.STARTS
    assert not psutil.Process().children()

    def mend(_):
        """Let the node start, but with agents that are too slow ever to answer."""
        idle = f"""'sh -c "sleep {PATIENCE}"'"""
        broken.write_text(
            f'#!/bin/sh\nexec {raylet} "$@" --dashboard_agent_command={idle} '
            f"--runtime_env_agent_command={idle}\n"
        )

    with embedded.embedded(1, 0, mend):
        assert sys.modules["ray"].cluster_resources()["CPU"] == 1


@pytest.mark.slow
def test_ray_is_started_again_and_then_the_cause_is_named_and_the_logs_kept(tmp_path):
    in_a_process(start_badly, tmp_path)


def be_a_notebook(folder):
    import ray

    os.environ.update(HOME=str(folder), USERPROFILE=str(folder), https_proxy="http://127.0.0.1:9")
    before = dict(os.environ)
    for _ in range(2):
        with embedded.embedded(1, 0, print):
            own = subprocess.Popen(["sleep", str(PATIENCE)])
            changed = {name for name, _ in os.environ.items() ^ before.items()}
            assert all(name.startswith(("RAY_", "PYTHONBREAKPOINT")) for name in changed)
            assert ray.get(ray.remote(lambda: Path.home()).remote()) == folder
            assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
            # The dashboard is what asks metadata services, wherever the system keeps homes.
            started = {p.name() for p in psutil.Process().children()}
            assert started == {"gcs_server", "raylet", "sleep"}
        assert dict(os.environ) == before
        assert own.poll() is None
        own.kill()
        own.wait()
    assert not list(folder.glob("*ray*"))


@pytest.mark.slow
def test_a_caller_that_has_imported_ray_may_run_twice_and_is_left_as_it_was(tmp_path):
    in_a_process(be_a_notebook, tmp_path)
