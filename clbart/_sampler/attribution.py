"""Attributable fractions in every draw, totalled by class of people while they are in the cache."""

from typing import NamedTuple

from clbart._base.arrays import Array, Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import kernel, step

RUN = 32
"""Draws are padded to a multiple of this, since any that a vector loop leaves over are slow."""

_LEAST_ETA = -300.0


class Entries(NamedTuple):
    """Some cases, merged by kind and day, and how many of each belong to each class."""

    kind: Ints
    day: Ints
    first: Ints  # where each entry's classes begin, and where the last's end
    class_: Ints
    weight: Floats


@step
def _add_multiples(rows: Floats, used: Ints, times: Floats, is_first: bool, out: Floats) -> None:
    """Add a multiple of each of some rows, four at a time, to ``out`` or if ``is_first`` to 0."""
    last = len(used) - 1
    for j in range(0, len(used), 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        w, x, y, z = rows[used[j]], rows[used[k]], rows[used[m]], rows[used[n]]
        a, b, c, d = times[j], times[k] * (k > j), times[m] * (m > k), times[n] * (n > m)
        for i in range(len(out)):
            so_far = 0.0 if is_first and j == 0 else out[i]
            out[i] = so_far + a * w[i] + b * x[i] + c * y[i] + d * z[i]


@step
def _set_fractions(eta: Floats, scale: Floats, out: Floats) -> None:
    """Compute 1 − exp(−η). Nearly every η is so small that it needs no reducing."""
    large = 0
    for i in range(len(eta)):
        large += abs(eta[i]) > elementary.REDUCED_LIMIT
        out[i] = 1.0 - elementary.exp_of_reduced(-eta[i])
    for i in range(len(eta) if large else 0):
        exponent = elementary.choose(eta[i] < _LEAST_ETA, -_LEAST_ETA, -eta[i])
        out[i], scale[i] = elementary.reduce_exponent(exponent)
    for i in range(len(eta) if large else 0):
        out[i] = 1.0 - elementary.exp_of_reduced(out[i]) * scale[i]


@kernel
def add_fractions(
    entries: Entries,
    columns: Floats,
    is_changed: Array,
    terms: Ints,
    coefficients: Ints,
    tau: Floats,
    beta: Floats,
    work: Floats,
    total: Floats,
) -> None:
    """Add each entry's 1 − exp(−η) to the totals of its classes.

    Args:
        entries: the cases.
        columns: what ``terms`` and then ``coefficients`` multiply in η, (days, columns).
        is_changed: whether a day has any column that is not 0.
        terms: their places in ``tau``.
        coefficients: their places in ``beta``.
        tau: (kinds, all terms, draws)
        beta: (all coefficients, draws)
        work: (3, draws)
        total: (classes, draws)
    """
    eta, scale, fraction = work[0], work[1], work[2]
    for e in range(len(entries.kind)):
        if not is_changed[entries.day[e]]:
            continue
        of_day = columns[entries.day[e]]
        _add_multiples(tau[entries.kind[e]], terms, of_day, True, eta)
        _add_multiples(beta, coefficients, of_day[len(terms) :], len(terms) == 0, eta)
        _set_fractions(eta, scale, fraction)
        for member in range(entries.first[e], entries.first[e + 1]):
            own, weight = total[entries.class_[member]], entries.weight[member]
            for i in range(len(own)):
                own[i] += weight * fraction[i]
