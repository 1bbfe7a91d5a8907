"""WAIC and PSIS-LOO, on the deviance scale with the case as the unit, and choosing by them.

Under a dispersion φ, a case counts as 1/φ of an independent one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._claims.clusters import Clustering
from clbart._data.fit_data import FitData
from clbart._posterior.diagnostics import monte_carlo_error
from clbart._posterior.pointwise import DistinctCases
from clbart._posterior.psis import leave_one_out, room_for_tail
from clbart._posterior.sample import Sample
from clbart._sampler.model import aligned
from clbart._settings.model import CENTRED, PAPER, ModelSettings

HIGH_PARETO_K = 0.7
"""The limit on Pareto k, given enough draws."""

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
    mc_se: float = np.nan
    """How much it would change with another seed: its Monte Carlo standard error."""


@dataclass(frozen=True)
class Loo:
    """Leave-one-case-out cross-validation by PSIS, on WAIC's scale. Lower is better."""

    loo: float
    se: float
    p_loo: float
    max_pareto_k: float
    high_pareto_k: int
    """The number of cases whose Pareto k is above min(1 − 1/log₁₀ draws, 0.7): unreliable ones."""


class Pointwise(NamedTuple):
    """Terms for one case of each set."""

    lppd: Floats
    p_waic: Floats
    elpd_loo: Floats
    pareto_k: Floats
    mc_se: float = 0.0  # of WAIC
    pareto_limit: float = HIGH_PARETO_K

    @property
    def waic(self) -> Floats:
        """Each case's share of WAIC."""
        return -2.0 * (self.lppd - self.p_waic)


def draws_for(sample: Sample) -> Sample:
    """Return the draws that the criteria use."""
    sets = len(sample.data.sets.weight)
    return sample.thinned(sample.sizes.criteria_draws(sets, sample.draws.n_draws))


def reduce_draws(sample: Sample, with_loo: bool, flat: float = 0.0) -> tuple[Floats, Floats]:
    """Return the four terms of `Pointwise` as (4, sets), and each draw's influence on WAIC."""
    distinct, draws = DistinctCases(sample), sample.draws.n_draws
    found = np.full((4, len(distinct.weight)), np.nan)
    influence = aligned((draws,))  # To first order, WAIC's error is that of the mean of these.
    room = room_for_tail(draws) if with_loo and draws >= FEWEST_LOO_DRAWS else 0
    for piece, summary in distinct.summaries(room, flat, influence):
        found[:2, piece] = summary.log_mean, summary.squares
        if room:
            found[2:, piece] = leave_one_out(summary, draws)
    found[1] /= draws - 1 or np.nan
    return found[:, distinct.of_set], influence


def pointwise_terms(sample: Sample, with_loo: bool) -> Pointwise:
    """Reduce the pointwise log-likelihood over draws."""
    sample = draws_for(sample)
    flat = sample.sizes.flat_range(len(sample.data.sets.weight))
    return as_pointwise(*reduce_draws(sample, with_loo, flat), sample.chains)


def as_pointwise(terms: Floats, influence: Floats, chains: int) -> Pointwise:
    """Complete what `reduce_draws` found in so many chains."""
    limit = min(1 - 1 / np.log10(max(len(influence), FEWEST_LOO_DRAWS)), HIGH_PARETO_K)
    return Pointwise._make([*terms, monte_carlo_error(influence.reshape(chains, -1)), limit])


def total(terms: Floats, weight: Floats) -> tuple[float, float]:
    """Sum a term over cases, and return its standard error too."""
    cases, summed = weight.sum(), float((weight * terms).sum())
    variance = (weight * (terms - summed / cases) ** 2).sum() / max(cases - 1, 1)
    return summed, float(np.sqrt(cases * variance))


def waic(terms: Pointwise, data: FitData) -> Waic:
    """Total WAIC's terms."""
    weight = data.evidence
    p_waic, lppd = total(terms.p_waic, weight)[0], total(terms.lppd, weight)[0]
    return Waic(*total(terms.waic, weight), p_waic, lppd, terms.mc_se)


def loo(terms: Pointwise, data: FitData) -> Loo:
    """Total LOO's terms."""
    weight = data.evidence
    p_loo = total(terms.lppd - terms.elpd_loo, weight)[0]
    high = int(data.sets.weight[terms.pareto_k > terms.pareto_limit].sum())
    return Loo(
        *total(-2.0 * terms.elpd_loo, weight), p_loo, float(np.fmax.reduce(terms.pareto_k)), high
    )


