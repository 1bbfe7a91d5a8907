"""The coverage and width of both kinds of interval, in synthetic daily counts.

Six areas have old and young people, whose log odds ratios are 0.10 and 0.04. The exposure lasts for
days, and goes together across the areas. So does the noise, unless the cases are independent: one
epidemic strikes everybody, and another the old alone.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import stdtrit

import clbart
from clbart._base.arrays import Floats
from clbart._posterior.clustered import with_intervals

TAU = np.array([0.04, 0.10])
REFERENCE = -2.0
COLUMNS: dict[str, Any] = {"strata": "set", "outcome": "case", "weights": "weight"}
COLUMNS |= {"exposure": {"z": "z"}, "moderators": ["old", "area"], "dispersion": "auto"}
CHAIN: dict[str, Any] = {"chains": 1, "warmup": 300, "draws": 1000, "thin": 1}
STUDIES = {"6": (6, 0.15), "20": (20, 0.15), "120": (120, 0.15), "independent": (60, 0.0)}
"""The months of each, and the standard deviation of an epidemic's log rate."""

_AREAS = 6


def _lasting(shape: tuple[int, ...], memory: float, rng: np.random.Generator) -> Floats:
    fresh = rng.standard_normal((*shape[:-1], shape[-1] + 50))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], fresh)[..., 50:]


def daily_counts(months: int, noise: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return the ``deaths`` of each ``area``, ``date`` and value of ``old``, with ``z``."""
    dates = pd.date_range("2001-01-01", pd.Timestamp("2001-01-01") + pd.offsets.MonthEnd(months))
    weather, epidemics = (
        _lasting((_AREAS + 1, len(dates)), 0.7, rng),
        _lasting((2, len(dates)), 0.85, rng),
    )
    z, parts = 0.85 * weather[-1] + 0.5 * weather[:-1], []
    for old in (0, 1):
        rate = 20 * np.exp(TAU[old] * z + noise * (epidemics[0] + 0.7 * old * epidemics[1]))
        for area, deaths in enumerate(rng.poisson(rate)):
            columns = {"area": area, "date": dates, "old": old, "z": z[area], "deaths": deaths}
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def matched(daily: pd.DataFrame) -> pd.DataFrame:
    """Return weighted time-stratified sets."""
    weather = daily.loc[daily["old"] == 0, ["area", "date", "z"]]
    return clbart.case_crossover(daily.drop(columns="z"), weather, by="area", count="deaths")


def replicate(name: str, seed: int) -> Iterator[tuple[str, str, bool, float]]:
    """Yield each quantity and kind of interval, with whether it covers the truth and its width."""
    daily = daily_counts(*STUDIES[name], np.random.default_rng([seed, *name.encode()]))
    tau = TAU[daily["old"]]
    truths = {
        "average": np.exp(np.average(tau, weights=daily["deaths"])),
        "contrast": np.exp(TAU[1] - TAU[0]),
        "burden": np.average(-np.expm1(-tau * (daily["z"] - REFERENCE)), weights=daily["deaths"]),
    }
    clustered = clbart.fit(matched(daily), **COLUMNS, trees=10, seed=seed, **CHAIN)
    for fit in (clustered, clbart.Fit(with_intervals(clustered._sample, "model"), "all")):
        tables = fit.average_effect(), fit.contrasts(), fit.burden(reference=REFERENCE)
        for (quantity, truth), table in zip(truths.items(), tables, strict=True):
            lower, upper = table.loc[0, ["lower", "upper"]]
            yield quantity, fit.intervals, lower <= truth <= upper, upper - lower


def sandwich(sets: pd.DataFrame) -> tuple[float, float]:
    """Return the homogeneous τ's sandwich error by months, and its degrees of freedom."""
    best = clbart.clogit(sets, strata="set", outcome="case", terms="z", weights="weight")
    odds = np.exp(best.coef["z"] * sets["z"])
    chance = odds / odds.groupby(sets["set"]).transform("sum")
    scores = sets["weight"] * (sets["case"] - chance) * sets["z"]
    influence = scores.groupby(sets["date"].dt.to_period("M")).sum() * best.se["z"] ** 2
    count, squares = len(influence), influence**2
    freedom = min(3 * squares.sum() ** 2 / (squares**2).sum(), count - 1)
    return float(np.sqrt(squares.sum() * count / (count - 1))), float(freedom)


def against_sandwich(seed: int, draws: int) -> tuple[float, float]:
    """Divide the homogeneous model's widened error by the sandwich's, without and with its t."""
    sets = matched(daily_counts(*STUDIES["120"], np.random.default_rng(seed)))
    chains: dict[str, Any] = {"chains": 4, "warmup": 100, "draws": draws // 4, "seed": seed}
    row = clbart.fit(sets, **COLUMNS, homogeneous=True, **chains).average_effect().iloc[0]
    error, freedom = sandwich(sets)
    half = np.log(row["upper"] / row["lower"]) / 2
    return half / 1.96 / error, half / stdtrit(freedom, 0.975) / error


def main() -> None:
    """Print each study's coverage and widths, and the comparison with the sandwich."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "sandwich"])
    parser.add_argument("--replicates", type=int, default=400)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        seeds = range(arguments.replicates)
        if name == "sandwich":
            for draws in (1000, 4000):
                ratios = [against_sandwich(seed, draws) for seed in seeds[:40]]
                table = pd.DataFrame(ratios, columns=[f"{draws} draws", "with its t"])
                print(table.agg(["mean", "std", "min", "max"]).round(3), flush=True)
            continue
        found = [row for seed in seeds for row in replicate(name, seed)]
        rows = pd.DataFrame(found, columns=[name, "intervals", "coverage", "width"])
        print(rows.groupby([name, "intervals"]).mean().round(4), flush=True)


if __name__ == "__main__":
    main()
