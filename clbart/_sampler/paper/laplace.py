"""The proposal G for a node's μ: a Laplace approximation to its conditional (section S.2).

G must be a function of the node's data and the other trees alone, or the reverse move's density is
wrong. So Fisher scoring starts from 0, never from the leaf's current value.
"""

import math

from clbart._sampler.jit import step
from clbart._sampler.paper.node import Node, Terms, conditional

_SCORING_STEPS = 8
_TOLERANCE = 0.1  # on the last step, in standard deviations; the error left is far smaller
_GOLDEN = (3.0 - math.sqrt(5.0)) / 2.0


@step
def _brent(node: Node, other: Node, both: bool, sigma: float, low: float, high: float) -> float:
    """Maximise the conditional on an interval, by parabolic steps guarded by golden sections."""
    best = second = third = trial = low + _GOLDEN * (high - low)
    f_best = f_second = f_third = -math.inf
    move = earlier_move = 0.0
    for count in range(200):
        terms = conditional(node, other, both, trial, sigma, True)
        if count == 0:
            f_best = f_second = f_third = terms.value
        elif terms.value >= f_best:
            low, high = (best, high) if trial >= best else (low, best)
            third, second, best = second, best, trial
            f_third, f_second, f_best = f_second, f_best, terms.value
        else:
            low, high = (trial, high) if trial < best else (low, trial)
            if terms.value >= f_second or second == best:
                third, second, f_third, f_second = second, trial, f_second, terms.value
            elif terms.value >= f_third or third == best or third == second:
                third, f_third = trial, terms.value
        tolerance = 1e-3 / math.sqrt(terms.information)
        if max(best - low, high - best) <= 2 * tolerance:
            break
        r, q = (best - second) * (f_best - f_third), (best - third) * (f_best - f_second)
        parabolic = ((best - third) * q - (best - second) * r) / (2 * (r - q))
        inside = low + tolerance < best + parabolic < high - tolerance
        if inside and abs(parabolic) < 0.5 * abs(earlier_move):
            earlier_move, move = move, parabolic
        else:
            earlier_move = (high if best < (low + high) / 2 else low) - best
            move = _GOLDEN * earlier_move
        trial = best + math.copysign(max(abs(move), tolerance), move)
    return best


@step
def laplace(
    node: Node, other: Node, both: bool, sigma: float, at_zero: Terms
) -> tuple[float, float]:
    """Return G's mean m and standard deviation v, given the conditional's terms at 0."""
    mean, terms = 0.0, at_zero
    for count in range(_SCORING_STEPS + 1):
        change, sd = terms.score / terms.information, terms.information**-0.5
        if abs(change) < _TOLERANCE * sd:
            return mean + change, sd
        mean += change
        if count == _SCORING_STEPS:
            # Scoring is not converging. The likelihood's score falls, so the mode is within σ²U(0).
            bound = sigma**2 * at_zero.score
            mean = _brent(node, other, both, sigma, min(bound, 0.0), max(bound, 0.0))
        terms = conditional(node, other, both, mean, sigma, False)
    return mean, terms.information**-0.5
