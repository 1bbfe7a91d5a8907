"""Each area's own odds ratios, curve and burden, and how much the areas differ.

An area's effect is the mean over its own cases. Its curve is taken against its own lowest point,
unless the study chose a centre, and values of the exposure are in its own units.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._base.arrays import Floats
from clbart._data.meaning import Meaning, Meanings
from clbart._data.surface import Surface
from clbart._data.terms import CurveSide
from clbart._posterior import burden
from clbart._posterior.counterfactuals import at_reference
from clbart._posterior.curves import Curve, points_of
from clbart._posterior.sample import Sample

MOST_CURVES = 1000
"""With more areas, their whole curves are not tabulated."""

_MOST_VALUES = 20_000_000  # of draws × areas; beyond that, the draws are thinned
_ESTIMATES = ["odds_ratio", "lower", "upper"]


def _mean_tau(term: Sample) -> Floats:
    """Return the mean of τ over each area's own cases, as (draws, areas)."""
    kinds, kind = term.told_apart(term.data.kinds, term.data.grouping[1])
    cases = np.bincount(kind, term.data.sets.weight)
    share = cases / np.bincount(kinds.area, cases)[kinds.area]
    total = np.zeros(term.forest.area_effect.shape)
    for piece in term.pieces(len(share)):
        areas, place = np.unique(kinds.area[piece], return_inverse=True)
        weights = sparse.csr_array((share[piece], (np.arange(len(place)), place)))
        total[:, areas] += term.tau_of(kinds, piece) @ weights
    return total


class _AreaCurves:
    """One curve in every area."""

    def __init__(self, sample: Sample, surface: Surface, meaning: Meaning) -> None:
        data = sample.data
        assert data.areas
        self._areas, self._place = data.areas, data.coding.surfaces.index(surface)
        self._sample, self._surface = sample, surface
        self.curve = Curve(sample, surface, _mean_tau)
        count, candidates = len(data.areas.code), np.array(surface.percentiles[1:-1])
        self.reference = np.full(count, meaning.reference)
        self.lowest = np.full((3, count), np.nan)  # with its interval
        if surface.knots is not None:
            self.lowest = np.array([self.curve.lowest(area) for area in range(count)]).T
            self.lowest[0] = self.curve.mean_lowest()  # The estimates are taken against this.
            self.lowest[1:] = self.lowest.min(axis=0), self.lowest.max(axis=0)
            if meaning.is_lowest:
                self.reference = candidates[self.lowest[0].astype(int) - 1]

    def own_units(self, values: Floats) -> Floats:
        """Turn a value for each area into its own units."""
        return np.array([self._areas.own_units(self._place, a, x) for a, x in enumerate(values)])

    def against_reference(self, values: Floats, area: int) -> Floats:
        """Return an area's log odds ratios as (draws, values)."""
        draws = self.curve.cumulative(np.append(values, self.reference[area]), area)
        return draws[:, :-1] - draws[:, -1:]

    def columns(self, value: float) -> dict[str, Floats]:
        """Return the columns that place a contrast in each area."""
        found = {"value": np.full(len(self.reference), value), "reference": self.reference}
        for name, places in zip(
            ["lowest", "lowest_lower", "lowest_upper"], self.lowest, strict=True
        ):
            found[name] = np.interp(places, range(101), self._surface.percentiles)
        own = {name: self.own_units(values) for name, values in found.items()}
        return own | {"lowest_percentile": self.lowest[0]}

    def tabulate(self) -> Iterator[pd.DataFrame]:
        """Yield each area's whole curve."""
        data, (percentiles, values) = self._sample.data, points_of(self._surface)
        seen = pd.Series(data.history_of(self._surface)[0, data.rows.case_pattern])
        seen = seen.groupby(self._areas.of_set).agg(["min", "max"]).to_numpy()
        for area, (low, high) in enumerate(seen):
            own = self._areas.own_units(self._place, area, np.append(values, self.reference[area]))
            table = pd.DataFrame({"exposure": self._surface.name, "percentile": percentiles})
            table.insert(1, "area", self._areas.code[area])
            ratios = self._sample.ratios(self.against_reference(values, area))[_ESTIMATES]
            beyond = (values < low) | (values > high)
            yield table.assign(value=own[:-1], **ratios, reference=own[-1], extrapolated=beyond)


