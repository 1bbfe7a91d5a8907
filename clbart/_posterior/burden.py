"""The cases attributable to an exposure.

A case's attributable fraction is 1 − exp(−η), where η is the exposure's whole contribution to the
log odds on the case's day, against a reference, with that person's τ. The estimate is that at the
posterior mean of η, as in dlnm: the fraction has no lower bound, so its own mean can be anything.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from clbart._arrays import Bytes, Floats, Ints
from clbart._posterior.groups import Groups, membership
from clbart._posterior.sample import Sample
from clbart._sampler.model import group_into_cells
from clbart._sets.fit_data import FitData
from clbart._sets.meaning import Meaning, Meanings
from clbart._settings import POOLED

_DRAWS = 1000
_VALUES_AT_ONCE = 100_000

MAY_BE_FLAT = (
    "may be flat. Its reference is the lowest point of the same fit, against which chance alone "
    "gives a positive burden and an odds ratio above 1"
)


class _Cases(NamedTuple):
    """The cases that a burden is counted among."""

    bins: Bytes  # of their cells, (moderators, cells)
    cell: Ints
    pattern: Ints
    weight: Floats
    exposures: Floats  # (terms, patterns)
    histories: Floats | None  # (lags, patterns)


def _populations(data: FitData) -> Iterator[_Cases]:
    """Yield the analysed cases, and any that were left out because their exposure never varies."""
    cells, cell = data.grouping
    yield _Cases(cells.bins, cell, data.case_pattern, data.weight, data.exposures, data.histories)
    if rest := data.unvarying:
        bins, cell = group_into_cells(rest.bins)
        own = np.arange(len(cell))
        yield _Cases(bins, cell, own, rest.weight, rest.exposures, rest.histories)


class _Contribution(NamedTuple):
    """What makes up η: the predictor's columns, less their values at the reference."""

    terms: dict[int, Floats]  # the columns that some terms' τ multiply
    beta: list[int]  # the places of some coefficients
    columns: Floats  # and what they multiply, (coefficients, patterns)


def _contribution(data: FitData, meaning: Meaning, cases: _Cases) -> _Contribution:
    if (surface := meaning.surface) is None:
        k = data.term_position(meaning.name)
        column = cases.exposures[k] + data.terms[k].shift - meaning.reference
        return _Contribution({k: column}, [], cases.exposures[:0])
    assert cases.histories is not None
    history = cases.histories[data.lags_of(surface)]
    history = np.where(
        meaning.sign * (history - meaning.reference) >= 0, history, meaning.reference
    )
    reference = np.full((surface.lag + 1, 1), meaning.reference)
    columns, at_reference = surface.columns(history), surface.columns(reference)
    terms = {
        k: term.column(history, columns) - term.column(reference, at_reference)
        for k, term in data.terms_of(surface).items()
    }
    columns -= at_reference
    return _Contribution(terms, data.columns_of(surface), columns)


def _fractions(eta: Floats) -> Floats:
    """Turn η into 1 − exp(−η), in place."""
    np.expm1(np.negative(np.maximum(eta, -300, out=eta), out=eta), out=eta)
    return np.negative(eta, out=eta)


