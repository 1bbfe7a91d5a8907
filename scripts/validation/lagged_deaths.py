"""Synthetic daily deaths under a lagged temperature curve that may differ for the old."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from clbart import case_crossover
from clbart._base.arrays import Array, Floats

LAG = 10
LAG_COLUMNS = [f"t{lag}" for lag in range(LAG + 1)]
_LAGS = np.arange(LAG + 1)
_LOWEST = 17.0


@dataclass(frozen=True)
class Truth:
    """How the curve of the old differs from that of the young."""

    heat: float = 1.0  # multiplies their high side
    shift: float = 0.0  # moves their lowest point
    displaced: bool = False  # For everybody, heat only brings deaths forward.

    def effect(self, x: Floats, old: Array | bool) -> Floats:
        """Return the log rate ratio of values (..., lags) at each lag, against the lowest point."""
        distance = x - _LOWEST - self.shift * np.expand_dims(old, -1)
        slow, fast = (_LAGS + 1) * np.exp(-_LAGS / 2.5), np.exp(-_LAGS / 1.5)
        fast = fast / fast.sum() - self.displaced / (LAG + 1)
        cold = 0.0011 * np.minimum(distance, 0) ** 2 * slow / slow.sum()
        heat = 0.0030 * np.maximum(distance, 0) ** 2 * fast
        return cold + heat * np.where(np.expand_dims(old, -1), self.heat, 1.0)

    def against(self, x: Floats, centre: float, old: Array | bool) -> Floats:
        """Return the log odds ratio of histories (..., lags) against one at the centre."""
        return (self.effect(x, old) - self.effect(np.full(x.shape, centre), old)).sum(axis=-1)


TRUTHS = {
    "shared": Truth(),
    "scaled": Truth(heat=2.0),
    "shifted": Truth(shift=-3.0),
    "displaced": Truth(displaced=True),
    "displaced_more": Truth(heat=2.0, displaced=True),
}


def daily_deaths(
    truth: Truth, rng: np.random.Generator, years: int = 3, rate: float = 24
) -> pd.DataFrame:
    """Return two areas' ``deaths`` by ``old`` and ``female``, with each lag's temperature."""
    dates = pd.date_range("2012-01-01", f"{2011 + years}-12-31").union(
        pd.date_range(end="2012-01-01", periods=LAG + 1)
    )
    season = 13 - 8 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 20) / 365)
    parts = []
    for area in range(2):
        temp = season + 2 * area + lfilter([2.2], [1, -0.7], rng.standard_normal(len(dates)))
        lagged = np.lib.stride_tricks.sliding_window_view(temp.round(2), LAG + 1)[:, ::-1]
        days = pd.DataFrame(lagged, columns=LAG_COLUMNS).assign(area=area, date=dates[LAG:])
        for old in (0, 1):
            mean = rate * np.exp(truth.effect(lagged, bool(old)).sum(axis=1))
            parts += [days.assign(old=old, female=sex, deaths=rng.poisson(mean)) for sex in (0, 1)]
    return pd.concat(parts, ignore_index=True)


def matched_deaths(daily: pd.DataFrame) -> pd.DataFrame:
    """Return weighted time-stratified sets, with each one's ``month``."""
    weather = daily.drop_duplicates(["area", "date"])[["area", "date", *LAG_COLUMNS]]
    sets = case_crossover(daily.drop(columns=LAG_COLUMNS), weather, by="area", count="deaths")
    return sets.assign(month=12 * sets["date"].dt.year + sets["date"].dt.month)
