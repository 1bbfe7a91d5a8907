"""Lagged curves: over all lags, lag by lag, and their lowest point."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from clbart._arrays import Array, Floats
from clbart._posterior.groups import Groups, mean_tau
from clbart._posterior.sample import Sample, ratios
from clbart._sets.fit_data import FitData
from clbart._sets.surface import Side, Surface

_ESTIMATES = ["odds_ratio", "lower", "upper"]
_HISTOGRAM_BINS = 40


class _Curve:
    """Draws of one surface, and of how much more of each side each group has."""

    def __init__(self, sample: Sample, surface: Surface, groups: Groups) -> None:
        data, beta = sample.data, sample.draws.beta
        self.surface, self._beta = surface, beta[:, data.columns_of(surface)]
        self.sides: list[tuple[Side, Floats]] = []
        for term in sample.whole().by_term().values():
            side = data.terms[term.term or 0].side
            if side and side.curve == surface.name:
                shared = beta @ data.shared[term.term]
                self.sides.append((side, mean_tau(term, groups) - shared[:, None]))

    def cumulative(self, x: Floats, group: int) -> Floats:
        """Return log odds ratios against the centre, as (draws, values)."""
        own = (more[:, [group]] * side.cumulative(self.surface, x) for side, more in self.sides)
        return sum(own, self._beta @ self.surface.cumulative(x).T)

    def by_lag(self, value: float, group: int) -> Floats:
        """Return a contrast's log odds ratios, as (draws, lags)."""
        sides = [(side, more) for side, more in self.sides if side.value == value]
        own = (more[:, [group]] * side.by_lag(self.surface) for side, more in sides)
        return sum(own, self._beta @ self.surface.by_lag(value).T)


def _lowest(curve: _Curve) -> pd.DataFrame:
    """Summarise where, among the whole percentiles from 1 to 99, each draw's curve is lowest."""
    values = np.array(curve.surface.percentiles)
    places = 1 + curve.cumulative(values[1:-1], 0).argmin(axis=1)
    middle, lower, upper = np.quantile(places, [0.5, 0.025, 0.975], method="inverted_cdf")
    row = {"exposure": curve.surface.name, "percentile": middle, "value": values[middle]}
    row |= {"lower": values[lower], "upper": values[upper], "centre": curve.surface.centre}
    return pd.DataFrame([row])


def _parts(curve: _Curve, groups: Groups, increment: float) -> Iterator[tuple[str, pd.DataFrame]]:
    surface = curve.surface
    points = {float(at): value for at, value in enumerate(surface.percentiles)}
    points |= {pair[0]: pair[1] for pair in surface.contrasts + surface.tails}
    percentiles, values = np.array(sorted(points.items())).T
    for g, group in enumerate(groups):
        labels = {"exposure": surface.name, "group": group}
        table = pd.DataFrame(labels | {"percentile": percentiles, "value": values})
        yield "curves", table.join(ratios(curve.cumulative(values, g))[_ESTIMATES])
        at = [(p, value, curve.by_lag(value, g)) for p, value in surface.contrasts]
        if surface.knots is None:
            at = [
                (
                    np.nan,
                    surface.centre + increment,
                    increment * curve.by_lag(surface.centre + 1, g),
                )
            ]
        for percentile, value, draws in at:
            table = pd.DataFrame(
                labels | {"percentile": percentile, "value": value}, range(surface.lag + 1)
            )
            yield "lags", table.join(ratios(draws)[_ESTIMATES]).assign(lag=table.index)
    if surface.knots is not None:
        yield "lowest", _lowest(curve)


def tabulate(
    sample: Sample, groups: Groups, increments: dict[str, float]
) -> dict[str, pd.DataFrame]:
    """Return the tables ``curves``, ``lags`` and ``lowest``. The first group must be everybody."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for surface in sample.data.surfaces:
        increment = increments.get(surface.name, 1.0)
        for name, table in _parts(_Curve(sample, surface, groups), groups, increment):
            parts.setdefault(name, []).append(table)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def histogram(data: FitData, surface: Surface, min_count: int = 0) -> tuple[Array, Floats]:
    """Count the cases by their own day's exposure, and return the bins' edges too."""
    values = data.history_of(surface)[0, data.case_pattern]
    cases, edges = np.histogram(values, _HISTOGRAM_BINS, weights=data.weight)
    return np.where(cases < min_count, 0.0, cases), edges