def _spread(term: Sample, meaning: Meaning) -> dict[str, object]:
    """Summarise the standard deviation between areas, as a ratio of odds ratios.

    Every area is given everybody's mix of people, so that only its traits and its own effect count.
    """
    data, own = term.data, term.forest.area_effect.astype(float)
    assert data.areas
    total, traits = own, np.flatnonzero(data.is_trait)
    if term.model and len(traits):
        bins = data.bins[traits][:, data.areas.first_set]
        total = own + term.partial_averages(traits.tolist(), bins)
    sd, left = total.std(axis=1, ddof=1), own.std(axis=1, ddof=1)
    explained = np.maximum(1 - (left / sd) ** 2, 0.0)
    row: dict[str, object] = {"areas": own.shape[1]}
    for names, draws in (
        (["spread", "lower", "upper"], np.exp(abs(meaning.increment) * sd)),
        (["explained", "explained_lower", "explained_upper"], explained),
    ):
        row |= dict(zip(names, np.quantile(draws, [0.5, 0.025, 0.975]), strict=True))
    return row | {"term": meaning.name}


def tabulate(sample: Sample, meanings: Meanings) -> dict[str, pd.DataFrame]:
    """Return the tables ``areas``, ``spread`` and, if there is a curve, ``area_curves``."""
    data = sample.data
    assert data.areas
    count = len(data.areas.code)
    sample = sample.whole().for_cells().thinned(max(_MOST_VALUES // count, 400))
    varying = [surface for surface in data.coding.surfaces if data.coding.terms_of(surface)]
    curves = {s.name: _AreaCurves(sample, s, meanings[s.name]) for s in varying}
    terms = {term.name: term for term in data.coding.reported}
    wanted = [m for m in meanings.values() if m.name in terms or m.name in curves]
    others = [
        at_reference(m, curves[m.surface.name].reference if m.surface else None) for m in wanted
    ]
    degrees = data.areas.coordinates if len(data.areas.coordinates) else [np.nan, np.nan]
    where = dict(zip(["longitude", "latitude"], degrees, strict=True))
    tables, burdens = [], burden.count(sample, others, burden.by_areas(count))
    time = data.person_time
    at_risk = time.in_years(time.of_areas(data.areas.code)) if time else None
    for meaning, spared in zip(wanted, burdens, strict=True):
        term, placed = terms.get(meaning.name), {}
        own = curves[meaning.surface.name] if meaning.surface else None
        draws = np.full((1, count), np.nan)  # A whole curve has a burden, and no one odds ratio.
        if own and isinstance(term, CurveSide) and term.sign:
            value, placed = np.array([term.value]), own.columns(term.value)
            draws = np.hstack([own.against_reference(value, area) for area in range(count)])
        elif term:
            draws = meaning.increment * _mean_tau(sample.by_term()[term.name])
        elif own:
            placed = own.columns(np.nan)
        ratios = sample.ratios(draws)[_ESTIMATES] if term else dict.fromkeys(_ESTIMATES, np.nan)
        counted = burden.as_table(sample, spared, meaning, at_risk)
        table = pd.DataFrame({"term": meaning.name, "area": data.areas.code})
        table = table.assign(cases=counted.pop("cases"), **ratios, fraction=counted.pop("fraction"))
        counted = counted.rename(columns={"lower": "fraction_lower", "upper": "fraction_upper"})
        tables.append(table.join(counted).assign(**placed, name=data.areas.name, **where))
    spreads = [_spread(own, meanings[name]) for name, own in sample.by_term().items()]
    found = {"areas": pd.concat(tables, ignore_index=True), "spread": pd.DataFrame(spreads)}
    if curves and count <= MOST_CURVES:
        parts = [table for own in curves.values() for table in own.tabulate()]
        found["area_curves"] = pd.concat(parts, ignore_index=True)
    return found
