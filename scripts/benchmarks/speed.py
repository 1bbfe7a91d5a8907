"""Speed against the authors' R package, for one default-length chain on one core.

The package's time is derived from stochtree's, which is measured in the same run (the
``benchmark`` extra). bartz is timed too if it is installed. Run nothing else meanwhile.
"""

import argparse
import importlib.util
import os

import numpy as np
import pandas as pd
from measuring import (
    R_OVER_YARDSTICK,
    columns,
    effective_draws,
    gaussian_problem,
    r_seconds,
    seconds_an_iteration,
    timed_fit,
    warm,
)
from workloads import workload

ITERATIONS = 10_000
R_EFFECTIVE_DRAWS = 0.034
"""The R package's effective draws an iteration on friedman, not counting its warm-up."""


def bartz_seconds(frame: pd.DataFrame) -> float:
    """Time an iteration of bartz's Gaussian BART on the cases' moderators, without compilation."""
    from bartz.BART import gbart

    w, y = (values.astype(np.float32) for values in gaussian_problem(frame))

    def fit(iterations: int) -> None:
        np.asarray(gbart(w, y, ntree=25, nskip=iterations, ndpost=1, printevery=None).sigma)

    lengths = (100, 1100) if len(y) > 20_000 else (100, 5100)
    for compiling in lengths:
        fit(compiling)
    return seconds_an_iteration(fit, *lengths)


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
        rows = []
        for seed in range(arguments.seeds):
            theirs = r_seconds(name, frame)
            fit, seconds = timed_fit(frame, **columns(frame), chains=1, seed=seed)
            ess = effective_draws(fit, frame)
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
