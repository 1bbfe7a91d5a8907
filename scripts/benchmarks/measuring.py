"""What the benchmarks share: the yardstick, fitting, and measuring a process."""

import argparse
import contextlib
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
import yaml
from arviz_stats.base import array_stats

import clbart

R_OVER_YARDSTICK = {"friedman": 290, "cart": 320, "heat": 250}
"""The authors' R package's time for an iteration over stochtree's, measured on one machine."""


def columns(frame: pd.DataFrame) -> dict[str, Any]:
    """Return the arguments of `clbart.fit` that name a workload's columns."""
    return {
        "strata": "set",
        "outcome": "case",
        "exposure": "z",
        "confounders": list(frame.filter(regex="^x")),
        "moderators": list(frame.filter(regex="^w")),
    }


def seconds_an_iteration(fit: Callable[[int], object], short: int, long: int) -> float:
    """Time a fit at two lengths, so that its start-up cancels."""
    seconds = []
    for iterations in (short, long):
        start = time.process_time()
        fit(iterations)
        seconds.append(time.process_time() - start)
    return (seconds[1] - seconds[0]) / (long - short)


def gaussian_problem(frame: pd.DataFrame) -> tuple[Any, Any]:
    """Return the cases' moderators, and their true τ with standard normal noise."""
    cases = frame[frame["case"] == 1]
    noise = np.random.default_rng(0).normal(size=len(cases))
    return cases.filter(regex="^w").to_numpy(float), cases["true_tau"].to_numpy() + noise


def yardstick_seconds(frame: pd.DataFrame) -> float:
    """Time an iteration of stochtree's Gaussian BART with 25 trees, on one thread."""
    try:
        import stochtree
    except ImportError:
        sys.exit('The yardstick needs the benchmark extra: pip install ".[benchmark]"')
    w, y = gaussian_problem(frame)
    settings = {
        "num_gfr": 0,
        "num_mcmc": 1,
        "general_params": {"num_threads": 1, "random_seed": 1},
        "mean_forest_params": {"num_trees": 25},
    }

    def fit(iterations: int) -> None:
        stochtree.BARTModel().sample(w, y, num_burnin=iterations, **settings)

    fit(5)
    return seconds_an_iteration(fit, *((20, 220) if len(y) > 20_000 else (200, 1700)))


def r_seconds(name: str, frame: pd.DataFrame) -> float:
    """Time the yardstick now, and convert to an iteration of the authors' R package."""
    return R_OVER_YARDSTICK[name] * yardstick_seconds(frame)


def timed_fit(frame: pd.DataFrame, **options: Any) -> tuple[clbart.Fit, float]:
    """Fit, and return the CPU seconds of the whole call too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        fit = clbart.fit(frame, **options)
        return fit, time.process_time() - start


def effective_draws(fit: clbart.Fit, frame: pd.DataFrame) -> float:
    """Return the median over 500 people of the bulk effective size of τ."""
    tau = fit.predict(frame[frame["case"] == 1].sample(500, random_state=0)).to_numpy()
    return float(np.median(array_stats.ess(tau, chain_axis=0, draw_axis=1)))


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
    """What a program took."""

    seconds: float
    megabytes: float  # the peak of its largest process
    output: str
    all_megabytes: float  # the peak of all its processes together, with shared memory counted once


def _peak_megabytes(root: psutil.Process) -> float:
    peak = 0.0
    with contextlib.suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(OSError, IndexError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max(peak, int(status.split("VmHWM:")[1].split()[0]) / 1024)
    return peak


def _megabytes_together(root: psutil.Process) -> float:
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total / 1e6


def measure_python(
    program: str, *arguments: object, python: str = sys.executable, env: Any = None
) -> Usage:
    """Run a program in a new Python process, on Linux."""
    command = [python, "-P", "-W", "ignore", "-c", program, *map(str, arguments)]
    start, peak, together, due = time.monotonic(), 0.0, 0.0, 0.0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(
            command, stdout=output, stderr=output, env=env, cwd=tempfile.gettempdir()
        )
        while process.poll() is None:
            peak = max(peak, _peak_megabytes(process))
            if (now := time.monotonic()) > due:  # Adding it up takes time from the program.
                together = max(together, _megabytes_together(process))
                due = now + 30 * (time.monotonic() - now)
            time.sleep(0.2)
        output.seek(0)
        if process.returncode:
            sys.exit(output.read())
        return Usage(time.monotonic() - start, peak, output.read(), together)


def run_parts(description: str | None, parts: dict[str, Callable[[Path], None]]) -> None:
    """Run the parts of a benchmark that the command line names, or all, each in a new folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts), help=" or ".join(parts))
    chosen = parser.parse_args().parts
    warm()
    for part in chosen:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))


def measure(*arguments: object, **options: Any) -> Usage:
    """Run a clbart command."""
    program = "import runpy; runpy.run_module('clbart', run_name='__main__')"
    return measure_python(program, *arguments, **options)
