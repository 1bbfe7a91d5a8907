"""Real Ray, real kills. Whatever happens, the draws are those of an undisturbed run."""

import contextlib
import ipaddress
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import zlib
from dataclasses import replace

import pandas as pd
import psutil
import pytest

import clbart
from clbart._store.chains import pack
from clbart._store.fits import Record
from clbart._store.folder import LocalFolder
from clbart._store.manifest import read_manifest
from clbart._workers.embedded import confined
from clbart._workers.ray_pool import ATTEMPTS
from tests.helpers import ROOT, matched_sets, quick_fit, same_draws
from tests.ray_cluster import RayCluster
from tests.studies import Driver, inline, is_alive, same_runs, wait_for, write_study

# Chains of two correlated terms, that commit several times each.
LONG = {
    "exposure": {"z": "z", "x1": "x1"},
    "confounders": "x2",
    "grid": {"trees": [4, 5]},
    "sampler": {"chains": 2, "warmup": 4000, "draws": 400, "thin": 3},
    "cluster": {"checkpoint_seconds": 0.1},
}
IN_SAMPLING = r"trees=\d chain \d: committed iteration \d+, [1-9]\d* draws"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("undisturbed"), **LONG)
    assert inline("run", study, "cluster.checkpoint_seconds=1000")[0] == 0
    return study.parent / "run"


def first_actor(driver, *nodes):
    """Wait until one of the nodes is given a chain, and return the node, actor and chain."""
    chain, node, pid = driver.wait_for_log(
        rf"(all/\S+ chain \d): running on node ({'|'.join(nodes)}), pid (\d+)"
    ).groups()
    return node, psutil.Process(int(pid)), chain


@pytest.mark.slow
def test_nodes_join_and_vanish_and_an_actor_is_killed(tmp_path, undisturbed):
    study = write_study(tmp_path, **LONG)
    with RayCluster() as ray:
        nodes = {ray.add_node(), ray.add_node()}
        command = ("run", study, f"cluster.address={ray.address}")
        with Driver(
            tmp_path, *command, environment=ray.environment, pause_at="running on"
        ) as driver:
            # One node is kept busy, so that the lost chain has to wait for a new one.
            first, held, _ = first_actor(driver, *nodes)
            held.suspend()
            driver.run_until("committed")
            (second,) = nodes - {first}
            _, _, chain = first_actor(driver, second)
            driver.wait_for_log(f"{chain}: committed")
            ray.remove_node(second)
            driver.run_until("running on")
            driver.wait_for_log("its worker was lost")
            late = ray.add_node()
            _, killed, continued = first_actor(driver, late)
            killed.kill()
            held.resume()
            driver.run_until(None)
            output = driver.finish()
        assert continued == chain
        assert output.count("its worker was lost") == 2
        assert re.search(r"Reducing all/clr: running on node", driver.log)
        assert len(set(re.findall(r"pid (\d+)", driver.log))) <= 4
        assert same_runs(tmp_path / "run", undisturbed)

        # With only a node whose package differs, there is nobody to do the work.
        other = tmp_path / "other" / "clbart"
        shutil.copytree(ROOT / "clbart", other)
        source = (other / "_base/version.py").read_text()
        (other / "_base/version.py").write_text(
            source.replace(f'"{clbart.__version__}"', '"0.0.9"')
        )
        ray.remove_node(first)
        ray.remove_node(late)
        ray.add_node(PYTHONPATH=str(other.parent))
        with Driver(
            tmp_path, "resume", "run", "sampler.draws=401", environment=ray.environment
        ) as driver:
            refusal = driver.finish(status=1)
        assert "its clbart version is 0.0.9" in refusal
        assert (
            f"{socket.gethostname()}, and in it run: {sys.executable} -m pip install ." in refusal
        )


def test_the_driver_is_killed_in_warm_up_and_in_sampling(tmp_path, undisturbed):
    study = write_study(tmp_path, **LONG)
    moments = [
        (("run", study), r"trees=\d chain \d: committed iteration \d+, 0 draws"),
        (("resume", "run"), IN_SAMPLING),
    ]
    homes, started = [], []
    for command, moment in moments:
        with Driver(tmp_path, *command, pause_at=moment) as driver:
            driver.wait_for_log(moment)
            (raylet,) = (p for p in driver.descendants() if p.name() == "raylet")
            homes.append(raylet.environ()["RAY_TMPDIR"])
            started += driver.descendants()
            driver.process.kill()
        assert not clbart.open_run(tmp_path / "run").finished
    (tmp_path / "sets.csv").unlink()
    study.unlink()
    Driver(tmp_path, "resume", "run", "cluster.workers=1").finish()
    assert same_runs(tmp_path / "run", undisturbed)
    assert not any(map(os.path.exists, homes))
    for process in started:  # Ray's two idle agents take a minute to give their head up for lost.
        with contextlib.suppress(psutil.NoSuchProcess):
            if re.search("agent", " ".join(process.cmdline()), re.I) and process.name() != "raylet":
                process.kill()
    wait_for(lambda: not any(map(is_alive, started)), "Ray to end with its driver")


