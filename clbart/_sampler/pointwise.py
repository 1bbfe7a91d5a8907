"""Each case's log-likelihood in every draw, and the sums over draws that WAIC and LOO need.

Loops run along the draws, so a case's work is done while it is in the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._sampler import elementary
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.likelihood import OVERFLOW, combine, copy
from clbart._sampler.model import Floats, Ints

RUN = 256
_BISECTIONS = 64
_TAIL_GUESS = 1.55  # standard deviations, beyond which lies about PSIS's share of 4,000 draws
_FACTORS_A_LOG = 32


class Windows(NamedTuple):
    """The distinct collections of rows that sets have, and each day's values."""

    first: Ints  # where each window begins in ``days``, and where the last ends
    days: Ints
    columns: Floats  # the terms, the confounders and any offset: (columns, days)


@step
def _exp(values: Floats, sign: float, shift: float, scale: Floats, out: Floats) -> None:
    """Compute exp(sign·(values − shift))."""
    for i in range(len(values)):
        out[i], scale[i] = elementary.reduce_exponent(sign * (values[i] - shift))
    for i in range(len(values)):
        out[i] = elementary.exp_of_reduced(out[i]) * scale[i]


class Work(NamedTuple):
    """Working space, for `RUN` draws at a time."""

    coefficients: Floats  # a cell's τ, then β, and 1 for an offset: (runs, columns, RUN)
    differences: Floats  # from a window's first row, (the most rows, columns)
    predictors: Floats  # (the most rows, RUN)
    sums: Floats  # (3, RUN)


@step
def _log_denominator(predictors: Floats, sums: Floats) -> None:
    """Set sums[0] to log Σ exp over the rows of predictors, of which the first is 0."""
    total, reduced, scale, overflowed = sums[0], sums[1], sums[2], 0
    for i in range(RUN):
        total[i] = 1.0
    for row in range(1, len(predictors)):
        values = predictors[row]
        for i in range(RUN):
            reduced[i], scale[i] = elementary.reduce_exponent(values[i])
        for i in range(RUN):
            total[i] += elementary.exp_of_reduced(reduced[i]) * scale[i]
    for i in range(RUN):
        overflowed += not total[i] < OVERFLOW
        total[i] = elementary.log(total[i])
    for i in range(RUN if overflowed else 0):
        largest = shifted = 0.0
        for row in range(len(predictors)):
            largest = max(largest, predictors[row, i])
        for row in range(len(predictors)):
            shifted += math.exp(predictors[row, i] - largest)
        total[i] = largest + math.log(shifted)


@step
def _in_window(days: Ints, columns: Floats, cases: Ints, work: Work, out: Floats) -> None:
    """Compute the log-likelihoods of cases who share a cell and a window."""
    for row in range(1, len(days)):
        for j in range(len(columns)):
            work.differences[row, j] = columns[j, days[row]] - columns[j, days[0]]
    denominator = work.sums[0]
    for run in range(len(work.coefficients)):
        for row in range(1, len(days)):
            combine(work.coefficients[run], work.differences[row], work.predictors[row])
        _log_denominator(work.predictors[: len(days)], work.sums)
        for i in range(len(cases)):
            own = 0
            while days[own] != cases[i, 2]:
                own += 1
            predictor, loglik = work.predictors[own], out[i, run * RUN : (run + 1) * RUN]
            for draw in range(len(loglik)):
                loglik[draw] = predictor[draw] - denominator[draw]


@kernel
def log_likelihoods(windows: Windows, cases: Ints, tau: Floats, work: Work, out: Floats) -> None:
    """Compute log P(case) as (cases, draws), from τ (cells, terms, draws).

    ``cases`` has each one's cell, window and day, and is sorted so that neighbours share work.
    """
    start = 0
    for stop in range(1, len(cases) + 1):
        cell, window = cases[start, 0], cases[start, 1]
        if stop < len(cases) and cases[stop, 0] == cell and cases[stop, 1] == window:
            continue
        for k in range(tau.shape[1] if start == 0 or cases[start - 1, 0] != cell else 0):
            for run in range(len(work.coefficients)):
                copy(tau[cell, k, run * RUN : (run + 1) * RUN], work.coefficients[run, k])
        days = windows.days[windows.first[window] : windows.first[window + 1]]
        _in_window(days, windows.columns, cases[start:stop], work, out[start:stop])
        start = stop


