"""Give real daily counts an exposure that cannot have caused them, and count the false findings.

    python scripts/validation/sham_weather.py deaths.csv --exposure tmean --old deaths

A sham is the exposure's departure from its seasonal mean at another time, with all areas moved
together, averaged over some days. The real exposure is adjusted for. A 95% interval, for the
average effect or the ratio between the old and the young, should exclude 1 in one study of twenty.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._claims.checks import run_checks
from clbart._claims.clusters import NORMAL
from clbart._claims.heterogeneity import WEAK, Tester
from clbart._claims.regression import fit_everybody
from clbart._claims.stratified import stratify
from clbart._data.fit_data import FitData
from clbart._data.terms import Term
from clbart._pipeline.chains import draw_sample
from clbart._pipeline.prepare import prepare
from clbart._posterior import effects
from clbart._posterior.clustered import with_intervals
from clbart._settings.compose import load_study
from clbart._settings.model import INTERVALS, ModelSettings, SamplerSettings

_NEAREST = 120  # days. A sham comes from at least so far away.

Finding = tuple[str, str, bool, float]
"""The quantity, the kind of interval, whether that excludes 1, and its widening."""


def _prepared(daily: pd.DataFrame, exposure: Any, trend: int | None = None) -> FitData:
    groups = {name: int(name == "old") for name in ("young", "old") if name in daily}
    terms = {f"x{days}": {"moving_average": "x", "days": days} for days in (2, 7, 21)}
    with tempfile.TemporaryDirectory() as folder:
        daily.to_parquet(path := Path(folder) / "daily.parquet")
        design = {"cases": {"path": path}, "by": "area", "count": groups, "terms": terms}
        study = {"design": design | {"trend": trend}, "exposure": exposure, "moderators": "group"}
        study["confounders"] = " + ".join(f"ns({name}, 4)" for name in terms)
        return prepare(load_study(study | {"dispersion": "auto"}, [])).subgroups[0].data


def matched(daily: pd.DataFrame) -> FitData:
    """Match counts that have ``area``, ``date``, ``x`` and perhaps ``young`` besides ``old``.

    In place of an exposure, each pattern has twice its row in ``daily``, plus 1 for the old.
    """
    return _prepared(daily.assign(row=np.arange(len(daily))), "I(2 * row + (group == '1'))")


def shams(daily: pd.DataFrame, days: int, count: int) -> Iterator[Floats]:
    """Yield shams for each row, from evenly spaced other times."""
    wide = daily.pivot(index="date", columns="area", values="x").asfreq("D")
    angle = 2 * np.pi * np.outer(wide.index.day_of_year / 365.25, [1, 2, 3])
    waves = np.column_stack([np.ones(len(wide)), np.sin(angle), np.cos(angle)])
    values = wide.fillna(wide.mean()).to_numpy()
    departures = values - waves @ np.linalg.lstsq(waves, values)[0]
    mean = sum(np.roll(departures, lag, axis=0) for lag in range(days)) / np.float64(days)
    places = wide.index.get_indexer(daily["date"]), wide.columns.get_indexer(daily["area"])
    for shift in np.linspace(_NEAREST, len(wide) - _NEAREST, count).astype(int):
        yield np.roll(mean, shift, axis=0)[places]


def _by_mode(data: FitData, sham: Floats, old: Floats) -> Iterator[Finding]:
    columns = {"average": sham}
    if np.ptp(old):
        columns["contrast"] = sham * (
            old - np.average(old[data.rows.case_pattern], weights=data.sets.weight)
        )
    own = data.changed(terms=list(map(Term, columns)), exposures=np.array([*columns.values()]))
    found = next(run_checks(own, fit_everybody(own)))[1]
    for name, (estimate, error, factor) in zip(columns, found.T, strict=True):
        for intervals, by in zip(INTERVALS, (factor, 1.0), strict=True):
            yield name, intervals, abs(estimate) > NORMAL * error * by, by


def _by_trees(data: FitData, sham: Floats, trees: int, seed: int) -> Iterator[Finding]:
    model = ModelSettings(trees=trees, prior="centred")
    sampler = SamplerSettings(chains=1, warmup=500, draws=1000, thin=1, seed=seed)
    drawn = draw_sample(data.changed(exposures=sham[None]), model, sampler, workers=1)
    for intervals in INTERVALS:
        sample = with_intervals(drawn, intervals)
        tables = effects.average(sample, 1.0), effects.levels_and_contrasts(sample, 1.0)[1]
        for name, table in zip(("average", "contrast"), tables, strict=True):
            for row in table.itertuples():
                yield name, intervals, not row.lower <= 1 <= row.upper, row.widened


def study(daily: pd.DataFrame, means: list[int], count: int, trees: int) -> pd.DataFrame:
    """Run so many shams for each length of mean, by CL-BART or, with no trees, at the mode."""
    data, rows = matched(daily), []
    row, old = np.divmod(data.windows.exposures[0].astype(int), 2)
    for days in means:
        for seed, sham in enumerate(shams(daily, days, count)):
            z = sham[row]
            found = _by_trees(data, z, trees, seed) if trees else _by_mode(data, z, 1.0 * old)
            rows += [(days, *each) for each in found]
    return pd.DataFrame(rows, columns=["days", "quantity", "intervals", "excludes_1", "widened"])


def of_groups(daily: pd.DataFrame, count: int) -> pd.DataFrame:
    """Compare the old with the young, by their stratified ratio and by the test, beside a trend.

    Each sham is tried as a mean of four days, and as a curve over two weeks.
    """
    curve = {"curve": "sham", "lag": 14, "centre": 0, "contrasts": {"cold": 1, "heat": 99}}
    rows = []
    for kind, days, exposure in (("mean", 4, "sham"), ("curve", 1, {"sham": curve})):
        for sham in shams(daily, days, count):
            data = _prepared(daily.assign(sham=sham), exposure, trend=8)
            members, tester = [data.bins[0] == 0, data.bins[0] == 1], Tester(data)
            ratios = stratify(data, fit_everybody(data), 0, members, True).to_reference[:, 1]
            for k, (estimate, error) in enumerate(ratios.T):
                rows.append((kind, abs(estimate) > NORMAL * error, tester.test(k).p <= WEAK))
    return pd.DataFrame(rows, columns=["sham", "ratio_excludes_1", "test_rejects"])


def main() -> None:
    """Print how often each kind of interval excludes 1."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", help="a CSV file with a row for each date, or area and date")
    parser.add_argument("--exposures", help="another such file, if the exposure is not in that one")
    parser.add_argument("--exposure", required=True)
    parser.add_argument("--date", default="date")
    parser.add_argument("--by", help="the column of areas")
    parser.add_argument("--young", nargs="+", help="columns of counts, which are added up")
    parser.add_argument("--old", nargs="+", required=True, help="likewise; or the only count")
    parser.add_argument("--means", nargs="+", type=int, default=[1, 4, 21])
    parser.add_argument("--shams", type=int, default=40)
    parser.add_argument("--trees", type=int, default=0, help="0 for the homogeneous mode")
    parser.add_argument("--groups", action="store_true", help="try stratified ratios and the test")
    given = parser.parse_args()
    table = pd.read_csv(given.counts, parse_dates=[given.date])
    if given.exposures:
        table = table.merge(pd.read_csv(given.exposures, parse_dates=[given.date]))
    columns = {
        "date": table[given.date],
        "area": table.get(given.by, 0),
        "x": table[given.exposure],
    }
    for name in (name for name in ("young", "old") if getattr(given, name)):
        columns[name] = table[getattr(given, name)].sum(axis=1, skipna=False)
    if given.groups:
        print(of_groups(pd.DataFrame(columns), given.shams).groupby("sham").agg(["sum", "size"]))
        return
    rows = study(pd.DataFrame(columns), given.means, given.shams, given.trees)
    summary = {"excludes_1": ["sum", "size"], "widened": "median"}
    for keys in (["quantity", "intervals", "days"], ["quantity", "intervals"]):
        print(rows.groupby(keys).agg(summary).round(2))


if __name__ == "__main__":
    main()
