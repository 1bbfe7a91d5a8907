"""One model fitted to one simulated data set, scored against the truth."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from clbart._api.fitting import clogit
from clbart._base.arrays import Floats
from clbart._design.sets.build import build_data
from clbart._design.sets.matched import Roles, match
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._pipeline.chains import draw_sample
from clbart._posterior import criteria, effects
from clbart._posterior.sample import Sample
from clbart._settings.exposure import Exposure
from clbart._settings.model import ModelSettings, SamplerSettings, seed_for
from clbart._simulation import traps
from clbart._simulation.scenarios import BETA, MODERATORS, SCENARIOS, friedman_tau, oracle_basis

CURVE = np.linspace(0.05, 0.95, 10)
"""Where Friedman's partial dependence is evaluated."""

_Z = norm.ppf(0.975)


@functools.lru_cache(maxsize=1)
def _data(scenario: str, people: int, seed: int, replicate: int) -> pd.DataFrame:
    return SCENARIOS[scenario](people, seed_for(seed, "data", scenario, replicate))


def _scores(cases: pd.DataFrame, tau: Floats, beta: Floats) -> dict[str, Any]:
    """Score rows of (estimate, lower, upper), for each case's τ and for each β."""
    truth = cases["true_tau"].to_numpy()
    error = tau[:, 0] - truth
    return {
        "cases": len(cases),
        "bias": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "coverage": ((tau[:, 1] <= truth) & (truth <= tau[:, 2])).mean(),
        "width": (tau[:, 2] - tau[:, 1]).mean(),
        "beta_error": list(beta[:, 0] - BETA),
        "beta_covered": ((beta[:, 1] <= BETA) & (beta[:, 2] >= BETA)).tolist(),
    }


def _oracle(scenario: str, frame: pd.DataFrame, cases: pd.DataFrame) -> dict[str, Any]:
    """Fit the conditional logistic regression that knows the form of τ."""
    columns = oracle_basis(scenario, frame[MODERATORS].to_numpy()) * frame[["z"]].to_numpy()
    names = [f"b{k}" for k in range(columns.shape[1])]
    wide = frame.join(pd.DataFrame(columns, columns=names))
    fit = clogit(wide, strata="set", outcome="case", terms=[*names, *BETA.index])
    basis = oracle_basis(scenario, cases[MODERATORS].to_numpy())
    se = np.sqrt(np.einsum("ik,kl,il->i", basis, fit.cov.loc[names, names].to_numpy(), basis))

    def wald(estimate: Floats, error: Floats) -> Floats:
        return np.column_stack([estimate, estimate - _Z * error, estimate + _Z * error])

    tau = wald(basis @ fit.coef[names].to_numpy(), se)
    return _scores(cases, tau, wald(fit.coef[BETA.index].to_numpy(), fit.se[BETA.index].to_numpy()))


def _on_log_scale(table: pd.DataFrame) -> Floats:
    return np.log(table[["odds_ratio", "lower", "upper"]].to_numpy())


def _dependence(sample: Sample, w: Floats) -> Iterator[list[list[float]]]:
    """Yield each moderator's estimated and true partial dependence along `CURVE`."""
    for p in range(len(MODERATORS)):
        estimate = _on_log_scale(sample.ratios(effects.on_grid(sample, [p], [CURVE])[1]))[:, 0]
        truth = [friedman_tau(np.where(np.arange(w.shape[1]) == p, x, w)).mean() for x in CURVE]
        yield [list(estimate), truth]


def fit_replicate(
    scenario: str,
    people: int,
    replicate: int,
    model: ModelSettings | None,
    sampler: SamplerSettings,
) -> dict[str, Any]:
    """Score CL-BART, the oracle or, for a trap, the test. The data depend on the replicate."""
    if scenario in traps.TRAPS:
        return traps.run_replicate(scenario, people, replicate, sampler.seed)
    frame = _data(scenario, people, sampler.seed, replicate)
    cases = frame[frame["case"] == 1].set_index("set")
    if model is None:
        return _oracle(scenario, frame, cases)
    roles = Roles(["set"], "case", Exposure("z"), Terms(list(BETA.index), "x"), MODERATORS)
    data, _ = build_data(match(Table(frame), roles))
    seed = int(seed_for(sampler.seed, "chains", scenario, replicate).generate_state(1)[0])
    sample = draw_sample(data, model, replace(sampler, seed=seed), workers=1)
    cases = cases.loc[data.sets.ids]
    scores = _scores(
        cases,
        _on_log_scale(effects.people(sample, 1.0)),
        _on_log_scale(effects.confounders(sample)),
    )
    scores["waic"] = criteria.waic(criteria.pointwise_terms(sample, False), data).waic
    scores["split_proportion"] = list(effects.importance(sample)["split_proportion"])
    if scenario == "friedman":
        scores["dependence"] = list(_dependence(sample, cases[MODERATORS].to_numpy()))
    return scores