def test_a_live_drivers_files_are_left_alone():
    with confined() as first, confined():
        assert first.exists()
    assert not first.exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_to_every_process_saves_the_work_and_leaves_none(tmp_path, number):
    study = write_study(tmp_path, **LONG)
    slow = ["sampler.draws=100000", "cluster.checkpoint_seconds=1000"]
    with Driver(tmp_path, "run", study, *slow) as driver:
        pid = driver.wait_for_log(r"chain \d: running on .* pid (\d+)\n")[1]
        assert psutil.Process(int(pid)).nice() == psutil.Process().nice()
        status, output, _ = inline("run", study)
        assert status == 2
        assert "Another clbart process is already running" in output
        assert "The run is in progress" in inline("status", tmp_path / "run")[1]
        started = driver.descendants()
        if number == signal.SIGINT:
            os.killpg(driver.process.pid, number)
        else:  # A scheduler reaches those in other process groups too.
            for process in [psutil.Process(driver.process.pid), *started]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.send_signal(number)
        assert f"clbart resume {tmp_path / 'run'}" in driver.finish(status=130)
    assert started
    assert not any(map(is_alive, started))
    assert "committed iteration" in driver.log
    assert "The run is stopped" in inline("status", tmp_path / "run")[1]


@pytest.mark.slow
@pytest.mark.parametrize("starting", ["gcs_server", "raylet"])
def test_sigterm_while_ray_starts_leaves_nothing_behind(tmp_path, starting):
    started = {}

    def names():
        with contextlib.suppress(psutil.Error):
            for process in driver.descendants():
                started.setdefault(process, set()).add(process.name())
        return set().union(*started.values())

    def has_ended():
        names()
        return driver.process.poll() is not None

    with Driver(tmp_path, "run", write_study(tmp_path, **LONG)) as driver:
        wait_for(lambda: starting in names(), starting)
        driver.process.terminate()
        wait_for(has_ended, "the driver to end")
        output = driver.finish(status=130)
    assert f"clbart resume {tmp_path / 'run'}" in output
    assert "SIGTERM" not in output
    assert not [words for process, words in started.items() if is_alive(process)]


@pytest.mark.slow
def test_a_chain_that_keeps_failing_is_reported_and_the_others_finish(tmp_path):
    inline("run", write_study(tmp_path))
    folder = LocalFolder(tmp_path / "run")
    store = list(read_manifest(folder).fits())[1].store(folder)
    nonsense = pack({})  # intact as a file, but no worker can restore it
    next((tmp_path / "run").glob("checkpoints/*/trees*/chain_1/*")).write_bytes(nonsense)
    store.write_record(
        1, Record((replace(store.record(1).last, checkpoint_checksum=zlib.crc32(nonsense)),))
    )

    driver = Driver(tmp_path, "resume", "run", "sampler.draws=60")
    assert "all/trees=5 chain 1 failed: KeyError" in driver.finish(status=1)
    assert driver.log.count("trees=5 chain 1: running on") == ATTEMPTS
    status = inline("status", tmp_path / "run")[1]
    assert "failed: KeyError" in status
    assert "3 of 4 chains finished" in status
    assert "Unfinished run" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.slow
def test_an_unreachable_address_is_named(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        driver = Driver(tmp_path, "run", write_study(tmp_path), f"cluster.address={address}")
        assert f"Cannot reach a Ray cluster at {address}" in driver.finish(status=2)


def in_a_network_of_its_own():
    """Return a prefix that gives a command a routable address from which nothing can leave."""
    setup = (
        "ip link set lo up && ip link add a type veth peer name b && ip link set b up && "
        "ip address add 192.0.2.2/24 dev a && ip link set a up && ip route add default dev a"
    )
    prefix = ["unshare", "--map-root-user", "--net", "sh", "-c", f'{setup} && exec "$@"', "sh"]
    works = (
        shutil.which("unshare")
        and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    )
    return prefix if works else []


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("strace"), reason="strace is not installed")
def test_the_embedded_cluster_stays_on_loopback(tmp_path):
    home, trace = tmp_path / "home", tmp_path / "trace"
    home.mkdir()
    watch = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=bind,connect,sendto,sendmsg,sendmmsg",
        "-s",
        "0",
        "-o",
        trace,
    ]
    environment = os.environ | {
        "HOME": str(home),
        "PYTHONSAFEPATH": "1",  # `python -m` would look there itself, unlike the command.
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")),
    }
    for shadow in ("clbart/__init__.py", "pandas.py"):  # Workers must not look in the directory.
        (tmp_path / shadow).parent.mkdir(exist_ok=True)
        (tmp_path / shadow).write_text("raise ImportError('the working directory')")
    study = write_study(tmp_path, subgroups={"where": {"a": "site == 'a'"}, "pooled": True})
    Driver(
        tmp_path,
        "run",
        study,
        environment=environment,
        prefix=[*in_a_network_of_its_own(), *watch],
        figures=True,
    ).finish()

    calls = re.findall(r'(\w+)\(.*inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', trace.read_text())
    assert {"bind", "connect"} <= {call for call, _ in calls}
    outside = {
        c for c in calls if not ipaddress.ip_address(c[1].removeprefix("::ffff:")).is_loopback
    }
    assert not outside
    assert not list(home.glob("*ray*"))

    run = clbart.open_run(tmp_path / "run")
    assert same_draws(run.fits["all/trees=5"], quick_fit(matched_sets()))
    waic = pd.read_csv(tmp_path / "run" / "tables" / "waic.csv").set_index(["subgroup", "model"])
    assert waic.loc[("a", "clr"), "waic"] == pytest.approx(run.fits["a/clr"].waic().waic)
