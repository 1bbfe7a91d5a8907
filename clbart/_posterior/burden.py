"""The cases attributable to an exposure.

A case's attributable fraction is 1 − exp(−η), where η is the exposure's whole contribution to the
log odds on the case's day, against a reference, with that person's τ.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from clbart._arrays import Floats
from clbart._posterior.groups import Groups, membership
from clbart._posterior.sample import Sample
from clbart._sets.fit_data import FitData
from clbart._settings import between, by_term

_DRAWS = 1000
_VALUES_AT_ONCE = 100_000


def references(data: FitData, reference: Any, key: str = "reference") -> dict[str, float]:
    """Read the values against which plain terms are taken; that is 0 unless given."""
    plain = [term.name for term in data.terms if not term.side]
    given = by_term(reference, plain, key)
    return {name: between(key, given.get(name, 0.0), -np.inf, np.inf) for name in plain}


class _Contribution(NamedTuple):
    """What makes up η for a term, or for a curve as a whole."""

    name: str
    reference: float
    terms: dict[int, Floats]  # the columns that some terms' τ multiply
    beta: list[int]  # the places of some coefficients
    columns: Floats  # and what they multiply, (coefficients, days)


def _contributions(data: FitData, plain: dict[str, float]) -> Iterator[_Contribution]:
    for k, (term, z) in enumerate(zip(data.terms, data.exposures, strict=True)):
        if term.side is None:
            reference = plain[term.name]
            yield _Contribution(term.name, reference, {k: z - reference}, [], data.exposures[:0])
        elif term.side.sign:
            surface = data.surface_of(term.side)
            own = surface.columns(data.history_of(surface), term.side.sign)
            yield _Contribution(term.name, surface.centre, {k: z}, data.columns_of(surface), own)
    for surface in data.surfaces:
        sides = [k for k, t in enumerate(data.terms) if t.side and t.side.curve == surface.name]
        terms, beta = {k: data.exposures[k] for k in sides}, data.columns_of(surface)
        yield _Contribution(surface.name, surface.centre, terms, beta, data.confounders[beta])


def _attributable(sample: Sample, part: _Contribution, member: Floats) -> Floats:
    """Return the attributable cases as (draws, groups), working once for each cell and day."""
    data, days, draws = sample.data, part.columns.shape[1], sample.draws.n_draws
    exposed = np.any([*part.terms.values(), part.columns.any(axis=0)], axis=0)[data.case_pattern]
    key = (sample.distinct_cells()[1] * days + data.case_pattern)[exposed]
    distinct, which = np.unique(key, return_inverse=True)
    places, shape = (which, data.grouping[1][exposed]), (len(distinct), len(member))
    cases, (cell, day) = (
        sparse.csr_array((data.weight[exposed], places), shape),
        divmod(distinct, days),
    )
    beta, total = sample.draws.beta.T[part.beta], np.zeros((member.shape[1], draws))
    for piece, place, tau in sample.coefficients(cell, max(_VALUES_AT_ONCE // draws, 1)):
        eta = part.columns[:, day[piece]].T @ beta
        for k, column in part.terms.items():
            eta += tau[place, k] * column[day[piece], None]
        np.expm1(np.negative(np.maximum(eta, -300, out=eta), out=eta), out=eta)
        total -= (cases[piece] @ member).T @ eta
    return total.T


def tabulate(sample: Sample, groups: Groups, plain: dict[str, float]) -> pd.DataFrame:
    """Tabulate each group's attributable cases, and their fraction with its 95% interval."""
    sample = sample.whole().thinned(_DRAWS)
    data, member = sample.data, np.ascontiguousarray(membership(groups))
    cases, tables = data.grouping[0].cases @ member, []
    for part in _contributions(data, plain):
        name, reference, total = part.name, part.reference, _attributable(sample, part, member)
        lower, upper = np.quantile(total / cases, [0.025, 0.975], axis=0)
        columns = {"term": name, "group": list(groups), "cases": cases.round().astype(int)}
        columns |= {"attributable": total.mean(axis=0), "fraction": total.mean(axis=0) / cases}
        tables.append(
            pd.DataFrame(columns | {"lower": lower, "upper": upper, "reference": reference})
        )
    return pd.concat(tables, ignore_index=True)
