"""What several terms cost, what one costs against another install, and what the test costs.

Each figure is a ratio of CPU times measured in this run, the least of a few. Run nothing else.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import columns, timed_fit, warm
from workloads import workload

import clbart

_ONE_FIT = """
import sys
sys.path.append(sys.argv[1])
from measuring import columns, effective_draws, timed_fit, warm
from workloads import workload
warm()
frame = workload(sys.argv[2])
fit, seconds = timed_fit(frame, **columns(frame), chains=1, seed=int(sys.argv[3]))
print(seconds, effective_draws(fit, frame))
"""


def with_terms(frame: pd.DataFrame, count: int) -> tuple[pd.DataFrame, dict[str, str]]:
    """Add exposures that have no effect, and are correlated 0.8 with z within sets."""
    rng, centred = (
        np.random.default_rng(0),
        frame["z"] - frame.groupby("set")["z"].transform("mean"),
    )
    spread = np.sqrt((centred**2).sum() / (len(frame) - frame["set"].nunique()))
    more = {
        f"z{k}": 0.8 * frame["z"] + rng.normal(0, 0.6 * spread, len(frame)) for k in range(1, count)
    }
    return frame.assign(**more), {name: name for name in ["z", *more]}


def terms(name: str, counts: list[int], rounds: int) -> None:
    """Time a default chain with each number of terms."""
    seconds = dict.fromkeys(counts, np.inf)
    for count in counts * rounds:
        frame, exposure = with_terms(workload(name), count)
        own = timed_fit(frame, **columns(frame) | {"exposure": exposure}, chains=1)[1]
        seconds[count] = min(seconds[count], own)
    ratios = ", ".join(f"{k}: {seconds[k] / seconds[1] / k:.2f}" for k in counts[1:])
    print(f"{name}: one term {seconds[1]:.1f} s; K terms over K times that, {ratios}", flush=True)


def against(python: str, name: str, rounds: int) -> None:
    """Time a default chain of a plain exposure here and in another install, by turns."""

    def timed(interpreter: str, seed: int) -> list[float]:
        command = [interpreter, "-I", "-c", _ONE_FIT, str(Path(__file__).parent), name, str(seed)]
        return list(map(float, subprocess.check_output(command).split()))

    found = np.array([(timed(sys.executable, seed), timed(python, seed)) for seed in range(rounds)])
    seconds, draws = found[..., 0].min(axis=0), found[..., 1].mean(axis=0)
    print(
        f"{name}: {seconds[0]:.2f} s, {seconds[0] / seconds[1]:.2f} times the other install's, for "
        f"{draws[0] / draws[1] * seconds[1] / seconds[0]:.2f} times its effective draws a second",
        flush=True,
    )


def test() -> None:
    """Time the test of heterogeneity on heat, data preparation included, against one chain."""
    frame, start = workload("heat"), time.process_time()
    clbart.heterogeneity(frame, **columns(frame))
    seconds = time.process_time() - start
    chain = timed_fit(frame, **columns(frame), chains=1)[1]
    print(f"heat: the test takes {seconds:.1f} s, {seconds / chain:.2f} of a chain", flush=True)


def main() -> None:
    """Print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another clbart")
    other = parser.parse_args().against
    warm()
    for name, counts, rounds in (
        ("friedman", [1, 2, 4, 12], 2),
        ("cart", [1, 2, 12], 2),
        ("heat", [1, 3], 1),
    ):
        terms(name, counts, rounds)
        if other:
            against(other, name, 1 if name == "heat" else 5)
    test()


if __name__ == "__main__":
    main()
