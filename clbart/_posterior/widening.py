"""Intervals that allow for noise which clusters share, from the draws alone.

This is the infinitesimal jackknife of Giordano and Broderick, "The Bayesian Infinitesimal Jackknife
for Variance": a cluster's influence on a posterior mean is the covariance, over the draws, of that
quantity and the cluster's log-likelihood. Each quantity's draws are stretched to match.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from clbart._arrays import Floats, Ints
from clbart._claims.clusters import Clustering, widening

FEWEST_DRAWS = 8


class Widening:
    """Each cluster's log-likelihood in each draw, computed when it is first needed."""

    def __init__(self, clustering: Clustering, logliks: Callable[[], Floats]) -> None:
        self.clustering, self._compute = clustering, logliks

    @cached_property
    def _logliks(self) -> Floats:
        logliks = self._compute()
        return logliks - logliks.mean(axis=0)

    def _of_draws(self, chosen: Ints) -> Floats:
        return self._logliks[chosen]

    def thinned(self, chosen: Ints) -> "Widening":
        """Return it for some of the draws."""
        return Widening(self.clustering, partial(self._of_draws, chosen))

    def influences(self, draws: Floats) -> Floats:
        """Estimate the clusters' influences on each column, from each half of the draws.

        Returns (2, clusters, columns).
        """
        halves = zip(*(np.array_split(each, 2) for each in (self._logliks, draws)), strict=True)
        mean = draws.mean(axis=0)
        return np.array([logliks.T @ (own - mean) / len(own) for logliks, own in halves])

    def factors(self, draws: Floats) -> Floats:
        """Return how much each column of draws is to be stretched about its mean."""
        one, other = self.influences(draws)
        return widening(one, other, np.where(np.ptp(draws, axis=0) > 0, draws.var(axis=0), 0.0))


def summaries(draws: Floats, factors: Floats | float = 1.0) -> Floats:
    """Summarise each column of draws, stretched about its mean.

    Returns the mean, the ends of the 95% interval, the mass above and below 0, and the factor.
    """
    mean, ends = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
    # A contrast is exactly 0 in a draw with no split on its moderator, which is on neither side.
    zero, counts = mean * (1 - 1 / factors), draws != 0
    sides = ((draws > zero) & counts).mean(axis=0), ((draws < zero) & counts).mean(axis=0)
    ends += (factors - 1) * (ends - mean)
    return np.array([mean, *ends, *sides, np.broadcast_to(factors, mean.shape)])


class Estimate(NamedTuple):
    """One quantity's draws, with what is needed to compare it with another subgroup's."""

    draws: Floats
    labels: Ints  # of the clusters; none if its interval is the model's
    influences: Floats  # (2, clusters)


def difference(one: Estimate, other: Estimate) -> Floats:
    """Return the `summaries` of one less the other. They share no case, but may share noise."""
    length = min(len(one.draws), len(other.draws))
    draws = (one.draws[:length] - other.draws[:length])[:, None]
    if not (len(one.labels) and len(other.labels)):
        return summaries(draws)
    labels = np.union1d(one.labels, other.labels)
    influences = np.zeros((2, len(labels), 1))
    for sign, each in ((1, one), (-1, other)):
        influences[:, np.searchsorted(labels, each.labels), 0] += sign * each.influences
    return summaries(draws, widening(influences[0], influences[1], draws.var(axis=0)))
