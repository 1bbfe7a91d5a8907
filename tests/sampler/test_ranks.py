"""Simulation-based calibration: the truth's rank among posterior draws must be uniform."""

import numpy as np
import pytest
from scipy import special, stats

from clbart._data import priors, space
from clbart._data.areas import numbered
from clbart._data.cases import Cases
from clbart._data.coding import Coding
from clbart._data.fit_data import FitData
from clbart._data.moderators import Moderator
from clbart._data.priors import model_of
from clbart._data.rows import Rows
from clbart._data.terms import Term
from clbart._data.windows import Windows
from clbart._sampler.chain import LARGE
from clbart._sampler.newton import find_mode
from clbart._sampler.thresholds import Thresholds
from clbart._settings.model import ModelSettings
from tests.sampler.tools import METHODS, SCALE, draw_prior, predict, run_chain

SETTINGS = ModelSettings(trees=2, k=0.4, min_leaf=4)
N_BINS, UNORDERED = [8, 2, 4], [False, False, True]
WINDOWS, DAYS, DRAWS = 30, 3, 49
AREA_SCALE = 0.5  # Larger than the usual, so that the data say something of it.


def one_study(terms, areas, rng):
    """Draw the truth from the prior, and weighted sets from the truth.

    One term has the paper's prior. Several are correlated 0.8, and have the centred one. With
    ``areas``, those have effects that are partly spatial, and the last moderator is their trait.
    """
    bins = rng.integers(0, N_BINS, (WINDOWS, 3)).T.astype(np.uint8)
    area = np.arange(WINDOWS) % max(areas, 1)
    bins[2] = area % 4 if areas else bins[2]
    cases, beta = rng.integers(1, 6, WINDOWS), rng.normal(size=2)
    truths = [draw_prior(SETTINGS, bins, N_BINS, UNORDERED, cases, rng) for _ in range(terms)]
    z = 0.8**0.5 * rng.normal(size=(WINDOWS, DAYS)) + 0.2**0.5 * rng.normal(
        size=(terms, WINDOWS, DAYS)
    )
    for truth, own in zip(truths, z, strict=True) if terms > 1 else []:
        typical = np.sqrt(np.average(np.ptp(own, axis=1) ** 2, weights=cases))
        truth.tau, truth.sigma = (truth.tau + rng.normal()) / typical, truth.sigma / typical
    places = rng.uniform(0, 5, (2, areas))
    for truth, own in zip(truths, z, strict=True) if areas else []:
        typical = np.sqrt(np.average(np.ptp(own, axis=1) ** 2, weights=cases))
        truth.scales = AREA_SCALE * np.abs(rng.standard_cauchy(2)) / typical
        smooth = rng.normal(size=areas) @ space.field(places)
        truth.tau += (truth.scales @ [rng.normal(size=areas), smooth])[area]
    x = np.array([0.7 * z[0] + rng.normal(size=z[0].shape), rng.random(z[0].shape) < 0.3])
    predictor = np.tensordot(beta, x, 1) + sum(
        t.tau[:, None] * own for t, own in zip(truths, z, strict=True)
    )
    log_p = special.log_softmax(predictor, axis=1)
    counts = rng.multinomial(cases, np.exp(log_p))
    window, day = np.nonzero(counts)
    moderators = [
        Moderator(f"w{p}", list(np.arange(n - 1) + 0.5), None, UNORDERED[p])
        for p, n in enumerate(N_BINS)
    ]
    controls = DAYS * window[:, None] + (day[:, None] + np.arange(1, DAYS)) % DAYS
    rows = Rows(np.full(len(window), DAYS - 1), DAYS * window + day, controls.ravel())
    weight, codes = counts[window, day].astype(float), bins[:, window].astype(float)
    data = FitData(
        Coding([Term(f"z{k}") for k in range(terms)], ["x1", "x2"], moderators, [], terms > 1),
        Windows(z.reshape(terms, -1), x.reshape(2, -1)),
        Cases(np.arange(len(window)), weight, codes, rows),
        areas=numbered(area[window])._replace(coordinates=places) if areas else None,
        area_effects=areas > 0,
    )
    return data, bins, truths, beta, (counts * log_p).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "terms", "areas"),
    [*((method, 1, 0) for method in METHODS), ("fast", 3, 0), ("fast", 2, 6), (LARGE, 2, 0)],
)
def test_ranks_are_uniform(method, terms, areas, monkeypatch):
    monkeypatch.setattr(priors, "AREA_SCALE", AREA_SCALE)
    thresholds = Thresholds(least_sample=20, largest_grown=0)  # of about 24 cells
    rng, ranks = np.random.default_rng(3), []
    for replicate in range((200 if terms == 1 else 40 if method == LARGE else 80) * SCALE):
        data, bins, truths, beta, loglik = one_study(terms, areas, rng)
        model = model_of(data, SETTINGS, method)
        # β and θ are standard normal here: their own priors would make every outcome certain.
        precision = np.ones(len(model.prior.beta_precision))
        model = model._replace(prior=model.prior._replace(beta_precision=precision))
        thin = 40 if method == "paper" else 6 if terms == 1 else 12
        thin = 8 if method == LARGE else thin  # one correction, which makes it quick
        mode = find_mode(data.pooled, np.ones(terms + 2))
        draws = run_chain(model, mode, method, 15 * thin, DRAWS, thin, replicate, thresholds)
        pairs = {
            "beta 1": (beta[0], draws.beta[:, 0]),
            "beta 2": (beta[1], draws.beta[:, 1]),
            "loglik": (loglik, draws.loglik),
            "sum of the terms": (0, 0),
        }
        for k, (truth, own) in enumerate(zip(truths, draws.forests, strict=True)):
            tau = predict(own, bins[:, :2].copy())
            if areas:
                tau += own.area_effect[:, :2]
                pairs |= {
                    f"scale {k}, {i}": (truth.scales[i], own.area_scale[:, i]) for i in (0, 1)
                }
            true_sum, sampled_sum = pairs["sum of the terms"]
            pairs |= {
                "sum of the terms": (true_sum + truth.tau[0], sampled_sum + tau[:, 0]),
                f"tau {k}": (truth.tau[0], tau[:, 0]),
                f"contrast {k}": (np.ptp(truth.tau[:2]), np.ptp(tau, axis=1)),
                f"sigma {k}": (truth.sigma, own.sigma_mu),
                f"leaves {k}": (sum(truth.leaves), own.leaves.sum(axis=1)),
                f"categorical splits {k}": (truth.uses[2], own.split_count()[:, 2]),
                f"s {k}": (truth.s[0], own.split_prob[:, 0]),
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
