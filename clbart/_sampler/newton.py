"""The homogeneous model's maximum likelihood estimate, or its posterior mode."""

from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Floats
from clbart._sampler.derivatives import Derivatives, among_terms, derivatives
from clbart._sampler.model import Sets

_MAX_STEPS = 100
_MAX_HALVINGS = 50


class Mode(NamedTuple):
    """A maximum over (τ of each term, β)."""

    coefficients: Floats
    covariance: Floats
    loglik: float
    last_step: Floats  # Stays large for a coefficient that is on its way to infinity.


def _invert(information: Floats) -> Floats:
    """Invert on the correlation scale, so that the columns' units do not matter."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    outer = np.outer(scale, scale)
    return np.linalg.pinv(information / outer, rcond=1e-15, hermitian=True) / outer


def covariance_root(covariance: Floats) -> Floats:
    """Return R with R·Rᵀ = covariance, even if that is nearly singular."""
    scale = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))


def find_mode(sets: Sets, precision: Floats) -> Mode:
    """Maximise by Newton's method, for sets in one cell. The priors' precision may be 0."""
    terms = len(sets.exposures)

    def at(theta: Floats) -> tuple[float, float, Derivatives]:
        loglik, d = derivatives(sets, theta[terms:], theta[:terms].reshape(terms, 1))
        return loglik - 0.5 * float((precision * theta**2).sum()), loglik, d

    theta, gain = np.zeros(len(precision)), np.inf
    value, loglik, d = at(theta)
    for _ in range(_MAX_STEPS):
        own = among_terms(d.tau_information[:, 0], d.pair_information[:, 0])
        cross = d.cross_information[:, :, 0]
        information = np.block([[own, cross], [cross.T, d.beta_information]])
        covariance = _invert(information + np.diag(precision))
        score = np.concatenate([d.tau_score[:, 0], d.beta_score]) - precision * theta
        newton_step = covariance @ score
        if gain < 1e-10:
            break
        gain = float(score @ newton_step)
        for halving in range(_MAX_HALVINGS):
            candidate = theta + newton_step / 2**halving
            if (found := at(candidate))[0] >= value - 1e-13 * abs(value):
                theta, (value, loglik, d) = candidate, found
                break
    return Mode(theta, covariance, loglik, newton_step)
