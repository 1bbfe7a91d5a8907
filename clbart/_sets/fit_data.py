"""One analysis's data as numbers: what is fitted, shipped to workers and stored."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from clbart._errors import InputError, suggestion
from clbart._sampler.model import Array, Bytes, Cells, Floats, Ints, Sets, group_into_cells, lay_out
from clbart._sampler.newton import Mode, find_mode
from clbart._sets.moderators import Moderator
from clbart._sets.surface import Side, Surface

PRIOR_SPREAD = 20.0
"""A coefficient's prior standard deviation, in log odds for its column's typical range."""

ROUNDING = 1e-13
"""Differences below this share of a column's size are rounding error."""

_PINNED = 1e18  # multiplies the prior precision of a coefficient that is held at 0


@dataclass(frozen=True)
class Term:
    """An exposure column with a forest of its own: a plain one, or a side of a curve."""

    name: str
    side: Side | None = None


@dataclass(frozen=True)
class FitData:
    """Matched sets, largest first. Sets share their rows, and each distinct one is called a day."""

    terms: list[Term]
    confounder_names: list[str]
    moderators: list[Moderator]
    ids: Array  # (sets,)
    controls: Ints  # (sets,)
    weight: Floats  # (sets,)
    codes: Floats  # (moderators, sets)
    case_day: Ints  # (sets,)
    control_day: Ints  # (rows,), set after set
    exposures: Floats  # (terms, days)
    confounders: Floats  # (confounders, days), the curves' surfaces among them
    offset: Floats | None = None  # (days,), a part of the predictor with no coefficient
    surfaces: list[Surface] = field(default_factory=list)
    histories: Floats | None = None  # each surface's exposure at each of its lags, (lags, days)
    named: bool = False  # whether the exposure was a mapping, whose default prior is centred
    absolute: bool = True  # Format 1 kept only the controls' differences: its cases are all at 0.
    dispersion: float = 1.0  # φ; the likelihood is raised to the power 1/φ
    cluster: Ints | None = None  # (sets,), if the user said which sets may share noise
    calendar: Ints | None = None  # area, month and weekday, if a design made them: (3, sets)

    def __reduce__(self) -> tuple[type["FitData"], tuple[object, ...]]:
        """Travel to a worker without the cached properties."""
        return FitData, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def term_names(self) -> list[str]:
        """The terms' names."""
        return [term.name for term in self.terms]

    @property
    def moderator_names(self) -> list[str]:
        """The moderators' names."""
        return [moderator.name for moderator in self.moderators]

    @property
    def cases(self) -> float:
        """The number of cases that the sets stand for."""
        return float(self.weight.sum())

    @property
    def evidence(self) -> Floats:
        """The number of independent cases that each set is worth."""
        return self.weight / self.dispersion

    def with_dispersion(self, value: float) -> "FitData":
        """Return the same data, with the likelihood raised to the power 1/``value``."""
        return self if value == self.dispersion else dataclasses.replace(self, dispersion=value)

    def position(self, moderator: str) -> int:
        """Return a moderator's index."""
        return _index(moderator, self.moderator_names, "moderator")

    def term_position(self, term: str) -> int:
        """Return a term's index."""
        return _index(term, self.term_names, "term")

    @cached_property
    def first_row(self) -> Ints:
        """Where each set's rows begin, and where the last set's end."""
        return np.concatenate([[0], np.cumsum(self.controls)])

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, Ints]]:
        """Yield runs of sets of one size, with their days as (sets, size), the case first."""
        ends = [*np.flatnonzero(np.diff(self.controls)) + 1, len(self.controls)]
        for begin, end in zip([0, *ends], ends, strict=False):
            length = max(most_rows // (self.controls[begin] + 1), 1)
            for start in range(begin, end, length):
                stop = min(start + length, end)
                controls = self.control_day[self.first_row[start] : self.first_row[stop]]
                days = [self.case_day[start:stop, None], controls.reshape(stop - start, -1)]
                yield slice(start, stop), np.hstack(days)

    def from_case(self, column: Floats) -> Floats:
        """Turn a value for each day into each control's difference from its case."""
        difference = column[self.control_day] - np.repeat(column[self.case_day], self.controls)
        if self.absolute:
            difference[np.abs(difference) <= ROUNDING * np.abs(column).max()] = 0.0
        return difference

    def differences(self, columns: Floats | Sequence[Floats]) -> Floats:
        """Apply `from_case` to several columns."""
        found = np.empty((len(columns), len(self.control_day)))
        for column, difference in zip(columns, found, strict=True):
            difference[:] = self.from_case(column)
        return found

    @cached_property
    def bins(self) -> Bytes:
        """Each set's bins, as (moderators, sets)."""
        rows = [m.bins(codes) for m, codes in zip(self.moderators, self.codes, strict=True)]
        return np.array(rows, np.uint8).reshape(self.codes.shape)

    @cached_property
    def grouping(self) -> tuple[Cells, Ints]:
        """The cells, and each set's cell."""
        n_bins = np.array([m.n_bins for m in self.moderators], np.int64)
        unordered = np.array([m.unordered for m in self.moderators], bool)
        return group_into_cells(self.bins, self.weight, n_bins, unordered)

    @cached_property
    def sets(self) -> Sets:
        """The sets as kernels read them."""
        (columns, days), rows = self.confounders.shape, len(self.control_day)
        by_day = columns * (rows - days) > 5 * rows  # Looking days up costs about five columns.
        return lay_out(
            self.controls,
            self.differences(self.exposures),
            self.confounders if by_day else self.differences(self.confounders),
            self.evidence,
            self.grouping[1],
            None if self.offset is None else self.from_case(self.offset),
            (self.case_day, self.control_day) if by_day else None,
        )

    def ranges(self, column: Floats) -> Floats:
        """Return a column's range within each set."""
        differences, starts = self.from_case(column), self.first_row[:-1]
        highest = np.maximum(np.maximum.reduceat(differences, starts), 0.0)
        return highest - np.minimum(np.minimum.reduceat(differences, starts), 0.0)

    @cached_property
    def typical_ranges(self) -> Floats:
        """Each term's and confounder's root mean square range, in the sets where it varies.

        That ignores the outcome, and is 1 for an indicator however rare.
        """
        ranges = map(self.ranges, (*self.exposures, *self.confounders))
        return np.sqrt([np.average(r**2, weights=self.weight * (r > 0)) for r in ranges])

    @property
    def prior_precision(self) -> Floats:
        """The precision of the normal priors on each term's homogeneous τ and on each β.

        A side of a curve has no such τ, since the surface already holds it.
        """
        precision = (self.typical_ranges / PRIOR_SPREAD) ** 2
        precision[[k for k, term in enumerate(self.terms) if term.side]] *= _PINNED
        return precision

    @cached_property
    def mode(self) -> Mode:
        """The homogeneous model's posterior mode, around which chains start."""
        return find_mode(self.sets, self.prior_precision)

    def surface_of(self, side: Side) -> Surface:
        """Return the surface that a side scales."""
        return next(surface for surface in self.surfaces if surface.name == side.curve)

    def columns_of(self, surface: Surface) -> list[int]:
        """Return the places of a surface's columns among the confounders."""
        return [self.confounder_names.index(name) for name in surface.column_names]

    def history_of(self, surface: Surface) -> Floats:
        """Return a curve's exposure at each of its lags, as (lags, days)."""
        assert self.histories is not None
        first = sum(s.lag + 1 for s in self.surfaces[: self.surfaces.index(surface)])
        return self.histories[first : first + surface.lag + 1]

    @cached_property
    def shared(self) -> Floats:
        """What each β adds to each term's τ, which is nothing but for the sides of curves."""
        loadings = np.zeros((len(self.terms), len(self.confounder_names)))
        for term, row in zip(self.terms, loadings, strict=True):
            if term.side:
                surface = self.surface_of(term.side)
                row[self.columns_of(surface)] = surface.cumulative(np.array([term.side.value]))[0]
        return loadings

    def regression(self, columns: Floats) -> "FitData":
        """Return these sets with other columns (columns, days), for a homogeneous fit."""
        return dataclasses.replace(
            self,
            dispersion=1.0,
            terms=[Term("0")],
            confounder_names=[str(j) for j in range(1, len(columns))],
            moderators=[],
            codes=self.codes[:0],
            exposures=columns[:1],
            confounders=columns[1:],
            surfaces=[],
        )

    def part(self, start: int, stop: int) -> "FitData":
        """Return some consecutive sets, coded as before, with only what their likelihood needs."""
        stop = min(stop, len(self.weight))
        rows = slice(self.first_row[start], self.first_row[stop])
        used = np.concatenate([self.case_day[start:stop], self.control_day[rows]])
        days, renumbered = np.unique(used, return_inverse=True)
        return dataclasses.replace(
            self,
            ids=self.ids[start:stop],
            controls=self.controls[start:stop],
            weight=self.weight[start:stop],
            codes=self.codes[:, start:stop],
            case_day=renumbered[: stop - start],
            control_day=renumbered[stop - start :],
            exposures=self.exposures[:, days],
            confounders=self.confounders[:, days],
            offset=None if self.offset is None else self.offset[days],
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the posterior depends on, which the sets' ids are not.

        What format 1 could not hold counts only where it is used, so that its runs carry on.
        """
        moderators = [dataclasses.asdict(moderator) for moderator in self.moderators]
        terms = [dataclasses.asdict(term) for term in self.terms]
        described: list[Any] = [terms if self.named else terms[0]["name"], self.confounder_names]
        described += [moderators, *map(dataclasses.asdict, self.surfaces)]
        described += [self.dispersion] if self.dispersion != 1 else []
        digest = hashlib.sha256(json.dumps(described).encode())
        columns = [*self.exposures, *self.confounders]
        columns += [] if self.offset is None else [self.offset]
        for array in (self.controls, self.weight, self.codes):
            digest.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
        for column in columns:
            digest.update(self.from_case(column).astype("<f8").tobytes())
        return digest.hexdigest()


def _index(name: str, names: list[str], kind: str) -> int:
    if name not in names:
        raise InputError(f"'{name}' is not a {kind}. {suggestion(str(name), names)}")
    return names.index(name)