@reduction
def _beyond(values: Floats, threshold: float) -> tuple[int, float]:
    """Count the values above a threshold, and total the others."""
    count, total = 0, 0.0
    for i in range(len(values)):
        count += values[i] > threshold
        total += elementary.choose(values[i] > threshold, 0.0, values[i])
    return count, total


@step
def _take_tail(ratios: Floats, low: float, guess: float, tail: Floats) -> float:
    """Fill half or more of ``tail`` with the largest ratios, and return the total of the rest.

    The ratios are above ``low`` and at most 1. Bisection for a threshold beats a partition.
    """
    high, threshold, least = 1.0, min(max(guess, low), 1.0), len(tail) // 2
    count, rest = 0, 0.0
    for attempt in range(_BISECTIONS, -1, -1):
        count, rest = _beyond(ratios, threshold)
        if least <= count < len(tail) or not attempt:
            break
        low, high = (low, threshold) if count < least else (threshold, high)
        threshold = math.sqrt(low) * math.sqrt(high) if attempt > 1 else high
    place = np.uint64(0)
    for i in range(len(ratios)):
        tail[place] = ratios[i]
        place += np.uint64(ratios[i] > threshold)
    for i in range(count, len(tail)):
        tail[i] = threshold if i < least else 0.0  # Only ties at the threshold leave it short.
    return rest - max(least - count, 0) * threshold


@kernel
def summarise(
    loglik: Floats,
    ends: Floats,
    weight: Floats,
    influence: Floats,
    work: Floats,
    sums: Floats,
    tails: Floats,
) -> None:
    """Reduce log-likelihoods (cases, draws) over the draws.

    Args:
        loglik: the log-likelihoods.
        ends: each case's least and greatest, (2, cases).
        weight: each case's.
        influence: gains each draw's share in WAIC.
        work: (2, draws)
        sums: receives the log mean likelihood, the sum of squares about the mean log-likelihood,
            and the total of the importance ratios that are not in ``tails``: (3, cases).
        tails: receives the largest ratios exp(least − loglik), padded with 0; or has no columns.
    """
    draws, scale, term = loglik.shape[1], work[0], work[1]
    for i in range(len(loglik)):
        values, least, greatest = loglik[i], ends[0, i], ends[1, i]
        _exp(values, 1.0, greatest, scale, term)
        mean, centre = _beyond(term, np.inf)[1] / draws, _beyond(values, np.inf)[1] / draws
        square_factor, likelihood_factor = 2.0 * weight[i], 2.0 * weight[i] / mean
        for draw in range(draws):
            scale[draw] = square = (values[draw] - centre) ** 2
            influence[draw] += square_factor * square - likelihood_factor * term[draw]
        sums[0, i], sums[1, i] = greatest + math.log(mean), _beyond(scale, np.inf)[1]
        if tails.shape[1]:
            _exp(values, -1.0, least, scale, term)
            low = 0.5 * math.exp(max(least - greatest, -elementary.EXP_LIMIT))
            guess = math.exp(least - centre + _TAIL_GUESS * math.sqrt(sums[1, i] / draws))
            sums[2, i] = _take_tail(term, low, guess, tails[i])


@kernel
def mean_logs(rates: Floats, excess: Floats, product: Floats, out: Floats) -> None:
    """Compute the mean of log(1 − rate·excess) over each case's excesses, for each of its rates.

    That takes one log for a run of factors, or for each one if their product might overflow.
    """
    for i in range(len(rates)):
        own, values, total = rates[i], excess[i], out[i]
        run = _FACTORS_A_LOG if -own[0] * values[-1] < 1e8 else 1
        for j in range(len(own)):
            total[j] = 0.0
        for start in range(0, len(values), run):
            for j in range(len(own)):
                product[j] = 1.0
            for value in values[start : start + run]:
                for j in range(len(own)):
                    product[j] *= 1.0 - own[j] * value
            for j in range(len(own)):
                total[j] += math.log(product[j]) / len(values)
