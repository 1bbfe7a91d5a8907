"""Disturb a cluster at random, and compare its draws with those of a run that was left alone.

The cluster is a head and three nodes of one core. Each is a host of its own (see ``hosts.py``),
with no shared folder and no route out. Drivers, actors and nodes are killed and frozen, and links
are cut, slowed and made to lose packets. Whenever the study is finished it is checked and begun
again. The seed fixes the disturbances; what each interrupts depends on the machine's pace.
"""

import argparse
import functools
import random
import re
import shutil
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence

import psutil
from hosted import Site, differences, outcome_of, send, workers
from hosts import Host, Network

NODES = 3
STALL_SECONDS = 300
KINDS = {
    "actor killed": 5,
    "actor frozen for good": 3,
    "actor frozen for a while": 2,
    "node killed": 2,
    "node frozen for a while": 2,
    "node cut off": 3,
    "node delayed": 2.5,
    "node losing packets": 2.5,
    "head cut off": 0.7,
    "head cut off for 15 to 100 s": 0.3,
    "head delayed": 1,
    "head losing packets": 1,
    "driver killed": 1,
    "driver stopped": 0.5,
    "driver frozen for a while": 2,
}
QUICK_TO_NOTICE = {
    "RAY_health_check_initial_delay_ms": "1000",
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "1500",
    "RAY_health_check_failure_threshold": "3",
}
_SIGNALS = {"killed": signal.SIGKILL, "stopped": signal.SIGTERM}


