"""WAIC and PSIS-LOO, on the deviance scale with the case as the unit, and choosing by them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._posterior.psis import leave_one_out
from clbart._posterior.sample import Sample
from clbart._sampler.model import Floats
from clbart._settings import BASELINE, ModelSettings

HIGH_PARETO_K = 0.7
FEWEST_LOO_DRAWS = 30
NEGLIGIBLE = 4.0
"""A difference in WAIC below this is no evidence, however small its standard error."""


@dataclass(frozen=True)
class Waic:
    """The widely applicable information criterion, −2·(lppd − p_waic). Lower is better."""

    waic: float
    se: float
    p_waic: float
    lppd: float


@dataclass(frozen=True)
class Loo:
    """Leave-one-case-out cross-validation by PSIS, on WAIC's scale. Lower is better."""

    loo: float
    se: float
    p_loo: float
    max_pareto_k: float
    high_pareto_k: int
    """The number of cases whose Pareto k is above 0.7, for which the estimate is unreliable."""


class Pointwise(NamedTuple):
    """Terms for one case of each set."""

    lppd: Floats
    p_waic: Floats
    elpd_loo: Floats
    pareto_k: Floats

    @property
    def waic(self) -> Floats:
        """Each case's share of WAIC."""
        return -2.0 * (self.lppd - self.p_waic)


def _log_mean_exp(values: Floats) -> Floats:
    largest = values.max(axis=0)
    return largest + np.log(np.exp(values - largest).mean(axis=0))


def pointwise_terms(sample: Sample, with_loo: bool) -> Pointwise:
    """Reduce the pointwise log-likelihood over draws, a few sets at a time."""
    terms = Pointwise(*np.full((4, len(sample.data.weight)), np.nan))
    for piece, loglik in sample.pointwise():
        terms.lppd[piece] = _log_mean_exp(loglik)
        if len(loglik) > 1:
            terms.p_waic[piece] = loglik.var(axis=0, ddof=1)
        if with_loo and len(loglik) >= FEWEST_LOO_DRAWS:
            terms.elpd_loo[piece], terms.pareto_k[piece] = leave_one_out(loglik)
    return terms


def total(terms: Floats, weight: Floats) -> tuple[float, float]:
    """Sum a term over cases, and return its standard error too."""
    cases, summed = weight.sum(), float((weight * terms).sum())
    variance = (weight * (terms - summed / cases) ** 2).sum() / max(cases - 1, 1)
    return summed, float(np.sqrt(cases * variance))


def waic(terms: Pointwise, weight: Floats) -> Waic:
    """Total WAIC's terms."""
    p_waic, lppd = total(terms.p_waic, weight)[0], total(terms.lppd, weight)[0]
    return Waic(*total(terms.waic, weight), p_waic, lppd)


def loo(terms: Pointwise, weight: Floats) -> Loo:
    """Total LOO's terms."""
    p_loo = total(terms.lppd - terms.elpd_loo, weight)[0]
    high = int(weight[terms.pareto_k > HIGH_PARETO_K].sum())
    return Loo(
        *total(-2.0 * terms.elpd_loo, weight), p_loo, float(np.fmax.reduce(terms.pareto_k)), high
    )


def _complexity(model: ModelSettings) -> tuple[float, ...]:
    return (model.trees, model.base, -model.power, model.k, not model.sparse, -model.min_leaf)


def compare(
    terms: Mapping[str, Pointwise], models: Mapping[str, ModelSettings | None], weight: Floats
) -> pd.DataFrame:
    """Rank models of the same sets, with paired differences, and mark one as ``featured``.

    That is the simplest CL-BART setting within one paired standard error of the best one.
    """

    def difference(name: str, other: str | None) -> tuple[float, float]:
        if other is None:
            return np.nan, np.nan
        return total(terms[name].waic - terms[other].waic, weight)

    totals = {name: waic(each, weight) for name, each in terms.items()}
    ranked = sorted(totals, key=lambda name: (totals[name].waic, name))
    forests = {name: model for name in ranked if (model := models[name]) is not None}
    best_forest = next(iter(forests), None)
    close = {name: not np.subtract(*difference(name, best_forest)) > 0 for name in forests}
    featured = min(
        (name for name in forests if close[name]),
        key=lambda name: _complexity(forests[name]),
        default=None,
    )
    rows = []
    for name in ranked:
        row: dict[str, object] = {"model": name, **vars(totals[name])}
        row["delta"], row["delta_se"] = difference(name, ranked[0])
        row["vs_clr"], row["vs_clr_se"] = difference(name, BASELINE if BASELINE in terms else None)
        row |= {"within_one_se": close.get(name, False), "featured": name == featured}
        row |= {"loo_se" if k == "se" else k: v for k, v in vars(loo(terms[name], weight)).items()}
        rows.append(row | (vars(forests[name]) if name in forests else {}))
    table = pd.DataFrame(rows)
    table = table.reindex(columns=[*dict.fromkeys([*table, *vars(ModelSettings())])])
    return table.astype({"trees": "Int64", "min_leaf": "Int64"})


def evidence(vs_clr: float, se: float) -> str:
    """Grade the evidence of heterogeneity from a model's WAIC less the homogeneous model's."""
    if np.isnan(vs_clr):
        return "unknown"
    if -vs_clr <= max(NEGLIGIBLE, se):
        return "none"
    return "clear" if -vs_clr > 2 * se else "weak"
