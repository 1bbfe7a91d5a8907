"""The kinds of term: a plain column, the directions in which a curve may differ, and mimics."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from clbart._base.arrays import Floats
from clbart._data.surface import Surface
from clbart._data.windows import Windows


@dataclass(frozen=True)
class Term:
    """An exposure column with a forest of its own. This kind is a plain column."""

    name: str
    shift: float = 0.0
    """What brings a subgroup's column, such as its own ``z - mean(z)``, to everybody's scale."""

    has_own_level: ClassVar[bool] = True
    """Whether the effect that everybody shares is the term's own, and not a part of a surface."""

    @property
    def is_straight(self) -> bool:
        """Whether τ is a slope, for one unit of exposure. Otherwise it is for a fixed contrast."""
        return True

    @property
    def source(self) -> str:
        """The term's key under a study's ``exposure``."""
        return self.name

    def identity(self) -> dict[str, Any]:
        """Return all of the term that the posterior depends on, as it is stored."""
        return {"name": self.name, "side": None}


@dataclass(frozen=True, kw_only=True)
class CurveTerm(Term):
    """A direction in which a person's surface may depart from the one that everybody shares.

    Their coefficients of the cross-basis are the shared ones, plus their τ times ``vector``.
    """

    surface: Surface
    vector: list[float]
    sign: int  # −1 for what lies below the centre, 1 for what lies above it, and 0 for all

    has_own_level: ClassVar[bool] = False

    @property
    def source(self) -> str:
        """The curve's key under a study's ``exposure``."""
        return self.surface.name

    @property
    def loadings(self) -> Floats:
        """What each of the surface's coefficients adds to the τ that is reported."""
        return np.zeros(len(self.surface.column_names))

    def identity(self) -> dict[str, Any]:
        """Return all of the term that the posterior depends on, as it is stored."""
        own = {k: v for k, v in vars(self).items() if k not in ("name", "shift", "surface")}
        return {"name": self.name, "side": None, "direction": {"curve": self.source, **own}}

    def column(self, history: Floats, basis: Floats) -> Floats:
        """Return the term's column, from the exposure's history and its cross-basis."""
        columns = zip(self.vector, basis, strict=True)
        return sum((b * column for b, column in columns), np.zeros(basis.shape[1]))

    def cumulative(self, x: Floats) -> Floats:
        """Return the term's shape at some values of the exposure, summed over the lags."""
        return self.surface.cumulative(x) @ self.vector

    def by_lag(self, x: float) -> Floats:
        """Return the term's shape at a value of the exposure, at each lag."""
        return self.surface.by_lag(x) @ self.vector


@dataclass(frozen=True, kw_only=True)
class CurveSide(CurveTerm):
    """The size of one side of a curve or, with no sign, of a lagged straight line.

    Its effect over all lags is 1 at ``value``, and 0 at the other side's.
    """

    percentile: float | None  # None for a straight line, whose value is one unit above the centre
    value: float

    @property
    def is_straight(self) -> bool:
        """Whether τ is a slope, for one unit of exposure. Otherwise it is for a fixed contrast."""
        return not self.sign

    @property
    def loadings(self) -> Floats:
        """What each of the surface's coefficients adds to the τ that is reported."""
        return self.surface.cumulative(np.array([self.value]))[0]


@dataclass(frozen=True, kw_only=True)
class Direction(CurveTerm):
    """A further direction: a curve's lowest point, or the timing of one of its sides.

    It is 0 at every side's contrast, so it shows only in curves, lags, lowest points and burden.
    """

    feature: str  # `LOWEST_POINT` or `TIMING`

    @property
    def subject(self) -> str:
        """The name of the curve or side whose feature it is."""
        return self.name.removesuffix(f" ({self.feature})")

    @property
    def is_straight(self) -> bool:
        """Whether τ is a slope, which it never is."""
        return False


@dataclass(frozen=True, kw_only=True)
class KinkedSide(CurveSide):
    """A side of a stored curve that lacks directions. It is no vector of the cross-basis.

    It is the surface of ``vector`` on one side of the centre, and 0 on the other. If ``vector`` is
    empty, it is the distance beyond the centre, averaged over the lags.
    """

    def identity(self) -> dict[str, Any]:
        """Return all of the term that the posterior depends on, as it is stored."""
        side = {"curve": self.source, "sign": self.sign, "percentile": self.percentile}
        shape = {"value": self.value, "coefficients": self.vector or None}
        return {"name": self.name, "side": {**side, **shape}}

    def _distance(self, x: Floats) -> Floats:
        centre = self.surface.centre
        return (self.surface.beyond(x, self.sign) - centre) / (self.value - centre)

    def column(self, history: Floats, basis: Floats) -> Floats:
        """Return the term's column, from the exposure's history and its cross-basis."""
        if not self.vector:
            return self._distance(history).mean(axis=0)
        return self.surface.effect(history, np.array(self.vector), self.sign)

    def cumulative(self, x: Floats) -> Floats:
        """Return the term's shape at some values of the exposure, summed over the lags."""
        if not self.vector:
            return self._distance(x)
        return super().cumulative(self.surface.beyond(x, self.sign))

    def by_lag(self, x: float) -> Floats:
        """Return the term's shape at a value of the exposure, at each lag."""
        lags, value = self.surface.lag + 1, np.array([x])
        if not self.vector:
            return np.repeat(self._distance(value) / lags, lags)
        return super().by_lag(self.surface.beyond(value, self.sign)[0])


@dataclass(frozen=True, kw_only=True)
class Mimic(Term):
    """What the trend, the confounders and the rest of a surface can imitate of a term's column.

    Its forest takes up what people's differences in those would add to the term. It changes no
    reported effect, and its mean over the cases is counted in β.
    """

    vector: list[float]  # what multiplies each of β's columns

    has_own_level: ClassVar[bool] = False

    @property
    def is_straight(self) -> bool:
        """Whether τ is a slope, which it never is."""
        return False

    def identity(self) -> dict[str, Any]:
        """Return all of the term that the posterior depends on, as it is stored."""
        return {"name": self.name, "side": None, "mimic": self.vector}

    def column(self, windows: Windows) -> Floats:
        """Return the term's column."""
        return windows._replace(offset=None).adjustment(np.array(self.vector))


def read_term(stored: dict[str, Any], surfaces: list[Surface]) -> Term:
    """Return the term that has an `identity`, and perhaps a shift."""
    if "mimic" in stored:
        return Mimic(stored["name"], vector=stored["mimic"])
    fields = dict(stored["side"] or stored.get("direction") or {})
    if not fields:
        return Term(stored["name"], stored.get("shift", 0.0))
    fields["surface"] = {surface.name: surface for surface in surfaces}[fields.pop("curve")]
    if stored["side"]:
        return KinkedSide(stored["name"], vector=fields.pop("coefficients") or [], **fields)
    return (Direction if "feature" in fields else CurveSide)(stored["name"], **fields)
