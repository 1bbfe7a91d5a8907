"""Tests whose unit is the area: of its traits, and of whether areas differ at all.

Each area has its own one-step estimate of a term's effect. Those are taken to have sampling error,
an independent effect each and, given coordinates, one that is alike in near areas. That is a
random-effects meta-regression, and docs/explanation/test.md describes it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, stats

from clbart._base.arrays import Floats
from clbart._claims.area_covariance import Covariance, Field, Places
from clbart._data import space
from clbart._data.fit_data import FitData

FEWEST_FREEDOM = 3
_SPATIAL_SHARES = (0.4, 0.75, 0.95)
_RANGES = (0.1, 0.3, 1.0, 3.0)  # in units of the areas' typical distance from their middle
_PARTS = 8
_TREND_WEIGHT = 4  # A steady rise or fall counts for so many splits.


def _without(known: Floats, columns: Floats) -> Floats:
    """Return what is left of some columns after regressing them on others."""
    return columns - known @ np.linalg.lstsq(known, columns)[0]


def _rank_scores(codes: Floats) -> Floats:
    known, scores = ~np.isnan(codes), np.zeros(len(codes))
    scores[known] = stats.norm.ppf((stats.rankdata(codes[known]) - 0.5) / known.sum())
    return scores


class Trait(NamedTuple):
    """What one trait's contrasts between the areas show."""

    t: Floats  # (contrasts,)
    null: Floats  # (draws, contrasts)
    allowed: float  # the 95% bound on the difference across its most even split


