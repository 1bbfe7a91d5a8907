"""Newton's method, and with it the homogeneous model's posterior mode or maximum likelihood."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.derivatives import among_terms, derivatives
from clbart._sampler.model import Sets

_MAX_STEPS = 100
_MAX_HALVINGS = 50


class Mode(NamedTuple):
    """A maximum. The homogeneous model's coefficients are the τ of each term, and then β."""

    coefficients: Floats
    covariance: Floats
    loglik: float
    last_step: Floats  # Stays large for a coefficient that is on its way to infinity.


def invert(information: Floats) -> Floats:
    """Invert on the correlation scale, so that the columns' units do not matter."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    outer = np.outer(scale, scale)
    return np.linalg.pinv(information / outer, rcond=1e-15, hermitian=True) / outer


def covariance_root(covariance: Floats) -> Floats:
    """Return R with R·Rᵀ = covariance, even if that is nearly singular."""
    scale = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))


def maximise(
    expand: Callable[[Floats], tuple[float, Floats, Floats]],
    precision: Floats,
    start: Floats,
    tolerance: float,
    polish: bool = False,
) -> Mode:
    """Find a posterior mode by Newton's method, halving any step that goes downhill.

    ``expand`` gives the log-likelihood, score and information. The priors are normal about 0.
    The search ends where the score's χ² is below ``tolerance``, or to ``polish``, one step later.
    """

    def log_posterior(theta: Floats, loglik: float) -> float:
        return loglik - 0.5 * float((precision * theta**2).sum())

    theta, chi_squared = start, np.inf
    loglik, score, information = expand(theta)
    for _ in range(_MAX_STEPS):
        slope, covariance = score - precision * theta, invert(information + np.diag(precision))
        step, value = covariance @ slope, log_posterior(theta, loglik)
        previous, chi_squared = chi_squared, float(slope @ step)
        if (previous if polish else chi_squared) < tolerance:
            break
        for halving in range(_MAX_HALVINGS):
            found = expand(candidate := theta + step / 2**halving)
            if log_posterior(candidate, found[0]) >= value - 1e-13 * abs(value):
                theta, (loglik, score, information) = candidate, found
                break
    return Mode(theta, covariance, loglik, step)


def expand_homogeneous(sets: Sets, theta: Floats) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, score and information of sets in one cell, at each τ and β."""
    terms = len(sets.exposures)
    loglik, d = derivatives(sets, theta[terms:], theta[:terms].reshape(terms, 1))
    own = among_terms(d.tau_information[:, 0], d.pair_information[:, 0])
    cross = d.cross_information[:, :, 0]
    information = np.block([[own, cross], [cross.T, d.beta_information]])
    return loglik, np.concatenate([d.tau_score[:, 0], d.beta_score]), information


def find_mode(sets: Sets, precision: Floats) -> Mode:
    """Fit the homogeneous model to sets in one cell. The priors' precision may be 0."""
    expand = partial(expand_homogeneous, sets)
    return maximise(expand, precision, np.zeros(len(precision)), 1e-10, polish=True)
