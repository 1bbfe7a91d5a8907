"""Placing a curve's basis, finding its centre and its sides, and adding them to the data."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from clbart._arrays import Floats
from clbart._errors import InputError
from clbart._sets.exposure import Curve
from clbart._sets.fit_data import FitData, Term
from clbart._sets.surface import Side, Surface

_TAILS = (0.01, 0.1, 0.5, 99.5, 99.9, 99.99)
_CLEAR_OF_ZERO = 3.0  # standard errors, for a cumulative effect that is to be divided by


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
    return Surface(
        name=curve.name,
        lag=curve.lag,
        knots=None if knots is None else knots.tolist(),
        lag_knots=np.exp(steps * (1 + np.log(max(curve.lag, 1))) - 1).tolist(),
        percentiles=percentiles.tolist(),
        centre=float(centre),
        contrasts=[[p, float(np.quantile(season, p / 100))] for p in curve.contrasts.values()],
        tails=[[p, float(np.quantile(season, p / 100))] for p in _TAILS],
    )


def with_surfaces(data: FitData, surfaces: list[Surface], histories: Sequence[Floats]) -> FitData:
    """Add the surfaces' columns to the confounders."""
    columns = [s.columns(history) for s, history in zip(surfaces, histories, strict=True)]
    return data.changed(
        confounder_names=data.confounder_names + [n for s in surfaces for n in s.column_names],
        confounders=np.vstack([data.confounders, *columns]),
        surfaces=surfaces,
        histories=np.vstack(histories),
    )


def with_sides(data: FitData, terms: list[Term]) -> FitData:
    """Give data that have only the plain terms all of them, in this order."""
    plain = dict(zip(data.term_names, data.exposures, strict=True))
    for term in terms:
        if term.side:
            surface = data.surface_of(term.side)
            plain[term.name] = term.side.column(surface, data.history_of(surface))
    return data.changed(terms=terms, exposures=np.array([plain[t.name] for t in terms]))


def _sides(
    curve: Curve, surface: Surface, beta: Floats, covariance: Floats, notes: list[str]
) -> Iterator[Term]:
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
            continue
        loadings = surface.cumulative(np.array([value]))[0]
        effect, error = loadings @ beta, np.sqrt(loadings @ covariance @ loadings)
        is_clear = abs(effect) > _CLEAR_OF_ZERO * error
        if not is_clear:
            notes.append(
                f"The effect of '{name}' over all lags is within {_CLEAR_OF_ZERO:g} standard "
                "errors of none, so people's differences are modelled as a straight line"
                f"{' beyond the centre' if sign else ''}, equal at every lag."
            )
        # Rounded, so that every computer finds the same numbers and can carry a run on.
        shape = [float(f"{b:.7g}") for b in beta / effect] if is_clear else None
        yield Term(name, Side(curve.name, sign, percentile, value, shape))


def estimate(
    data: FitData, curves: list[Curve], notes: list[str]
) -> tuple[list[Surface], list[Term]]:
    """Fit the homogeneous model once, and return the centred surfaces and their sides."""
    mode = data.regression(np.vstack([data.exposures, data.confounders])).mode
    surfaces, sides = [], list[Term]()
    for curve, surface in zip(curves, data.surfaces, strict=True):
        own = len(data.terms) + np.array(data.columns_of(surface))
        beta, covariance = mode.coefficients[own], mode.covariance[np.ix_(own, own)]
        if curve.centre is None and curve.knots is not None:
            candidates = np.array(surface.percentiles[1:-1])
            lowest = candidates[np.argmin(surface.cumulative(candidates) @ beta)]
            surface = dataclasses.replace(surface, centre=float(lowest))
        surfaces.append(surface)
        sides += _sides(curve, surface, beta, covariance, notes) if curve.varies else []
    if not data.terms and not sides:
        raise InputError(f"No term is left to fit. {notes[-1]} Change its contrasts or its centre.")
    return surfaces, sides