class BetweenAreas:
    """The areas' estimates of one term's effect, in those areas where its exposure varies."""

    def __init__(
        self, data: FitData, scores: Floats, information: Floats, given: Sequence[int]
    ) -> None:
        """Fit the areas' covariance, from one case's score and information in each set.

        The effect may differ by the ``given`` traits.
        """
        assert data.areas
        self._data, self._scores, self._of_set = data, scores, data.areas.of_set
        self._set_information = data.sets.weight * information
        whole = np.bincount(self._of_set, self._set_information)
        self._used = np.flatnonzero(whole > 1e-9 * whole.mean())
        self._first = data.areas.first_set[self._used]
        self._whole, self._information = whole, whole[self._used]
        totals = np.bincount(self._of_set, data.sets.weight * scores)
        self._estimates = totals[self._used] / self._information
        known = np.column_stack([np.ones(len(self._used)), *map(self._allowance, given)])
        self._known = linalg.orth(known)
        self.freedom = len(self._used) - self._known.shape[1]
        self.variance, self._covariance = 0.0, Covariance(data.dispersion / self._information)
        if self.freedom > 0:
            self.variance, self._covariance = max(self._candidates(), key=self._likelihood)

    def _allowance(self, p: int) -> Floats:
        """Return the columns that let the effect differ by a trait."""
        codes, moderator = self._data.sets.codes[p, self._first], self._data.coding.moderators[p]
        if moderator.unordered:
            return np.eye(moderator.n_bins + 1)[self._data.bins[p, self._first]]
        scores = _rank_scores(codes)
        return np.column_stack([scores, scores**2, np.isnan(codes)])

    def _candidates(self) -> Iterator[tuple[float, Covariance]]:
        """Yield the best covariance of each of some shapes, after its variance between areas."""
        assert self._data.areas
        own = self._data.dispersion / self._information
        spread = np.average(self._estimates**2, weights=self._information)
        bounds = np.log([0.2 / (1 / own).sum(), 10 * max(spread, own.min())])

        def best(share: float, field: Field | None) -> tuple[float, Covariance]:
            def at(log_variance: float) -> tuple[float, Covariance]:
                variance = float(np.exp(log_variance))
                return variance, Covariance(own + variance * (1 - share), field, variance * share)

            found = optimize.minimize_scalar(
                lambda x: -self._likelihood(at(x)), bounds=bounds, options={"xatol": 0.2}
            )
            return at(found.x)

        yield 0.0, Covariance(own)
        yield best(0.0, None)
        points = space.positions(self._data.areas.coordinates[:, self._used])
        if points is not None:
            for field in map(Places(points).field, _RANGES):
                yield from (best(share, field) for share in _SPATIAL_SHARES)

    def _likelihood(self, candidate: tuple[float, Covariance]) -> float:
        """Return twice the restricted log-likelihood."""
        white = candidate[1].whiten(np.column_stack([self._known, self._estimates]))
        known, squares = white[:, :-1], (_without(white[:, :-1], white[:, -1]) ** 2).sum()
        return float(
            -candidate[1].log_determinant - np.linalg.slogdet(known.T @ known)[1] - squares
        )

    def _mix(self, p: int) -> Floats:
        """Return each area's shares of a personal moderator's levels, or else its mean rank."""
        moderator, bins = self._data.coding.moderators[p], self._data.bins[p]
        cases = sparse.csr_array((self._set_information, (self._of_set, bins)))[self._used]
        if moderator.unordered:
            return cases.toarray() / self._information[:, None]
        total = cases.sum(axis=0)
        known = total * (np.arange(len(total)) < moderator.n_bins)
        ranks = np.where(known > 0, (np.cumsum(known) - known / 2) / known.sum(), 0.5)
        return (cases @ ranks / self._information)[:, None]

    def _contrasts(self, p: int) -> tuple[Floats, int]:
        """Return a moderator's contrasts (areas, contrasts), and how many of the first are splits.

        Those of a personal one are the areas' mix of it.
        """
        if not self._data.is_trait[p]:
            return (mix := self._mix(p)), mix.shape[1]
        codes, moderator = self._data.sets.codes[p, self._first], self._data.coding.moderators[p]
        if moderator.unordered:
            bins = self._data.bins[p, self._first]
            return 1.0 * (bins[:, None] == np.unique(bins)), len(np.unique(bins))
        known, levels = codes[~np.isnan(codes)], np.arange(1, _PARTS) / _PARTS
        cuts = np.unique(np.quantile(known, levels, method="inverted_cdf")) if len(known) else known
        splits = np.column_stack([codes[:, None] < cuts, codes[:, None] <= cuts, np.isnan(codes)])
        splits = np.unique(splits, axis=1) if moderator.discrete else splits[:, len(cuts) :]
        trend = [_rank_scores(codes)] * (0 if moderator.n_bins <= 2 else _TREND_WEIGHT)
        return np.column_stack([splits, *trend]).astype(float), splits.shape[1]

    def traits(self, places: Sequence[int], draws: int) -> dict[int, Trait]:
        """Test some moderators, and draw their joint null distribution. Some may have none."""
        if self.freedom < FEWEST_FREEDOM or not places:
            return {}
        known = self._covariance.whiten(self._known)
        residual = _without(known, self._covariance.whiten(self._estimates[:, None]))[:, 0]
        scale, found = np.sqrt(residual @ residual / self.freedom), {}
        for p in places:
            contrasts, splits = self._contrasts(p)
            white = self._covariance.whiten(contrasts)
            rest = _without(known, white)
            length = np.linalg.norm(rest, axis=0)
            if (usable := length > 1e-6 * np.linalg.norm(white, axis=0))[:splits].any():
                even = length[:splits].argmax()
                size, error = (
                    abs(residual @ rest[:, even]) / length[even] ** 2,
                    scale / length[even],
                )
                allowed = size + stats.t.ppf(0.975, self.freedom) * error
                found[p] = rest[:, usable] / length[usable], float(allowed)
        if not found:
            return {}
        # Under the null the residuals are independent normals, of which only a few sums matter.
        units, rng = np.hstack([unit for unit, _ in found.values()]), np.random.default_rng(2)
        basis, sizes, axes = np.linalg.svd(units, full_matrices=False)
        basis, axes = basis[:, sizes > 1e-9 * sizes[0]], axes[sizes > 1e-9 * sizes[0]]
        # Rounding decides the basis's signs. Drawn by contrast, the noise turns with them.
        noise = rng.standard_normal((draws, units.shape[1])) @ axes.T
        squares = (noise**2).sum(axis=1) + rng.gamma((self.freedom - basis.shape[1]) / 2, 2, draws)
        noise /= np.sqrt(squares / self.freedom)[:, None]
        return {
            p: Trait(residual @ unit / scale, noise @ (basis.T @ unit), allowed)
            for p, (unit, allowed) in found.items()
        }

    def differences(
        self, clusters: sparse.csr_array, signs: Floats, spatial: bool
    ) -> tuple[float, Floats] | None:
        """Return how much the areas differ, and that under flips of the clusters' signs.

        That is the more extreme of two sums of squares: of the areas' own scores and, if
        ``spatial``, of their smooth part. Nothing can be told unless an area's cases are spread
        over several clusters.
        """
        places, shape = (
            (np.arange(len(self._of_set)), self._of_set),
            (len(self._of_set), len(self._whole)),
        )
        sums = (clusters @ sparse.csr_array((self._scores, places), shape))[:, self._used]
        if self.freedom < 1 or sums.nnz < 1.5 * len(self._used):
            return None
        root = np.sqrt(self._information)[:, None]
        rest = _without(self._known * root, sums.toarray().T / root)
        views = [
            rest * root / np.sqrt(root**2 + self._information.mean())
        ]  # Tiny areas count less.
        assert self._data.areas
        if spatial and len(field := space.field(self._data.areas.coordinates[:, self._used])):
            views.append(field @ (rest * root))
        ranks = []
        for view in views:
            products = view.T @ view
            values = np.append(products.sum(), ((signs @ products) * signs).sum(axis=1))
            ranks.append(stats.rankdata(values, "min"))
        best = np.max(ranks, axis=0)
        return float(best[0]), best[1:].astype(float)
