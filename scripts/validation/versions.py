"""Install several releases of Ray and numba, and on each run a study that is killed and resumed.

    python scripts/validation/versions.py
    python scripts/validation/versions.py --rows lowest --tests tests/files tests/store
    python scripts/validation/versions.py --rows tested --python python3.11 python3.14

Each row gets a new environment, made with uv. The study runs on hosts with no route out (see
``hosts.py``): locally, on two nodes as ``scripts/slurm.sh`` starts them, and through Ray Jobs where
that is installed. All must give the draws of the row's undisturbed run. Last, each environment and
the first try to join each other's clusters, and must be told what differs.
"""

import argparse
import itertools
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil
from hosted import Site, differences, outcome_of, send, workers
from hosts import Network

from clbart._base.machine import libraries

ROOT = Path(__file__).resolve().parents[2]
_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
_PATIENCE = 600
_EXTRAS = ("excel", "stats", "r", "s3", "delta")
_RUN = ["run", "study.yaml", "output=run", "sampler.chains=3"]
_IN_SAMPLING = r"trees=\d+ chain \d: committed iteration \d+, [1-9]\d* draws"


class Row(NamedTuple):
    """What to install beside clbart, and which libraries to use only through public parts."""

    pins: list[str]
    public_only: str = ""


def _lowest_declared() -> list[str]:
    """Pin each dependency that a user may install to the lowest version that we allow."""
    extras = [x for name in _EXTRAS for x in _PROJECT["optional-dependencies"][name]]
    return [x.partition(",")[0].replace(">=", "==") for x in [*_PROJECT["dependencies"], *extras]]


ROWS = {
    "tested": Row(_PROJECT["optional-dependencies"]["tested"]),
    "lowest": Row(_lowest_declared()),
    "between": Row(["ray[default]==2.56.1", "numba==0.65.1"]),
    "newest": Row(["ray[default]"], public_only="ray,numba"),
}


def _wait(site: Site, driver: psutil.Popen, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if driver.poll() is not None or time.monotonic() > deadline:
            sys.exit(f"The run did not reach the moment at which to disturb it.\n{site.output}")
        time.sleep(0.05)


def _finish(site: Site, driver: psutil.Popen) -> dict[str, bytes]:
    """Let a run end, and clear it away."""
    if driver.wait(_PATIENCE):
        sys.exit(site.output)
    outcome = outcome_of(site.run)
    shutil.rmtree(site.run)
    return outcome


def _kill_and_resume(site: Site, address: str) -> dict[str, bytes]:
    """Kill the second node's worker if there is one, and then the driver, and resume."""
    driver = site.start_driver(*_RUN, f"cluster.address={address}")
    if address != "local":
        _wait(site, driver, lambda: len(set(re.findall(r"running on node (\w+)", site.log))) == 2)
        send(signal.SIGKILL, workers(site.others[0]))
        _wait(site, driver, lambda: "its worker was lost" in site.log)
    _wait(site, driver, lambda: re.search(_IN_SAMPLING, site.log))
    send(signal.SIGKILL, driver.children())
    driver.wait()
    return _finish(site, site.start_driver("resume", "run"))


def _through_ray_jobs(site: Site) -> dict[str, bytes]:
    """Submit the study to a cluster that was started with Ray's own command."""
    programs, home = Path(sys.executable).parent, site.head.disk
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # It then asks no metadata service.
    (home / "job").mkdir()
    for name in ("study.yaml", "sets.csv"):
        shutil.copy(home / name, home / "job")
    ray, address = str(programs / "ray"), f"{site.head.address}:6379"
    variables = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",  # on a host that has only our programs
    }
    small = ["--num-cpus=1", "--object-store-memory=100000000"]
    for host, role in ((site.head, "--head"), (site.others[0], f"--address={address}")):
        words = [ray, "start", role, f"--node-ip-address={host.address}", *small]
        if site.python(host, words, variables).wait(_PATIENCE):
            sys.exit((host.disk / "output.txt").read_text())
    submit = [ray, "job", "submit", "--address=http://127.0.0.1:8265", "--working-dir=job", "--"]
    command = ["clbart", *_RUN, "cluster.address=auto", f"output={home.parent / 'run'}"]
    return _finish(site, site.python(site.head, [*submit, *command], variables))


