"""The directions in which people's curves may differ, from one homogeneous fit of everybody.

Each is a vector of the cross-basis's coefficients, worked on here as a matrix (exposure, lag).
docs/explanation/model.md describes them.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from clbart._base.arrays import Floats
from clbart._data.surface import Surface
from clbart._data.terms import CurveSide, CurveTerm, Direction
from clbart._settings.exposure import Curve
from clbart._settings.labels import LOWEST_POINT, TIMING

_CLEAR_OF_ZERO = 3.0  # standard errors, for a fitted shape to be used
_SHIFT = 0.1  # of the range from percentile 1 to 99, each way
_FADING = 0.15  # of the longest lag: the time in which a fixed early effect falls to 1/e
_NEW = 1e-6  # the least share of a direction's length that the others may leave


class Estimate(NamedTuple):
    """A surface's coefficients in the homogeneous fit."""

    beta: Floats
    covariance: Floats

    def is_clear(self, loadings: Floats) -> bool:
        """Say whether some sums of the coefficients (sums, coefficients) are clearly not all 0."""
        sums, covariance = loadings @ self.beta, loadings @ self.covariance @ loadings.T
        solved, _, rank, _ = np.linalg.lstsq(covariance, sums, rcond=1e-9)
        return bool(chdtrc(rank, sums @ solved) < 2 * ndtr(-_CLEAR_OF_ZERO))


def _nearest(surface: Surface, shape: Callable[[Floats], Floats]) -> Floats:
    """Return the coefficients in the exposure that come nearest to some functions of it.

    A case is compared with similar days, so it is slopes that are matched, over equally many days.
    """
    values, first = np.unique(surface.percentiles, return_index=True)
    scale = (np.diff(first) ** 0.5 / np.diff(values))[:, None]
    basis, wanted = (np.diff(f(values), axis=0) * scale for f in (surface.in_exposure, shape))
    return np.linalg.lstsq(basis, wanted)[0].astype(float)


def _beyond(surface: Surface, fitted: Floats, pivot: float, sign: int) -> Floats:
    """Return the fitted surface on one side of a pivot, and flat on the other."""

    def shape(x: Floats) -> Floats:
        return surface.in_exposure(np.where(sign * (x - pivot) >= 0, x, pivot)) @ fitted

    return _nearest(surface, shape)


def _fixed(surface: Surface, pivot: float, sign: int, by_lag: Floats) -> Floats:
    """Return the distance beyond a pivot, times a value for each lag."""
    across = _nearest(surface, lambda x: np.where(sign * (x - pivot) >= 0, x, pivot)[:, None])
    return np.outer(across, np.linalg.lstsq(surface.in_lag, by_lag)[0])


def _contrasts(curve: Curve, surface: Surface, notes: list[str]) -> Iterator[CurveSide]:
    """Yield the sides that a curve has, as yet without their vectors."""
    wanted: list[tuple[str, int, float | None, float]] = [
        (f"{curve.name}:{label}", -1 if at < 50 else 1, at, value)
        for label, (at, value) in zip(curve.contrasts, surface.contrasts, strict=True)
    ]
    wanted += [(curve.name, 0, None, surface.centre + 1)] if curve.knots is None else []
    for name, sign, percentile, value in wanted:
        if sign and sign * (value - surface.centre) <= 0:
            notes.append(
                f"There is no term '{name}': its percentile {percentile:g} ({value:.4g}) is not "
                f"{'below' if sign < 0 else 'above'} the centre ({surface.centre:.4g}), so the "
                "curve has one side."
            )
        else:
            yield CurveSide(
                name, surface=surface, vector=[], sign=sign, percentile=percentile, value=value
            )


def _size(side: CurveSide, found: Estimate, fitted: Floats, notes: list[str]) -> Floats:
    surface = side.surface
    if found.is_clear(side.loadings[None]):
        return _beyond(surface, fitted, surface.centre, side.sign)
    notes.append(
        f"The effect of '{side.name}' over all lags is within {_CLEAR_OF_ZERO:g} standard "
        "errors of none, so people's differences in it are modelled as a straight line"
        f"{' beyond the centre' if side.sign else ''}, equal at every lag."
    )
    return _fixed(surface, surface.centre, side.sign, np.ones(surface.lag + 1))


