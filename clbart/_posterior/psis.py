"""Pareto-smoothed importance sampling for many cases at once.

This is ArviZ's estimator (Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto Smoothed Importance
Sampling") with a relative efficiency of 1. ArviZ takes one observation at a time, which is minutes
for a large study; the tests hold the two equal.
"""

import numpy as np
from scipy.special import softmax

from clbart._base.arrays import Floats
from clbart._sampler.pointwise import Summary, mean_logs


def _fit_pareto(excess: Floats) -> tuple[Floats, Floats]:
    """Fit a generalised Pareto's shape and scale to each sorted row, as Zhang and Stephens do."""
    n = excess.shape[1]
    points = 30 + int(np.sqrt(n))
    offsets = 1.0 - np.sqrt(points / (np.arange(points) + 0.5))
    quartile = excess[:, int(n / 4 + 0.5) - 1]
    rates = 1.0 / excess[:, -1:] + offsets / (3.0 * quartile[:, None])
    shapes = np.empty(rates.shape)
    mean_logs(rates, excess, np.empty(points), shapes)
    profile = n * (np.log(-rates / shapes) - shapes - 1.0)
    rate = (softmax(profile, axis=1) * rates).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (n * shape + 5.0) / (n + 10.0), -shape / rate  # The shape shrinks towards 0.5.


def _tail_length(draws: int) -> int:
    return int(3 * np.sqrt(draws)) if draws > 225 else draws // 5


def room_for_tail(draws: int) -> int:
    """Return the columns in which a `Summary` is to keep each case's largest ratios."""
    return 2 * (_tail_length(draws) + 1)


def leave_one_out(summary: Summary, draws: int) -> tuple[Floats, Floats]:
    """Return each case's expected log predictive density and Pareto k.

    Where the tail is too flat to fit, the weights are not smoothed and k is NaN.
    """
    elpd, shape = summary.least + np.log(draws / np.maximum(summary.rest, 1)), summary.rest * np.nan
    if (own := ~np.isnan(summary.tails[:, 0])).any():
        found = _smooth(summary.least[own], summary.tails[own], summary.rest[own], draws)
        elpd[own], shape[own] = found
    return elpd, shape


def _smooth(least: Floats, tails: Floats, rest: Floats, draws: int) -> tuple[Floats, Floats]:
    length = _tail_length(draws)
    tails.sort(axis=1)
    body, tail = tails[:, :-length], tails[:, -length:]
    cutoff = body[:, -1:]
    with np.errstate(all="ignore"):
        shape, scale = _fit_pareto(tail - cutoff)
        log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
        quantiles = np.expm1(-shape[:, None] * log_survival) * (scale / shape)[:, None]
        fitted = np.isfinite(quantiles).all(axis=1) & (tail[:, 0] > 0)
        smoothed = np.where(fitted[:, None], np.minimum(cutoff + quantiles, 1.0), tail)
        # An unsmoothed weight times its likelihood is the same constant for every draw.
        numerator = draws - length + np.where(fitted, (smoothed / tail).sum(axis=1), length)
    total = rest + body.sum(axis=1) + smoothed.sum(axis=1)
    return least + np.log(numerator / total), np.where(fitted, shape, np.nan)
