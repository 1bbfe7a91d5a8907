"""Kill and freeze drivers, actors and nodes at random, and compare the draws with a quiet run's.

The cluster is a head and three nodes of one core, on this machine's loopback. Whenever the study
is finished it is checked and begun again. The seed fixes the disturbances; what each interrupts
depends on the machine's pace.
"""

import argparse
import contextlib
import os
import random
import re
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml

from clbart._cluster.node import end
from clbart._store.folder import LocalFolder
from clbart._store.manifest import read_manifest
from clbart._store.whole_fits import read_chains

NODES = 3
STALL_SECONDS = 300
KINDS = {
    "actor killed": 5,
    "actor frozen for good": 4,
    "actor frozen for a while": 3,
    "node killed": 2,
    "node frozen for a while": 2,
    "driver killed": 1,
    "driver stopped": 0.5,
    "driver frozen for a while": 2.5,
}
STUDY = {
    "data": {"path": "sets.csv", "strata": "set", "outcome": "case"},
    "exposure": {"a": "z", "t": {"curve": ["t0", "t1", "t2"], "knots": [50]}},
    "confounders": "x",
    "moderators": ["age", "sex"],
    "model": {"trees": 5},
    "sampler": {"chains": 4, "warmup": 10000, "draws": 400, "thin": 25},
    "cluster": {"checkpoint_seconds": 0.5, "timeout_seconds": 3},
}
QUICK_TO_NOTICE = {
    "RAY_health_check_initial_delay_ms": "1000",
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "1500",
    "RAY_health_check_failure_threshold": "3",
}


