"""Lagged curves: over all lags, lag by lag, and their lowest point."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._data.fit_data import FitData
from clbart._data.meaning import Meaning, Meanings
from clbart._data.surface import Surface
from clbart._data.terms import CurveTerm
from clbart._posterior.groups import Groups, cases_in, mean_tau
from clbart._posterior.sample import Sample

_ESTIMATES = ["odds_ratio", "lower", "upper"]
_HISTOGRAM_BINS = 40
_LAST_EARLY_LAG = 3


class Curve:
    """Draws of one surface, and of how far each group departs from it in each direction."""

    def __init__(
        self, sample: Sample, surface: Surface, mean_tau: Callable[[Sample], Floats]
    ) -> None:
        """``mean_tau`` gives a term's mean in each group, as (draws, groups)."""
        data, beta = sample.data, sample.draws.beta
        self.sample, self.surface = sample, surface
        self._beta = beta[:, data.coding.columns_of(surface)]
        self._terms: list[tuple[CurveTerm, Floats]] = [
            (term, mean_tau(sample.by_forest[k]) - (beta @ data.shared[k])[:, None])
            for k, term in data.coding.terms_of(surface).items()
        ]

    @cached_property
    def _at_percentiles(self) -> tuple[Floats, Floats]:
        """The shared curve's draws, and each direction's shape, at percentiles 1 to 99."""
        x = np.array(self.surface.percentiles[1:-1])
        shapes = np.reshape([term.cumulative(x) for term, _ in self._terms], (-1, len(x)))
        return self._beta @ self.surface.cumulative(x).T, shapes

    def mean_lowest(self) -> Ints:
        """Return the percentile at which each group's posterior mean curve is lowest."""
        shared, shapes = self._at_percentiles
        more = np.array([more.mean(axis=0) for _, more in self._terms])
        return 1 + (shared.mean(axis=0) + more.T @ shapes).argmin(axis=1)

    def lowest(self, group: int) -> Ints:
        """Return the median and 95% interval of the percentile at which a curve is lowest."""
        shared, shapes = self._at_percentiles
        more = np.reshape([more[:, group] for _, more in self._terms], (-1, len(shared)))
        places = 1 + (shared + more.T @ shapes).argmin(axis=1)
        found = np.quantile(places, [0.5, 0.025, 0.975], method="inverted_cdf")
        factor = self.sample.widening.factors(1.0 * places[:, None]) if self.sample.widening else 1
        return np.clip(np.round(found[0] + factor * (found - found[0])), 1, 99).astype(int)

    def cumulative(self, x: Floats, group: int) -> Floats:
        """Return log odds ratios against the centre, as (draws, values)."""
        own = (more[:, [group]] * term.cumulative(x) for term, more in self._terms)
        return sum(own, self._beta @ self.surface.cumulative(x).T)

    def by_lag(self, value: float, group: int) -> Floats:
        """Return a contrast's log odds ratios, as (draws, lags)."""
        own = (more[:, [group]] * term.by_lag(value) for term, more in self._terms)
        return sum(own, self._beta @ self.surface.by_lag(value).T)


def _lowest(curve: Curve, group: int) -> pd.DataFrame:
    values, (middle, lower, upper) = curve.surface.percentiles, curve.lowest(group)
    row = {"percentile": middle, "value": values[middle]}
    row |= {"lower": values[lower], "upper": values[upper], "centre": curve.surface.centre}
    return pd.DataFrame([row])


def points_of(surface: Surface) -> Floats:
    """Return the percentiles at which a curve is tabulated, and their values, as (2, points)."""
    points = {float(at): value for at, value in enumerate(surface.percentiles)}
    points |= {pair[0]: pair[1] for pair in surface.contrasts + surface.tails}
    return np.array(sorted(points.items())).T


def _over_all_lags(curve: Curve, group: int, meaning: Meaning, seen: Floats) -> pd.DataFrame:
    surface, (percentiles, values) = curve.surface, points_of(curve.surface)
    draws = curve.cumulative(values, group)
    if meaning.reference != surface.centre:
        draws -= curve.cumulative(np.array([meaning.reference]), group)
    table = pd.DataFrame({"percentile": percentiles, "value": values})
    extrapolated = (values < seen[0]) | (values > seen[1])
    table = table.join(curve.sample.ratios(draws)[_ESTIMATES])
    return table.assign(reference=meaning.reference, extrapolated=extrapolated)


def _contrasts(curve: Curve, group: int, meaning: Meaning) -> list[tuple[float, float, Floats]]:
    """Return each contrast's percentile, value, and log odds ratios as (draws, lags)."""
    surface = curve.surface
    if surface.knots is None:
        draws = meaning.increment * curve.by_lag(surface.centre + 1, group)
        return [(np.nan, meaning.reference + meaning.increment, draws)]
    return [(p, value, curve.by_lag(value, group)) for p, value in surface.contrasts]


def _of_group(
    curve: Curve, group: int, meaning: Meaning, seen: Floats
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the parts of each table."""
    lag = curve.surface.lag
    yield "curves", _over_all_lags(curve, group, meaning, seen)
    for percentile, value, draws in _contrasts(curve, group, meaning):
        at = {"percentile": percentile, "value": value}
        table = pd.DataFrame(at, range(lag + 1)).join(curve.sample.ratios(draws)[_ESTIMATES])
        yield "lags", table.assign(lag=table.index, reference=meaning.reference)
        if lag:
            later = min(_LAST_EARLY_LAG, (lag - 1) // 2) + 1
            table = pd.DataFrame({**at, "first_lag": [0, later], "last_lag": [later - 1, lag]})
            sums = curve.sample.ratios(np.add.reduceat(draws, [0, later], axis=1))
            yield "timing", table.join(sums[_ESTIMATES]).assign(reference=meaning.reference)
    if curve.surface.knots is not None:
        yield "lowest_by_group", _lowest(curve, group)


def tabulate(
    sample: Sample, groups: Groups, meanings: Meanings, totals: Floats | None = None
) -> dict[str, pd.DataFrame]:
    """Return the tables ``curves``, ``lags``, ``timing`` and ``lowest_by_group``.

    The groups' ``totals`` of τ may be known, as (forests, draws, groups).
    """

    def means(term: Sample) -> Floats:
        if totals is None:
            return mean_tau(term, groups)
        return totals[term.term] / cases_in(term.data, groups)

    sample = sample.for_cells() if len(groups) > 1 else sample
    parts: dict[str, list[pd.DataFrame]] = {}
    for surface in sample.data.coding.surfaces:
        curve, meaning = Curve(sample, surface, means), meanings[surface.name]
        history = sample.data.history_of(surface)
        seen = np.array([history.min(), history.max()])
        for g, group in enumerate(groups):
            for name, table in _of_group(curve, g, meaning, seen):
                table.insert(0, "exposure", surface.name)
                table.insert(1, "group", group)
                parts.setdefault(name, []).append(table)
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def histogram(data: FitData, surface: Surface) -> tuple[Array, Floats]:
    """Count the cases by their own day's exposure, and return the bins' edges too."""
    values = data.history_of(surface)[0, data.rows.case_pattern]
    return np.histogram(values, _HISTOGRAM_BINS, weights=data.sets.weight)
