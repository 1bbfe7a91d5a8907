"""Each case's log-likelihood in every draw, and the sums over draws that WAIC and LOO need.

Loops run along the draws, so a case's work is done while it is in the cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import kernel, reduction, step
from clbart._sampler.likelihood import OVERFLOW, copy
from clbart._sampler.model import SPLINES_A_DATE, Trend

RUN = 256
_BISECTIONS = 64
_TAIL_GUESS = 1.55  # standard deviations, beyond which lies about PSIS's share of 4,000 draws
_FACTORS_A_LOG = 32
_MAGNITUDE = 2**63 - 1


class Windows(NamedTuple):
    """The distinct collections of rows that sets have, and each pattern's values."""

    first: Ints  # where each window begins in ``patterns``, and where the last ends
    patterns: Ints
    columns: Floats  # the terms, the confounders and any offset: (columns, patterns)
    trend: Trend  # whose columns come after those


@step
def _exp(
    values: Floats, sign: float, shift: float, span: float, scale: Floats, out: Floats
) -> None:
    """Compute exp(sign·(values − shift)), whose exponents are known to lie from −span to 0."""
    if span < 2 * elementary.REDUCED_LIMIT:
        factor = math.exp(-0.5 * span)
        for i in range(len(values)):
            out[i] = factor * elementary.exp_of_reduced(sign * (values[i] - shift) + 0.5 * span)
        return
    for i in range(len(values)):
        out[i], scale[i] = elementary.reduce_exponent(sign * (values[i] - shift))
    for i in range(len(values)):
        out[i] = elementary.exp_of_reduced(out[i]) * scale[i]


class Work(NamedTuple):
    """Working space for the cases' log-likelihoods, in `RUN` draws at a time."""

    coefficients: Floats  # a cell's τ, then one for each further column: (runs, columns, RUN)
    differences: Floats  # from a window's first row, without zeros: (the most rows, columns + 3)
    column: Ints  # of each difference; 0 after the last, up to a multiple of four
    used: Ints  # the number of each row's differences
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
def _trend_at(trend: Trend, pattern: int, j: int) -> float:
    date = trend.date[pattern]
    place = j - trend.first[date]
    return trend.values[date, place] if 0 <= place < SPLINES_A_DATE else 0.0


@step
def _list_differences(patterns: Ints, windows: Windows, work: Work) -> None:
    columns, trend = windows.columns, windows.trend
    for row in range(1, len(patterns)):
        differences, column, used = work.differences[row], work.column[row], 0
        for j in range(len(columns)):
            differences[used], column[used] = columns[j, patterns[row]] - columns[j, patterns[0]], j
            used += differences[used] != 0.0
        if len(trend.first):
            one, other = (
                trend.first[trend.date[patterns[row]]],
                trend.first[trend.date[patterns[0]]],
            )
            for j in range(min(one, other), max(one, other) + SPLINES_A_DATE):
                differences[used] = _trend_at(trend, patterns[row], j) - _trend_at(
                    trend, patterns[0], j
                )
                column[used], used = len(columns) + j, used + 1
        while used % 4 or not used:
            differences[used], column[used] = 0.0, 0
            used += 1
        work.used[row] = used


@step
def _predict(coefficients: Floats, work: Work, row: int) -> None:
    differences, column, out = work.differences[row], work.column[row], work.predictors[row]
    for j in range(0, work.used[row], 4):
        w, x = coefficients[column[j]], coefficients[column[j + 1]]
        y, z = coefficients[column[j + 2]], coefficients[column[j + 3]]
        a, b, c, d = differences[j], differences[j + 1], differences[j + 2], differences[j + 3]
        for i in range(RUN):
            out[i] = (out[i] if j else 0.0) + a * w[i] + b * x[i] + c * y[i] + d * z[i]


@step
def _in_window(patterns: Ints, windows: Windows, cases: Ints, work: Work, out: Floats) -> None:
    """Compute the log-likelihoods of cases who share a cell and a window."""
    _list_differences(patterns, windows, work)
    denominator = work.sums[0]
    for run in range(len(work.coefficients)):
        for row in range(1, len(patterns)):
            _predict(work.coefficients[run], work, row)
        _log_denominator(work.predictors[: len(patterns)], work.sums)
        for i in range(len(cases)):
            own = 0
            while patterns[own] != cases[i, 2]:
                own += 1
            predictor, loglik = work.predictors[own], out[i, run * RUN : (run + 1) * RUN]
            for draw in range(len(loglik)):
                loglik[draw] = predictor[draw] - denominator[draw]


