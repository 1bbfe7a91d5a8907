"""A daily series that changes its unit, over time or from area to area.

Months are compared by their quartiles, like with like: with the same month a year before, and with
the same month in the other areas. Only Kelvin is plain enough to tell from one month to the next.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._files.dates import months_of

_FEWEST_DAYS = 5  # of a month that is compared
_MONTHS_RUNNING = 3
_FACTOR = 5  # What is so many times its like is in another unit.
_FACTOR_OF_AREAS = 50  # A city may have ten times the pollution of an island.
_TEMPERATURE = re.compile(r"(?i)(?<!at)temp|dew|^t(as|2m|_?(mean|avg|max|min|med)|$)")
_HOW = (
    "as between Kelvin and degrees",
    "as between Celsius and Fahrenheit",
    "by a large factor, as between degrees and tenths or ppm and ppb",
)
_SHARE_OF_MONTHS = (2 / 3, 2 / 3, 1 / 2)  # in which an area must differ. Frost has no ratio.
_KELVIN, _FAHRENHEIT, _SCALED = range(3)


class Mixture(NamedTuple):
    """A change of unit in words, and the place in the series of a typical value in each."""

    where: str
    how: str
    examples: list[int]


class _Months(NamedTuple):
    """The area-months of a series, in its order."""

    area: Ints
    month: Ints
    quartiles: Floats  # (3, months)
    typical: Ints  # the place of the median in the series


def _by_month(area: Ints, days: Ints, values: Floats) -> _Months:
    """Summarise the values other than zero, which most days' rain is in any unit."""
    places = np.flatnonzero(np.isfinite(values) & (values != 0))
    area, month = area[places], months_of(days[places])
    starts = np.flatnonzero((np.diff(area, prepend=-1) != 0) | (np.diff(month, prepend=0) != 0))
    sizes = np.diff(starts, append=len(places))
    starts, sizes = starts[sizes >= _FEWEST_DAYS, None], sizes[sizes >= _FEWEST_DAYS, None]
    grid = places[starts + np.minimum(np.arange(31), sizes - 1)]
    order = np.where(np.arange(31) < sizes, values[grid], np.inf).argsort(axis=1)
    at = np.take_along_axis(grid, np.take_along_axis(order, sizes * [1, 2, 3] // 4, 1), 1).T
    return _Months(area[starts[:, 0]], month[starts[:, 0]], values[at], at[1])


def _converted(one: Floats, other: Floats, factor: float) -> Array:
    """Say, for each of `_HOW`, which pairs of months differ so: by their quartiles."""
    low, high = np.where(one[1] < other[1], [one, other], [other, one])
    step, spread_low, spread_high = high[1] - low[1], low[2] - low[0], high[2] - high[0]
    kelvin = (220 < high[1]) & (high[1] < 325) & (spread_high < 20) & (step > 170)
    kelvin &= (abs(step - 273) < 35) | (abs(high[1] - (low[1] + 460) / 1.8) < 20)
    fahrenheit = (abs(1.8 * low[1] + 32 - high[1]) < step / 3) & (step > 15) & (low[1] < 50)
    fahrenheit &= (0.7 * spread_low < spread_high) & (spread_high < 5 * spread_low)
    scaled = ((low > 0) & (high > factor * low)).all(axis=0) & (spread_high > 2 * spread_low)
    return np.array([kelvin, fahrenheit, scaled]) & (spread_low > 0) & (spread_high > 0)


def _earlier(*keys: Ints) -> Ints:
    """Find the last month before each that has the same keys, or else itself."""
    own = pd.Series(np.arange(len(keys[0])))
    return own.groupby(list(keys)).shift().fillna(own).to_numpy(int)


def _in_median_area(months: _Months) -> Ints:
    """Find each month in the area whose level is then in the middle of all."""
    order = pd.Series(months.quartiles[1].argsort())
    by_month = order.groupby(months.month[order])
    middle = order[by_month.cumcount() == by_month.transform("size") // 2].to_numpy()
    return middle[pd.Index(months.month[middle]).get_indexer(months.month)]


def find_mixture(name: str, area: Ints, days: Ints, values: Floats) -> Mixture | None:
    """Look for a change of unit in a series that is in order of area and then of day."""
    months, is_temperature = _by_month(area, days, values), bool(_TEMPERATURE.search(name))
    quartiles = months.quartiles

    last_month = _earlier(months.area)
    sudden = _converted(quartiles, quartiles[:, last_month], _FACTOR)
    sudden[[_FAHRENHEIT, _SCALED]] = False

    last_year = _earlier(months.area, months.month % 12)
    yearly = _converted(quartiles, quartiles[:, last_year], _FACTOR)
    # An area's first month is compared with itself, so no run goes on into the next area.
    lasting = np.all([np.roll(yearly, -ahead, 1) for ahead in range(_MONTHS_RUNNING)], axis=0)

    elsewhere, factor = _in_median_area(months), _FACTOR if is_temperature else _FACTOR_OF_AREAS
    apart = _converted(quartiles, quartiles[:, elsewhere], factor)
    apart[_FAHRENHEIT] &= is_temperature  # Humidity differs as much from a desert to a coast.
    share = pd.DataFrame(apart.T).groupby(months.area).transform("mean").to_numpy()
    apart &= (share >= _SHARE_OF_MONTHS).T

    for where, like, found in (
        ("over time", last_month, sudden),
        ("over time", last_year, lasting),
        ("from area to area", elsewhere, apart),
    ):
        if found[_SCALED].any() and not (is_temperature or (values % 1 > 0).any()):
            found[_SCALED] = False  # Counts, as of influenza, rise and fall by any factor.
        if found.any():
            how, at = np.argwhere(found)[0]
            return Mixture(where, _HOW[how], list(months.typical[[like[at], at]]))
    return None