class Soak:
    """A cluster and a driver, both put back whenever they are lost."""

    def __init__(self, network: Network, overrides: Sequence[str]) -> None:
        self.counts = Counter[str]()
        self._network, self._site = network, Site(network, QUICK_TO_NOTICE)
        self._site.compile()
        self._address = self._site.start_head(cores=0)
        self._command = ["run", "study.yaml", "cluster.timeout_seconds=3", *overrides]
        self._command += ["output=run", f"cluster.address={self._address}"]
        self._nodes: dict[Host, psutil.Popen] = {}
        self._driver: psutil.Popen | None = None
        self._repairs: list[tuple[float, Callable[[], object]]] = []
        self._faults: list[tuple[float, Host, str, float]] = []  # until when, where, what, how much
        self._quiet: dict[str, bytes] = {}

    def _check(self) -> None:
        """Compare a finished run with the first, which was left alone, and clear it away."""
        outcome = outcome_of(self._site.run)
        if self._quiet and (changed := differences(outcome, self._quiet)):
            sys.exit(f"These differ from the undisturbed run's: {', '.join(changed)}")
        if strays := self._network.strays():
            sys.exit(f"Other addresses were used: {'; '.join(strays)}")
        self.counts["runs with the undisturbed draws"] += bool(self._quiet)
        self.counts["workers replaced as frozen"] += self._site.log.count("was frozen")
        self._quiet = outcome
        shutil.rmtree(self._site.run)

    def _set_links(self) -> None:
        """Give each link the worst of its faults that have not yet passed."""
        self._faults = [fault for fault in self._faults if fault[0] > time.monotonic()]
        for host in self._network.hosts:
            for quality in ("loss", "delay"):
                sizes = [size for _, *what, size in self._faults if what == [host, quality]]
                setattr(host.link, quality, max(sizes, default=0.0))

    def _tend(self) -> bool:
        """Mend what is due and replace what has gone. Says whether the study has just ended."""
        time.sleep(0.1)
        self._set_links()
        while self._repairs and self._repairs[0][0] < time.monotonic():
            self._repairs.pop(0)[1]()
        for host in self._site.others:
            if host not in self._nodes or self._nodes[host].poll() is not None:
                self.counts["nodes started again"] += host in self._nodes
                send(signal.SIGKILL, host.processes())
                self._nodes[host] = self._site.start_node(host, self._address)
        self._driver = self._driver or self._site.start_driver(*self._command)
        if (status := self._driver.poll()) is None:
            return False
        self._driver, last_line = None, self._site.output.splitlines()[-1]
        if status == 0:
            self._check()
        elif status == 1 and " failed: its worker was" in last_line:
            self.counts["runs started again after four losses of one task in a row"] += 1
        elif status not in (130, -signal.SIGKILL):
            sys.exit(f"The driver ended with status {status}: {last_line}")
        return status == 0

    def _wait_for_progress(self, seconds: float) -> list[tuple[Host, psutil.Process]]:
        """Wait so long, and until the run moves on. Returns the actors, with their hosts."""
        began, before = time.monotonic(), len(self._site.log)
        while (waited := time.monotonic() - began) < STALL_SECONDS:
            if self._tend():
                before = 0
            moved = re.search("committed|running on", self._site.log[before:])
            if moved and waited > seconds and self._driver:
                actors = [(host, actor) for host in self._site.others for actor in workers(host)]
                if actors:
                    return actors
        sys.exit(f"The run has stood still for {STALL_SECONDS} s.")

    def _spoil_link(self, host: Host, action: str, seconds: float, severity: float) -> None:
        quality, size = {
            "delayed": ("delay", 0.02 + 0.4 * severity),
            "losing packets": ("loss", 0.05 + 0.35 * severity),
        }.get(action, ("loss", 1.0))
        if action == "cut off for 15 to 100 s":
            seconds = 15 + 85 * severity
        self._faults.append((time.monotonic() + seconds, host, quality, size))
        self._set_links()

    def _signal(self, victims: list[psutil.Process], action: str, seconds: float) -> None:
        send(_SIGNALS.get(action, signal.SIGSTOP), victims)
        if action == "frozen for a while":
            # nsenter, which started them, stops when its command does.
            starters = [each for each in (self._driver, *self._nodes.values()) if each]
            thaw = functools.partial(send, signal.SIGCONT, [*victims, *starters])
            self._repairs.append((time.monotonic() + seconds, thaw))
            self._repairs.sort(key=lambda each: each[0])

    def disturb(self, rng: random.Random) -> None:
        """Do one thing to a run that is under way."""
        (kind,) = rng.choices(list(KINDS), list(KINDS.values()))
        pause, choice, seconds = rng.uniform(0, 1.5), rng.random(), rng.uniform(1, 8)
        severity, (target, action) = rng.random(), kind.split(" ", 1)
        actors = self._wait_for_progress(pause)
        host, actor = actors[int(choice * len(actors))]
        assert self._driver
        if action in _SIGNALS or action.startswith("frozen"):
            victims = {
                "actor": [actor],
                "node": host.processes(),
                "driver": self._driver.children(),
            }
            self._signal(victims[target], action, seconds)
        else:
            self._spoil_link(
                self._site.head if target == "head" else host, action, seconds, severity
            )
        self.counts[kind] += 1

    def finish(self) -> None:
        """Let the study end."""
        deadline = time.monotonic() + 3 * STALL_SECONDS
        while not self._tend():
            if time.monotonic() > deadline:
                sys.exit("The run does not end.")


def main() -> None:
    """Run the soak, and keep the hosts' disks if it fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--disturbances", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="settings of the study, whose data have the columns area, lon and lat to spare",
    )
    arguments = parser.parse_args()
    rng, began = random.Random(arguments.seed), time.monotonic()
    with Network(1 + NODES) as network:
        soak = Soak(network, arguments.overrides)
        soak.finish()
        for done in range(arguments.disturbances):
            if done % 10 == 0:
                print(f"{done} disturbances after {time.monotonic() - began:.0f} s", flush=True)
            soak.disturb(rng)
        soak.finish()
    counts = soak.counts + Counter({f"packets {how}": n for how, n in network.packets.items()})
    for name, count in sorted(counts.items()):
        print(f"{count:7} {name}")
    print(f"Addresses used besides loopback: {', '.join(sorted(network.addresses))}")
    print(f"{arguments.disturbances} disturbances in {(time.monotonic() - began) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
