"""The part of the globe that a map shows. Longitudes may run from −180 or from 0."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from clbart._base.arrays import Floats
from clbart._files.outlines import Rings


def _middle(ring: Floats) -> float:
    return float(ring[:, 0].min() + ring[:, 0].max()) / 2


def _moved(ring: Floats, longitude: float) -> Floats:
    """Move a ring by whole turns of the globe, to where it is nearest a longitude."""
    return ring + np.array([360 * round((longitude - _middle(ring)) / 360), 0])


def longitude_label(longitude: float, _: object = None) -> str:
    """Write a longitude as from −180 to 180."""
    return f"{180 - round(180 - longitude, 8) % 360:.8g}".replace("-", "−")


@dataclass(frozen=True)
class Frame:
    """A box whose longitudes run on unbroken, past 180 if need be."""

    corners: Floats  # south-west and north-east, (2, 2)

    @classmethod
    def around(cls, rings: Rings) -> Self:
        """Frame some rings or points, cutting the globe in the widest gap between them."""
        middles = np.sort([_middle(ring) % 360 for ring in rings])
        gaps = np.diff(middles, append=middles[0] + 360)
        opposite = middles[gaps.argmax()] + gaps.max() / 2
        points = np.vstack([_moved(ring, opposite % 360 - 180) for ring in rings])
        return cls(np.array([points.min(axis=0), points.max(axis=0)]))

    @property
    def span(self) -> float:
        """The longer side, in degrees."""
        return float(np.ptp(self.corners, axis=0).max())

    def moved(self, longitudes: Floats) -> Floats:
        """Return longitudes as the frame counts them."""
        return longitudes + 360 * np.round((_middle(self.corners) - longitudes) / 360)

    def near(self, rings: Rings) -> Rings:
        """Return the rings that a page of any shape might show, moved to the frame."""
        low, high = self.corners + np.array([[-3], [3]]) * self.span
        centre = _middle(self.corners)
        moved = (_moved(ring, centre) for ring in rings)
        return [r for r in moved if (r.max(axis=0) >= low).all() and (r.min(axis=0) <= high).all()]
