"""How alike areas are taken to be, from where they lie."""

import numpy as np

from clbart._base.arrays import Floats

_MOST_PATTERNS = 40
_NOTHING_LEFT = 1e-6  # of an area's variance


def positions(coordinates: Floats) -> Floats | None:
    """Return places on a globe (3, areas), in units of their typical distance from their middle.

    Without coordinates, or if all the areas are in one place, there are none.
    """
    if not len(coordinates) or not np.ptp(coordinates, axis=1).any():
        return None
    longitude, latitude = np.radians(coordinates)
    across = np.cos(latitude)
    points = np.array([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])
    points -= points.mean(axis=1, keepdims=True)
    return points / np.sqrt((points**2).sum(axis=0).mean())


def distances(points: Floats, area: int) -> Floats:
    """Return the distance of every area from one."""
    return np.sqrt(((points - points[:, [area]]) ** 2).sum(axis=0))


def field(coordinates: Floats) -> Floats:
    """Return patterns (patterns, areas) whose sum with standard normal weights is smooth in space.

    Its correlation is exp(−distance), and then its mean over the areas is taken out. With many
    areas only the broad patterns are kept, by a Cholesky factor that stops early.
    """
    points, patterns = positions(coordinates), list[Floats]()
    if points is None:
        return np.zeros((0, coordinates.shape[1]))
    left = np.ones(points.shape[1])
    while len(patterns) < _MOST_PATTERNS and left.max() > _NOTHING_LEFT:
        pivot = int(left.round(9).argmax())  # Rounded, so that every computer breaks a tie alike.
        known = sum(pattern * pattern[pivot] for pattern in patterns)
        patterns.append((np.exp(-distances(points, pivot)) - known) / np.sqrt(left[pivot]))
        left -= patterns[-1] ** 2
    return np.array([pattern - pattern.mean() for pattern in patterns])


def scale_names(coordinates: Floats) -> list[str]:
    """Name the standard deviations that areas with these coordinates have."""
    return ["independent", "spatial"][: 1 if positions(coordinates) is None else 2]
