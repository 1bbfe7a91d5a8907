"""The other exposures that a burden may be taken against: references, ranges and scenarios."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats, Ints
from clbart._base.errors import InputError, listing, suggestion
from clbart._base.values import between
from clbart._data.areas import LEVELS
from clbart._data.fit_data import FitData
from clbart._data.meaning import Meaning
from clbart._data.surface import Surface
from clbart._posterior.curves import points_of

EXTREME, MODERATE = "extreme", "moderate"
EXTREME_PERCENTILES = {-1: 2.5, 1: 97.5}

CHANGES: dict[str, Callable[[Floats, float], Floats]] = {
    "multiply": np.multiply,
    "add": np.add,
    "at_most": np.minimum,
    "at_least": np.maximum,
}
"""What a scenario may do to each day's value, in the order in which it does."""


class Otherwise(NamedTuple):
    """Another exposure, in place of one term's or one curve's."""

    meaning: Meaning
    values: Callable[[Floats, Ints], Floats]  # from the actual (lags, days), and each day's area


def at_reference(meaning: Meaning, by_area: Floats | None = None) -> Otherwise:
    """Return the exposure that is at the reference, or each area's own, on the side that counts."""

    def values(actual: Floats, area: Ints) -> Floats:
        reference = meaning.reference if by_area is None else by_area[area]
        return np.where(meaning.sign * (actual - reference) >= 0, reference, actual)

    return Otherwise(meaning, values)


def _percentile(data: FitData, surface: Surface, level: float) -> Floats:
    """Return each area's percentile on a curve's scale, and last that of all the areas."""
    overall, place = np.interp(level, *points_of(surface)), data.coding.surfaces.index(surface)
    own = np.full(len(data.areas.code) if data.areas else 0, overall)
    if data.areas and not data.areas.is_relative(place):
        if place < len(data.areas.percentiles):
            own = data.areas.percentiles[place, :, np.searchsorted(LEVELS, level)]
        else:  # Without a series, the days are those of the sets.
            area = np.repeat(data.areas.of_set, data.rows.controls)
            days = pd.DataFrame({"area": area, "pattern": data.rows.control_pattern})
            days = days.drop_duplicates()
            values = pd.Series(data.history_of(surface)[0, days["pattern"]])
            own = values.groupby(days["area"].to_numpy()).quantile(level / 100).to_numpy()
    return np.append(np.where(np.isnan(own), overall, own), overall)


def ranges(data: FitData, meaning: Meaning) -> Iterator[tuple[str, Otherwise]]:
    """Yield the exposures that lack a side's extreme days, and that lack its other days."""
    assert meaning.surface
    threshold = _percentile(data, meaning.surface, EXTREME_PERCENTILES[meaning.sign])
    whole_side = at_reference(meaning).values

    def without(extreme: bool) -> Otherwise:
        def values(actual: Floats, area: Ints) -> Floats:
            is_extreme = meaning.sign * (actual - threshold[area]) > 0
            return np.where(is_extreme == extreme, whole_side(actual, area), actual)

        return Otherwise(meaning, values)

    yield from ((EXTREME, without(True)), (MODERATE, without(False)))


@dataclass(frozen=True)
class Scenario:
    """A change to every day's value of one term or curve."""

    name: str
    exposure: str  # the term or curve
    column: str  # what the study called it, whose units the changes are in
    changes: Mapping[str, float]
    line: tuple[float, float] = (0.0, 1.0)  # a plain term is this intercept and slope of the column

    def _changed(self, values: Floats) -> Floats:
        for name in (name for name in CHANGES if name in self.changes):
            values = CHANGES[name](values, self.changes[name])
        return values

    def otherwise(self, data: FitData, meaning: Meaning) -> Otherwise:
        """Return the changed exposure. A relative curve is changed in each area's own units."""
        areas = data.areas
        place = data.coding.surfaces.index(meaning.surface) if meaning.surface else -1
        (intercept, slope), is_relative = (
            self.line,
            areas and place >= 0 and areas.is_relative(place),
        )

        def values(actual: Floats, area: Ints) -> Floats:
            if not (areas and is_relative):
                own = (actual - intercept) / slope
                return actual + slope * (self._changed(own) - own)
            other = actual.copy()
            for a, days in pd.Series(area).groupby(area).indices.items():
                own = areas.own_units(place, a, actual[:, days]) if a >= 0 else actual[:, days]
                changed = self._changed(own)
                common = areas.common_units(place, a, changed) if a >= 0 else changed
                other[:, days] = np.where(changed == own, actual[:, days], common)
            return other

        return Otherwise(replace(meaning, reference=np.nan, is_lowest=False), values)


def read_scenario(key: str, setting: Any) -> tuple[str, dict[str, float]]:
    """Return the exposure that a scenario's setting names, and its changes."""
    example = "as in warmer: {tmean: {add: 2}}"
    if not isinstance(setting, Mapping) or len(setting) != 1:
        raise InputError(f"{key} changes one exposure, {example}.")
    ((column, given),) = setting.items()
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{key}.{column} needs one or more of {listing(CHANGES)}, {example}.")
    for name in given.keys() - CHANGES.keys():
        raise InputError(f"{key}.{column} has no change '{name}'. {suggestion(str(name), CHANGES)}")
    changes = {n: between(f"{key}.{column}.{n}", by, -np.inf, np.inf) for n, by in given.items()}
    return str(column), changes
