"""The kinds of term: a plain column, a lagged straight line, and one side of a lagged curve."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from clbart._arrays import Floats
from clbart._sets.surface import Side, Surface


@dataclass(frozen=True)
class Term:
    """An exposure column with a forest of its own. This kind is a plain column."""

    name: str
    shift: float = 0.0
    """What brings a subgroup's column, such as its own ``z - mean(z)``, to everybody's scale."""

    is_straight: ClassVar[bool] = True
    """Whether τ is a slope, for one unit of exposure. Otherwise it is for a fixed contrast."""

    has_own_level: ClassVar[bool] = True
    """Whether the effect that everybody shares is the term's own, and not a part of a surface."""

    @property
    def source(self) -> str:
        """Its key under a study's ``exposure``."""
        return self.name

    def identity(self) -> dict[str, Any]:
        """Return all of it that the posterior depends on, as it is stored."""
        return {"name": self.name, "side": None}


@dataclass(frozen=True, kw_only=True)
class CurveTerm(Term):
    """A shape that a forest scales, on top of the surface that everybody shares."""

    surface: Surface
    side: Side

    has_own_level: ClassVar[bool] = False

    @property
    def source(self) -> str:
        """Its curve's key under a study's ``exposure``."""
        return self.surface.name

    @property
    def loadings(self) -> Floats:
        """What each of the surface's coefficients adds to τ."""
        return self.surface.cumulative(np.array([self.side.value]))[0]

    def identity(self) -> dict[str, Any]:
        """Return all of it that the posterior depends on, as it is stored."""
        return {"name": self.name, "side": dataclasses.asdict(self.side)}

    def column(self, history: Floats) -> Floats:
        """Return its column, from the exposure at each lag (lags, patterns)."""
        return self.side.column(self.surface, history)

    def cumulative(self, x: Floats) -> Floats:
        """Return its shape at some values of the exposure, summed over the lags."""
        return self.side.cumulative(self.surface, x)


@dataclass(frozen=True, kw_only=True)
class LaggedLine(CurveTerm):
    """A straight line that is distributed over lags."""


@dataclass(frozen=True, kw_only=True)
class CurveSide(CurveTerm):
    """The part of a curve below or above its centre. Its τ is for one contrast."""

    is_straight: ClassVar[bool] = False


def curve_term(name: str, surface: Surface, side: Side) -> CurveTerm:
    """Return the term that scales a shape."""
    return (CurveSide if side.sign else LaggedLine)(name, surface=surface, side=side)


def read_term(stored: dict[str, Any], surfaces: list[Surface]) -> Term:
    """Return the term that has an `identity`, and perhaps a shift."""
    if stored["side"] is None:
        return Term(stored["name"], stored.get("shift", 0.0))
    side = Side(**stored["side"])
    return curve_term(stored["name"], next(s for s in surfaces if s.name == side.curve), side)
