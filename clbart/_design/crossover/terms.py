"""Terms derived from a daily series, each within an area and by calendar date."""

import datetime
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from clbart._base import limits
from clbart._base.arrays import Floats
from clbart._base.errors import InputError, listing, suggestion
from clbart._base.values import between, names, whole
from clbart._design.crossover.series import Series
from clbart._files.cells import show
from clbart._files.dates import as_dates

_PASCALS = {"Pa": 1.0, "hPa": 100.0, "kPa": 1000.0}
_REGIONAL_HOLIDAYS = 4  # A typical region with so many of its own makes the shared ones too few.
_UNKNOWN = 0.5  # Between false (0) and true (1), so that min is "and" and max is "or".


def _lag(series: Series, column: str, days: int = 1) -> Floats:
    """Take the value so many `days` before."""
    return series.earlier(series.numbers(column), whole("days", days, 0, limits.DAYS_BACK))


def _moving_average(series: Series, column: str, days: int = 3, from_lag: int = 0) -> Floats:
    """Average over so many `days`, from lag `from_lag` back. It is missing if any of them is."""
    values, first = series.numbers(column), whole("from_lag", from_lag, 0, limits.DAYS_BACK)
    lags = range(first, first + whole("days", days, 1, limits.DAYS_BACK))
    return functools.reduce(np.add, (series.earlier(values, lag) for lag in lags)) / len(lags)


def _heat_wave(series: Series, column: str, percentile: float = 95, days: int = 2) -> Floats:
    """Flag a heat wave: a run of at least so many `days` at or above the area's `percentile`.

    Its first day is not flagged. A day is missing if the answer depends on one that the series
    lacks.
    """
    values, length = series.numbers(column), whole("days", days, 2, 30)
    level = between("percentile", percentile, 1, 100) / 100
    threshold = pd.Series(values).groupby(series.area).transform("quantile", level).to_numpy()
    is_hot = np.where(np.isnan(values), np.nan, values >= threshold)
    hot = {
        lag: np.nan_to_num(series.earlier(is_hot, lag), nan=_UNKNOWN).astype(np.float32)
        for lag in range(2 - length, length)
    }
    runs = (
        functools.reduce(np.minimum, (hot[lag] for lag in range(last, last + length)))
        for last in range(2 - length, 1)
    )
    flag = functools.reduce(np.maximum, runs).astype(float)
    return np.where(flag == _UNKNOWN, np.nan, flag)


def _mean_of(series: Series, columns: Sequence[str]) -> Floats:
    """Average several columns, such as `[tmin, tmax]`."""
    return np.mean([series.numbers(column) for column in names(columns)], axis=0)


def _dew_point(series: Series, column: str, unit: str = "Pa") -> Floats:
    """Find the dew point in °C, from a vapour pressure whose `unit` is `Pa`, `hPa` or `kPa`.

    It uses the Magnus formula, with Sonntag's constants.
    """
    if unit not in _PASCALS:
        raise InputError(f"unit must be one of {listing(_PASCALS)}, not {unit!r}.")
    pressure = series.numbers(column) * _PASCALS[unit]
    cells = pd.Series(series.numbers(column), series.table.frame.index[series.rows], name=column)
    series.table.refuse(cells, pressure <= 0, "but a vapour pressure is positive. Correct it.")
    if not 100 <= cells.max() * _PASCALS[unit] <= 10_000:
        raise InputError(
            f"'{column}' reaches {cells.max():g}, which is no outdoor vapour pressure in {unit}. "
            f"Set unit to one of {listing(_PASCALS)}."
        )
    logarithm = np.log(pressure / 611.2)
    return 243.12 * logarithm / (17.62 - logarithm)


