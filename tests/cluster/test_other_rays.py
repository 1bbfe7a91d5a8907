"""Without Ray's private parts, and between hosts that have no route out."""

import operator
import os
import re
import shutil
import signal

import pytest
from hosted import Site, send
from hosts import Network, can_make_hosts

from clbart._base.machine.libraries import PUBLIC_ONLY_VARIABLE
from clbart._sampler import cache
from clbart._workers.pool import Caller
from clbart._workers.thread_pool import ThreadPool
from tests.studies import PATIENCE, Driver, inline, same_runs, wait_for, write_study

SETTINGS = {
    "sampler": {"chains": 2, "warmup": 4000, "draws": 400, "thin": 3},
    "cluster": {"checkpoint_seconds": 0.05},
}

PRETEND = """
import sys, ray
from clbart._cli.main import main
ray.__version__ = "2.99.0"
sys.exit(main())
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("undisturbed"), **SETTINGS)
    assert inline("run", study)[0] == 0
    return study.parent / "run"


@pytest.mark.slow
def test_a_local_run_needs_no_ray_and_survives_a_stop(tmp_path, undisturbed):
    (tmp_path / "shadow").mkdir()
    (tmp_path / "shadow" / "ray.py").write_text("raise ImportError('Ray was imported')")
    variables = os.environ | {PUBLIC_ONLY_VARIABLE: "ray", "PYTHONPATH": str(tmp_path / "shadow")}
    study, moment = write_study(tmp_path, **SETTINGS), r"trees=5 chain \d: running on"
    seldom = "cluster.checkpoint_seconds=1000"
    with Driver(tmp_path, "run", study, seldom, environment=variables, pause_at=moment) as driver:
        driver.wait_for_log(moment)
        driver.process.terminate()
        driver.run_until(None)
        output = driver.finish(status=130)
    assert "a local run uses threads" in output
    assert re.search(r"trees=5 chain \d: committed", driver.log)
    Driver(tmp_path, "resume", "run", environment=variables, figures=True).finish()
    assert same_runs(tmp_path / "run", undisturbed)
    assert (tmp_path / "run" / "report.html").exists()


def test_a_call_that_fails_in_a_thread_raises_its_own_error():
    calls = [("first", lambda: (6, 3)), ("second", lambda: (1, 0))]
    results = ThreadPool([Caller()]).map(operator.truediv, calls)
    assert next(results) == (0, 2)
    with pytest.raises(ZeroDivisionError):
        next(results)


@pytest.fixture
def network():
    if not can_make_hosts():
        pytest.skip("it needs Linux's network namespaces")
    with Network(2) as network:
        yield network


def end_nodes(network):
    """Do as scripts/slurm.sh does at its end, and see that nothing is left."""
    for host in reversed(network.hosts):
        started = [x for x in host.processes() if x.parent().name() == "nsenter"]
        send(signal.SIGUSR2, started)
        wait_for(lambda host=host: not host.processes(), "Ray to end")
    assert not list(network.hosts[0].disk.glob("clb*"))


@pytest.mark.slow
def test_a_slurm_node_joins_without_seeking_a_route_out(network):
    site = Site(network, {})
    (node,) = site.others
    site.start_node(node, site.start_head(cores=0))
    has_agent = lambda: any("RuntimeEnvAgent" in x.name() for x in node.processes())  # noqa: E731
    wait_for(has_agent, "the node's last process to start")
    end_nodes(network)
    assert network.addresses == {host.address for host in network.hosts}
    assert not network.strays()

    # The count does see such a question: without its link, the node has no route to the head.
    node.start(["ip", "link", "set", "eth0", "down"], {}).wait()
    site.start_node(node, f"{site.head.address}:6379").wait()
    assert network.strays() == [f"{node.address} sought a route out 1 times"]


@pytest.mark.slow
def test_two_nodes_run_a_study_through_rays_public_interface(network, undisturbed):
    site = Site(network, {PUBLIC_ONLY_VARIABLE: "ray"})
    (node,) = site.others
    write_study(site.head.disk, **SETTINGS)
    # Only a worker that has been given its home back finds this.
    del site.variables["CLBART_CACHE_DIR"]
    compiled = cache.writable_folder()
    for host in network.hosts:
        shutil.copytree(compiled, host.disk / ".cache" / "clbart" / compiled.name)
    (site.head.disk / "pandas.py").write_text("raise ImportError('the working directory')")
    site.variables["PYTHONSAFEPATH"] = "1"
    address = site.start_head(cores=0)
    site.start_node(node, address)
    command = ("run", "study.yaml", f"cluster.address={address}")

    driver = site.start_driver(*command)
    wait_for(lambda: "running on node" in site.log or driver.poll() is not None, "a chain")
    everything = [*site.head.processes(), *node.processes()]
    send(signal.SIGTERM, everything)  # as a scheduler does
    assert driver.wait(PATIENCE) == 130, site.output
    assert "committed" in site.log
    assert "SIGTERM" not in site.output

    assert site.start_driver(*command).wait(PATIENCE) == 0, site.output
    assert same_runs(site.run, undisturbed)
    assert not list(node.disk.glob("clb*/home/.cache"))

    # Ray's own refusal of another release.
    assert site.python(site.head, ["-c", PRETEND, *command, "sampler.draws=401"], {}).wait() == 2
    assert re.search(r"it runs Ray (\S+) on Python .* pip install .*ray==\1$", site.output)

    end_nodes(network)
    assert not site.head.attempts_to_leave()
    assert network.addresses == {host.address for host in network.hosts}
