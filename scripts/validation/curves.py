"""Lagged curves in synthetic studies: CL-BART beside a fit of each true group apart.

Contrasts are each group's log odds ratios at percentiles 1 and 99, and the burden is each group's
attributable fraction, both against the centre that the study found. The scenario is two degrees
more.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from lagged_deaths import LAG_COLUMNS, TRUTHS, Truth, daily_deaths, matched_deaths

import clbart

COLUMNS: dict[str, Any] = {"strata": "set", "outcome": "case", "weights": "weight"}
COLUMNS["moderators"] = ["old", "female", "area"]
CHAIN: dict[str, Any] = {"chains": 1, "warmup": 600, "draws": 400, "thin": 2}
BRIEF = {"warmup": 60, "thin": 1}  # The homogeneous model's draws are nearly independent.


def _estimates(
    fit: clbart.Fit, by: list[str], old: int, cases: pd.DataFrame, truth: Truth, centre: float
) -> Iterator[tuple[str, float, float, float, float]]:
    """Yield each quantity with its truth, estimate and interval."""
    group, curves, burden = f"old = {old}" if by else "all", fit.curves(by), fit.burden(by)
    for row in curves[(curves["group"] == group) & curves["percentile"].isin([1, 99])].itertuples():
        true = float(truth.against(np.full(len(LAG_COLUMNS), row.value), centre, bool(old)))
        yield "contrast", true, np.log(row.odds_ratio), np.log(row.lower), np.log(row.upper)
    eta = truth.against(cases[LAG_COLUMNS].to_numpy(), centre, bool(old))
    (row,) = burden[(burden["group"] == group) & (burden["term"] == "t")].itertuples()
    true = np.average(-np.expm1(-eta), weights=cases["weight"])
    yield "burden", true, row.fraction, row.lower, row.upper
    eta -= truth.against(cases[LAG_COLUMNS].to_numpy() + 2, centre, bool(old))
    warmer = fit.scenarios({"warmer": {"t": {"add": 2}}}, by)
    (row,) = warmer[warmer["group"] == group].itertuples()
    true = np.average(-np.expm1(-eta), weights=cases["weight"])
    yield "scenario", true, row.fraction, row.lower, row.upper


def replicate(name: str, seed: int, fitted: bool = True) -> tuple[pd.DataFrame, pd.Series]:
    """Return one study's estimates, and the p of each term."""
    truth, rng = TRUTHS[name], np.random.default_rng([seed, *name.encode()])
    sets, curve = matched_deaths(daily_deaths(truth, rng)), {"curve": LAG_COLUMNS}
    tests = clbart.heterogeneity(
        sets, **COLUMNS, exposure={"t": curve}, clusters=["area", "month"], shapes=True
    )
    p, rows = tests[tests["moderator"] == "(any)"].set_index("term")["p"], []
    if fitted:
        fit = clbart.fit(sets, **COLUMNS, exposure={"t": curve}, seed=seed, **CHAIN)
        centre = fit.burden()["reference"].iloc[0]
        for old, own in sets.groupby("old"):
            cases, exposure = own[own["case"] == 1], {"t": curve | {"centre": centre}}
            apart = clbart.fit(own, **COLUMNS, exposure=exposure, homogeneous=True, **CHAIN | BRIEF)
            for method, each, by in (("CL-BART", fit, ["old"]), ("apart", apart, [])):
                rows += [(method, *row) for row in _estimates(each, by, old, cases, truth, centre)]
    return pd.DataFrame(rows, columns=["method", "what", "truth", "estimate", "lower", "upper"]), p


def main() -> None:
    """Print each scenario's errors, coverage and rates of rejection."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(TRUTHS))
    parser.add_argument("--replicates", type=int, default=60)
    parser.add_argument("--tests", type=int, default=0, help="further studies, only tested")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.scenarios:
        seeds = range(arguments.replicates + arguments.tests)
        tables, p = zip(*(replicate(name, s, s < arguments.replicates) for s in seeds), strict=True)
        rows = pd.concat(tables[: max(arguments.replicates, 1)])
        rows["squared"] = (rows["estimate"] - rows["truth"]) ** 2
        rows["coverage"] = rows["truth"].between(rows["lower"], rows["upper"])
        means = rows.groupby(["what", "method"])[["squared", "coverage"]].mean()
        print(f"\n{name}\n{means.assign(rmse=means.pop('squared') ** 0.5).round(4)}")
        for level in (0.05, 0.005):
            shares = (pd.DataFrame(p) <= level).mean().round(3).to_dict()
            print(f"p <= {level} in {len(p)} studies: {shares}", flush=True)


if __name__ == "__main__":
    main()
