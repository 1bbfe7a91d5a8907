"""One analysis's data as numbers: what is fitted, shipped to workers and stored."""

import dataclasses
import hashlib
import itertools
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._data import layout
from clbart._data import trend as trends
from clbart._data.areas import Areas
from clbart._data.cases import Cases, Days, Unvarying
from clbart._data.coding import Coding
from clbart._data.person_time import PersonTime
from clbart._data.rows import Rows
from clbart._data.surface import Surface
from clbart._data.terms import Mimic, Term
from clbart._data.windows import Windows
from clbart._sampler.model import Cells, Sets, group_into_cells
from clbart._sampler.newton import Mode, find_mode

PRIOR_SPREAD = 20.0
"""A coefficient's prior standard deviation, in log odds for its column's typical range."""

_PINNED = 1e18  # multiplies the prior precision of a coefficient that is held at 0


class Kinds(NamedTuple):
    """Kinds of people, each with one τ."""

    bins: Bytes  # (moderators, kinds)
    area: Ints  # 0 unless areas have effects of their own; −1 for one that has none


def _size(value: Any) -> int:
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


@dataclass(frozen=True)
class FitData:
    """Matched sets: their cases, the windows that they are compared in, and the coding."""

    coding: Coding
    windows: Windows
    sets: Cases
    dispersion: float = 1.0  # φ; the likelihood is raised to the power 1/φ
    unvarying: Unvarying | None = None
    only_varying: bool = False  # whether such cases were left out, and are not in `unvarying`
    days: Days | None = None
    areas: Areas | None = None  # if the sets are known to be in more than one
    area_effects: bool = False  # whether each of them has its own departure from each term
    person_time: PersonTime | None = None  # if the study has populations

    def __reduce__(self) -> tuple[type["FitData"], tuple[object, ...], dict[str, str]]:
        """Travel to a worker without the cached properties, but for the fingerprint."""
        fields = tuple(getattr(self, field.name) for field in dataclasses.fields(self))
        return FitData, fields, {key: v for key, v in vars(self).items() if key == "fingerprint"}

    @property
    def rows(self) -> Rows:
        """Each set's own pattern, and its controls'."""
        return self.sets.rows

    @property
    def nbytes(self) -> int:
        """The size of the data's arrays."""
        return _size(self)

    @property
    def calendar(self) -> Ints | None:
        """Each set's area, month and weekday, if they are known, as (3, sets)."""
        calendar, window = self.windows.calendar, self.sets.window
        return None if calendar is None or window is None else calendar.take(window, axis=1)

    @property
    def trend_size(self) -> int:
        """The number of the trend's columns."""
        return self.windows.trend.size if self.windows.trend else 0

    @property
    def coefficient_names(self) -> list[str]:
        """The names of β: the confounders, and then the trend's columns."""
        return self.coding.confounder_names + [f"(trend)[{j + 1}]" for j in range(self.trend_size)]

    @property
    def cases(self) -> float:
        """The number of cases that the sets stand for."""
        return float(self.sets.weight.sum())

    @property
    def years(self) -> Ints:
        """Each set's calendar year, or 0 if that is not known."""
        calendar, unknown = self.windows.calendar, 0 * self.rows.controls
        return unknown if calendar is None else year_of(calendar[1])[self.sets.window]

    @cached_property
    def months(self) -> Ints:
        """The calendar's months that have a case, in order."""
        calendar, window = self.windows.calendar, self.sets.window
        return np.zeros(0, np.int64) if calendar is None else np.unique(calendar[1, window])

    @property
    def evidence(self) -> Floats:
        """The number of independent cases that each set is worth."""
        return self.sets.weight / self.dispersion

    def with_dispersion(self, value: float) -> "FitData":
        """Return the same data, with the likelihood raised to the power 1/``value``."""
        return self if value == self.dispersion else self.changed(dispersion=value)

    def changed(self, **changes: Any) -> "FitData":
        """Return the data with other fields: their own, or those of the coding, windows or sets."""
        for name in ("coding", "windows", "sets"):
            part = changes.get(name, getattr(self, name))
            own = {field: changes.pop(field) for field in part._fields if field in changes}
            changes[name] = part._replace(**own)
        return dataclasses.replace(self, **changes)

    def with_mimics(self, mimics: list[Mimic]) -> "FitData":
        """Return the data with these mimics, in place of any that they have."""
        if mimics == self.coding.mimics:
            return self
        kept, rest = len(self.coding.terms) - len(self.coding.mimics), self.unvarying
        if rest:  # No burden counts a mimic.
            padded = np.pad(rest.exposures[:kept], [(0, len(mimics)), (0, 0)])
            rest = rest._replace(exposures=padded)
        columns = [*self.windows.exposures[:kept], *(each.column(self.windows) for each in mimics)]
        terms = [*self.coding.terms[:kept], *mimics]
        return self.changed(terms=terms, exposures=np.array(columns), unvarying=rest)

    def take(self, sets: Ints) -> "FitData":
        """Return some of the sets, in their order, with their own patterns and all the areas."""
        cases, is_used = self.sets.take(sets), np.zeros(self.windows.exposures.shape[1], bool)
        rows = cases.rows
        is_used[rows.case_pattern] = is_used[rows.control_pattern] = True
        number = np.cumsum(is_used) - 1
        return self.changed(
            windows=self.windows.take(np.flatnonzero(is_used)),
            sets=cases,
            rows=Rows(rows.controls, number[rows.case_pattern], number[rows.control_pattern]),
            days=None,
            areas=self.areas and self.areas._replace(of_set=self.areas.of_set[sets]),
        )

    def from_case(self, column: Floats) -> Floats:
        """Turn a value for each pattern into each control's difference from its case."""
        return self.windows.rounded(self.rows.from_case(column), column)

    @cached_property
    def bins(self) -> Bytes:
        """Each set's bins, as (moderators, sets)."""
        pairs = zip(self.coding.moderators, self.sets.codes, strict=True)
        return np.array([m.bins(c) for m, c in pairs], np.uint8).reshape(self.sets.codes.shape)

    @cached_property
    def grouping(self) -> tuple[Cells, Ints]:
        """The cells, and each set's cell."""
        bins, cell = group_into_cells(self.bins, self.effect_area)
        n_bins = np.array([m.n_bins for m in self.coding.moderators], np.int64)
        unordered = np.array([m.unordered for m in self.coding.moderators], bool)
        missing = np.array([m.missing for m in self.coding.moderators], bool)
        cases = np.bincount(cell, self.sets.weight).astype(float)
        n_bins += missing & unordered
        return Cells(bins, cases, n_bins, unordered, missing & ~unordered), cell

    @property
    def effect_area(self) -> Ints:
        """Each set's area if areas have effects of their own, and otherwise 0."""
        return self.areas.of_set if self.areas and self.area_effects else 0 * self.rows.controls

    @cached_property
    def kinds(self) -> Kinds:
        """The cells, as far as their τ is concerned."""
        cells, cell = self.grouping
        area = np.zeros(len(cells.cases), np.int64)
        area[cell] = self.effect_area
        return Kinds(cells.bins, area)

    @cached_property
    def merged_rows(self) -> list[int]:
        """The rows that the homogeneous model and CL-BART pass over, once like sets are merged."""
        return [layout.merged_rows(self.rows, c) for c in (self.effect_area, self.grouping[1])]

    @cached_property
    def is_trait(self) -> Array:
        """Which moderators are the same throughout every area, and so are traits of the areas."""
        if not self.areas:
            return np.zeros(len(self.coding.moderators), bool)
        a_set = self.areas.first_set[self.areas.of_set]
        return np.array([np.array_equal(bins, bins[a_set]) for bins in self.bins], bool)

    @property
    def area_traits(self) -> list[int]:
        """The places of the moderators that describe the areas, and do more than name them."""
        count = len(self.areas.code) if self.areas else 0
        return [
            p
            for p, moderator in enumerate(self.coding.moderators)
            if self.is_trait[p] and moderator.can_split
            if not (moderator.discrete and moderator.n_bins + moderator.missing == count)
        ]

    @cached_property
    def pooled(self) -> Sets:
        """The sets as the homogeneous model's kernels read them, all in one cell."""
        return layout.merged(self.rows, self.windows, self.evidence, 0 * self.rows.controls)

    def _window_ranges(self, column: Floats) -> Floats:
        windows = self.rows.windows
        differences, starts = self.windows.rounded(windows.from_case(column), column), windows.first
        highest = np.maximum(np.maximum.reduceat(differences, starts[:-1]), 0.0)
        return highest - np.minimum(np.minimum.reduceat(differences, starts[:-1]), 0.0)

    def ranges(self, column: Floats) -> Floats:
        """Return a column's range within each set."""
        return self._window_ranges(column)[self.rows.window]

    @cached_property
    def typical_ranges(self) -> Floats:
        """Each term's and confounder's root mean square range, in the sets where it varies.

        Such a range ignores the outcome, and is 1 for an indicator however rare.
        """
        ranges = map(self._window_ranges, (*self.windows.exposures, *self.windows.confounders))
        weight = np.bincount(self.rows.window, self.sets.weight)
        return np.sqrt([np.average(r**2, weights=weight * (r > 0)) for r in ranges])

    @property
    def prior_precision(self) -> Floats:
        """The precision of the normal priors on each term's homogeneous τ and on each β.

        A side of a curve has no such τ, since the surface already holds it; nor has a mimic.
        """
        precision = (self.typical_ranges / PRIOR_SPREAD) ** 2
        precision[np.flatnonzero(~self.coding.has_own_level)] *= _PINNED
        return np.append(precision, np.full(self.trend_size, trends.PRIOR_SD**-2))

    @cached_property
    def mode(self) -> Mode:
        """The homogeneous model's posterior mode, around which chains start."""
        return find_mode(self.pooled, self.prior_precision)

    def history_of(self, surface: Surface) -> Floats:
        """Return a curve's exposure at each of its lags, as (lags, patterns)."""
        assert self.windows.histories is not None
        return self.windows.histories[self.coding.lags_of(surface)]

    @cached_property
    def rows_with(self) -> Ints:
        """The number of rows that have each pattern, among the windows."""
        windows = self.rows.windows
        patterns = np.concatenate([windows.case_pattern, windows.control_pattern])
        return np.bincount(patterns, minlength=self.windows.exposures.shape[1])

    @cached_property
    def shared(self) -> Floats:
        """What each β adds to each term's τ, which is nothing but for the terms of curves."""
        loadings = np.zeros((len(self.coding.terms), len(self.coefficient_names)))
        for surface in self.coding.surfaces:
            for k, term in self.coding.terms_of(surface).items():
                loadings[k, self.coding.columns_of(surface)] = term.loadings
        return loadings

    def regression(self, columns: Floats) -> "FitData":
        """Return these sets with other columns (columns, patterns) beside any offset and trend."""
        return self.changed(
            dispersion=1.0,
            terms=[Term("0")],
            confounder_names=[str(j) for j in range(1, len(columns))],
            moderators=[],
            codes=self.sets.codes[:0],
            exposures=columns[:1],
            confounders=columns[1:],
            surfaces=[],
            formulas=[],
            area_effects=False,
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the posterior depends on, which the sets' ids are not.

        A feature counts only where it is used, so that data without it keep their fingerprint.
        """
        coding, windows = self.coding, self.windows
        moderators = [moderator.identity() for moderator in coding.moderators]
        terms = [term.identity() for term in coding.terms]
        described: list[Any] = [terms if coding.named else terms[0]["name"]]
        surfaces = map(dataclasses.asdict, coding.surfaces)
        described += [coding.confounder_names, moderators, *surfaces]
        described += [self.dispersion] if self.dispersion != 1 else []
        digest = hashlib.sha256(json.dumps(described).encode())
        columns = [*windows.exposures, *windows.confounders]
        columns += [] if windows.offset is None else [windows.offset]
        by_pattern = [self.rows.case_pattern, self.rows.control_pattern, *columns]
        rows = by_pattern if coding.surfaces or windows.trend else map(self.from_case, columns)
        areas = (self.areas.of_set, self.areas.coordinates) if self.areas else ()
        for array in itertools.chain(
            (self.rows.controls, self.sets.weight, self.sets.codes),
            rows,
            windows.trend or (),
            areas if self.area_effects else (),
        ):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()


def year_of(month: Ints) -> Ints:
    """Return the year of each month of a calendar, in which January of year y is 12y + 1."""
    return (month - 1) // 12
