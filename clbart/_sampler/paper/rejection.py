"""Adaptive rejection sampling of a leaf (Gilks and Wild), whose conditional is log-concave."""

import math

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.jit import step
from clbart._sampler.paper.node import Node, Terms, conditional

HULL_SHAPE = (5, 64)
"""Rows: the sorted abscissae, the log density and its slope there, and two of working space."""


@step
def _insert(hull: Floats, count: int, mu: float, terms: Terms) -> int:
    """Add a tangent. A full hull gives up a middle one, which leaves it a valid envelope."""
    if count == hull.shape[1]:
        count -= 1
        for k in range(count // 2, count):
            for row in range(3):
                hull[row, k] = hull[row, k + 1]
    k = count
    while k > 0 and hull[0, k - 1] > mu:
        for row in range(3):
            hull[row, k] = hull[row, k - 1]
        k -= 1
    hull[0, k], hull[1, k], hull[2, k] = mu, terms.value, terms.score
    return count + 1


@step
def _draw_from_envelope(hull: Floats, count: int, rng: np.random.Generator) -> tuple[float, float]:
    """Draw from the piecewise exponential envelope; return the draw and the log envelope there."""
    x, value, slope, end, mass = hull[0], hull[1], hull[2], hull[3], hull[4]
    largest = -np.inf
    for k in range(count):
        end[k] = np.inf
        if k < count - 1:
            gap, bend = x[k + 1] - x[k], slope[k] - slope[k + 1]
            meet = (value[k + 1] - value[k] - gap * slope[k + 1]) / bend if bend > 0 else gap / 2
            end[k] = x[k] + min(max(meet, 0.0), gap)
        begin = end[k - 1] if k else -np.inf
        top, rate = end[k] if slope[k] > 0 else begin, max(abs(slope[k]), 1e-300)
        width = -math.expm1(-rate * (end[k] - begin)) / rate
        mass[k] = value[k] + slope[k] * (top - x[k]) + math.log(width)
        largest = max(largest, mass[k])
    total = 0.0
    for k in range(count):
        total += math.exp(mass[k] - largest)
        mass[k] = total
    threshold, k = rng.random() * total, 0
    while k < count - 1 and mass[k] <= threshold:
        k += 1
    begin, rate = end[k - 1] if k else -np.inf, max(abs(slope[k]), 1e-300)
    depth = -math.log1p(rng.random() * math.expm1(-rate * (end[k] - begin))) / rate
    mu = end[k] - depth if slope[k] > 0 else begin + depth
    return mu, value[k] + slope[k] * (mu - x[k])


@step
def _squeeze(hull: Floats, count: int, mu: float) -> float:
    """Return the chords' lower bound on the log density."""
    x, value = hull[0], hull[1]
    for k in range(count - 1):
        if x[k] <= mu < x[k + 1]:
            return value[k] + (value[k + 1] - value[k]) * (mu - x[k]) / (x[k + 1] - x[k])
    return -np.inf


@step
def draw_leaf(
    node: Node, start: float, known: Floats, sigma: float, hull: Floats, rng: np.random.Generator
) -> float:
    """Draw μ exactly from its conditional; ``start`` only places the first tangent.

    ``known`` holds the conditional's terms there if a move has just computed them, or else NaN.
    """
    count, mu, height, sd = 0, start, np.inf, sigma
    for _ in range(10_000):
        if count == 0 and not math.isnan(known[0]):
            terms = Terms(known[0], known[1], known[2])
        else:
            terms = conditional(node, node, False, mu, sigma, True)
        if height <= terms.value:
            return mu
        count = _insert(hull, count, mu, terms)
        # The envelope needs a rising tangent and a falling one, and is wasteful if either is flat.
        if count == 1:
            sd = terms.information**-0.5
        rising, falling = hull[2, 0] * sd > 0.25, hull[2, count - 1] * sd < -0.25
        if not (rising and falling):
            rightwards = rising or (count == 1 and terms.score > 0)
            edge, direction = (count - 1, 1.0) if rightwards else (0, -1.0)
            to_mode = max(direction * hull[2, edge] * sd, 0.0)
            mu, height = hull[0, edge] + direction * sd * (to_mode + 2.0 ** (count - 1)), np.inf
            continue
        mu, envelope = _draw_from_envelope(hull, count, rng)
        height = envelope + math.log1p(-rng.random())
        if height <= _squeeze(hull, count, mu):
            return mu
    raise FloatingPointError("Adaptive rejection sampling met a density that is not finite.")
