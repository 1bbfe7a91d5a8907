"""A small study, and clbart's nodes and drivers, on the hosts of a `Network`."""

import contextlib
import importlib
import secrets
import shutil
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import yaml
from hosts import Host, Network

import clbart
from clbart._store.folder import LocalFolder
from clbart._store.manifest import read_manifest
from clbart._store.whole_fits import read_chains

STUDY = {
    "data": {"path": "sets.csv", "strata": "set", "outcome": "case"},
    "exposure": {"a": "z", "t": {"curve": ["t0", "t1", "t2"], "knots": [50]}},
    "confounders": "x",
    "moderators": ["age", "sex"],
    "model": {"trees": 5},
    "sampler": {"chains": 4, "warmup": 10000, "draws": 400, "thin": 25},
    "cluster": {"checkpoint_seconds": 0.5},
}
_SETS, _DAYS, _AREAS = 200, 4, 8


def write_study(folder: Path) -> None:
    """Write a study of synthetic sets. Overrides can use the columns area, lon and lat."""
    rng, sets = np.random.default_rng(0), np.repeat(np.arange(_SETS), _DAYS)
    frame = pd.DataFrame(rng.normal(size=(len(sets), 5)), columns=["z", "x", "t0", "t1", "t2"])
    area = sets // 2 % _AREAS
    frame = frame.assign(set=sets, age=rng.integers(20, 90, _SETS)[sets], sex=sets % 2)
    frame = frame.assign(area=[f"area {each}" for each in area], lon=area % 3, lat=area // 3)
    effect = frame["sex"] + rng.normal(0, 0.3, _AREAS)[area]
    risk = effect * frame["z"] + 0.3 * frame["t0"] + rng.gumbel(size=len(sets))
    frame["case"] = (risk == risk.groupby(sets).transform("max")).astype(int)
    frame.to_csv(folder / "sets.csv", index=False)
    (folder / "study.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))


def outcome_of(run: Path) -> dict[str, bytes]:
    """Read the draws that a run has committed, and those of its tables that hold no timings."""
    folder = LocalFolder(run)
    draws = {
        f"{fit.name}/{index}/{term}/{name}": values.tobytes()
        for fit in read_manifest(folder).fits()
        for index, chain in enumerate(read_chains(fit.store(folder))[0])
        for term in range(len(chain.forests))
        for name, values in chain.columns(term).items()
    }
    tables = {path.name: path.read_bytes() for path in run.glob("tables/*.csv")}
    return draws | {name: x for name, x in tables.items() if b"second" not in x.split(b"\n")[0]}


def differences(one: Mapping[str, bytes], other: Mapping[str, bytes]) -> list[str]:
    """Name the arrays and tables in which two outcomes differ."""
    return sorted(name for name in {*one, *other} if one.get(name) != other.get(name))


def send(number: int, processes: Iterable[psutil.Process]) -> None:
    """Send a signal to those of some processes that still exist."""
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.send_signal(number)


def workers(host: Host) -> list[psutil.Process]:
    """List a host's actors that are neither frozen nor dead."""
    found = []
    for process in host.processes():
        with contextlib.suppress(psutil.Error):
            is_actor = "ChainActor" in " ".join(process.cmdline())
            if is_actor and process.status() in ("running", "sleeping"):
                found.append(process)
    return found


class Site:
    """Hosts that each have their own copy of clbart. The first has the study, and is the head."""

    def __init__(self, network: Network, variables: Mapping[str, str]) -> None:
        self.head, *self.others = network.hosts
        self.run, self.interpreter = self.head.disk / "run", Path(sys.executable)
        self.variables = {
            "PYTHONPATH": str(network.folder / "software"),
            "CLBART_CACHE_DIR": str(network.folder / "compiled"),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            **variables,
        }
        for host in network.hosts:
            package = host.disk / "software" / "clbart"
            shutil.copytree(clbart.__path__[0], package)
            shutil.copytree(
                importlib.import_module("clbart.conf").__path__[0],
                package / "conf",
                dirs_exist_ok=True,
            )
        write_study(self.head.disk)

    def python(
        self, host: Host, words: list[str], variables: Mapping[str, str], **options: Any
    ) -> psutil.Popen:
        """Start Python on a host. What it prints is added to ``output.txt`` on the host's disk."""
        with (host.disk / "output.txt").open("a") as output:
            streams = {"stdout": output, "stderr": output}
            return host.start(
                [self.interpreter, *words], self.variables | dict(variables), **streams | options
            )

    @property
    def output(self) -> str:
        """All that the head and the drivers have printed."""
        return (self.head.disk / "output.txt").read_text()

    @property
    def log(self) -> str:
        """The log of the run."""
        log = self.run / "clbart.log"
        return log.read_text() if log.exists() else ""

    def compile(self) -> None:
        """Compile the sampler on the head and copy it to the others, to spare them the time."""
        program = "from clbart._pipeline.compiling import compile_sampler; compile_sampler('fast')"
        if self.python(self.head, ["-c", program], {}).wait():
            sys.exit(self.output)
        for host in self.others:
            shutil.copytree(self.head.disk / "compiled", host.disk / "compiled", dirs_exist_ok=True)

    def start_head(self, cores: int) -> str:
        """Start Ray's head as ``scripts/slurm.sh`` does, and return its address."""
        words = ["-m", "clbart._workers.allocation", "head", self.others[0].address]
        cpus = {"SLURM_CPUS_PER_TASK": str(cores)}
        with self.python(self.head, words, cpus, stdout=subprocess.PIPE).stdout as answers:
            return str(answers.readline().decode().strip()) or sys.exit(self.output)

    def start_node(self, host: Host, address: str) -> psutil.Popen:
        """Add a node of one core as ``scripts/slurm.sh`` does."""
        words = ["-m", "clbart._workers.allocation", "join", address]
        return self.python(host, words, {"SLURM_CPUS_PER_TASK": "1"})

    def start_driver(self, *words: str) -> psutil.Popen:
        """Start a clbart command on the head. The driver is the child of what is returned."""
        return self.python(self.head, ["-m", "clbart", *words], {})
