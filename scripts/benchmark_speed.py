"""Speed against the authors' R package, for one default-length chain on one core.

The package's time is derived from stochtree's, which is measured in the same run (the
``benchmark`` extra). bartz is timed too if it is installed. Run nothing else meanwhile.
"""

import argparse
import importlib.util
import os
import time

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from measuring import R_OVER_YARDSTICK, columns, r_seconds, timed_fit, warm, workload

ITERATIONS = 10_000
R_EFFECTIVE_DRAWS = 0.034
"""The R package's effective draws an iteration on friedman, not counting its warm-up."""


def bartz_seconds(frame: pd.DataFrame) -> float:
    """Time an iteration of bartz's Gaussian BART on the cases' moderators, without compilation."""
    from bartz.BART import gbart

    cases = frame[frame["case"] == 1]
    w = cases.filter(regex="^w").to_numpy(np.float32)
    y = cases["true_tau"].to_numpy() + np.random.default_rng(0).normal(size=len(cases))

    def timed(iterations: int) -> float:
        start = time.process_time()
        fit = gbart(w, y.astype(np.float32), ntree=25, nskip=iterations, ndpost=1, printevery=None)
        np.asarray(fit.sigma)
        return time.process_time() - start

    short, long = (100, 1100) if len(cases) > 20_000 else (100, 5100)
    for compiling in (short, long):
        timed(compiling)
    return (timed(long) - timed(short)) / (long - short)


def main() -> None:
    """Print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(R_OVER_YARDSTICK))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warm()
    for name in arguments.workloads:
        frame = workload(name)
        people = frame[frame["case"] == 1].sample(500, random_state=0)
        rows = []
        for seed in range(arguments.seeds):
            theirs = r_seconds(name, frame)
            fit, seconds = timed_fit(frame, **columns(frame), chains=1, seed=seed)
            ess = np.median(
                array_stats.ess(fit.predict(people).to_numpy(), chain_axis=0, draw_axis=1)
            )
            row = {"R ms": 1e3 * theirs, "our ms": 1e3 * seconds / ITERATIONS}
            row |= {"times R": theirs * ITERATIONS / seconds, "effective draws": ess}
            if name == "friedman":
                row["times R's a second"] = ess / seconds * theirs / R_EFFECTIVE_DRAWS
            rows.append(row)
        table = pd.DataFrame(rows)
        print(f"\n{name}\n{table.T.assign(median=table.median()).round(3).to_string()}", flush=True)
        if importlib.util.find_spec("bartz"):
            print(f"bartz: {1e3 * bartz_seconds(frame):.3f} ms an iteration", flush=True)
        if name == "friedman":
            warm("paper")
            _, seconds = timed_fit(
                frame, **columns(frame), method="paper", chains=1, warmup=250, draws=50
            )
            print(
                f"method: paper: {2 * seconds:.1f} ms, "
                f"{500 * table['R ms'].median() / 1e3 / seconds:.0f} times R"
            )


if __name__ == "__main__":
    main()
