"""What the benchmarks share: their inputs, the yardstick, and measuring a process."""

import argparse
import os
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml

import clbart

REFERENCE = Path(os.environ.get("CLBART_SHARED", Path(__file__).parents[2] / "shared"))
R_OVER_YARDSTICK = {"friedman": 290, "cart": 320, "heat": 250}
"""The authors' R package's time for an iteration over stochtree's, measured on one machine."""


def reference(name: str) -> str:
    """Return the path of a reference file."""
    if not (REFERENCE / name).exists():
        sys.exit(f"This needs the reference file {name}. Set CLBART_SHARED to the folder with it.")
    return str(REFERENCE / name)


def workload(name: str, scale: float = 1.0) -> pd.DataFrame:
    """Make one of the three synthetic workloads."""
    return runpy.run_path(reference("workloads/make_workloads.py"))["make"](name, 1, scale)


def columns(frame: pd.DataFrame) -> dict[str, Any]:
    """Return the arguments of `clbart.fit` that name a workload's columns."""
    return {
        "strata": "set",
        "outcome": "case",
        "exposure": "z",
        "confounders": list(frame.filter(regex="^x")),
        "moderators": list(frame.filter(regex="^w")),
    }


def r_seconds(name: str, frame: pd.DataFrame) -> float:
    """Time the yardstick now, and convert to an iteration of the authors' R package."""
    yardstick = runpy.run_path(reference("workloads/yardstick.py"))["seconds_per_iteration"]
    return R_OVER_YARDSTICK[name] * yardstick(frame)


def timed_fit(frame: pd.DataFrame, **options: Any) -> tuple[clbart.Fit, float]:
    """Fit, and return the CPU seconds of the whole call too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        fit = clbart.fit(frame, **options)
        return fit, time.process_time() - start


def warm(method: str = "fast") -> None:
    """Load the compiled code and the libraries, so that neither is timed."""
    frame = clbart.simulate_cart(500)
    timed_fit(frame, **columns(frame), method=method, warmup=10, draws=10)[0].waic()


def write_study(folder: Path, frame: pd.DataFrame, **settings: Any) -> str:
    """Write a workload and a study file for it, whose output is ``folder``/run."""
    frame.to_parquet(folder / "sets.parquet")
    study = columns(frame)
    data = {"path": "sets.parquet", "strata": study.pop("strata"), "outcome": study.pop("outcome")}
    (folder / "study.yaml").write_text(
        yaml.safe_dump({"data": data, **study, "output": "run"} | settings)
    )
    return str(folder / "study.yaml")


class Usage(NamedTuple):
    """What a process took. Its children's memory is not included."""

    seconds: float
    megabytes: float
    output: str


_REPORT_PEAK = """
import atexit, pathlib
def peak():
    status = pathlib.Path("/proc/self/status").read_text()
    print(status.split("VmHWM:")[1].split()[0])
atexit.register(peak)
"""


def measure_python(program: str, *arguments: object) -> Usage:
    """Run a program in a new Python process, on Linux."""
    start = time.monotonic()
    command = [sys.executable, "-W", "ignore", "-c", _REPORT_PEAK + program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    output, _, kilobytes = done.stdout.rstrip().rpartition("\n")
    return Usage(time.monotonic() - start, int(kilobytes) / 1024, output)


def run_parts(description: str | None, parts: dict[str, Callable[[Path], None]]) -> None:
    """Run the parts of a benchmark that the command line names, or all, each in a new folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=" or ".join(parts))
    chosen = parser.parse_args().parts
    warm()
    for part in chosen:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))


def measure(*arguments: object) -> Usage:
    """Run a clbart command."""
    return measure_python("from clbart._cli.main import main; raise SystemExit(main())", *arguments)