def _attributable(
    sample: Sample,
    mean_tau: Floats,
    mean_beta: Floats,
    cases: _Cases,
    part: _Contribution,
    member: Floats,
) -> tuple[Floats, Floats]:
    """Return each group's attributable cases: the estimate, and the draws (draws, groups).

    The work is done once for each cell and pattern.
    """
    patterns, draws = part.columns.shape[1], sample.draws.n_draws
    exposed = np.any([*part.terms.values(), part.columns.any(axis=0)], axis=0)[cases.pattern]
    bins, model_cell = sample.told_apart(cases.bins, cases.cell)
    distinct, which = np.unique(
        (model_cell * patterns + cases.pattern)[exposed], return_inverse=True
    )
    places, shape = (which, cases.cell[exposed]), (len(distinct), len(member))
    weight = sparse.csr_array((cases.weight[exposed], places), shape)
    cell, pattern = divmod(distinct, patterns)

    eta = (mean_beta[part.beta] @ part.columns)[pattern]
    for k, column in part.terms.items():
        eta += mean_tau[k, cell] * column[pattern]
    estimate = (_fractions(eta) @ weight) @ member

    beta, total = sample.draws.beta.T[part.beta], np.zeros((member.shape[1], draws))
    for piece, place, tau in sample.coefficients(bins, cell, max(_VALUES_AT_ONCE // draws, 1)):
        eta = part.columns[:, pattern[piece]].T @ beta
        for k, column in part.terms.items():
            eta += tau[place, k] * column[pattern[piece], None]
        total += (weight[piece] @ member).T @ _fractions(eta)
    return estimate, total.T


def _interval(sample: Sample, fractions: Floats, meaning: Meaning) -> dict[str, Floats]:
    """Return the 95% interval, and whether the choice of the reference may explain all of it.

    The lowest point is the best of as many tries as the curve has knots and ends, so a fraction
    against it must pass a stricter test before its interval may exclude 0.
    """
    logs, ends = (  # Stretched on this scale, a fraction stays below 1.
        -np.log1p(-np.minimum(each, 1 - 1e-15))
        for each in (fractions, np.quantile(fractions, [0.025, 0.975], axis=0))
    )
    mean, *_, factor = sample.summaries(logs)
    lower, upper = _fractions(mean + factor * (ends - mean))
    may_be_flat = np.zeros(len(lower), bool)
    if meaning.is_lowest and meaning.surface and meaning.surface.knots:
        strict = -ndtri(0.025 / (len(meaning.surface.knots) + 2))
        may_be_flat = mean <= strict * factor * logs.std(axis=0)
    lower = np.where(may_be_flat, np.minimum(lower, 0.0), lower)
    return {"lower": lower, "upper": upper, "may_be_flat": may_be_flat}


def tabulate(sample: Sample, groups: Groups, meanings: Meanings) -> pd.DataFrame:
    """Tabulate each group's attributable cases, and their fraction with its 95% interval."""
    sample = sample.whole()
    data, thinned, mean_beta = sample.data, sample.thinned(_DRAWS), sample.draws.beta.mean(axis=0)
    counts = np.zeros(len(groups))
    estimates = {name: np.zeros(len(groups)) for name in meanings}
    draws = {name: np.zeros((thinned.draws.n_draws, len(groups))) for name in meanings}
    for cases in _populations(data):
        member = membership(groups, cases.bins)
        counts += np.bincount(cases.cell, cases.weight) @ member
        mean_tau = sample.mean_coefficients(sample.told_apart(cases.bins, cases.cell)[0])
        for name, meaning in meanings.items():
            part = _contribution(data, meaning, cases)
            estimate, own = _attributable(thinned, mean_tau, mean_beta, cases, part, member)
            estimates[name] += estimate
            draws[name] += own
    tables = []
    for name, meaning in meanings.items():
        interval = _interval(thinned, draws[name] / counts, meaning)
        columns: dict[str, object] = {"term": name, "group": list(groups)}
        columns |= {"cases": counts.round().astype(int)}
        columns |= {"attributable": estimates[name], "fraction": estimates[name] / counts}
        columns |= {end: interval.pop(end) for end in ("lower", "upper")}
        columns |= {"reference": meaning.reference, "denominator": meaning.cases, **interval}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def cautions(table: pd.DataFrame, meanings: Meanings) -> Iterator[str]:
    """Say where a table of burden is not what a reader would take it for."""
    for row in table[table["group"] == POOLED].itertuples():
        meaning = meanings[row.term]
        if not meaning.is_meant and meaning.is_beyond_data:
            yield f"The burden of '{row.term}' is against {meaning.against}. Give a reference."
        if row.may_be_flat:
            yield f"'{row.term}' {MAY_BE_FLAT}."
        if meaning.cases != "cases":
            yield f"The burden of '{row.term}' is a fraction of only the {meaning.cases}."
