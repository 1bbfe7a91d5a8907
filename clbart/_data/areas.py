"""The areas that sets belong to, and what is known of each."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError, counted, with_examples
from clbart._base.hashing import distinct_values, first_of_each
from clbart._files.table import as_text, fold

LEVELS = np.unique([*np.arange(201) / 2, 0.01, 0.1, 99.9, 99.99])
"""The percentiles that are kept of each area's own exposure."""

_BOUNDS = {"longitude": (-180, 360), "latitude": (-90, 90)}
_SWAPPED = (
    r"latitud|breite|(?<![a-z])(lat|y|northing)(?![a-z])|(?<!f)lat$",
    r"longitud|länge|(?<![a-z])(long?|lng|x|easting)(?![a-z])|(?<!a)long?$",
)
"""The names of a latitude, where the longitude should be; and the reverse."""


class Areas(NamedTuple):
    """Areas in the order of their codes. What is not known has no rows."""

    of_set: Ints  # −1 for a set that has none
    code: Array  # as the data have it, in text
    name: Array
    coordinates: Floats  # longitude and latitude, (2, areas)
    percentiles: Floats  # of each of a design's curves, in its own units: (curves, areas, LEVELS)
    common: Floats  # those of the scale of a curve that is relative, or NaN: (curves, LEVELS)

    @property
    def first_set(self) -> Ints:
        """Each area's first set, which has the area's traits."""
        as_met, areas = pd.factorize(self.of_set)
        return first_of_each(as_met)[np.argsort(areas)]

    def among(self, sets: Ints) -> "Areas | None":
        """Return the areas of some sets, if those are in more than one."""
        kept, of_set = distinct_values(self.of_set[sets])
        if len(kept) < 2:
            return None
        wide = (self.coordinates, self.percentiles)
        by_area = (np.ascontiguousarray(values[:, kept]) for values in wide)
        return Areas._make([of_set, self.code[kept], self.name[kept], *by_area, self.common])

    def is_relative(self, curve: int) -> bool:
        """Say whether a curve, by its place, is on a scale of ranks common to the areas."""
        return curve < len(self.common) and not np.isnan(self.common[curve, 0])

    def own_units(self, curve: int, area: int, values: Floats) -> Floats:
        """Turn values on a curve's scale into an area's own."""
        if not self.is_relative(curve):
            return values
        return _carried(values, self.common[curve], self.percentiles[curve, area])

    def common_units(self, curve: int, area: int, values: Floats) -> Floats:
        """Turn an area's own values into those on a curve's scale."""
        if not self.is_relative(curve):
            return values
        return _carried(values, self.percentiles[curve, area], self.common[curve])


def _carried(values: Floats, source: Floats, target: Floats) -> Floats:
    """Map by rank. What is beyond the range keeps its distance from it."""
    return np.interp(values, source, target) + values - np.clip(values, source[0], source[-1])


def numbered(of_set: Ints, code: Array | None = None) -> Areas:
    """Return areas of which nothing is known but their codes, if even those."""
    count = int(of_set.max()) + 1
    code = np.arange(1, count + 1).astype(str) if code is None else code
    none, levels = np.zeros((0, count)), len(LEVELS)
    return Areas(of_set, code, code, none, np.zeros((0, count, levels)), np.zeros((0, levels)))


def from_columns(keys: pd.DataFrame, same: Ints | None = None) -> Areas:
    """Return the areas that some columns name for each set.

    ``same`` numbers each set's area, if that is known to be spelt in several ways.
    """
    if same is None:
        same = keys.groupby(list(keys), observed=True).ngroup().fillna(-1).to_numpy(np.int64)
    numbers, first = np.unique(same, return_index=True)
    named = keys.iloc[first[numbers >= 0]]
    code = np.array(
        ["/".join(row) for row in zip(*(as_text(named[c]) for c in named), strict=True)]
    )
    order = np.argsort(code, kind="stable")
    place = np.full(numbers.max() + 2, -1)
    place[numbers[numbers >= 0][order]] = np.arange(len(order))
    return numbered(place[same], code[order])


def _once_an_area(areas: Areas, values: pd.Series, kept: Array, needed: bool) -> pd.Series:
    """Return the one value that the sets of each area have."""
    by_area = values[kept].groupby(areas.of_set[kept])
    found, counts = by_area.first().reindex(range(len(areas.code))), by_area.nunique()
    for wrong, problem in (
        (counts > 1, "has several values"),
        (needed & (counts == 0), "is missing"),
    ):
        if wrong.any():
            said = f"'{values.name}' {problem} in {counted(wrong.sum(), 'area')}."
            remedy = "Give each area one value of it."
            raise InputError(with_examples(f"{said} {remedy}", areas.code[counts.index[wrong]]))
    return found


def _numbers(areas: Areas, values: pd.Series, kept: Array) -> Floats:
    if isinstance(values.dtype, pd.CategoricalDtype):
        raise InputError(f"'{values.name}' must hold a number for each area, and holds labels.")
    return _once_an_area(areas, values, kept, needed=True).to_numpy(float)


def described(
    areas: Areas,
    kept: Array,
    coordinates: Sequence[pd.Series],
    name: pd.Series | None = None,
) -> Areas:
    """Add what some columns, with a value for each set, say of the areas of those that are kept."""
    named = [str(values.name) for values in coordinates]
    if any(re.search(other, fold(name)) for other, name in zip(_SWAPPED, named, strict=False)):
        raise InputError(
            f"coordinates lists the longitude first, and then the latitude, but '{named[0]}' and "
            f"'{named[1]}' seem to be the other way round. Write [{named[1]}, {named[0]}]; or "
            "rename them, if they are right as they are."
        )
    degrees = [_numbers(areas, values, kept) for values in coordinates]
    for column, values, (what, (low, high)) in zip(
        coordinates, degrees, _BOUNDS.items(), strict=False
    ):
        if ((values < low) | (values > high)).any():
            raise InputError(
                f"'{column.name}' is to be a {what} in degrees, from {low} to {high}, but it runs "
                f"from {np.nanmin(values):g} to {np.nanmax(values):g}. List the longitude first, "
                "and convert projected coordinates."
            )
    areas = areas._replace(coordinates=np.reshape(degrees, (len(degrees), len(areas.code))))
    if name is not None:
        names = as_text(_once_an_area(areas, name, kept, needed=False))
        areas = areas._replace(name=np.where(names.isna(), areas.code, names).astype(str))
    return areas
