"""Sets that share a referent window are computed together, and nothing changes but the time."""

from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from clbart._data import layout
from clbart._data.priors import model_of
from clbart._posterior import criteria, psis
from clbart._posterior.pointwise import DistinctCases
from clbart._sampler.derivatives import derivatives
from clbart._sampler.pointwise import new_summary, summarise_case
from clbart._settings.model import ModelSettings
from tests.helpers import data_of, log_probability_of_case, quick_fit
from tests.sampler.test_kernels import total

X = [f"x{j}" for j in range(12)]
FORMULA = " + ".join([*X, "offset(o)"])


def shared_windows(sets=600, windows=25):
    """People of four kinds, each with a random day of a random window of 2 to 5 days."""
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"window": np.repeat(np.arange(windows), rng.integers(2, 6, windows))})
    days[["z", "y", "o", *X]] = rng.normal(size=(len(days), 15))
    people = pd.DataFrame({"set": range(sets), "window": rng.integers(windows, size=sets)})
    people = people.assign(kind=rng.integers(4, size=sets), deaths=rng.integers(1, 4, sets))
    frame = people.merge(days)
    luck = pd.Series(rng.random(len(frame)))
    return frame.assign(case=(luck == luck.groupby(frame["set"]).transform("max")).astype(int))


FRAME = shared_windows()
DEATHS = FRAME.groupby("set")["deaths"].first().to_numpy()


@pytest.mark.parametrize("confounders", [X[:1], X], ids=["by row", "by day"])
def test_merged_sets_have_the_likelihood_of_all_their_cases(confounders):
    formula = " + ".join([*confounders, "offset(o)"])
    data = data_of(FRAME, ["kind"], formula, "deaths", {"z": "z", "y": "y"})
    arguments = data.rows, data.windows, data.sets.weight, data.grouping[1]
    merged, apart = layout.merged(*arguments), layout.separately(*arguments)
    assert len(merged.weight) == len(FRAME.groupby(["window", "kind"]))
    assert bool(len(merged.case_pattern)) == (confounders is X)

    rng = np.random.default_rng(1)
    beta, tau = rng.normal(size=len(confounders)), rng.normal(size=(2, 4))
    own = (tau.T[FRAME["kind"]] * FRAME[["z", "y"]]).sum(axis=1)
    predictor = (FRAME[confounders] @ beta + FRAME["o"] + own).to_numpy()
    expected = log_probability_of_case(FRAME, predictor) @ DEATHS
    loglik, found = derivatives(merged, beta, tau)
    assert [loglik, total(merged, beta, tau)] == pytest.approx([expected] * 2, rel=1e-12)
    for one, other in zip(found, derivatives(apart, beta, tau)[1], strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)


def test_the_papers_method_is_given_every_set():
    data = data_of(FRAME, ["kind"], FORMULA)
    assert len(model_of(data, ModelSettings(), "paper").sets.weight) == len(DEATHS)


@pytest.mark.parametrize("homogeneous", [False, True])
def test_waic_and_loo_of_shared_windows_are_those_of_each_case(homogeneous):
    options = {"moderators": ["kind"], "confounders": FORMULA, "weights": "deaths", "draws": 150}
    fit = quick_fit(FRAME, **options, homogeneous=homogeneous)
    predictor = fit.posterior["beta"].to_numpy() @ FRAME[X].to_numpy().T + FRAME["o"].to_numpy()
    predictor += fit.predict(FRAME).to_numpy() * FRAME["z"].to_numpy()
    loglik = log_probability_of_case(FRAME, predictor).reshape(300, -1)
    np.testing.assert_allclose(fit.posterior["loglik"].to_numpy().ravel(), loglik @ DEATHS)

    terms = criteria.pointwise_terms(fit._sample, with_loo=True)
    lppd, p_waic, elpd, k = np.array(terms[:4])[:, np.argsort(fit._sample.data.sets.ids)]
    np.testing.assert_allclose(lppd, logsumexp(loglik, axis=0) - np.log(300))
    np.testing.assert_allclose(p_waic, loglik.var(axis=0, ddof=1))
    np.testing.assert_allclose([elpd, k], by_arviz(loglik.T), atol=1e-7)


def test_the_pointwise_likelihood_is_right_at_extreme_predictors():
    sample = quick_fit(FRAME, moderators=["kind"], confounders="x0", homogeneous=True)._sample
    beta = np.linspace(-3000, 3000, sample.draws.n_draws)[:, None]
    outcomes = DistinctCases(replace(sample, draws=sample.draws._replace(beta=beta)))
    ((_, found),) = outcomes.log_likelihoods()
    tau = sample.forest.tau_bar[:, None]
    predictor = beta * FRAME["x0"].to_numpy() + tau * FRAME["z"].to_numpy()
    found = found[outcomes.of_set[np.argsort(sample.data.sets.ids)]].T
    np.testing.assert_allclose(found, log_probability_of_case(FRAME, predictor), atol=1e-9)


def by_arviz(loglik):
    weights, k = array_stats.psislw(loglik.copy(), r_eff=1, axis=-1)
    return logsumexp(weights + loglik, axis=1), k


@numba.njit
def summarise(loglik, influence, work, summary):
    for i in range(len(loglik)):
        summarise_case(loglik[i], i, 1.0, influence, work, summary)


def leave_one_out(loglik):
    cases, draws = loglik.shape
    summary = new_summary(cases, psis.room_for_tail(draws))
    summarise(loglik, np.zeros(draws), np.empty((2, draws)), summary)
    return psis.leave_one_out(summary, draws)


@pytest.mark.parametrize("draws", [40, 1000, 4001])
def test_loo_finds_the_tail_however_the_draws_lie(draws):
    rng = np.random.default_rng(2)
    normal = rng.normal(size=(6, draws))
    loglik = -np.vstack([normal**2, np.exp(normal), 5 - 1e-4 * normal**2, 12 * np.abs(normal)])
    np.testing.assert_allclose(leave_one_out(loglik), by_arviz(loglik), atol=1e-6)


def test_ties_leave_the_weights_unsmoothed():
    loglik = -np.array([np.ones(1000), np.r_[np.ones(990), np.full(10, 3.0)]])
    elpd, k = leave_one_out(loglik)
    np.testing.assert_allclose(elpd, np.log(1000) - logsumexp(-loglik, axis=1))
    assert np.isnan(k).all()