@step
def _next_cases(
    windows: Windows, cases: Ints, start: int, tau: Floats, work: Work, out: Floats
) -> int:
    """Compute the log-likelihoods of the next cases that share their work; return how many."""
    cell, window, stop = cases[start, 0], cases[start, 1], start + 1
    while stop < len(cases) and cases[stop, 0] == cell and cases[stop, 1] == window:
        stop += 1
    for k in range(tau.shape[1] if start == 0 or cases[start - 1, 0] != cell else 0):
        for run in range(len(work.coefficients)):
            copy(tau[cell, k, run * RUN : (run + 1) * RUN], work.coefficients[run, k])
    patterns = windows.patterns[windows.first[window] : windows.first[window + 1]]
    _in_window(patterns, windows, cases[start:stop], work, out)
    return stop - start


@kernel
def log_likelihoods(windows: Windows, cases: Ints, tau: Floats, work: Work, out: Floats) -> None:
    """Compute log P(case) as (cases, draws), from τ (cells, terms, draws).

    ``cases`` has each one's cell, window and pattern, and is sorted so that neighbours share work.
    """
    start = 0
    while start < len(cases):
        start += _next_cases(windows, cases, start, tau, work, out[start:])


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


@step
def _ends(values: Floats) -> tuple[float, float]:
    """Return the least and greatest of some values that are not above 0, by way of their bits."""
    smallest, largest = _MAGNITUDE, 0
    for i in range(len(values)):
        bits: Any = np.float64(values[i]).view(np.int64) & _MAGNITUDE
        smallest, largest = min(smallest, bits), max(largest, bits)
    return -np.int64(largest).view(np.float64), -np.int64(smallest).view(np.float64)


class Summary(NamedTuple):
    """What is kept of some cases' log-likelihoods."""

    log_mean: Floats  # of the likelihood
    squares: Floats  # about the mean log-likelihood
    least: Floats
    tails: Floats  # the largest ratios exp(least − loglik), padded with 0; NaN first if none
    rest: Floats  # the total of the other ratios
    flat: float  # A case whose log-likelihood has a smaller range is given no tail.


def new_summary(cases: int, tail: int, flat: float = 0.0) -> Summary:
    """Allocate a `Summary` of some cases, with room for ``tail`` ratios of each."""
    log_mean, squares, least, rest = np.empty((4, cases))
    return Summary(log_mean, squares, least, np.empty((cases, tail)), rest, flat)


@step
def summarise_case(
    loglik: Floats, i: int, weight: float, influence: Floats, work: Floats, out: Summary
) -> None:
    """Reduce case i over the draws, and add each one's share in WAIC to its ``influence``."""
    draws, scale, term = len(loglik), work[0], work[1]
    least, greatest = _ends(loglik)
    _exp(loglik, 1.0, greatest, greatest - least, scale, term)
    mean, centre = _beyond(term, np.inf)[1] / draws, _beyond(loglik, np.inf)[1] / draws
    square_factor, likelihood_factor = 2.0 * weight, 2.0 * weight / mean
    for draw in range(draws):
        scale[draw] = square = (loglik[draw] - centre) ** 2
        influence[draw] += square_factor * square - likelihood_factor * term[draw]
    out.log_mean[i], out.least[i] = greatest + math.log(mean), least
    out.squares[i] = _beyond(scale, np.inf)[1]
    if out.tails.shape[1]:
        _exp(loglik, -1.0, least, greatest - least, scale, term)
        if greatest - least < out.flat:
            out.rest[i] = _beyond(term, np.inf)[1]
            out.tails[i, 0] = np.nan
            return
        low = 0.5 * math.exp(max(least - greatest, -elementary.EXP_LIMIT))
        guess = math.exp(least - centre + _TAIL_GUESS * math.sqrt(out.squares[i] / draws))
        out.rest[i] = _take_tail(term, low, guess, out.tails[i])


@kernel
def summarise(
    windows: Windows,
    cases: Ints,
    tau: Floats,
    work: Work,
    room: Floats,
    weight: Floats,
    influence: Floats,
    out: Summary,
) -> None:
    """Summarise the `log_likelihoods` as they are computed. ``room`` is (cases + 2, draws)."""
    start = 0
    while start < len(cases):
        for row in range(_next_cases(windows, cases, start, tau, work, room[2:])):
            summarise_case(room[2 + row], start, weight[start], influence, room, out)
            start += 1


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
                is_normal = (product[j] > 1e-300) & (product[j] < np.inf)
                total[j] += elementary.choose(is_normal, elementary.log(product[j]), np.nan)
        for j in range(len(own)):
            total[j] /= len(values)