def _from_median(surface: Surface, sign: int) -> Floats:
    """Return what each coefficient adds, at each lag, to the effect of a low or a high value."""
    end, median = surface.percentiles[1 if sign < 0 else 99], surface.percentiles[50]
    return surface.by_lag(end) - surface.by_lag(median)


def _timing(surface: Surface, sign: int, found: Estimate, fitted: Floats) -> Floats:
    """Return a side's effect at each lag, less its mean over the lags.

    A side here starts at the median. A centre is poorly placed where a curve is flat, as when heat
    only brings deaths forward, and that is just where timing matters most.
    """
    pivot, by_lag = surface.percentiles[50], _from_median(surface, sign)
    if found.is_clear(by_lag - by_lag.mean(axis=0)):
        shape = _beyond(surface, fitted, pivot, sign)
    else:
        fading = np.exp(-np.arange(surface.lag + 1) / (_FADING * surface.lag))
        shape = _fixed(surface, pivot, sign, fading)
    shape[:, 0] -= shape @ surface.in_lag.mean(axis=0)  # The first column in the lag is constant.
    return shape


def _shift(surface: Surface, fitted: Floats) -> Floats:
    """Return how the fitted surface changes if it is moved along the exposure."""
    step = _SHIFT * (surface.percentiles[99] - surface.percentiles[1])
    return _nearest(
        surface, lambda x: (surface.in_exposure(x - step) - surface.in_exposure(x + step)) @ fitted
    )


def _rounded(vector: Floats) -> list[float]:
    """Round a vector, so that every computer finds the same numbers and can carry a run on."""
    return vector.round(9 - int(np.ceil(np.log10(np.abs(vector).max())))).tolist()


def directions(
    curve: Curve, surface: Surface, found: Estimate, notes: list[str]
) -> list[CurveTerm]:
    """Return a curve's sides, and then its further directions. What is unusual joins the notes."""
    sides = list(_contrasts(curve, surface, notes))
    if not sides:
        return []
    fitted = found.beta.reshape(-1, surface.in_lag.shape[1])
    loadings = np.array([side.loadings for side in sides])
    sizes = np.array([_size(side, found, fitted, notes).ravel() for side in sides])
    sizes = np.linalg.solve(sizes @ loadings.T, sizes)  # 1 at its own contrast, 0 at the other
    terms: list[CurveTerm] = [
        dataclasses.replace(side, vector=_rounded(size))
        for side, size in zip(sides, sizes, strict=True)
    ]

    def add(subject: str, feature: str, sign: int, shape: Floats) -> None:
        """Make a shape 0 at the contrasts, and a direction if anything new is left of it."""
        vectors = np.array([term.vector for term in terms])
        vector = shape.ravel() - (loadings @ shape.ravel()) @ sizes
        if feature == LOWEST_POINT:  # What it would change lag by lag is left to the timing.
            timings = vectors[len(sides) :]
            ends = np.vstack([_from_median(surface, -1), _from_median(surface, 1)])
            vector -= np.linalg.lstsq(ends @ timings.T, ends @ vector)[0] @ timings
        new = vector - np.linalg.lstsq(vectors.T, vector)[0] @ vectors
        if np.linalg.norm(new) > _NEW * np.linalg.norm(shape):
            name, rounded = f"{subject} ({feature})", _rounded(vector)
            terms.append(
                Direction(name, surface=surface, vector=rounded, sign=sign, feature=feature)
            )

    halves = {
        f"{curve.name}:{label}": -1 if at < 50 else 1 for label, at in curve.contrasts.items()
    }
    for name, sign in (halves or {curve.name: 0}).items() if surface.lag else ():
        add(name, TIMING, sign, _timing(surface, sign, found, fitted))
    if len(surface.knots or []) > 1:  # With one knot, the two sides leave a curve no freedom.
        add(curve.name, LOWEST_POINT, 0, _shift(surface, fitted))
    return terms
