"""One analysis's data as numbers: what is fitted, shipped to workers and stored."""

import dataclasses
import hashlib
import itertools
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._base.errors import InputError, suggestion
from clbart._data import layout
from clbart._data import trend as trends
from clbart._data.areas import Areas
from clbart._data.moderators import Moderator
from clbart._data.person_time import PersonTime
from clbart._data.rows import Rows
from clbart._data.surface import Surface
from clbart._data.terms import CurveTerm, Direction, Term
from clbart._sampler.model import Cells, Sets, Trend, group_into_cells
from clbart._sampler.newton import Mode, find_mode

PRIOR_SPREAD = 20.0
"""A coefficient's prior standard deviation, in log odds for its column's typical range."""

_PINNED = 1e18  # multiplies the prior precision of a coefficient that is held at 0


class Unvarying(NamedTuple):
    """Cases that are not fitted, because their exposure is the same throughout their sets."""

    ids: Array
    weight: Floats
    bins: Bytes  # (moderators, sets)
    exposures: Floats  # (terms, sets)
    histories: Floats  # (lags, sets)
    area: Ints  # among the data's, or −1
    year: Ints


class Kinds(NamedTuple):
    """Kinds of people, each with one τ."""

    bins: Bytes  # (moderators, kinds)
    area: Ints  # 0 unless areas have effects of their own; −1 for one that has none


class Days(NamedTuple):
    """A design's area-days, for the checks. The posterior does not depend on them."""

    case: Array  # each case's, (sets,)
    control: Array  # each control's, (rows,)
    date: Ints  # in days from 1970, (days,)
    later: Floats  # each term's mean over some later days, or NaN: (terms, days)


