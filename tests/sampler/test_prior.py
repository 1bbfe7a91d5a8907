"""With a flat likelihood a chain must return the prior."""

import functools

import numpy as np
import pytest

from clbart._data.priors import WIDEST
from clbart._sampler.model import (
    Cells,
    Model,
    Prior,
    Readout,
    branching_process,
    group_into_cells,
    lay_out,
)
from clbart._sampler.newton import Mode
from clbart._settings.model import ModelSettings
from tests.sampler.tools import (
    METHODS,
    MISSING,
    SCALE,
    disagreements,
    draw_prior,
    mean_and_error,
    predict,
    run_chain,
)

# Settings, then each moderator's number of bins and whether it is unordered.
CASES = {
    "moderators that close": (ModelSettings(trees=3, power=1.0, min_leaf=0), [2, 2, 3], [0, 0, 1]),
    "binary moderators": (ModelSettings(trees=6, min_leaf=0), [2] * 4, [0] * 4),
    "wide trees": (ModelSettings(trees=4, min_leaf=0, prior="adaptive"), [2] * 3, [0] * 3),
    "deep trees": (ModelSettings(trees=1, power=0.8, min_leaf=0), [6, 4, 1], [0, 1, 0]),
    "small leaves": (ModelSettings(trees=2, k=0.5, min_leaf=9, sparse=False), [12, 3], [0, 1]),
    "missing values": (ModelSettings(trees=1, power=0.5, min_leaf=0), [5, 1], [0, 0]),
}


def people(case):
    _, n_bins, unordered = CASES[case]
    rng = np.random.default_rng(1)
    bins = rng.integers(0, n_bins, (30, len(n_bins))).T.astype(np.uint8)
    if case == "missing values":
        bins[:, :6] = [[MISSING, 0, 2, 4, MISSING, 4], [0, 0, 0, 0, MISSING, MISSING]]
    return bins, np.array(n_bins), np.array(unordered, bool), rng.integers(1, 4, 30).astype(float)


def statistics(settings, tau, sigma, s, a, leaves, uses):
    found = {f"trees of {size} leaves": (leaves == size).mean(axis=-1) for size in (1, 2, 3, 4)}
    found["leaves"] = leaves.mean(axis=-1)
    found |= {f"splits on {p}": uses[..., p] for p in range(uses.shape[-1])}
    found |= {f"sigma below {x}": sigma < x * settings.k / settings.trees**0.5 for x in (0.3, 1, 3)}
    found["tau within sigma"] = np.abs(tau[..., 0]) < sigma
    found |= {f"tau within {x}": np.abs(tau[..., 0]) < x * settings.k for x in (0.1, 0.5, 2)}
    found |= {
        f"0 and {i} alike": np.isclose(tau[..., 0], tau[..., i], 1e-9, 0) for i in range(1, 6)
    }
    if settings.sparse:
        found |= {f"s {p}": s[..., p] for p in range(s.shape[-1])}
        found |= {"largest s": s.max(axis=-1), "a/(a+P)": a / (a + s.shape[-1])}
        found |= {f"a below {x}": a < x for x in (0.02, 0.2)}
        found |= {f"second s below {x}": np.sort(s)[..., -2] < x for x in (1e-20, 1e-4, 0.1)}
        found["moderators used"] = (uses > 0).sum(axis=-1)
    return found


@functools.cache
def reference(case):
    settings, rng, data = CASES[case][0], np.random.default_rng(2), people(case)
    draws = [vars(draw_prior(settings, *data, rng)) for _ in range(6000 * SCALE)]
    found = statistics(settings, **{key: np.array([d[key] for d in draws]) for key in draws[0]})
    return {name: (x.mean(), x.std() / np.sqrt(len(x))) for name, x in found.items()}


def against_the_prior(case, method):
    settings, (bins, n_bins, unordered, weight) = CASES[case][0], people(case)
    distinct, cell = group_into_cells(bins)
    lacking = (bins == MISSING).any(axis=1)
    cells = Cells(distinct, np.bincount(cell, weight), n_bins, unordered, lacking)
    sets = lay_out(np.ones(30, int), np.zeros((1, 30)), np.zeros((0, 30)), weight, cell)
    prior = Prior(
        branching_process(settings.base, settings.power),
        np.array([settings.k / settings.trees**0.5]),
        float(settings.min_leaf),
        settings.sparse,
        False,
        np.zeros(0),
        WIDEST * settings.k * (settings.prior == "adaptive"),
    )
    readout = Readout(np.zeros((1, 0)), np.ones(1), np.zeros(1, bool))
    model = Model(sets, cells, prior, settings.trees, readout)
    mode = Mode(np.zeros(1), np.eye(1), 0.0, None)
    thin = min(60 // settings.trees, 20) if method == "paper" else 2
    chains = [
        run_chain(model, mode, method, 500, 2000 * SCALE, thin, seed).forests[0]
        for seed in range(4)
    ]
    found = statistics(
        settings,
        tau=np.array([predict(c, bins[:, :6].copy()) for c in chains]),
        sigma=np.array([c.sigma_mu for c in chains]),
        s=np.array([c.split_prob for c in chains]),
        a=np.array([c.concentration for c in chains]),
        leaves=np.array([c.leaves for c in chains]),
        uses=np.array([c.split_count() for c in chains]),
    )
    return disagreements({n: (mean_and_error(x), reference(case)[n]) for n, x in found.items()})


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_flat_likelihood_returns_the_prior(case):
    assert {method: against_the_prior(case, method) for method in METHODS} == {
        m: [] for m in METHODS
    }
