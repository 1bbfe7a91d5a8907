"""Lagged curves: over all lags, lag by lag, and their lowest point."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from clbart._arrays import Array, Floats
from clbart._posterior.groups import Groups, mean_tau
from clbart._posterior.sample import Sample
from clbart._sets.fit_data import FitData
from clbart._sets.meaning import Meaning, Meanings
from clbart._sets.surface import Surface
from clbart._sets.terms import CurveTerm

_ESTIMATES = ["odds_ratio", "lower", "upper"]
_HISTOGRAM_BINS = 40


class _Curve:
    """Draws of one surface, and of how much more of each side each group has."""

    def __init__(self, sample: Sample, surface: Surface, groups: Groups) -> None:
        data, beta = sample.data, sample.draws.beta
        self.sample, self.surface, self._beta = sample, surface, beta[:, data.columns_of(surface)]
        self._terms: list[tuple[CurveTerm, Floats]] = []
        for k, term in data.terms_of(surface).items():
            tau = mean_tau(sample.whole().by_term()[term.name], groups)
            self._terms.append((term, tau - (beta @ data.shared[k])[:, None]))

    def cumulative(self, x: Floats, group: int) -> Floats:
        """Return log odds ratios against the centre, as (draws, values)."""
        own = (more[:, [group]] * term.cumulative(x) for term, more in self._terms)
        return sum(own, self._beta @ self.surface.cumulative(x).T)

    def by_lag(self, value: float, group: int) -> Floats:
        """Return a contrast's log odds ratios, as (draws, lags)."""
        sides = [(term.side, more) for term, more in self._terms if term.side.value == value]
        own = (more[:, [group]] * side.by_lag(self.surface) for side, more in sides)
        return sum(own, self._beta @ self.surface.by_lag(value).T)


def _lowest(curve: _Curve) -> pd.DataFrame:
    """Summarise where, among the whole percentiles from 1 to 99, each draw's curve is lowest."""
    values = np.array(curve.surface.percentiles)
    places = 1 + curve.cumulative(values[1:-1], 0).argmin(axis=1)
    middle, lower, upper = np.quantile(places, [0.5, 0.025, 0.975], method="inverted_cdf")
    factor = curve.sample.summaries(1.0 * places[:, None])[-1, 0]
    lower, upper = (
        int(np.clip(round(middle + factor * (end - middle)), 1, 99)) for end in (lower, upper)
    )
    row = {"exposure": curve.surface.name, "percentile": middle, "value": values[middle]}
    row |= {"lower": values[lower], "upper": values[upper], "centre": curve.surface.centre}
    return pd.DataFrame([row])


def _over_all_lags(curve: _Curve, group: int, meaning: Meaning, seen: Floats) -> pd.DataFrame:
    surface = curve.surface
    points = {float(at): value for at, value in enumerate(surface.percentiles)}
    points |= {pair[0]: pair[1] for pair in surface.contrasts + surface.tails}
    percentiles, values = np.array(sorted(points.items())).T
    draws = curve.cumulative(values, group)
    if meaning.reference != surface.centre:
        draws -= curve.cumulative(np.array([meaning.reference]), group)
    table = pd.DataFrame({"percentile": percentiles, "value": values})
    extrapolated = (values < seen[0]) | (values > seen[1])
    table = table.join(curve.sample.ratios(draws)[_ESTIMATES])
    return table.assign(reference=meaning.reference, extrapolated=extrapolated)


def _lag_by_lag(curve: _Curve, group: int, meaning: Meaning) -> Iterator[pd.DataFrame]:
    surface = curve.surface
    at = [(p, value, curve.by_lag(value, group)) for p, value in surface.contrasts]
    if surface.knots is None:
        draws = meaning.increment * curve.by_lag(surface.centre + 1, group)
        at = [(np.nan, meaning.reference + meaning.increment, draws)]
    for percentile, value, draws in at:
        table = pd.DataFrame({"percentile": percentile, "value": value}, range(surface.lag + 1))
        table = table.join(curve.sample.ratios(draws)[_ESTIMATES])
        yield table.assign(lag=table.index, reference=meaning.reference)


def tabulate(sample: Sample, groups: Groups, meanings: Meanings) -> dict[str, pd.DataFrame]:
    """Return the tables ``curves``, ``lags`` and ``lowest``. The first group must be everybody."""
    parts: dict[str, list[pd.DataFrame]] = {"curves": [], "lags": [], "lowest": []}
    for surface in sample.data.surfaces:
        curve, meaning = _Curve(sample, surface, groups), meanings[surface.name]
        history = sample.data.history_of(surface)
        seen = np.array([history.min(), history.max()])
        for g, group in enumerate(groups):
            own = [("curves", _over_all_lags(curve, g, meaning, seen))]
            for name, table in own + [("lags", each) for each in _lag_by_lag(curve, g, meaning)]:
                table.insert(0, "exposure", surface.name)
                table.insert(1, "group", group)
                parts[name].append(table)
        if surface.knots is not None:
            parts["lowest"].append(_lowest(curve))
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items() if tables}


def histogram(data: FitData, surface: Surface) -> tuple[Array, Floats]:
    """Count the cases by their own day's exposure, and return the bins' edges too."""
    values = data.history_of(surface)[0, data.case_pattern]
    return np.histogram(values, _HISTOGRAM_BINS, weights=data.weight)
