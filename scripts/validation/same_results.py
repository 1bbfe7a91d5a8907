"""Check that a change of the code changes no result.

    python scripts/validation/same_results.py COMMIT [CASE ...]

It fits the same synthetic studies with the package at that commit and with this checkout's, by
each sampler and through both entrances, `clbart.fit` and `clbart.run`. Draws must be identical,
tables equal to rounding, and notes and sentences the same. New tables and columns are allowed.
The commit's results are kept under build/, so a second comparison takes half the time.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import clbart

ROOT = Path(__file__).resolve().parents[2]
SAMPLER = {"chains": 2, "warmup": 200, "draws": 100, "thin": 1}
VISITS = {"strata": "ID", "outcome": "OUTCOME"}
PLAIN: dict[str, Any] = {"exposure": "HEATWAVE", "confounders": "ns(TEMP, 3) + HOLIDAY"}
PLAIN |= {"moderators": ["AGE", "CKD", "DIAB"]}
CURVE = {"knots": [30, 75], "contrasts": {"heat": 99}}
FIT_TABLES = "summary average_effect contrasts importance descriptives individual_effects burden"


def _deaths(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    deaths, weather = clbart.simulate_summer_deaths(count)
    deaths = deaths.assign(age=deaths["age"].mask(deaths.index % 23 == 0), rank=deaths.index % 40)
    lags = {f"t{lag}": {"lag": "tmean", "days": lag} for lag in (1, 2)}
    return deaths, clbart.exposure_terms(weather, lags, by="city")


def _draws(name: str, fit: clbart.Fit) -> Iterator[tuple[str, Any]]:
    for variable, values in fit.posterior.items():
        yield f"{name} draws of {variable}", values.to_numpy()
    yield f"{name} notes", list(fit.notes)


def _by_fit(sets: pd.DataFrame, more: str = "", **settings: Any) -> Iterator[tuple[str, Any]]:
    fit = clbart.fit(sets, **SAMPLER | {"trees": 4} | settings)
    yield from _draws("fit", fit)
    yield "draws of τ", fit.predict(sets[:200]).to_numpy()
    yield "waic", pd.DataFrame([vars(fit.waic()) | vars(fit.loo())])
    for table in f"{FIT_TABLES} {more}".split():
        yield table, getattr(fit, table)().reset_index()
    keys = "strata outcome exposure moderators confounders keep_missing".split()
    yield "test", clbart.heterogeneity(sets, **{k: settings[k] for k in keys if k in settings})


def _by_run(files: dict[str, pd.DataFrame], **study: Any) -> Iterator[tuple[str, Any]]:
    for name, table in files.items():
        table.to_csv(name, index=False)
    sampler = SAMPLER | study.pop("sampler", {})
    run = clbart.run({"model": {"trees": 4}, "sampler": sampler, "output": "run"} | study)
    for name, fit in run.fits.items():
        yield from _draws(name, fit)
    for path in Path("run/tables").iterdir():
        yield path.name, pd.read_csv(path)
    said = json.loads(Path("run/results.json").read_text())
    yield from ((key, said[key]) for key in ("abstract", "findings", "remarks", "notes"))


def _visits(entrance: str, method: str, **study: Any) -> Iterator[tuple[str, Any]]:
    visits = clbart.simulate_heat_waves()
    if entrance == "fit":
        return _by_fit(visits, **VISITS, **PLAIN, method=method)
    data = {"path": "visits.csv", **VISITS} | study.pop("data", {})
    return _by_run({"visits.csv": visits}, data=data, **PLAIN, sampler={"method": method}, **study)


def _cities(entrance: str, count: int, moderators: list[str]) -> Iterator[tuple[str, Any]]:
    deaths, weather = _deaths(count)
    model = {"moderators": moderators, "keep_missing": True, "area_effects": True}
    if entrance == "fit":
        sets = clbart.case_crossover(deaths, weather, by="city", months=[6, 7, 8, 9])
        exposure = {"t": {"curve": ["tmean", "t1", "t2"], **CURVE}, "ozone": "I(ozone / 10)"}
        more = "curves lags timing lowest areas spread"
        return _by_fit(sets, more, strata="set", outcome="case", exposure=exposure, **model)
    cities = pd.DataFrame({"city": list("ABCDEF"), "lon": range(6), "lat": [0, 1] * 3, "pop": 1e6})
    design = {
        "cases": {"path": "deaths.csv"},
        "exposures": {"path": "weather.csv"},
        "areas": {"path": "cities.csv", "coordinates": ["lon", "lat"], "population": "pop"},
        "by": "city",
        "months": [6, 7, 8, 9],
        "trend": 4,
    }
    return _by_run(
        {"deaths.csv": deaths, "weather.csv": weather, "cities.csv": cities},
        design=design,
        exposure={"t": {"curve": "tmean", "lag": 3, "relative": True, **CURVE}},
        confounders="ozone",
        report={"scenarios": {"warmer": {"tmean": {"add": 2}}}, "people": False},
        **model,
    )


CASES: dict[str, Callable[[], Iterator[tuple[str, Any]]]] = {
    "fast-fit": lambda: _visits("fit", "fast"),
    "fast-run": lambda: _visits(
        "run",
        "fast",
        data={"varying_only": True},
        grid={"trees": [2, 4]},
        subgroups={"by": "GROUP", "where": {"oldest": "AGE >= 90"}, "pooled": True},
        report={"min_count": 30},
    ),
    "paper-fit": lambda: _visits("fit", "paper"),
    "paper-run": lambda: _visits("run", "paper"),
    "curve-fit": lambda: _cities("fit", 5000, ["age", "heart_disease"]),
    "curve-run": lambda: _cities("run", 5000, ["age", "heart_disease"]),
    "large-fit": lambda: _cities("fit", 130_000, ["age", "heart_disease", "rank"]),
    "large-run": lambda: _cities("run", 130_000, ["age", "heart_disease", "rank"]),
}


def record(case: str, path: Path) -> None:
    """Fit a case with whichever package is imported, and save what it gives."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        found = dict(CASES[case]())
    ours = (clbart.DataWarning, clbart.ConvergenceWarning)
    found["warnings"] = [str(each.message) for each in caught if each.category in ours]
    pd.to_pickle(found, path)  # Only this script reads it.


