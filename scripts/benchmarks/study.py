"""Whole studies on two cores, from files to the report. Run nothing else meanwhile.

    first    an empty compile cache, and cart in two subgroups and pooled
    heat     a default study, and then its reduction and report alone
    large    any --studies, and synthetic case lists of so many --millions, against the yardstick

`clbart check` is asked for its predictions too.
"""

import argparse
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import Usage, measure, warm, write_study, yardstick_seconds
from workloads import workload, write_claims

_SECONDS = {"s": 1, "min": 60, "h": 3600}


def predicted(study: str, usage: Usage, *overrides: str, env: dict[str, str] | None = None) -> str:
    """Describe a run, beside what `clbart check` expects of it."""
    found = re.search(
        r"roughly ([\d.]+) (\w+) .* ([\d,]+) MB of memory in all",
        " ".join(measure("check", study, *overrides, env=env).output.split()),
    )
    assert found
    seconds, megabytes = float(found[1]) * _SECONDS[found[2]], float(found[3].replace(",", ""))
    return (
        f"{usage.seconds:.0f} s, and {usage.all_megabytes:,.0f} MB over all processes; check "
        f"predicts {seconds / usage.seconds:.2f} and {megabytes / usage.all_megabytes:.2f} times "
        "those"
    )


def against(name: str, seconds: list[float]) -> None:
    """Print our time, and its ratio to the other install's if there is one."""
    ratio = "".join(
        f", {seconds[0] / each:.2f} of the other's {each:.1f} s" for each in seconds[1:]
    )
    print(f"{name}: {seconds[0]:.1f} s{ratio}", flush=True)


def first(folder: Path, pythons: list[str]) -> None:
    """Time a first study."""

    def cold(name: object) -> dict[str, str]:
        return os.environ | {"CLBART_CACHE_DIR": str(folder / f"cache-{name}")}

    subgroups = {"by": "w1", "pooled": True}
    study, usages = write_study(folder, workload("cart"), subgroups=subgroups), []
    for i, python in enumerate(pythons):
        usages.append(measure("run", study, f"output={folder}/{i}", python=python, env=cold(i)))
    against("a first study", [usage.seconds for usage in usages])
    print(f"it took {predicted(study, usages[0], env=cold('check'))}")
    print(f"a second: {predicted(study, measure('run', study))}", flush=True)


def heat(folder: Path, pythons: list[str]) -> None:
    """Time the reduction and report of heat."""
    study = write_study(folder, workload("heat"))
    for i, python in enumerate(pythons):
        whole = measure("run", study, f"output={folder}/{i}", python=python)
        print(f"heat: {f'the other, {whole.seconds:.0f} s' if i else predicted(study, whole)}")
    rounds = [  # They take turns, because a machine's speed drifts.
        [measure("report", folder / str(i), python=each).seconds for i, each in enumerate(pythons)]
        for _ in range(4)
    ]
    against("its reduction and report", list(np.median(rounds, axis=0)))


def _checkpoint_megabytes(run: Path) -> float:
    return sum(path.stat().st_size for path in run.glob("checkpoints/**/*.npz")) / 1e6


def large(folder: Path, studies: list[str], millions: list[float]) -> None:
    """Time large studies in iterations of the yardstick, which is timed before and after each."""
    studies = [*studies, *(write_claims(folder / f"{count:g}", count) for count in millions)]
    frame = workload("heat")
    before = yardstick_seconds(frame)
    for number, study in enumerate(os.path.abspath(each) for each in studies):
        usage = measure("run", study, f"output={folder}/run{number}")
        after = yardstick_seconds(frame)
        yardstick, before = (before + after) / 2, after
        guess = re.search(r"about (.*) remaining", usage.output)
        print(
            f"{study}: {predicted(study, usage)}\n"
            f"  {usage.seconds / yardstick:,.0f} yardstick iterations of {1e3 * yardstick:.1f} ms\n"
            f"  {_checkpoint_megabytes(folder / f'run{number}'):.1f} MB of checkpoints\n"
            f"  the chains' first estimate of the time left: {guess[1] if guess else 'none'}\n"
            f"  converged: {'Every fit has converged' in usage.output}",
            flush=True,
        )


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["first", "heat"])
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another clbart")
    parser.add_argument("--studies", nargs="+", default=[], metavar="FILE")
    parser.add_argument("--millions", type=float, nargs="+", default=[])
    arguments = parser.parse_args()
    pythons = [sys.executable, *filter(None, [arguments.against])]
    parts: dict[str, Callable[[Path], None]] = {
        "first": lambda folder: first(folder, pythons),
        "heat": lambda folder: heat(folder, pythons),
        "large": lambda folder: large(folder, arguments.studies, arguments.millions),
    }
    warm()
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
