"""Whole studies on two cores, from files to the report. Run nothing else meanwhile.

    first    an empty compile cache, and cart in two subgroups and pooled
    heat     a default study, and then its reduction and report alone
    italy    Italy's cities, if --italy is a folder with their files and a study.yaml
    growth   a synthetic country of Italy's shape, with as many areas and with ten times as many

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
from workloads import workload, write_country

_SECONDS = {"s": 1, "min": 60, "h": 3600}


def predicted(study: str, usage: Usage, *overrides: str, env: dict[str, str] | None = None) -> str:
    """Describe a run, beside what `clbart check` expects of it."""
    found = re.search(
        r"roughly ([\d.]+) (\w+) .* ([\d,]+) MB of memory",
        " ".join(measure("check", study, *overrides, env=env).output.split()),
    )
    assert found
    seconds, megabytes = float(found[1]) * _SECONDS[found[2]], float(found[3].replace(",", ""))
    return (
        f"{usage.seconds:.0f} s, and {usage.megabytes:,.0f} MB in its largest process; check "
        f"predicts {seconds / usage.seconds:.2f} and {megabytes / usage.megabytes:.2f} times those"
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


def italy(folder: Path, source: Path) -> None:
    """Time the worked example against the yardstick."""
    study, yardstick = (
        str(source.absolute() / "study.yaml"),
        10_000 * yardstick_seconds(workload("heat")),
    )
    usage = measure("run", study, f"output={folder}/run")
    print(f"Italy: {predicted(study, usage)}")
    print(f"that is {usage.seconds / yardstick:.2f} of the yardstick's {yardstick:.0f} s")
    print("converged:", "Every fit has converged" in usage.output, flush=True)


def growth(folder: Path, areas: list[int], overrides: list[str]) -> None:
    """Time a country with few areas and with many."""
    usages = []
    for count in areas:
        (folder / str(count)).mkdir()
        study = write_country(folder / str(count), count)
        usages.append(measure("run", study, *overrides))
        print(f"{count} areas: {predicted(study, usages[-1], *overrides)}", flush=True)
    few, many = usages[0], usages[-1]
    print(f"time × {many.seconds / few.seconds:.1f}, memory × {many.megabytes / few.megabytes:.1f}")


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["first", "heat"])
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another clbart")
    parser.add_argument("--italy", type=Path, metavar="FOLDER")
    parser.add_argument("--areas", type=int, nargs="+", default=[87, 870])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="for growth")
    arguments = parser.parse_args()
    if "italy" in arguments.parts and not arguments.italy:
        parser.error("that part needs --italy")
    pythons = [sys.executable, *filter(None, [arguments.against])]
    parts: dict[str, Callable[[Path], None]] = {
        "first": lambda folder: first(folder, pythons),
        "heat": lambda folder: heat(folder, pythons),
        "italy": lambda folder: italy(folder, arguments.italy),
        "growth": lambda folder: growth(folder, arguments.areas, arguments.set),
    }
    warm()
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
