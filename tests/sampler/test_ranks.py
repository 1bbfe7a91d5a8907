"""Simulation-based calibration: the truth's rank among posterior draws must be uniform."""

import numpy as np
import pytest
from scipy import special, stats

from clbart._sampler.newton import find_mode
from clbart._sampler.prediction import predict
from clbart._sets.fit_data import FitData
from clbart._sets.moderators import Moderator
from clbart._settings import ModelSettings
from tests.sampler.tools import METHODS, SCALE, draw_prior, run_chain

SETTINGS = ModelSettings(trees=2, k=0.4, min_leaf=4)
N_BINS, UNORDERED = [8, 2, 4], [False, False, True]
WINDOWS, DAYS, DRAWS = 30, 3, 49


def one_study(rng):
    """Draw the truth from the prior, and weighted sets from the truth."""
    bins = rng.integers(0, N_BINS, (WINDOWS, 3)).T.astype(np.uint8)
    cases = rng.integers(1, 6, WINDOWS)
    truth, beta = draw_prior(SETTINGS, bins, N_BINS, UNORDERED, cases, rng), rng.normal(size=2)
    z = rng.normal(size=(WINDOWS, DAYS))
    x = np.array([0.7 * z + rng.normal(size=z.shape), rng.random(z.shape) < 0.3])
    log_p = special.log_softmax(np.tensordot(beta, x, 1) + truth.tau[:, None] * z, axis=1)
    counts = rng.multinomial(cases, np.exp(log_p))
    window, day = np.nonzero(counts)
    others = (day[:, None] + np.arange(1, DAYS)) % DAYS

    def from_case(values):
        return (values[window[:, None], others] - values[window, day][:, None]).ravel()

    moderators = [
        Moderator(f"w{p}", list(np.arange(n - 1) + 0.5), None, UNORDERED[p])
        for p, n in enumerate(N_BINS)
    ]
    data = FitData(
        "z",
        ["x1", "x2"],
        moderators,
        ids=np.arange(len(window)),
        controls=np.full(len(window), DAYS - 1),
        weight=counts[window, day].astype(float),
        codes=bins[:, window].astype(float),
        exposure=from_case(z),
        confounders=np.array([from_case(column) for column in x]),
    )
    return data, bins, truth, beta, (counts * log_p).sum()


@pytest.mark.parametrize("method", METHODS)
def test_ranks_are_uniform(method):
    rng, ranks = np.random.default_rng(3), []
    for replicate in range(200 * SCALE):
        data, bins, truth, beta, loglik = one_study(rng)
        model = data.model(SETTINGS)
        model = model._replace(prior=model.prior._replace(beta_precision=np.ones(2)))
        thin = 40 if method == "paper" else 6
        mode = find_mode(model.sets, np.ones(3))
        draws = run_chain(model, mode, method, 15 * thin, DRAWS, thin, replicate)
        tau = predict(draws.leaves, draws.splits, draws.values, bins[:, :2].copy())
        pairs = {
            "tau": (truth.tau[0], tau[:, 0]),
            "contrast": (np.ptp(truth.tau[:2]), np.ptp(tau, axis=1)),
            "beta 1": (beta[0], draws.beta[:, 0]),
            "beta 2": (beta[1], draws.beta[:, 1]),
            "sigma": (truth.sigma, draws.sigma_mu),
            "loglik": (loglik, draws.loglik),
            "leaves": (sum(truth.leaves), draws.leaves.sum(axis=1)),
            "categorical splits": (truth.uses[2], draws.split_count()[:, 2]),
            "s": (truth.s[0], draws.split_prob[:, 0]),
        }
        row = {}
        for name, (true, sampled) in pairs.items():
            ties = np.isclose(sampled, true, rtol=1e-12, atol=0)
            below = ((sampled < true) & ~ties).sum()
            row[name] = (below + rng.random() * (ties.sum() + 1)) / (DRAWS + 1)
        ranks.append(row)

    p_values = {}
    for name in ranks[0]:
        uniform = np.array([row[name] for row in ranks])
        p_values[name] = stats.kstest(uniform, "uniform").pvalue
        p_values[f"{name}, folded"] = stats.kstest(np.abs(2 * uniform - 1), "uniform").pvalue
    assert min(p_values.values()) > 0.002 / len(p_values), p_values
