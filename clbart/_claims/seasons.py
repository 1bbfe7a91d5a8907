"""Grouping areas by the season of their exposure.

One trend for all areas leaves each area's departure from the average season. That confounds only
where the exposure's season departs too, so the groups need nothing from the outcome.
"""

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._files.dates import months_of

_MOST_GROUPS = 6
_WORTH_A_GROUP = 0.02  # of the exposure's variance over the seasons


def _profiles(area: Ints, month: Ints, weight: Floats, values: Floats) -> Floats:
    """Return each area's mean in each month, about its own mean: (areas, 12).

    In a month that it lacks, an area is taken to be like the rest.
    """
    place, size = 12 * area + month, 12 * (area.max() + 1)
    values = values - np.average(values, weights=weight)
    values = values / (np.average(values**2, weights=weight) ** 0.5 or 1.0)
    total, cases = (np.bincount(place, w, size).reshape(-1, 12) for w in (weight * values, weight))
    is_known, means = cases > 0, total / np.maximum(cases, 1e-300)
    means -= (means.sum(axis=1) / np.maximum(is_known.sum(axis=1), 1))[:, None]
    shared = (cases * means).sum(axis=0) / np.maximum(cases.sum(axis=0), 1e-300)
    return np.where(is_known, means, shared)


def _split(profiles: Floats, cases: Floats) -> tuple[float, Array]:
    """Cut some areas in two along their main difference. Returns the gain, and one of the parts."""
    centred = profiles - np.average(profiles, axis=0, weights=cases)
    position = centred @ np.linalg.eigh(centred.T * cases @ centred)[1][:, -1]
    order = np.argsort(position, kind="stable")
    below, total = np.cumsum(cases[order])[:-1], np.cumsum((cases * position)[order])[:-1]
    gains = np.append(0.0, total**2 / below + total**2 / (cases.sum() - below))
    return float(gains.max()), order[: gains.argmax()]


def group_by_season(area: Ints, date: Ints, weight: Floats, exposures: list[Floats]) -> Ints:
    """Number the group of each of some area-days, from 0. All are 0 if the seasons are alike."""
    area = np.cumsum(np.bincount(area) > 0)[area] - 1
    month = months_of(date) % 12
    profiles = np.hstack([_profiles(area, month, weight, values) for values in exposures])
    cases = np.bincount(area, weight).astype(float)
    group, least = np.zeros(len(cases), np.int64), _WORTH_A_GROUP * (cases @ profiles**2).sum()
    for new in range(1, _MOST_GROUPS):
        members = [np.flatnonzero(group == each) for each in range(new)]
        splits = [_split(profiles[own], cases[own]) for own in members]
        best = int(np.argmax([gain for gain, _ in splits]))
        if splits[best][0] <= least:
            break
        group[members[best][splits[best][1]]] = new
    return group[area]