def _holidays(series: Series, country: str, subdivision: str | None = None) -> Floats:
    """Flag public holidays and the days on which they are observed, for a country such as `US`.

    Give the `subdivision` where holidays depend on the region. In years that the calendar of the
    `holidays` package does not cover, it is missing, with a note.
    """
    import holidays

    days, which = np.unique(series.days, return_inverse=True)
    dates, code = as_dates(days), str(country).upper()
    try:
        regions = holidays.country_holidays(code).subdivisions
    except NotImplementedError as error:
        raise InputError(f'{error}. Give a country\'s ISO code in quotes, such as "US".') from None

    def calendar(region: str | None, years: Sequence[int]) -> set[datetime.date]:
        return set(holidays.country_holidays(code, subdiv=region, years=years))

    years = dates.year.unique().tolist()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            known = calendar(None if subdivision is None else show(subdivision), years)
        except NotImplementedError as error:
            remedy = suggestion(str(subdivision), regions) if regions else "Leave it out."
            raise InputError(f"{error}. {remedy}") from None
        covered = sorted({day.year for day in known})
        if subdivision is None and regions and covered:
            extra = [len(calendar(region, covered[-1:]) - known) for region in regions]
            if min(extra) > 0 or np.median(extra) >= _REGIONAL_HOLIDAYS:
                series.table.note(
                    f"The holidays of {code} are only those that all its regions share, and each "
                    f"has up to {max(extra)} more a year. Set subdivision: {listing(regions, 30)}."
                )
    for warning in (each for each in caught if each.category is UserWarning):
        series.table.note(f"The holidays of {code} may be incomplete: {warning.message}")
    if lacking := [year for year in years if year not in covered]:
        series.table.note(
            f"The calendar of {code} has no holidays for {listing(lacking)}, so the term is "
            "missing then. To keep those years' cases, give the holidays as a column."
        )
    flags = [day in known for day in dates.date]
    return np.where(dates.year.isin(covered), flags, np.nan)[which]


KINDS: dict[str, Callable[..., Floats]] = {
    "lag": _lag,
    "moving_average": _moving_average,
    "heat_wave": _heat_wave,
    "mean_of": _mean_of,
    "dew_point": _dew_point,
    "holidays": _holidays,
}
"""The manual's reference is generated from these functions' arguments and docstrings."""


def _kind(name: str, recipe: Any) -> str:
    kinds = [key for key in recipe if key in KINDS] if isinstance(recipe, Mapping) else []
    if len(kinds) != 1:
        raise InputError(
            f"Term '{name}' needs exactly one of {listing(KINDS)}, as in "
            f"{name}: {{moving_average: tmean, days: 3}}."
        )
    options = list(inspect.signature(KINDS[kinds[0]]).parameters)[2:]
    for key in recipe.keys() - {kinds[0], *options}:
        hint = suggestion(str(key), options) if options else "Remove it."
        raise InputError(f"Term '{name}' has no option '{key}'. {hint}")
    return kinds[0]


def _sources(name: str, recipe: Any) -> list[str]:
    kind = _kind(name, recipe)
    return [] if kind == "holidays" else names(recipe[kind])


def source_columns(terms: Mapping[str, Any]) -> list[str]:
    """List the columns and terms that some terms are made from."""
    return [source for name, recipe in terms.items() for source in _sources(name, recipe)]


def reach(name: str, terms: Mapping[str, Any]) -> int:
    """Count the days that a column or a derived term looks back."""
    if name not in terms:
        return 0
    kind = _kind(name, terms[name])
    parameters = inspect.signature(KINDS[kind]).parameters
    days, first = (
        int(terms[name].get(key, parameters[key].default)) if key in parameters else 0
        for key in ("days", "from_lag")
    )
    own = days if kind == "lag" else first + max(days - 1, 0)
    return own + max((reach(source, terms) for source in _sources(name, terms[name])), default=0)


def derive(all_series: Sequence[Series], terms: Mapping[str, Any]) -> None:
    """Add each term to the series that holds its source, which may be an earlier term."""
    for name, recipe in terms.items():
        kind, sources = _kind(name, recipe), _sources(name, recipe)
        if kind != "holidays" and (not sources or (kind != "mean_of" and len(sources) > 1)):
            raise InputError(f"Term '{name}': give {kind} the name of a column.")
        series = next((s for s in all_series if all(map(s.has, sources))), all_series[0])
        if any(each.has(name) for each in all_series):
            raise InputError(f"Term '{name}' has the name of a column. Give it another.")
        source = sources[0] if len(sources) == 1 else recipe[kind]
        try:
            options = {key: value for key, value in recipe.items() if key != kind}
            series.derived[name] = KINDS[kind](series, source, **options)
        except InputError as error:
            raise InputError(f"Term '{name}': {error}") from None