def _end_everything(network: Network) -> None:
    for host in network.hosts:
        send(signal.SIGKILL, host.processes())


def check_this_environment() -> dict[str, str]:
    """Run the study in each way, and return this environment's row of the table."""
    row = {"Python": platform.python_version()}
    for name, library in (("Ray", "ray"), ("numba", "numba")):
        parts = "private" if libraries.is_tested(library) else "public"
        row[name] = f"{libraries.installed(library)} ({parts})"
    with Network(2) as network:
        site = Site(network, {})
        site.compile()
        quiet = _finish(site, site.start_driver(*_RUN))

        def compare(way: str, outcome: dict[str, bytes]) -> None:
            if changed := differences(outcome, quiet):
                sys.exit(f"{way}: these differ from the undisturbed run's: {', '.join(changed)}")
            row[way] = "same draws"

        compare("Local", _kill_and_resume(site, "local"))
        if strays := network.strays():
            sys.exit(f"A local run used other addresses: {'; '.join(strays)}")
        _end_everything(network)
        address = site.start_head(cores=1)
        site.start_node(site.others[0], address)
        compare("Two nodes", _kill_and_resume(site, address))
        row["Routes sought, head and node"] = ", ".join(
            str(host.attempts_to_leave()) for host in network.hosts
        )
        _end_everything(network)
        row["Ray Jobs"] = "not installed"
        if libraries.installed("opencensus"):  # It comes with ray[default].
            compare("Ray Jobs", _through_ray_jobs(site))
    return row


def refusal(cluster: Path, driver: Path) -> str:
    """Return what a driver of one environment is told by a cluster of another."""
    with Network(2) as network:
        site = Site(network, {})
        site.interpreter = cluster
        address = site.start_head(cores=1)
        site.interpreter = driver
        status = site.start_driver(*_RUN, f"cluster.address={address}").wait(_PATIENCE)
        last_line = site.output.splitlines()[-1]
        if status != 2 or "pip install" not in last_line:
            sys.exit(f"The difference was not named.\n{site.output}")
        return last_line


def _install(folder: Path, python: str, row: Row, with_tests: bool) -> Path:
    """Make an environment, and return its interpreter."""
    uv, interpreter = [shutil.which("uv") or "uv", "--quiet"], folder / "bin" / "python"
    subprocess.run([*uv, "venv", f"--python={python}", folder], check=True)
    install = [*uv, "pip", "install", "--compile-bytecode", f"--python={interpreter}"]
    package = ["--editable", ".[test]" if with_tests else "."]
    subprocess.run([*install, *package, *row.pins], cwd=ROOT, check=True)
    return interpreter


def main() -> None:
    """Print the table, and what each mismatch is answered with."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--python", nargs="+", default=[sys.executable], help="interpreters")
    parser.add_argument("--tests", nargs="+", default=[], help="tests to run in each environment")
    parser.add_argument("--here", action="store_true", help="check only this environment")
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(check_this_environment()))
        return
    if not shutil.which("uv"):
        sys.exit("This needs uv: pip install uv")
    with tempfile.TemporaryDirectory(prefix="clbart-versions-") as parent:
        software: dict[tuple[str, str], Path] = {}
        for python, name in itertools.product(arguments.python, arguments.rows):
            folder, row = Path(tempfile.mkdtemp(dir=parent)), ROWS[name]
            interpreter = _install(folder, python, row, bool(arguments.tests))
            variables = os.environ | {libraries.PUBLIC_ONLY_VARIABLE: row.public_only}
            answer = subprocess.check_output([interpreter, __file__, "--here"], env=variables)
            found = json.loads(answer)
            if not software:
                print(f"| Row | {' | '.join(found)} |\n{'| --- ' * (len(found) + 1)}|")
            print(f"| {name} | {' | '.join(found.values())} |", flush=True)
            if arguments.tests:
                tests = [str(interpreter), "-m", "pytest", "-q", "-m", "", *arguments.tests]
                subprocess.run(tests, cwd=ROOT, env=variables, check=True)
            minor_python = found["Python"].rpartition(".")[0]
            software.setdefault((minor_python, found["Ray"].split()[0]), interpreter)
        first, *others = software.values()
        for other in others:
            print(refusal(first, other), refusal(other, first), sep="\n", flush=True)


if __name__ == "__main__":
    main()