def differences(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    """Describe each result that has changed."""
    for name, old in before.items():
        new: Any = after.get(name)
        if isinstance(old, pd.DataFrame) and new is not None:
            try:
                pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=1e-7)
            except AssertionError as error:
                yield f"{name}: {' '.join(str(error).split())[:400]}"
        elif isinstance(old, np.ndarray):
            yield from [f"{name} are not identical"] * (not np.array_equal(old, new))
        elif old != new:
            yield f"{name}: {old} became {new}"


def _results(package: Path, case: str, path: Path) -> dict[str, Any]:
    if not path.exists():
        environment = os.environ | {"PYTHONPATH": str(package)}
        command = [sys.executable, __file__, "--record", case, str(path)]
        subprocess.run(command, env=environment, check=True)
    return dict(pd.read_pickle(path))


def _unpacked(commit: str) -> Path:
    def git(*words: str) -> bytes:
        return subprocess.check_output(["git", *words], cwd=ROOT)

    folder = ROOT / "build" / "same_results" / git("rev-parse", commit).decode()[:12]
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "clbart", "conf"))) as packed:
            packed.extractall(folder, filter="data")
        (folder / "conf").rename(folder / "clbart" / "conf")
    return folder


def main(commit: str, *cases: str) -> int:
    """Compare some cases, or all, and return the number that differ."""
    earlier, failed = _unpacked(commit), 0
    for case in cases or CASES:
        before = _results(earlier, case, earlier / f"{case}.pickle")
        with tempfile.TemporaryDirectory() as folder:
            found = list(differences(before, _results(ROOT, case, Path(folder) / case)))
        print(f"{case}: {len(before) - len(found)} of {len(before)} the same", *found, sep="\n  ")
        failed += bool(found)
    return failed


if __name__ == "__main__":
    if sys.argv[1:2] == ["--record"]:
        record(sys.argv[2], Path(sys.argv[3]))
    else:
        sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