@dataclass(frozen=True)
class FitData:
    """Matched sets, largest first.

    Sets share their rows. Each distinct row is a covariate *pattern*, which in a case-crossover
    study may be one day in one area, or all the days that have the same values.
    """

    terms: list[Term]  # all that have a forest: those that are `reported`, then the `further` ones
    confounder_names: list[str]
    moderators: list[Moderator]
    ids: Array  # (sets,)
    controls: Ints  # (sets,)
    weight: Floats  # (sets,)
    codes: Floats  # (moderators, sets)
    case_pattern: Ints  # (sets,)
    control_pattern: Ints  # (rows,), set after set
    exposures: Floats  # (terms, patterns)
    confounders: Floats  # (confounders, patterns), the curves' surfaces among them
    offset: Floats | None = None  # (patterns,), a part of the predictor with no coefficient
    surfaces: list[Surface] = field(default_factory=list)
    histories: Floats | None = None  # each surface's exposure at each of its lags, (lags, patterns)
    named: bool = False  # whether the exposure was a mapping, whose default prior is centred
    absolute: bool = True  # Format 1 kept only the controls' differences: its cases are all at 0.
    dispersion: float = 1.0  # φ; the likelihood is raised to the power 1/φ
    cluster: Ints | None = None  # (sets,), if the user said which sets may share noise
    calendar: Ints | None = None  # area, month and weekday, if they are known: (3, sets)
    unvarying: Unvarying | None = None
    only_varying: bool = False  # whether such cases were left out, and are not in `unvarying`
    trend: Trend | None = None
    days: Days | None = None
    areas: Areas | None = None  # if the sets are known to be in more than one
    area_effects: bool = False  # whether each of them has its own departure from each term
    person_time: PersonTime | None = None  # if the study has populations

    def __reduce__(self) -> tuple[type["FitData"], tuple[object, ...], dict[str, str]]:
        """Travel to a worker without the cached properties, but for the fingerprint."""
        fields = tuple(getattr(self, field.name) for field in dataclasses.fields(self))
        return FitData, fields, {key: v for key, v in vars(self).items() if key == "fingerprint"}

    @property
    def nbytes(self) -> int:
        """The size of its arrays."""
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        values += [array for each in values if isinstance(each, tuple) for array in each]
        return sum(getattr(each, "nbytes", 0) for each in values)

    @property
    def trend_size(self) -> int:
        """The number of the trend's columns."""
        return self.trend.size if self.trend else 0

    @property
    def coefficient_names(self) -> list[str]:
        """The names of β: the confounders, and then the trend's columns."""
        return self.confounder_names + [f"(trend)[{j + 1}]" for j in range(self.trend_size)]

    def adjustment(self, beta: Floats) -> Floats:
        """Return each pattern's log odds, but for the terms: xβ and any offset."""
        start = np.zeros(self.exposures.shape[1]) if self.offset is None else self.offset
        total = sum((b * column for b, column in zip(beta, self.confounders, strict=False)), start)
        if self.trend:
            total = (
                total + (trends.as_matrix(self.trend) @ beta[-self.trend.size :])[self.trend.date]
            )
        return total

    def times_columns(self, weights: sparse.csr_array) -> Floats:
        """Return sums (sums, patterns) of each column that β multiplies, as (sums, β)."""
        dense = weights @ self.confounders.T
        if not self.trend:
            return dense
        return np.hstack(
            [dense, (weights @ trends.as_matrix(self.trend)[self.trend.date]).toarray()]
        )

    @property
    def reported(self) -> list[Term]:
        """The terms that users know as such."""
        return [term for term in self.terms if not isinstance(term, Direction)]

    @property
    def further(self) -> list[Direction]:
        """The further directions in which curves may differ."""
        return [term for term in self.terms if isinstance(term, Direction)]

    @property
    def term_names(self) -> list[str]:
        """The names of the `reported` terms."""
        return [term.name for term in self.reported]

    @property
    def column_names(self) -> list[str]:
        """The names of all the terms' columns, and then of the confounders'."""
        return [term.name for term in self.terms] + self.confounder_names

    @property
    def has_own_level(self) -> Array:
        """Which terms are plain, and so have a homogeneous effect that is no part of a surface."""
        return np.array([term.has_own_level for term in self.terms], bool)

    @property
    def moderator_names(self) -> list[str]:
        """The moderators' names."""
        return [moderator.name for moderator in self.moderators]

    @property
    def cases(self) -> float:
        """The number of cases that the sets stand for."""
        return float(self.weight.sum())

    @property
    def years(self) -> Ints:
        """Each set's calendar year, or 0 if that is not known."""
        return 0 * self.controls if self.calendar is None else year_of(self.calendar[1])

    @cached_property
    def months(self) -> Ints:
        """The calendar's months that have a case, in order."""
        return np.zeros(0, np.int64) if self.calendar is None else np.unique(self.calendar[1])

    @property
    def evidence(self) -> Floats:
        """The number of independent cases that each set is worth."""
        return self.weight / self.dispersion

    def with_dispersion(self, value: float) -> "FitData":
        """Return the same data, with the likelihood raised to the power 1/``value``."""
        return self if value == self.dispersion else self.changed(dispersion=value)

    def position(self, moderator: str) -> int:
        """Return a moderator's index."""
        return _index(moderator, self.moderator_names, "moderator")

    def term_position(self, term: str) -> int:
        """Return a term's index."""
        return _index(term, self.term_names, "term")

    @cached_property
    def rows(self) -> Rows:
        """Each set's patterns."""
        return Rows(self.controls, self.case_pattern, self.control_pattern)

    @property
    def columns(self) -> layout.Columns:
        """Each pattern's values."""
        return layout.Columns(
            self.exposures, self.confounders, self.offset, self.absolute, self.trend
        )

    def changed(self, **changes: Any) -> "FitData":
        """Return the same sets with other columns, keeping what is known of their windows."""
        other = dataclasses.replace(self, **changes)
        vars(other)["rows"] = self.rows
        return other

    def take(self, sets: Ints) -> "FitData":
        """Return some of the sets, in their order, with their own patterns and all the areas."""
        rows, is_used = self.rows.take(sets), np.zeros(self.exposures.shape[1], bool)
        is_used[rows.case_pattern] = is_used[rows.control_pattern] = True
        patterns, number = np.flatnonzero(is_used), np.cumsum(is_used) - 1

        def taken(places: Ints, *names: str) -> dict[str, Any]:
            known = {name: values for name in names if (values := getattr(self, name)) is not None}
            return {name: values.take(places, axis=-1) for name, values in known.items()}

        return dataclasses.replace(
            self,
            **taken(sets, "ids", "weight", "codes", "cluster", "calendar"),
            **taken(patterns, "exposures", "confounders", "offset", "histories"),
            controls=rows.controls,
            case_pattern=number[rows.case_pattern],
            control_pattern=number[rows.control_pattern],
            trend=self.trend and self.trend._replace(date=self.trend.date[patterns]),
            days=None,
            areas=self.areas and self.areas._replace(of_set=self.areas.of_set[sets]),
        )

    def from_case(self, column: Floats) -> Floats:
        """Turn a value for each pattern into each control's difference from its case."""
        return self.columns.rounded(self.rows.from_case(column), column)

    @cached_property
    def bins(self) -> Bytes:
        """Each set's bins, as (moderators, sets)."""
        rows = [m.bins(codes) for m, codes in zip(self.moderators, self.codes, strict=True)]
        return np.array(rows, np.uint8).reshape(self.codes.shape)

    @cached_property
    def grouping(self) -> tuple[Cells, Ints]:
        """The cells, and each set's cell."""
        bins, cell = group_into_cells(self.bins, self.effect_area)
        n_bins = np.array([m.n_bins for m in self.moderators], np.int64)
        unordered = np.array([m.unordered for m in self.moderators], bool)
        missing = np.array([m.missing for m in self.moderators], bool)
        cases = np.bincount(cell, self.weight).astype(float)
        n_bins += missing & unordered
        return Cells(bins, cases, n_bins, unordered, missing & ~unordered), cell

    @property
    def effect_area(self) -> Ints:
        """Each set's area if areas have effects of their own, and otherwise 0."""
        return self.areas.of_set if self.areas and self.area_effects else 0 * self.controls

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
            return np.zeros(len(self.moderators), bool)
        a_set = self.areas.first_set[self.areas.of_set]
        return np.array([np.array_equal(bins, bins[a_set]) for bins in self.bins], bool)

    @property
    def area_traits(self) -> list[int]:
        """The places of the moderators that describe the areas, and do more than name them."""
        count = len(self.areas.code) if self.areas else 0
        return [
            p
            for p, moderator in enumerate(self.moderators)
            if self.is_trait[p] and moderator.can_split
            if not (moderator.discrete and moderator.n_bins + moderator.missing == count)
        ]

    @cached_property
    def pooled(self) -> Sets:
        """The sets as the homogeneous model's kernels read them, all in one cell."""
        return layout.merged(self.rows, self.columns, self.evidence, np.zeros_like(self.controls))

    def _window_ranges(self, column: Floats) -> Floats:
        windows = self.rows.windows
        differences, starts = self.columns.rounded(windows.from_case(column), column), windows.first
        highest = np.maximum(np.maximum.reduceat(differences, starts[:-1]), 0.0)
        return highest - np.minimum(np.minimum.reduceat(differences, starts[:-1]), 0.0)

    def ranges(self, column: Floats) -> Floats:
        """Return a column's range within each set."""
        return self._window_ranges(column)[self.rows.window]

    @cached_property
    def typical_ranges(self) -> Floats:
        """Each term's and confounder's root mean square range, in the sets where it varies.

        That ignores the outcome, and is 1 for an indicator however rare.
        """
        ranges = map(self._window_ranges, (*self.exposures, *self.confounders))
        weight = np.bincount(self.rows.window, self.weight)
        return np.sqrt([np.average(r**2, weights=weight * (r > 0)) for r in ranges])

    @property
    def prior_precision(self) -> Floats:
        """The precision of the normal priors on each term's homogeneous τ and on each β.

        A side of a curve has no such τ, since the surface already holds it.
        """
        precision = (self.typical_ranges / PRIOR_SPREAD) ** 2
        precision[np.flatnonzero(~self.has_own_level)] *= _PINNED
        return np.append(precision, np.full(self.trend_size, trends.PRIOR_SD**-2))

    @cached_property
    def mode(self) -> Mode:
        """The homogeneous model's posterior mode, around which chains start."""
        return find_mode(self.pooled, self.prior_precision)

    def terms_of(self, surface: Surface) -> dict[int, CurveTerm]:
        """Return the terms that scale a surface, by their places."""
        return {
            k: term
            for k, term in enumerate(self.terms)
            if isinstance(term, CurveTerm) and term.source == surface.name
        }

    def columns_of(self, surface: Surface) -> list[int]:
        """Return the places of a surface's columns among the confounders."""
        return [self.confounder_names.index(name) for name in surface.column_names]

    def lags_of(self, surface: Surface) -> slice:
        """Return the places of a curve's lags among the histories."""
        first = sum(s.lag + 1 for s in self.surfaces[: self.surfaces.index(surface)])
        return slice(first, first + surface.lag + 1)

    def history_of(self, surface: Surface) -> Floats:
        """Return a curve's exposure at each of its lags, as (lags, patterns)."""
        assert self.histories is not None
        return self.histories[self.lags_of(surface)]

    @cached_property
    def rows_with(self) -> Ints:
        """The number of rows that have each pattern, among the windows."""
        windows = self.rows.windows
        patterns = np.concatenate([windows.case_pattern, windows.control_pattern])
        return np.bincount(patterns, minlength=self.exposures.shape[1])

    @cached_property
    def shared(self) -> Floats:
        """What each β adds to each term's τ, which is nothing but for the terms of curves."""
        loadings = np.zeros((len(self.terms), len(self.coefficient_names)))
        for surface in self.surfaces:
            for k, term in self.terms_of(surface).items():
                loadings[k, self.columns_of(surface)] = term.loadings
        return loadings

    def regression(self, columns: Floats) -> "FitData":
        """Return these sets with other columns (columns, patterns) beside any offset and trend."""
        return self.changed(
            dispersion=1.0,
            terms=[Term("0")],
            confounder_names=[str(j) for j in range(1, len(columns))],
            moderators=[],
            codes=self.codes[:0],
            exposures=columns[:1],
            confounders=columns[1:],
            surfaces=[],
            area_effects=False,
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the posterior depends on, which the sets' ids are not.

        What format 1 could not hold counts only where it is used, so that its runs carry on.
        """
        moderators = [moderator.identity() for moderator in self.moderators]
        terms = [term.identity() for term in self.terms]
        described: list[Any] = [terms if self.named else terms[0]["name"], self.confounder_names]
        described += [moderators, *map(dataclasses.asdict, self.surfaces)]
        described += [self.dispersion] if self.dispersion != 1 else []
        digest = hashlib.sha256(json.dumps(described).encode())
        columns = [*self.exposures, *self.confounders]
        columns += [] if self.offset is None else [self.offset]
        by_pattern = [self.case_pattern, self.control_pattern, *columns]
        rows = by_pattern if self.surfaces or self.trend else map(self.from_case, columns)
        areas = (self.areas.of_set, self.areas.coordinates) if self.areas else ()
        for array in itertools.chain(
            (self.controls, self.weight, self.codes),
            rows,
            self.trend or (),
            areas if self.area_effects else (),
        ):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()


def year_of(month: Ints) -> Ints:
    """Return the year of each month of a calendar, in which January of year y is 12y + 1."""
    return (month - 1) // 12


def _index(name: str, names: list[str], kind: str) -> int:
    if name not in names:
        raise InputError(f"'{name}' is not a {kind}. {suggestion(str(name), names)}")
    return names.index(name)
