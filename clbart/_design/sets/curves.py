"""Placing a curve's basis, finding its centre and its sides, and adding them to the data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from clbart._base.arrays import Floats
from clbart._base.errors import InputError
from clbart._base.notes import About, Note
from clbart._data.fit_data import FitData
from clbart._data.surface import Surface
from clbart._data.terms import Term
from clbart._design.sets.directions import Estimate, directions
from clbart._settings.exposure import Curve

_TAILS = (0.01, 0.1, 0.5, 2.5, 97.5, 99.5, 99.9, 99.99)
_SHORT_LAG = 7  # Up to here, the spline in the lag is compared with an effect for every lag.
_MISFIT = 0.001


class Fitted(NamedTuple):
    """What one homogeneous fit of everybody settles, for all subgroups."""

    surfaces: list[Surface]
    terms: list[Term]
    notes: list[Note]


def place(curve: Curve, season: Floats) -> Surface:
    """Return a curve's surface, with its centre for now at the median unless that is known."""
    percentiles = np.quantile(season, np.arange(101) / 100)
    knots = None if curve.knots is None else np.quantile(season, np.array(curve.knots) / 100)
    if knots is not None and not (np.diff([percentiles[0], *knots, percentiles[-1]]) > 0).all():
        raise InputError(
            f"exposure.{curve.name}: so many values tie that the knots at percentiles "
            f"{curve.knots} coincide with each other or an end. Choose others, or set linear: true."
        )
    centre = curve.centre
    if centre is None:
        centre = 0.0 if knots is None else percentiles[50]
    elif knots is not None and not percentiles[0] <= centre <= percentiles[-1]:
        raise InputError(
            f"exposure.{curve.name}.centre is a value of the exposure, which runs from "
            f"{percentiles[0]:.4g} to {percentiles[-1]:.4g}; not {centre:g}."
        )
    steps = np.arange(1, curve.lag_knots + 1) / (curve.lag_knots + 1)
    surface = Surface(
        name=curve.name,
        lag=curve.lag,
        knots=None if knots is None else knots.tolist(),
        lag_knots=np.exp(steps * (1 + np.log(max(curve.lag, 1))) - 1).tolist(),
        percentiles=percentiles.tolist(),
        centre=float(centre),
        contrasts=[[p, float(np.quantile(season, p / 100))] for p in curve.contrasts.values()],
        tails=[[p, float(np.quantile(season, p / 100))] for p in _TAILS],
    )
    if np.linalg.cond(surface.in_lag) > 1e5:  # Many knots on the log scale crowd between two lags.
        return dataclasses.replace(surface, lag_knots=(steps * curve.lag).tolist())
    return surface


def with_surfaces(data: FitData, surfaces: list[Surface], histories: Sequence[Floats]) -> FitData:
    """Add the surfaces' columns to the confounders."""
    columns = [s.columns(history) for s, history in zip(surfaces, histories, strict=True)]
    names = [name for surface in surfaces for name in surface.column_names]
    return data.changed(
        confounder_names=data.coding.confounder_names + names,
        confounders=np.vstack([data.windows.confounders, *columns]),
        surfaces=surfaces,
        histories=np.vstack(histories),
    )


def with_sides(data: FitData, terms: list[Term]) -> FitData:
    """Give data that have only the plain terms all of them, in this order."""
    plain = dict(zip(data.coding.term_names, data.windows.exposures, strict=True))
    data = data.changed(terms=terms)
    for surface in data.coding.surfaces:
        basis = data.windows.confounders[data.coding.columns_of(surface)]
        for term in data.coding.terms_of(surface).values():
            plain[term.name] = term.column(data.history_of(surface), basis)
    return data.changed(exposures=np.array([plain[term.name] for term in terms]))


def _lag_misfit(data: FitData, surface: Surface, loglik: float) -> list[str]:
    """Say so if an effect for every lag fits far better than the spline in the lag."""
    if surface.has_free_lags or surface.lag > _SHORT_LAG:
        return []
    free = dataclasses.replace(surface, lag_knots=list(range(1, surface.lag)))
    others = np.delete(data.windows.confounders, data.coding.columns_of(surface), axis=0)
    columns = np.vstack([data.windows.exposures, others, free.columns(data.history_of(surface))])
    gain = 2 * (data.regression(columns).mode.loglik - loglik)
    if chdtrc(len(free.column_names) - len(surface.column_names), max(gain, 0.0)) > _MISFIT:
        return []
    return [
        f"The spline in the lag of '{surface.name}' fits much worse than an effect for each lag, "
        f"so its odds ratios lag by lag may mislead. To free every lag, set "
        f"exposure.{surface.name}.lag_knots to {surface.lag - 1}."
    ]


def estimate(data: FitData, curves: list[Curve]) -> Fitted:
    """Fit the homogeneous model once, to centre the surfaces and find their sides."""
    mode = data.regression(np.vstack([data.windows.exposures, data.windows.confounders])).mode
    surfaces, terms, notes = [], list(data.coding.terms), list[str]()
    for curve, surface in zip(curves, data.coding.surfaces, strict=True):
        own = len(data.coding.terms) + np.array(data.coding.columns_of(surface))
        beta, covariance = mode.coefficients[own], mode.covariance[np.ix_(own, own)]
        notes += _lag_misfit(data, surface, mode.loglik)
        if curve.centre is None and curve.knots is not None:
            candidates = np.array(surface.percentiles[1:-1])
            lowest = candidates[np.argmin(surface.cumulative(candidates) @ beta)]
            surface = dataclasses.replace(surface, centre=float(lowest))
        surfaces.append(surface)
        if curve.varies:
            terms += directions(curve, surface, Estimate(beta, covariance), notes)
    if not terms:
        raise InputError(f"No term is left to fit. {notes[-1]} Change its contrasts or its centre.")
    return Fitted(surfaces, terms, [Note(note, about=About.CURVE) for note in notes])
