"""How one chain's time and memory grow with sets, trees and moderators; and waiting times."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import columns, measure, measure_python, timed_fit, warm
from workloads import workload

ONE_CHAIN = """
import sys, time, numpy, pandas, clbart
frame, share = pandas.DataFrame(dict(numpy.load(sys.argv[1])), copy=False), float(sys.argv[2])
options = dict(strata="set", outcome="case", exposure="z", chains=1)
options["confounders"] = list(frame.filter(regex="^x"))
options["moderators"] = list(frame.filter(regex="^w"))
clbart.fit(frame.head(2000), **options, warmup=10, draws=10)
start = time.process_time()
clbart.fit(frame, **options, warmup=int(5000 * share), draws=int(1000 * share))
print(time.process_time() - start)
"""
UNTIL_SAMPLING = """
import sys, time, clbart, pandas
from clbart._api import fitting
def sampling(*arguments):
    print(time.monotonic() - float(sys.argv[2]))
    sys.exit()
fitting.draw_sample = sampling
clbart.fit(pandas.read_csv(sys.argv[1]), strata="set", outcome="case", exposure="z",
           confounders="x1 + x2", moderators=["w1", "w2"])
"""


def sets(folder: Path, share: float) -> None:
    """Fit heat, and ten times heat, each in a process of its own."""
    found = []
    for scale in (1, 10):
        np.savez(folder / "heat.npz", **workload("heat", scale))
        usage = measure_python(ONE_CHAIN, folder / "heat.npz", share)
        found.append(np.array([float(usage.output), usage.megabytes]))
        print(f"heat × {scale}: {found[-1][0]:.1f} s, {found[-1][1]:.0f} MB", flush=True)
    print("growth: {:.1f} in time, {:.1f} in memory".format(*found[1] / found[0]))


def trees_and_moderators(share: float) -> None:
    """Fit friedman with more trees, and with moderators of pure noise."""
    frame, rng = workload("friedman"), np.random.default_rng(0)
    length = {"chains": 1, "warmup": int(5000 * share), "draws": int(1000 * share)}
    noise = rng.random((frame["set"].max() + 1, 90))[frame["set"]]
    first = None
    for trees, moderators in [(25, 10), (50, 10), (100, 10), (200, 10), (25, 30), (25, 100)]:
        wide = frame.assign(**{f"w{11 + p}": noise[:, p] for p in range(moderators - 10)})
        seconds = timed_fit(wide, **columns(wide), **length, trees=trees)[1]
        first = first or seconds
        print(f"{trees} trees, {moderators} moderators: {seconds / first:.1f} times", flush=True)


def waiting(folder: Path) -> None:
    """Time a new process until it samples, with an empty cache and then a full one."""
    workload("friedman", 0.1).to_csv(folder / "small.csv")
    os.environ["CLBART_CACHE_DIR"] = str(folder / "cache")
    for cache in ("empty", "warm"):
        usage = measure_python(UNTIL_SAMPLING, folder / "small.csv", time.monotonic())
        print(
            f"sampling starts after {float(usage.output):.1f} s with the cache {cache}", flush=True
        )
    del os.environ["CLBART_CACHE_DIR"]
    print(f"clbart --help: {measure('--help').seconds:.2f} s")


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sets", "trees", "waiting"])
    parser.add_argument("--share", type=float, default=1.0, help="of the default chain length")
    arguments = parser.parse_args()
    warm()
    with tempfile.TemporaryDirectory() as folder:
        if "sets" in arguments.parts:
            sets(Path(folder), arguments.share)
        if "trees" in arguments.parts:
            trees_and_moderators(arguments.share)
        if "waiting" in arguments.parts:
            waiting(Path(folder))


if __name__ == "__main__":
    main()
