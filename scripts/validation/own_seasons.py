"""Two groups with seasons, and perhaps surfaces, of their own: does their contrast cover the truth?

The truth is a fit of each of two real groups of deaths apart. Synthetic counts are drawn from those
fits, within each month and weekday, and analysed with the group as a moderator.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clbart import case_crossover
from clbart._api.fit import Fit
from clbart._base.arrays import Floats
from clbart._data.surface import Surface
from clbart._pipeline.chains import draw_sample
from clbart._pipeline.prepare import prepare_frame
from clbart._posterior.clustered import with_intervals
from clbart._settings.compose import to_settings
from clbart._settings.study import Study

LAG = 14
LAGS = [f"t{lag}" for lag in range(LAG + 1)]
GROUPS = ["a", "b"]
TRUTHS = ["own surfaces", "one surface"]


def _study(moderators: list[str], seed: int = 0) -> Study:
    settings: dict[str, Any] = {
        "data": {"strata": "set", "outcome": "case", "weights": "weight"},
        "design": {"trend": 8},
        "exposure": {"t": {"curve": LAGS, "contrasts": {"cold": 1, "heat": 99}}},
        "moderators": moderators,
        "sampler": {"chains": 1, "warmup": 400, "draws": 400, "thin": 1, "seed": seed},
    }
    return to_settings(Study, settings)


def _sets(days: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    return case_crossover(days[["date", *groups]], days[["date", *LAGS]], count=groups)


class Truth(NamedTuple):
    """A group's surface, and its expected count on each day."""

    surface: Surface
    beta: Floats
    expected: Floats

    def at(self, value: float, centre: float) -> float:
        """Return the log odds ratio over all lags."""
        return float(np.diff(self.surface.cumulative(np.array([centre, value])) @ self.beta)[0])


def truths(days: pd.DataFrame, name: str) -> list[Truth]:
    """Fit each group apart. With one surface, both take the first's and keep their own trends."""
    found: list[Truth] = []
    window = days["date"].dt.strftime("%Y %m %a")
    for group in GROUPS:
        data = prepare_frame(_study([]), _sets(days, [group]), None).data
        (surface,), knots = data.coding.surfaces, data.coding.trend_knots
        beta, trend = np.split(
            data.mode.coefficients[len(data.coding.terms) :], [len(surface.column_names)]
        )
        if found and name == "one surface":
            surface, beta, _ = found[0]
        assert knots
        spline = knots.spline(days["date"].to_numpy("datetime64[D]").astype(int))
        season = data.windows._replace(trend=spline, exposures=np.zeros((0, len(days))))
        season = season._replace(confounders=surface.columns(days[LAGS].to_numpy().T))
        rate = pd.Series(np.exp(season.adjustment(np.append(beta, trend))), days.index)
        total = days[group].groupby(window).transform("sum") / rate.groupby(window).transform("sum")
        found.append(Truth(surface, beta, (rate * total).to_numpy()))
    return found


def replicate(
    days: pd.DataFrame, true: list[Truth], seed: int, mimics: tuple[bool, ...] = (True,)
) -> Iterator[dict[str, Any]]:
    """Yield each side's contrast in one synthetic study, with and without the mimics."""
    rng, study = np.random.default_rng(seed), _study(["group"], seed)
    counts = {group: rng.poisson(own.expected) for group, own in zip(GROUPS, true, strict=True)}
    data = prepare_frame(study, _sets(days.assign(**counts), GROUPS), None).data
    (surface,) = data.coding.surfaces
    for has_mimics in mimics:
        own = data if has_mimics else data.with_mimics([])
        sample = draw_sample(own, study.models()[0], study.sampler, workers=1)
        for term, row in zip(
            data.coding.reported,
            Fit(with_intervals(sample, study.intervals), "all", []).contrasts().itertuples(),
            strict=True,
        ):
            value = surface.contrasts[term.name == "t:heat"][1]
            truth = true[1].at(value, surface.centre) - true[0].at(value, surface.centre)
            estimate, lower, upper = np.log([row.ratio, row.lower, row.upper])
            found = {"truth": truth, "estimate": estimate, "width": upper - lower}
            yield {
                "mimics": has_mimics,
                "term": term.name,
                "covers": lower <= truth <= upper,
            } | found


def sonora(deaths: str, weather: str) -> pd.DataFrame:
    """Return each day's other deaths and deaths from cancer, to 2019, with the temperatures."""
    died = pd.read_csv(deaths, parse_dates=["date"]).query("date < '2020'")
    counts = pd.crosstab(died["date"], died["cause"] == "cancer").set_axis(GROUPS, axis=1)
    tmean = pd.read_csv(weather, parse_dates=["date"], index_col="date")["tmean"]
    lagged = pd.DataFrame({name: tmean.shift(lag) for lag, name in enumerate(LAGS)})
    return counts.join(lagged).reset_index()


def main() -> None:
    """Print the truth, the mean estimate, the intervals' width and their coverage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deaths", help="Sonora's deaths, with date and cause")
    parser.add_argument("weather", help="its weather, with date and tmean")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--without", action="store_true", help="also fit without the mimics")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    days, mimics = (
        sonora(arguments.deaths, arguments.weather),
        (True, False)[: 1 + arguments.without],
    )
    for name in TRUTHS:
        true, seeds = truths(days, name), range(arguments.replicates)
        rows = pd.DataFrame([row for s in seeds for row in replicate(days, true, s, mimics)])
        print(f"\n{name}\n{rows.groupby(['term', 'mimics']).mean().round(3)}", flush=True)


if __name__ == "__main__":
    main()
