"""An independent sampler of the prior, and comparisons whose tolerance is Monte Carlo error."""

import os
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from clbart._sampler import prediction
from clbart._sampler.chain import Chain, Schedule
from clbart._sampler.thresholds import USUAL

SCALE = int(os.environ.get("CLBART_CALIBRATION_SCALE", "1"))
"""Multiplies the length of every study here; scripts/validation/calibrate.py raises it."""

Z = 4.5
"""Standard errors allowed. Over the few hundred comparisons here, one false alarm in 500 runs."""

MISSING = 255
METHODS = ["fast", "paper"]
_SPARSITY = np.arange(1, 1000) / 1000


@dataclass
class PriorDraw:
    tau: np.ndarray
    sigma: float
    s: np.ndarray
    a: float
    leaves: list
    uses: np.ndarray


def _grow(people, left, depth, log_s, settings, unordered, bins, rng, uses):
    """Return the members of each leaf below a node; ``left`` has the bins that remain."""
    open_ = [p for p, remaining in enumerate(left) if len(remaining) > 1]
    if not open_ or rng.random() >= settings.base * (1 + depth) ** -settings.power:
        return [people]
    p = open_[np.argmax(log_s[open_] + rng.gumbel(size=len(open_)))]
    uses[p] += 1
    if unordered[p]:
        one = [left[p][rng.integers(len(left[p]))]]
    elif left[p][-1] == MISSING:
        known, way = left[p][:-1], rng.choice(["left", "right", "alone"])
        if way == "alone" or len(known) == 1:
            one = [MISSING]
        else:
            one = known[: rng.integers(1, len(known))] + [MISSING] * int(way == "left")
    else:
        one = left[p][: rng.integers(1, len(left[p]))]
    leaves = []
    for side in (one, [b for b in left[p] if b not in one]):
        members = people[(bins[p, people] == np.array(side)[:, None]).any(axis=0)]
        narrowed = [*left[:p], side, *left[p + 1 :]]
        leaves += _grow(members, narrowed, depth + 1, log_s, settings, unordered, bins, rng, uses)
    return leaves


def draw_prior(settings, bins, n_bins, unordered, cases, rng):
    """Draw everything at once, and start again if any leaf is too small."""
    count, lacking = len(n_bins), (bins == MISSING).any(axis=1).tolist()
    everything = [[*range(n), *[MISSING] * some] for n, some in zip(n_bins, lacking, strict=True)]
    while True:
        fraction = rng.choice(_SPARSITY, p=_SPARSITY**-0.5 / (_SPARSITY**-0.5).sum())
        a, log_s = count * fraction / (1 - fraction), np.zeros(count)
        if settings.sparse:
            log_s = np.log(rng.gamma(a / count + 1, size=count)) - rng.exponential(count / a, count)
        uses, people = np.zeros(count), np.arange(bins.shape[1])
        forest = [
            _grow(people, everything, 0, log_s, settings, unordered, bins, rng, uses)
            for _ in range(settings.trees)
        ]
        split = [leaf for tree in forest if len(tree) > 1 for leaf in tree]
        if all(cases[leaf].sum() >= settings.min_leaf for leaf in split):
            break
    sigma = abs(rng.standard_cauchy()) * settings.k / np.sqrt(settings.trees)
    tau = np.zeros(len(people))
    for m, tree in enumerate(forest):
        is_wide = settings.prior == "adaptive" and m and rng.random() < 3 / (3 + settings.trees)
        sd = settings.k * np.exp(rng.uniform(np.log(0.01), np.log(2))) if is_wide else sigma
        for leaf in tree:
            tau[leaf] += rng.normal(0, sd)
    s = np.exp(log_s - log_s.max())
    return PriorDraw(tau, sigma, s / s.sum(), a, [len(tree) for tree in forest], uses)


def run_chain(model, mode, method, warmup, draws, thin, seed, thresholds=USUAL):
    schedule = Schedule(method, warmup, draws, thin, thresholds)
    chain = Chain(model, schedule, np.random.SeedSequence(seed))
    chain.start(mode)
    return chain.advance()


def predict(forest, bins):
    tau = np.empty((bins.shape[1], len(forest.leaves)))
    prediction.predict(forest, np.zeros(len(forest.leaves)), bins, tau, 0)
    return tau.T.copy()


def mean_and_error(values):
    """Return the mean of (chain, draw) values, and its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    error = float(array_stats.mcse(values, method="mean")) if np.ptp(values) else 0.0
    return values.mean(), error


def disagreements(comparisons):
    """List those of {name: ((mean, error), (mean, error))} that differ beyond chance."""
    return [
        f"{name}: {a:.4f} against {b:.4f}, standard error {np.hypot(error_a, error_b):.4f}"
        for name, ((a, error_a), (b, error_b)) in comparisons.items()
        if not abs(a - b) <= Z * np.hypot(error_a, error_b)
    ]
