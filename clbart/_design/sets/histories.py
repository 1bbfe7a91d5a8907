"""A curve's exposure at each of its lags, for each row of the sets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError, counted, with_examples
from clbart._base.hashing import mix
from clbart._settings.exposure import Curve

_TELLING_LAGS = 3  # Rows with the same values at so many lags are taken to be the same day.
_MOSTLY, _ALWAYS, _OFTEN = 0.5, 0.99, 0.1  # shares of an area's days that have one value


@dataclass(frozen=True)
class Histories:
    """The distinct histories of a series. A column of the sets says which one each row has."""

    column: str
    values: Floats  # (lags, histories), in an order that depends on their contents alone
    season: Floats  # the values whose percentiles place the knots
    percentiles: pd.DataFrame  # each area's own, by its key, at `LEVELS`
    common: Floats  # those of the common scale, or NaN if the curve is not relative


def distinct(lagged: Floats) -> tuple[Floats, Floats]:
    """Return the distinct complete columns of (lags, days), and each day's place there or NaN."""
    complete = ~np.isnan(lagged).any(axis=0)
    keys = mix(np.zeros(complete.sum()), (values[complete] for values in lagged))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    place = np.full(lagged.shape[1], np.nan)
    place[complete] = which
    return lagged[:, np.flatnonzero(complete)[first]], place


def stuck_areas(values: Floats, area: Ints) -> list[int]:
    """List the areas that have one value on so many days that their ranks mean nothing.

    A dry area is not stuck: most days may tie at a value that is the least, or is frequent, in half
    of the other areas too.
    """
    by_area = pd.Series(values).groupby(area)
    middle = by_area.quantile(0.5, "lower")  # What most days have is also their median.
    share = pd.Series(values == middle.loc[area].to_numpy()).groupby(area).mean()
    stuck = list(share.index[share > _ALWAYS])
    for value, tied in share[share.between(_MOSTLY, _ALWAYS, "right")].groupby(middle):
        is_usual = pd.Series(values == value).groupby(area).mean() >= _OFTEN
        others = (is_usual | (by_area.min() == value)).sum() - 1
        stuck += list(tied.index) if 2 * others < len(share) - 1 else []
    return sorted(stuck)


def refuse_stuck(curve: Curve, source: str, areas: list[str]) -> InputError:
    """Return the error for the `stuck_areas` of a relative curve."""
    said = (
        f"exposure.{curve.name}: in {counted(len(areas), 'area')} of {source}, "
        f"'{curve.columns[0]}' has the same value on most days or all, as a stuck or filled-in "
        "series does. relative: true ranks each area's days, and cannot rank those. Leave such "
        "values empty, take the area out, or set relative: false."
    )
    return InputError(with_examples(said, areas))


def on_common_scale(values: Floats, area: Ints, in_season: Array) -> Floats:
    """Replace each value by the mean, over areas, of the quantile that has its rank in its own."""
    known = in_season & ~np.isnan(values)
    own = {
        a: np.sort(values[rows][known[rows]])
        for a, rows in pd.Series(area).groupby(area).indices.items()
    }
    own = {a: ordered for a, ordered in own.items() if len(ordered) > 1}
    if not own:
        raise InputError("relative: true needs areas that have more than one day in the season.")
    levels = np.linspace(0, 1, max(map(len, own.values())))
    quantiles = [np.interp(levels, np.linspace(0, 1, len(x)), x) for x in own.values()]
    mean = np.sort(quantiles, axis=0).mean(axis=0)  # Sorted, so that the areas' order is nothing.
    result = np.full(len(values), np.nan)
    for a, ordered in own.items():
        steps, first, ties = np.unique(ordered, return_index=True, return_counts=True)
        common = np.interp((first + (ties - 1) / 2) / (len(ordered) - 1), levels, mean)
        x = values[area == a]
        # A day before the season may lie outside its range, and keeps its distance from it.
        result[area == a] = np.interp(x, steps, common) + x - np.clip(x, steps[0], steps[-1])
    return result


def _from_columns(curve: Curve, rows: pd.DataFrame) -> Floats:
    if len(curve.columns) <= curve.lag:
        raise InputError(
            f"exposure.{curve.name}: ready-made sets have no series to take lags from. Give curve "
            f"a list of the {curve.lag + 1} lag columns, from lag 0."
        )
    columns = curve.columns[: curve.lag + 1]
    for name in columns:
        if isinstance(rows[name].dtype, pd.CategoricalDtype):
            raise InputError(
                f"exposure.{curve.name}: a curve needs numbers, and '{name}' holds labels."
            )
    return rows[columns].to_numpy(float).T


def of_rows(curve: Curve, rows: pd.DataFrame, known: Histories | None) -> Floats:
    """Return some rows' histories (lags, rows): a design's, or else from their own lag columns."""
    if known is None:
        return _from_columns(curve, rows)
    return known.values[: curve.lag + 1, rows[known.column].to_numpy(int)]


def season(curve: Curve, rows: pd.DataFrame, known: Histories | None) -> Floats:
    """Return the values that a curve's percentiles are of: one for each day, if that is known."""
    if known is not None:
        return known.season
    lagged = _from_columns(curve, rows)
    return (distinct(lagged)[0] if curve.lag >= _TELLING_LAGS else lagged)[0]
