"""The likelihood of the sets in one node as a function of its μ (equation 11 and section S.2.1)."""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Bytes, Floats, Ints
from clbart._sampler import elementary
from clbart._sampler.jit import reduction, step
from clbart._sampler.likelihood import OVERFLOW, TILE, dot
from clbart._sampler.model import Sets


class Node(NamedTuple):
    """Some sets, copied out and laid out as in `Sets`; slot 0 has one row for each."""

    slot_start: Ints
    offset: Floats  # xβ + λʳ·z: all but this node's own μ
    exposure: Floats
    weight: Floats
    members: Ints  # each set's place among all sets
    sums: Floats  # working space, (5, TILE)


class Terms(NamedTuple):
    """A log density at some μ, with its score U and information I."""

    value: float
    score: float
    information: float


def new_node(sets: Sets) -> Node:
    """Allocate a node with room for every set."""
    rows, count = sets.exposures.shape[1], len(sets.weight)
    return Node(
        np.zeros_like(sets.slot_start),
        np.zeros(rows),
        np.zeros(rows),
        np.zeros(count),
        np.zeros(count + 1, np.int64),
        np.zeros((5, TILE)),
    )


@step
def gather(sets: Sets, offset: Floats, rest: Floats, label: Bytes, leaf: int, node: Node) -> None:
    """Fill a node with the sets of one leaf, given the other trees' sum λʳ in each cell."""
    members, count = node.members, 0
    for i in range(len(sets.cell)):
        members[np.uint64(count)] = i
        count += label[np.uint64(sets.cell[i])] == leaf
    for k in range(count):  # λʳ waits in the weights' place until the rows are done.
        node.weight[k] = rest[np.uint64(sets.cell[np.uint64(members[k])])]
    length = count
    for slot in range(len(sets.slot_start) - 1):
        first, start = sets.slot_start[slot], node.slot_start[slot]
        while length and members[length - 1] >= sets.slot_start[slot + 1] - first:
            length -= 1
        offsets, exposures = node.offset[start:], node.exposure[start:]
        for k in range(length):
            row = np.uint64(first + members[k])
            exposures[k] = sets.exposures[0, row]
            offsets[k] = offset[row] + node.weight[k] * sets.exposures[0, row]
        node.slot_start[slot + 1] = start + length
    for k in range(count):
        node.weight[k] = sets.weight[np.uint64(members[k])]


@step
def _safe_terms(node: Node, mu: float, i: int) -> Terms:
    """Return one set's terms the slow way, which cannot overflow."""
    largest, total, first, second = 0.0, 1.0, 0.0, 0.0
    for slot in range(len(node.slot_start) - 1):
        row = node.slot_start[slot] + i
        if row >= node.slot_start[slot + 1]:
            break
        z = node.exposure[row]
        predictor = node.offset[row] + mu * z
        shrink, term = (
            math.exp(min(largest - predictor, 0.0)),
            math.exp(min(predictor - largest, 0.0)),
        )
        total = total * shrink + term
        first = first * shrink + term * z
        second = second * shrink + term * z * z
        largest = max(largest, predictor)
    mean = first / total
    return Terms(-largest - math.log(total), -mean, second / total - mean * mean)


@reduction
def _moments(
    weight: Floats, total: Floats, first: Floats, second: Floats
) -> tuple[float, float, int]:
    score, information, overflowed = 0.0, 0.0, 0
    for i in range(len(weight)):
        inverse = 1.0 / total[i]
        mean = first[i] * inverse
        score -= weight[i] * mean
        information += weight[i] * (second[i] * inverse - mean * mean)
        overflowed += not total[i] < math.sqrt(OVERFLOW)  # Leaves room for the factor z².
    return score, information, overflowed


@step
def likelihood(node: Node, mu: float, with_value: bool) -> Terms:
    """Return the node's log-likelihood terms; Fisher scoring can do without the value."""
    total, first, second = node.sums[0], node.sums[1], node.sums[2]
    reduced, scale = node.sums[3], node.sums[4]
    value = score = information = 0.0
    for start in range(0, node.slot_start[1], TILE):
        weight = node.weight[start : min(start + TILE, node.slot_start[1])]
        for i in range(len(weight)):
            total[i], first[i], second[i] = 1.0, 0.0, 0.0
        for slot in range(len(node.slot_start) - 1):
            row = node.slot_start[slot] + start
            offsets, exposures = node.offset[row:], node.exposure[row:]
            length = min(len(weight), node.slot_start[slot + 1] - row)
            for i in range(length):
                reduced[i], scale[i] = elementary.reduce_exponent(offsets[i] + mu * exposures[i])
            for i in range(length):
                z, term = exposures[i], elementary.exp_of_reduced(reduced[i]) * scale[i]
                total[i] += term
                first[i] += term * z
                second[i] += term * z * z
        tile_score, tile_information, overflowed = _moments(weight, total, first, second)
        if overflowed:
            for i in range(len(weight)):
                terms = _safe_terms(node, mu, start + i)
                value += weight[i] * terms.value
                score += weight[i] * terms.score
                information += weight[i] * terms.information
            continue
        score += tile_score
        information += tile_information
        if with_value:
            for i in range(len(weight)):
                total[i] = elementary.log(total[i])
            value -= dot(weight, total)
    return Terms(value, score, max(information, 0.0))


@step
def plus(a: Terms, b: Terms) -> Terms:
    """Add two log densities."""
    return Terms(a.value + b.value, a.score + b.score, a.information + b.information)


@step
def normal(mu: float, mean: float, sd: float) -> Terms:
    """Return the terms of a normal log density."""
    distance = (mu - mean) / sd
    return Terms(-0.5 * distance**2 - math.log(sd * math.sqrt(2 * math.pi)), -distance / sd, sd**-2)


@step
def conditional(
    node: Node, other: Node, both: bool, mu: float, sigma: float, with_value: bool
) -> Terms:
    """Return likelihood times prior for the μ of a node or, with ``both``, of two merged."""
    terms = normal(mu, 0.0, sigma)
    for which in range(2 if both else 1):
        terms = plus(terms, likelihood(other if which else node, mu, with_value))
    return terms
