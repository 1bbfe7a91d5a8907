"""Attributable fractions in every draw, totalled by group while they are in the cache."""

from typing import NamedTuple

from clbart._arrays import Array, Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import kernel
from clbart._sampler.likelihood import combine, copy

RUN = 256
"""Draws that are handled at a time."""

_LEAST_ETA = -300.0


class Entries(NamedTuple):
    """Some cases, merged by kind and day, and how many of each belong to each group."""

    kind: Ints
    day: Ints
    first: Ints  # where each entry's groups begin, and where the last's end
    group: Ints
    weight: Floats


@kernel
def add_fractions(
    entries: Entries,
    columns: Floats,
    is_changed: Array,
    terms: Ints,
    tau: Floats,
    beta: Floats,
    work: Floats,
    total: Floats,
) -> None:
    """Add each entry's 1 − exp(−η) to the totals of its groups.

    Args:
        entries: the cases.
        columns: what η is made of: those of ``terms`` and then those of β, (days, columns).
        is_changed: whether a day has any column that is not 0.
        terms: their places in ``tau``.
        tau: (kinds, all terms, draws)
        beta: (coefficients, draws)
        work: (3 + columns, RUN)
        total: (groups, draws or more)
    """
    for start in range(0, tau.shape[2], RUN):
        count = min(RUN, tau.shape[2] - start)
        eta, reduced, scale, coefficients = work[0, :count], work[1], work[2], work[3:]
        for j in range(len(beta)):
            copy(beta[j, start : start + count], coefficients[len(terms) + j])
        kind = -1
        for e in range(len(entries.kind)):
            if not is_changed[entries.day[e]]:
                continue
            for j in range(len(terms) if entries.kind[e] != kind else 0):
                copy(tau[entries.kind[e], terms[j], start : start + count], coefficients[j])
            kind = entries.kind[e]
            combine(coefficients, columns[entries.day[e]], eta)
            for i in range(count):
                exponent = elementary.choose(eta[i] < _LEAST_ETA, -_LEAST_ETA, -eta[i])
                reduced[i], scale[i] = elementary.reduce_exponent(exponent)
            for i in range(count):
                eta[i] = 1.0 - elementary.exp_of_reduced(reduced[i]) * scale[i]
            for member in range(entries.first[e], entries.first[e + 1]):
                own, weight = total[entries.group[member], start:], entries.weight[member]
                for i in range(count):
                    own[i] += weight * eta[i]
