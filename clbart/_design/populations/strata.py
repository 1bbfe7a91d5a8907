"""Matching the groups of a table of populations, such as bands of age, to a column of the cases."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Ints
from clbart._base.errors import InputError, listing
from clbart._design.populations.bands import Band, contains, read_band
from clbart._files.cells import fold

_OLD_AGE = 60
"""A last band that is written as one number, if it is this high, has all who are older too."""


class Strata(NamedTuple):
    """The divisions of one column. Some may have only people, and some only cases."""

    column: str  # as the cases name it
    of_label: dict[str, int]  # for the table's labels
    of_case: Ints  # −1 for a case that lacks the value
    lowest: pd.Series  # each one's least value, as the cases have it
    highest: pd.Series


def _bands(name: str, labels: list[str], source: str) -> dict[str, Band]:
    """Read the labels as bands, in order. A lone number runs on to the next band."""
    read = {label: band for label in labels if (band := read_band(label))}
    if others := [label for label in labels if label not in read]:
        raise InputError(
            f"The cases have numbers for '{name}', so {source} needs bands such as 65-69 or 85+, "
            f"and it has {listing(map(repr, others), 3)}. Remove those, or translate them under "
            "design.population.recode."
        )
    bands = dict(sorted(read.items(), key=lambda item: item[1]))
    is_single = {label: end == first + 1 for label, (first, end) in bands.items()}
    for label, following in itertools.pairwise(bands):
        (first, end), next_first = bands[label], bands[following][0]
        if end > next_first + 1 or first == next_first:
            raise InputError(
                f"In {source}, the bands '{label}' and '{following}' of '{name}' overlap, so some "
                "people would count twice. Remove one."
            )
        bands[label] = first, next_first if all(is_single.values()) else min(end, next_first)
    last = next(reversed(bands))
    if is_single[last] and bands[last][0] >= _OLD_AGE:
        bands[last] = bands[last][0], math.inf
    return bands


def _of_numbers(name: str, labels: list[str], values: pd.Series, source: str) -> Strata:
    bands = _bands(name, labels, source)
    first, end = np.array(list(bands.values())).T
    own = np.searchsorted(first, values, "right") - 1
    own = np.where((own >= 0) & (values < end[own]), own, len(bands))
    own[values.isna()] = -1
    seen = values.groupby(own).agg(["min", "max"]).reindex(range(len(bands) + 1))
    unseen = pd.Series(np.append(first, first[0]))
    places = {label: i for i, label in enumerate(bands)}
    return Strata(name, places, own, seen["min"].fillna(unseen), seen["max"].fillna(unseen))


def _of_labels(name: str, labels: list[str], values: pd.Series, source: str) -> Strata:
    levels = list(values.cat.categories)
    by_name = {fold(level): i for i, level in enumerate(levels)}
    wide = {i: band for i, level in enumerate(levels) if (band := read_band(level))}
    places = {label: by_name[label] for label in labels if label in by_name}
    if len(places) < len(labels) and len(wide) > 1 and all(map(read_band, labels)):
        for label, band in _bands(name, labels, source).items():
            for i, level in wide.items():
                if contains(level, band):
                    places.setdefault(label, i)
                elif label not in places and band[0] < level[1] and level[0] < band[1]:
                    raise InputError(
                        f"The band '{label}' of {source} is only partly in the cases' "
                        f"'{levels[i]}'. Give populations in the cases' bands, or in finer ones."
                    )
    if not places:
        raise InputError(
            f"For '{name}', {source} has {listing(labels, 4)} and the cases have "
            f"{listing(levels, 4)}. Translate them under design.population, as in "
            f"recode: {{{name}: {{{labels[0]}: {levels[0]}}}}}."
        )
    for label in (label for label in labels if label not in places):
        places[label] = len(levels)
        levels.append(label)
    own = pd.Series(pd.Categorical(levels, levels, values.cat.ordered))
    return Strata(name, places, values.cat.codes.to_numpy(np.int64), own, own)


def strata_of(labels: list[str], values: pd.Series, source: str) -> Strata:
    """Match a table's ``labels`` to the cases' ``values`` of the same column."""
    match = _of_labels if isinstance(values.dtype, pd.CategoricalDtype) else _of_numbers
    return match(str(values.name), labels, values, source)
