"""The covariance of areas' estimates, in a sparse form that serves for any number of areas.

The spatial effect has correlation exp(−distance/reach). It follows Vecchia's approximation: each
place depends on those before it only through its nearest neighbours among them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from clbart._base.arrays import Floats, Ints
from clbart._data import space

_MOST_PLACES = 3000
_NEIGHBOURS = 12
_SAME_PLACE = 1e-6  # of the areas' typical distance from their middle


class Field(NamedTuple):
    """A spatial effect of variance 1."""

    place: Ints  # of each area
    root: sparse.csr_array  # triangular; it turns the places' effects into independent ones


class Places:
    """Some of the areas, each as far as can be from those before it. The rest join the nearest."""

    def __init__(self, points: Floats) -> None:
        self._of_area, nearest = np.zeros(points.shape[1], np.int64), space.distances(points, 0)
        chosen, self._neighbours = [0], [np.zeros(0, np.int64)]
        while len(chosen) < _MOST_PLACES and nearest.max() > _SAME_PLACE:
            distance = space.distances(points, area := int(nearest.argmax()))
            self._of_area[distance < nearest], nearest = len(chosen), np.minimum(distance, nearest)
            self._neighbours.append(np.argsort(distance[chosen], kind="stable")[:_NEIGHBOURS])
            chosen.append(area)
        self._points = points[:, chosen].T

    def field(self, reach: float) -> Field:
        """Return the spatial effect whose correlation falls to 1/e at this distance."""
        count, rows = len(self._points), []
        for place in range(min(_NEIGHBOURS, count)):  # These have fewer neighbours than the rest.
            rows.append(self._rows(np.array([place]), reach))
        if count > _NEIGHBOURS:
            rows.append(self._rows(np.arange(_NEIGHBOURS, count), reach))
        return Field(self._of_area, sparse.vstack(rows, "csr"))

    def _rows(self, places: Ints, reach: float) -> sparse.csr_array:
        """Return each place's departure from what its neighbours predict, at variance 1."""
        members = np.column_stack([[self._neighbours[place] for place in places], places])
        points = self._points[members]
        distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
        last = np.linalg.inv(np.exp(-distances / reach))[:, -1]
        starts = np.arange(len(places) + 1) * members.shape[1]
        values, shape = last / np.sqrt(last[:, -1:]), (len(places), len(self._points))
        return sparse.csr_array((values.ravel(), members.ravel(), starts), shape)


class Covariance:
    """A variance for each area and, if there is a ``field``, so much ``spatial`` variance."""

    def __init__(self, own: Floats, field: Field | None = None, spatial: float = 0.0) -> None:
        self._weight, self._field = 1 / own, field
        self.log_determinant = float(np.log(own).sum())
        if field:
            self._root = field.root / np.sqrt(spatial)
            self._totalling = sparse.csr_array((self._weight, (field.place, np.arange(len(own)))))
            precision = self._root.T @ self._root + sparse.diags_array(self._totalling.sum(axis=1))
            self._factors = splu(
                precision.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
            self.log_determinant += np.log(self._factors.U.diagonal()).sum()
            self.log_determinant -= 2 * np.log(self._root.diagonal()).sum()

    def whiten(self, columns: Floats) -> Floats:
        """Turn columns (areas, columns) into ones whose products are those under the precision."""
        if not self._field:
            return columns * np.sqrt(self._weight)[:, None]
        smooth = self._factors.solve(self._totalling @ columns)
        rest = (columns - smooth[self._field.place]) * np.sqrt(self._weight)[:, None]
        return np.vstack([rest, self._root @ smooth])
