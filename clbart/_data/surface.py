"""A lagged curve: the cross-basis that everybody shares."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats, Ints, pieces
from clbart._formulas.functions import ns

_PATTERNS_AT_ONCE = 4096


def _spline(x: Floats, knots: list[float], boundary: list[float]) -> Floats:
    return np.column_stack(list(ns(x, None, knots, boundary).values()))


@dataclass(frozen=True)
class Surface:
    """A natural spline in an exposure times one in the lag, taken against a centre."""

    name: str
    lag: int
    knots: list[float] | None  # None for a straight line
    lag_knots: list[float]
    percentiles: list[float]  # of the exposure, from 0 to 100; the first and last bound the spline
    centre: float
    contrasts: list[list[float]] = field(default_factory=list)  # (percentile, value) pairs
    tails: list[list[float]] = field(
        default_factory=list
    )  # likewise, between the whole percentiles

    def show(self, value: float) -> str:
        """Write a value of the exposure, to about a hundredth of its range."""
        width = self.percentiles[99] - self.percentiles[1] or 1.0
        return f"{value:,.{max(2 - int(np.floor(np.log10(width))), 0)}f}"

    @property
    def over_lags(self) -> str:
        """The lags that an odds ratio is summed over, as the end of a phrase."""
        return f" over lags 0 to {self.lag}" if self.lag else ""

    @property
    def is_centred_at_lowest(self) -> bool:
        """Whether the centre is one of the percentiles among which the lowest point is sought."""
        return self.knots is not None and self.centre in self.percentiles[1:-1]

    @property
    def has_free_lags(self) -> bool:
        """Whether every lag has an effect of its own."""
        return len(self.lag_knots) + 1 >= self.lag

    def in_exposure(self, x: Floats) -> Floats:
        """Return the basis in the exposure, which is 0 at the centre, as (values, columns)."""
        if self.knots is None:
            return (x - self.centre)[:, None]
        boundary = [self.percentiles[0], self.percentiles[-1]]
        basis = _spline(np.append(x, self.centre), self.knots, boundary)
        return basis[:-1] - basis[-1]

    @property
    def in_lag(self) -> Floats:
        """The basis in the lag, as (lags, columns)."""
        lags, constant = np.arange(self.lag + 1.0), np.ones((self.lag + 1, 1))
        if not self.lag:
            return constant
        return np.hstack([constant, _spline(lags, self.lag_knots, [0, self.lag])])

    @property
    def column_names(self) -> list[str]:
        """The names of its columns among the confounders."""
        across = 1 if self.knots is None else len(self.knots) + 1
        along = self.in_lag.shape[1]
        return [f"{self.name}[v{v + 1}.l{j + 1}]" for v in range(across) for j in range(along)]

    def by_lag(self, x: float) -> Floats:
        """Return what each coefficient adds to the effect of x at each lag, (lags, columns)."""
        return np.kron(self.in_exposure(np.array([x])), self.in_lag).astype(float)

    def cumulative(self, x: Floats) -> Floats:
        """Return what each coefficient adds to the effect of x over all lags, (values, columns)."""
        return np.kron(self.in_exposure(x), self.in_lag.sum(axis=0))

    def beyond(self, x: Floats, sign: int) -> Floats:
        """Move to the centre the values that are not below it (−1) or above it (1); 0 keeps all."""
        return np.where(sign * (x - self.centre) >= 0, x, self.centre)

    def _bases(self, history: Floats, sign: int) -> tuple[Floats, Ints]:
        """Return the basis (columns, values) of the distinct values, and each one's place in it."""
        which, values = pd.factorize(history.ravel())  # A day's value recurs at each later lag.
        basis = self.in_exposure(self.beyond(values, sign)).T
        return np.ascontiguousarray(basis), which.reshape(history.shape)

    def columns(self, history: Floats) -> Floats:
        """Turn histories (lags, patterns) into the cross-basis."""
        (basis, which), in_lag = self._bases(history, 0), self.in_lag
        total = np.zeros((len(basis), in_lag.shape[1], history.shape[1]))
        for patterns in pieces(history.shape[1], _PATTERNS_AT_ONCE):
            for at_lag, weights in zip(which[:, patterns], in_lag, strict=True):
                total[:, :, patterns] += weights[:, None] * basis.take(at_lag, axis=1)[:, None]
        return total.reshape(len(basis) * in_lag.shape[1], history.shape[1])

    def effect(self, history: Floats, coefficients: Floats, sign: int) -> Floats:
        """Return each pattern's sum of `columns` times coefficients, on one side of the centre."""
        (basis, which), in_lag = self._bases(history, sign), self.in_lag
        by_lag = np.einsum("vl,jl->jv", coefficients.reshape(len(basis), -1), in_lag)
        total = np.zeros(history.shape[1])
        for at_lag, weights in zip(which, by_lag, strict=True):
            total += (weights[:, None] * basis).sum(axis=0)[at_lag]
        return total
