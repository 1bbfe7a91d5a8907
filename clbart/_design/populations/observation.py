"""For how long each area's cases were collected.

An area's exposures often cover more years than its cases do, and a table of populations more
areas. A case list does not say so, but it has no case there. So time with no case counts as
observed unless chance cannot explain it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from clbart._base.arrays import Array, Floats

_FALSE_ALARMS = 0.001  # in a study
_LOWEST_RATE = 1 / 3  # that an area may have, as a share of all the areas' rate
_NATURAL_EXCESS = 0.15
"""Because areas' rates differ, those with no case may have this much more of the person-years."""


class Observation(NamedTuple):
    """The time in which cases were collected."""

    years: Floats  # the share of each year, (years, areas)
    season: Array  # whether each of the twelve months has any case
    has_gap: Array  # whether each area has time between two cases that was not observed


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0)


def _shares(weights: Floats) -> Floats:
    """Divide each area's weights (areas, months) by their sum."""
    return _ratio(weights, weights.sum(axis=1, keepdims=True))


def _season(days: Floats, cases: Floats) -> Floats:
    """Return each month's cases a day, relative to its area's, as (months,)."""
    level = _ratio(cases.sum(axis=1), days.sum(axis=1))
    by_month = (each.reshape(-1, 12).sum(axis=0) for each in (cases.sum(axis=0), level @ days))
    return np.tile(_ratio(*by_month), days.shape[1] // 12)


def _silent(weights: Floats, cases: Floats, in_span: Array) -> Array:
    """Find the runs of months that too many of an area's cases missed, given its ``weights``."""
    total = cases.sum(axis=1, keepdims=True)
    expected = total * _shares(weights * in_span)
    used = (cases > 0) & (expected >= 1)
    dispersion = np.mean((cases - expected)[used] ** 2 / expected[used]) if used.any() else 1.0
    worth = np.log(dispersion) / (dispersion - 1) if dispersion > 1 else 1.0  # negative binomial
    run = np.cumsum((cases > 0) | (np.arange(cases.shape[1]) == 0)).reshape(cases.shape)
    share = np.bincount(run.ravel(), (_shares(weights) * (cases == 0)).ravel())[run]
    surprise = -worth * total * np.log1p(-np.minimum(share, 1 - 1e-9))
    return (cases == 0) & (surprise > np.log(run.max() / _FALSE_ALARMS))


def observe(days: Floats, cases: Floats) -> Observation:
    """Judge from the ``days`` on which a case could count, as (areas, months of whole years).

    Part of a year counts by the share of a year's cases that falls in it. So a season that is
    studied every year is one year, whether a setting or only the cases say which it is.
    """
    has_case = cases > 0
    since, until = (np.logical_or.accumulate(has_case[:, ::way], axis=1) for way in (1, -1))
    in_span = since & until[:, ::-1]
    silent = _silent(days * _season(days * in_span, cases), cases, in_span)
    days = days * ~silent
    by_year = days.reshape(len(days), -1, 12)
    season = _season(days, cases)[:12]
    longest = by_year.max(axis=1)
    recurs = (by_year > 0).sum(axis=1).max(axis=1) > 1  # Such an area shows its own season.
    whole = np.where(recurs[:, None], longest, longest.max(axis=0))[:, None]
    of_month = _ratio(by_year, whole)
    of_month[:, :, 1][(by_year[:, :, 1] == 28) & (whole[:, :, 1] == 29)] = 1.0
    years = (of_month * _shares(whole[:, 0] * season)[:, None]).sum(axis=2)
    return Observation(years.T, season > 0, (silent & in_span).sum(axis=1) > 0)


def uncovered_areas(person_years: Floats, cases: Floats) -> tuple[Array, bool]:
    """Find the areas that have no case although they must have had some.

    Also says whether, among the rest, too many have no case for all of them to be covered.
    """
    seen, empty = (person_years > 0) & (cases > 0), (person_years > 0) & (cases == 0)
    if not (seen.any() and empty.any()):
        return np.zeros(len(cases), bool), False
    crude = person_years * cases[seen].sum() / person_years[seen].sum()

    def surplus(factor: float) -> float:  # of expected cases, where there is at least one
        return float((factor * crude[seen] / -np.expm1(-factor * crude[seen]) - cases[seen]).sum())

    if surplus(1e-6) >= 0:  # No area has two cases, which says nothing of the rate.
        return np.zeros(len(cases), bool), False
    expected = crude * brentq(surplus, 1e-6, 2.0)
    uncovered = empty & (_LOWEST_RATE * expected > np.log(len(cases) / _FALSE_ALARMS))
    share = person_years * ~uncovered / person_years[~uncovered].sum()
    chance = np.exp(-expected)
    excess, variance = share @ (empty - chance), share**2 @ (chance * (1 - chance))
    allowed = 0.01 if uncovered.any() else _NATURAL_EXCESS
    return uncovered, bool(excess > allowed + 3 * np.sqrt(variance))
