"""The cases attributable to an exposure.

A case's attributable fraction is 1 − exp(−η), where η is the exposure's whole contribution to the
log odds on the case's day, against a reference, with that person's τ.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clbart._posterior.groups import Groups, membership
from clbart._posterior.sample import Sample
from clbart._sampler.model import Floats
from clbart._sets.fit_data import FitData
from clbart._settings import between, by_term

_DRAWS = 1000


def references(data: FitData, reference: Any, key: str = "reference") -> dict[str, float]:
    """Read the values against which plain terms are taken; that is 0 unless given."""
    plain = [term.name for term in data.terms if not term.side]
    given = by_term(reference, plain, key)
    return {name: between(key, given.get(name, 0.0), -np.inf, np.inf) for name in plain}


class _Contributions:
    """Computes η for each term, and for each curve as a whole."""

    def __init__(self, sample: Sample, plain: dict[str, float]) -> None:
        self._sample, self._plain, data = sample, plain, sample.data
        self._one_sided = {
            term.name: surface.columns(data.history_of(surface), term.side.sign)
            for term in data.terms
            if term.side and term.side.sign and (surface := data.surface_of(term.side))
        }

    def of(self, piece: slice) -> Iterator[tuple[str, float, Floats]]:
        """Yield each name and reference, with η as (draws, sets)."""
        data, beta = self._sample.data, self._sample.draws.beta
        days = data.case_day[piece]
        cells, which = np.unique(data.grouping[1][piece], return_inverse=True)
        whole = {
            s.name: beta[:, data.columns_of(s)] @ data.confounders[:, days][data.columns_of(s)]
            for s in data.surfaces
        }
        for k, (name, term) in enumerate(self._sample.by_term().items()):
            tau = term.predict(data.grouping[0].bins[:, cells]) - (beta @ data.shared[k])[:, None]
            own = tau[:, which] * (data.exposures[k, days] - self._plain.get(name, 0.0))
            if (side := data.terms[k].side) is None:
                yield name, self._plain[name], own
                continue
            surface = data.surface_of(side)
            whole[surface.name] += own
            if side.sign:
                own += beta[:, data.columns_of(surface)] @ self._one_sided[name][:, days]
                yield name, surface.centre, own
        for surface in data.surfaces:
            yield surface.name, surface.centre, whole[surface.name]


def tabulate(sample: Sample, groups: Groups, plain: dict[str, float]) -> pd.DataFrame:
    """Tabulate each group's attributable cases, and their fraction with its 95% interval."""
    sample = sample.whole().thinned(_DRAWS)
    data, member = sample.data, membership(groups)
    contributions, totals = _Contributions(sample, plain), dict[tuple[str, float], Floats]()
    for piece in sample.pieces(len(data.weight)):
        cases = member[data.grouping[1][piece]] * data.weight[piece, None]
        for name, reference, eta in contributions.of(piece):
            attributable = -np.expm1(-np.maximum(eta, -300)) @ cases
            totals[name, reference] = totals.get((name, reference), 0.0) + attributable
    cases, tables = data.grouping[0].cases @ member, []
    for (name, reference), total in totals.items():
        lower, upper = np.quantile(total / cases, [0.025, 0.975], axis=0)
        columns = {"term": name, "group": list(groups), "cases": cases.round().astype(int)}
        columns |= {"attributable": total.mean(axis=0), "fraction": total.mean(axis=0) / cases}
        tables.append(
            pd.DataFrame(columns | {"lower": lower, "upper": upper, "reference": reference})
        )
    return pd.concat(tables, ignore_index=True)