def write_study(folder: Path) -> None:
    """Write a study of 200 synthetic sets of four days."""
    rng, sets = np.random.default_rng(0), np.repeat(np.arange(200), 4)
    frame = pd.DataFrame(rng.normal(size=(len(sets), 5)), columns=["z", "x", "t0", "t1", "t2"])
    frame = frame.assign(set=sets, age=rng.integers(20, 90, 200)[sets], sex=sets % 2)
    risk = frame["z"] * frame["sex"] + 0.3 * frame["t0"] + rng.gumbel(size=len(sets))
    frame["case"] = (risk == risk.groupby(sets).transform("max")).astype(int)
    frame.to_csv(folder / "sets.csv", index=False)
    (folder / "study.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))


def draws_of(run: Path) -> dict[str, bytes]:
    """Read all that a run has committed. The unwritten room after it depends on the timing."""
    folder = LocalFolder(run)
    return {
        f"{fit.name}/{index}/{term}/{name}": values.tobytes()
        for fit in read_manifest(folder).fits()
        for index, chain in enumerate(read_chains(fit.store(folder))[0])
        for term in range(len(chain.forests))
        for name, values in chain.columns(term).items()
    }


def _family(process: psutil.Process) -> list[psutil.Process]:
    with contextlib.suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


def _signal(processes: list[psutil.Process], number: int) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.send_signal(number)


class Soak:
    """A cluster and a driver, both put back whenever they are lost."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.counts = folder, Counter[str]()
        self._output = (folder / "output.txt").open("a")
        token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self._environment = os.environ | QUICK_TO_NOTICE | token
        self._frozen: list[tuple[float, list[psutil.Process]]] = []
        self._head = self._node("head", "127.0.0.1", cores=0)
        self._address = self._head.stdout.readline().decode().strip()
        self._nodes: list[psutil.Popen] = []
        self._driver: psutil.Popen | None = None
        self._quiet: dict[str, bytes] = {}

    def _node(self, role: str, other: str, cores: int) -> psutil.Popen:
        return psutil.Popen(
            [sys.executable, "-m", "clbart._cluster.allocation", role, other],
            env=self._environment | {"SLURM_CPUS_PER_TASK": str(cores)},
            stdout=subprocess.PIPE,
            stderr=self._output,
        )

    @property
    def _log(self) -> str:
        log = self.folder / "run" / "clbart.log"
        return log.read_text() if log.exists() else ""

    def _check(self) -> None:
        """Compare a finished run with the first, which was left alone, and clear it away."""
        draws = draws_of(self.folder / "run")
        if self._quiet and draws != self._quiet:
            sys.exit(f"The draws in {self.folder} differ from those of the undisturbed run.")
        self.counts["runs with the undisturbed draws"] += bool(self._quiet)
        self.counts["workers replaced as frozen"] += self._log.count("was frozen")
        self._quiet = draws
        shutil.rmtree(self.folder / "run")

    def _tend(self) -> bool:
        """Thaw what is due and replace what has gone. Says whether the study has just ended."""
        time.sleep(0.1)
        while self._frozen and self._frozen[0][0] < time.monotonic():
            _signal(self._frozen.pop(0)[1], signal.SIGCONT)
        self._nodes = [node for node in self._nodes if node.poll() is None]
        self._nodes += [
            self._node("join", self._address, 1) for _ in range(NODES - len(self._nodes))
        ]
        if self._driver is None:
            command = ["run", "study.yaml", "output=run", f"cluster.address={self._address}"]
            self._driver = psutil.Popen(
                [sys.executable, "-m", "clbart", *command],
                cwd=self.folder,
                env=self._environment,
                stdout=self._output,
                stderr=self._output,
            )
        if (status := self._driver.poll()) is None:
            return False
        self._driver, output = None, (self.folder / "output.txt").read_text()
        if status == 0:
            self._check()
        elif status == 1 and " failed: its worker was" in output.splitlines()[-1]:
            self.counts["runs started again after four losses of one task in a row"] += 1
        elif status not in (130, -signal.SIGKILL):
            sys.exit(f"The driver ended with status {status}: see {self._output.name}")
        return status == 0

    def _actors(self) -> list[psutil.Process]:
        given_work = set(map(int, re.findall(r"running on .* pid (\d+)", self._log)))
        found = []
        for process in (each for node in self._nodes for each in _family(node)):
            with contextlib.suppress(psutil.Error):
                if process.pid in given_work and process.status() in ("running", "sleeping"):
                    found.append(process)
        return found

    def wait_for_progress(self, seconds: float) -> list[psutil.Process]:
        """Wait so long, and until the run moves on. Returns the actors that are at work."""
        began, before = time.monotonic(), len(self._log)
        while (waited := time.monotonic() - began) < STALL_SECONDS:
            if self._tend():
                before = 0
            moved = re.search("committed|running on", self._log[before:])
            if moved and waited > seconds and self._driver and (actors := self._actors()):
                return actors
        sys.exit(f"The run in {self.folder} has stood still for {STALL_SECONDS} s.")

    def disturb(self, rng: random.Random) -> None:
        """Do one thing to a run that is under way."""
        (kind,) = rng.choices(list(KINDS), list(KINDS.values()))
        pause, choice, seconds = rng.uniform(0, 1.5), rng.random(), rng.uniform(1, 8)
        actors = self.wait_for_progress(pause)
        actor = actors[int(choice * len(actors))]
        target, action = kind.split(" ", 1)
        node = next((family for family in map(_family, self._nodes) if actor in family), [])
        assert self._driver
        victims = {"actor": [actor], "node": node, "driver": [self._driver]}[target]
        number = {"killed": signal.SIGKILL, "stopped": signal.SIGTERM}.get(action, signal.SIGSTOP)
        _signal(victims, number)
        if action == "frozen for a while":
            self._frozen.append((time.monotonic() + seconds, victims))
            self._frozen.sort(key=lambda each: each[0])
        self.counts[kind] += 1

    def finish(self) -> None:
        """Let the study end."""
        deadline = time.monotonic() + 3 * STALL_SECONDS
        while not self._tend():
            if time.monotonic() > deadline:
                sys.exit(f"The run in {self.folder} does not end.")

    def close(self) -> None:
        """End every process that was started."""
        started, nodes = psutil.Process().children(recursive=True), [*self._nodes, self._head]
        _signal(started, signal.SIGCONT)
        _signal(list(nodes), signal.SIGUSR2)
        psutil.wait_procs(nodes, timeout=10)
        end(started)


def main() -> None:
    """Run the soak, and keep its folder if it fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--disturbances", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments, folder = parser.parse_args(), Path(tempfile.mkdtemp(prefix="soak-"))
    write_study(folder)
    rng, began = random.Random(arguments.seed), time.monotonic()
    with contextlib.closing(Soak(folder)) as soak:
        soak.finish()
        for done in range(arguments.disturbances):
            if done % 10 == 0:
                print(f"{done} disturbances after {time.monotonic() - began:.0f} s", flush=True)
            soak.disturb(rng)
        soak.finish()
    for name, count in sorted(soak.counts.items()):
        print(f"{count:4} {name}")
    print(f"{arguments.disturbances} disturbances in {(time.monotonic() - began) / 60:.1f} minutes")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