class Candidate(NamedTuple):
    """One of the models of some sets."""

    terms: Pointwise
    model: ModelSettings | None  # with its prior spelt out
    baseline: str  # the name of the homogeneous model with the same curves
    preference: tuple[float, ...] = ()  # Of those that tie, the least is featured.


def distance(model: ModelSettings | None, main: ModelSettings) -> tuple[float, ...]:
    """Say how far a model is from another: in how many settings, and then by how much."""
    if model is None:
        return ()
    pairs = [(value, vars(main)[key]) for key, value in vars(model).items()]
    gaps = [
        1.0 if isinstance(a, str | bool) else abs(np.log((a + 0.1) / (b + 0.1)))
        for a, b in pairs
        if a != b
    ]
    return len(gaps), sum(gaps)


def complexity(model: ModelSettings | None) -> tuple[float, ...]:
    """Order models from the simplest, which is the one that runs of earlier releases feature."""
    if model is None:
        return ()
    shape = (model.trees, model.base, -model.power, model.k, not model.sparse, -model.min_leaf)
    return (*shape, model.prior == PAPER, model.prior == CENTRED)


def paired(terms: Floats, weight: Floats, clustering: Clustering | None) -> tuple[float, float]:
    """Sum a difference over cases. Its standard error is the clusters', if that is the larger."""
    summed, error = total(terms, weight)
    if clustering:
        sums = clustering.totalling(weight) @ (terms - summed / weight.sum())
        error = max(error, float(np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1))))
    return summed, error


def compare(
    candidates: Mapping[str, Candidate], data: FitData, clustering: Clustering | None = None
) -> pd.DataFrame:
    """Rank models of the same sets, with paired differences, and mark one as ``featured``.

    That is the preferred CL-BART setting that ties with the best one: its gap, less two Monte Carlo
    errors, is negligible or within one paired standard error. Without a moderator, the choice is
    among the homogeneous models.
    """
    terms = {name: candidate.terms for name, candidate in candidates.items()}

    def difference(name: str, other: str) -> tuple[float, float]:
        if other not in terms:
            return np.nan, np.nan
        return paired(terms[name].waic - terms[other].waic, data.evidence, clustering)

    def ties(name: str, other: str) -> bool:
        gap, se = difference(name, other)
        chance = 2 * np.nan_to_num(np.hypot(terms[name].mc_se, terms[other].mc_se))
        return not gap - chance > max(NEGLIGIBLE, se)

    totals = {name: waic(each, data) for name, each in terms.items()}
    ranked = sorted(totals, key=lambda name: (totals[name].waic, name))
    forests = [name for name in ranked if candidates[name].model or not data.coding.moderators]
    tied = [name for name in forests if ties(name, forests[0])]
    featured = min(tied, key=lambda name: (candidates[name].preference, name), default=None)
    rows = []
    for name in ranked:
        model, row = candidates[name].model, dict[str, object](model=name, **vars(totals[name]))
        del row["mc_se"]
        row["delta"], row["delta_se"] = difference(name, ranked[0])
        row["vs_clr"], row["vs_clr_se"] = difference(name, candidates[name].baseline)
        close = name in forests and not np.subtract(*difference(name, forests[0])) > 0
        row |= {"within_one_se": close, "featured": name == featured}
        row |= {"loo_se" if k == "se" else k: v for k, v in vars(loo(terms[name], data)).items()}
        row |= vars(model) if model else dict.fromkeys(vars(ModelSettings()), np.nan)
        tie = name in tied if name in forests else ties(name, ranked[0])
        rows.append(row | {"mc_se": terms[name].mc_se, "tie": tie})
    return pd.DataFrame(rows).astype({"trees": "Int64", "min_leaf": "Int64"})


def evidence(vs_clr: float, se: float) -> str:
    """Grade the evidence of heterogeneity from a model's WAIC less the homogeneous model's."""
    if np.isnan(vs_clr):
        return "unknown"
    if -vs_clr <= max(NEGLIGIBLE, se):
        return "none"
    return "clear" if -vs_clr > 2 * se else "weak"
