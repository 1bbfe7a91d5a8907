"""From a long table to complete matched sets, with an account of what was left out."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base import limits
from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError, counted, listing
from clbart._base.hashing import first_of_each
from clbart._base.notes import About, Count, Note
from clbart._data import areas
from clbart._data.areas import Areas
from clbart._data.moderators import check_levels, looks_like_serial_number
from clbart._data.trend import DATE
from clbart._design.sets.histories import Histories, of_rows
from clbart._files.table import Table, fold, show
from clbart._formulas.formula import Terms
from clbart._settings.exposure import Exposure

ANALYSED = ""
"""The reason for exclusion of a set that is kept."""

UNVARYING = "the exposure does not vary"
"""The reason that ``varying_only`` gives."""

NO_CONTROL = "no control"

WEIGHT = "weight"
"""The column in which `case_crossover` puts each set's number of cases."""


class Gap(str):
    """A reason for exclusion that filling the gaps in a daily series might remove."""


def give_reason(excluded: Array, chosen: Array, reason: str) -> None:
    """Exclude some sets, of those that are not excluded already."""
    excluded[chosen & (excluded == ANALYSED)] = reason


@dataclass
class Roles:
    """What the columns of a long table are for."""

    strata: list[str]
    outcome: str
    exposure: Exposure
    confounders: Terms
    moderators: list[str]
    weights: str | None = None
    categorical: list[str] = field(default_factory=list)
    grouping: list[str] = field(default_factory=list)  # the columns that define subgroups
    use_case_values: bool = False
    varying_only: bool = False
    keep_missing: bool = False  # whether a case that lacks a moderator is analysed
    clusters: list[str] = field(default_factory=list)
    histories: dict[str, Histories] = field(default_factory=dict)  # of a design's curves
    trend: float | None = None  # its degrees of freedom a year
    area: list[str] = field(default_factory=list)  # the columns that name a set's
    coordinates: list[str] = field(default_factory=list)
    area_effects: bool = False

    @property
    def varying(self) -> list[str]:
        """The columns that the formulas and curves read."""
        lagged = [histories.column for histories in self.histories.values()]
        own = self.exposure.variables(leave=self.histories)
        return list(
            dict.fromkeys(own + self.confounders.variables + lagged + [DATE] * bool(self.trend))
        )

    def check_names(self, columns: Sequence[object]) -> None:
        """Refuse a formula that reads wrongly beside these columns."""
        for terms in (*self.exposure.plain.values(), self.confounders):
            terms.check_names(columns)

    @property
    def personal(self) -> list[str]:
        """The columns that describe a whole set."""
        return list(dict.fromkeys(self.moderators + self.grouping))

    @property
    def columns(self) -> list[str]:
        """Every column that is read."""
        weights = [self.weights] if self.weights else []
        of_sets = [*self.personal, *self.clusters, *self.area, *self.coordinates]
        return [*self.strata, self.outcome, *weights, *self.varying, *of_sets]


class DesignDays(NamedTuple):
    """The distinct area-days of a design's rows."""

    of_row: Array
    date: Ints
    later: list[pd.DataFrame]  # the columns that the exposure reads, on each of some later days


@dataclass
class Matched:
    """Every set of a table, whether it is kept or not, and the rows of those that are."""

    roles: Roles
    people: pd.DataFrame  # the personal columns, one row for each set
    ids: Array
    weight: Floats
    excluded: Array  # each set's reason, or ANALYSED
    rows: pd.DataFrame  # the varying columns
    row_set: Ints
    row_is_case: Array
    row_place: Ints  # in the table
    unvarying: pd.DataFrame  # the varying columns of the `UNVARYING` cases, indexed by their sets
    notes: list[Note]
    cluster: Ints | None = None
    calendar: Ints | None = None  # area, month and weekday, (3, sets)
    days: DesignDays | None = None
    areas: Areas | None = None
    labels: dict[str, str] = field(default_factory=dict)  # that files give columns, by folded name

    def account(self, members: Array | slice = slice(None)) -> list[dict[str, object]]:
        """Count all or some sets, and the cases that they stand for, by what became of them."""
        reasons, weight = self.excluded[members], self.weight[members]
        steps = {"read": np.ones(len(reasons), bool)}
        steps |= {f"excluded: {r}": reasons == r for r in sorted(set(reasons) - {ANALYSED})}
        steps["analysed"] = reasons == ANALYSED
        return [
            {"step": step, "sets": int(chosen.sum()), "cases": int(weight[chosen].sum())}
            for step, chosen in steps.items()
        ]


def _number_sets(table: Table, strata: list[str]) -> tuple[Ints, Array]:
    """Return each row's set, −1 if it has no id, and each set's id."""
    if not strata:
        raise InputError("strata must name the column, or columns, that identify a matched set.")
    keys = pd.DataFrame({name: table.ids(name).reset_index(drop=True) for name in strata})
    row_set = keys.groupby(list(keys), sort=False).ngroup().fillna(-1).to_numpy(dtype=np.int64)
    numbers, first = np.unique(row_set, return_index=True)
    named = keys.iloc[first[numbers >= 0]]
    if len(strata) == 1 and pd.api.types.is_integer_dtype(named.iloc[:, 0]):
        return row_set, named.iloc[:, 0].to_numpy(dtype=np.int64)
    return row_set, np.array(["/".join(map(str, key)) for key in named.itertuples(index=False)])


class Listing(NamedTuple):
    """Which set each row of a long table is in, with what a design already knows of the sets."""

    row_set: Ints
    ids: Array
    is_case: Array
    weight: Floats | None = None
    excluded: Array | None = None  # any reasons so far
    people: Table | None = None  # personal columns, which the long table then need not repeat
    has_id: Array | slice = slice(None)  # What is listed for each row is of these rows alone.
    has_outcome: Array | bool = True


class _Sets:
    """Reads what describes a whole set from the rows of a long table."""

    def __init__(self, table: Table, roles: Roles, listed: Listing) -> None:
        self._table, self._roles, self._listed = table, roles, listed
        self.lead_row = first_of_each(listed.row_set)  # its case's, if it has one
        self.lead_row[listed.row_set[listed.is_case]] = np.flatnonzero(listed.is_case)

    def per_set(self, column: pd.Series, remedy: str, must_agree: bool = False) -> pd.Series:
        """Return a column's value on each set's case. A control that differs is an error.

        The roles' ``use_case_values`` lets it pass, unless the rows ``must_agree``.
        """
        values, row_set = column.iloc[self._listed.has_id], self._listed.row_set
        of_set = values.iloc[self.lead_row].reset_index(drop=True)
        if self._roles.use_case_values and not must_agree:
            return of_set
        codes = pd.factorize(values)[0]
        of_case = codes[self.lead_row][row_set]
        if (differs := (codes != of_case) & (codes >= 0) & (of_case >= 0)).any():
            row, ids = int(np.argmax(differs)), self._listed.ids
            raise InputError(
                f"'{values.name}' varies within {counted(len(set(row_set[differs])), 'set')}: in "
                f"set {ids[row_set[row]]} the case has {show(of_set.iloc[row_set[row]])} and row "
                f"{values.index[row]} has {show(values.iloc[row])}. {remedy}"
            )
        return of_set

    def _keys(self, columns: list[str], kept: Array, what: str, remedy: str) -> pd.DataFrame:
        """Return each set's values of the columns that name its cluster or its area."""
        keys = {}
        for name in columns:
            values = self._table.ids(name).rename(name)
            keys[name] = self.per_set(values, remedy)
            cells = values.iloc[self._listed.has_id].iloc[self.lead_row]
            lacking = keys[name].isna().to_numpy() & kept
            self._table.refuse(cells, lacking, f"but every set needs {what}. Fill it in.")
        return pd.DataFrame(keys)

    def clusters(self, kept: Array) -> Ints:
        """Number the clusters. Each set that is ``kept`` must have one."""
        remedy = "A cluster holds whole sets, so name columns such as the area and the month."
        keys = self._keys(self._roles.clusters, kept, "a cluster", remedy)
        return keys.groupby(list(keys), dropna=False).ngroup().to_numpy(np.int64)

    def areas(self, kept: Array) -> Areas:
        """Find the areas. Each set that is ``kept`` must have one."""
        roles, remedy = self._roles, "A set lies in one area, which has one place."
        coordinates = [
            self.per_set(self._table.values(c, False), remedy) for c in roles.coordinates
        ]
        named = areas.from_columns(self._keys(roles.area, kept, "an area", remedy))
        return areas.described(named, kept, coordinates)


def _check_roles(roles: Roles) -> None:
    if roles.coordinates and not roles.area:
        raise InputError("coordinates are those of areas, so name the areas' column too, as area.")
    repeated = {name for name in roles.moderators if roles.moderators.count(name) > 1}
    if repeated:
        raise InputError(f"moderators lists {listing(sorted(repeated))} twice. List each once.")
    if len(roles.moderators) > limits.MODERATORS:
        raise InputError(f"The limit is {limits.MODERATORS:,} moderators. List fewer.")
    if roles.outcome in roles.varying + roles.moderators:
        raise InputError(f"The outcome '{roles.outcome}' cannot also be a predictor. Take it out.")
    if len(roles.strata) == 1 and roles.strata[0] in roles.moderators:
        raise InputError(
            f"Moderator '{roles.strata[0]}' is the id of the sets. Take it out of the moderators."
        )


def _check_sizes(table: Table, ids: Array, cases: Ints, sizes: Ints) -> None:
    several = np.flatnonzero(cases > 1)
    if len(several):
        raise InputError(
            f"In {table.source}, {len(several):,} of {counted(len(ids), 'set')} have more than one "
            f"case (set {ids[several[0]]} has {cases[several[0]]}). The model needs exactly one "
            "case in a set. If set ids repeat across clusters or sites, give strata every column "
            "that identifies a set; sets that really hold several cases are outside the model."
        )
    if sizes.max() > limits.ROWS_IN_A_SET:
        raise InputError(
            f"Set {ids[sizes.argmax()]} has {sizes.max():,} rows, and the limit is "
            f"{limits.ROWS_IN_A_SET:,}. Check strata, or sample fewer controls."
        )


def _seems_to_count_cases(table: Table, roles: Roles, rows: pd.DataFrame, listed: Listing) -> bool:
    """Say whether sets look built from daily counts that no role names.

    Unlike body weights, small counts include 1, and large ones put a set on every day of a window.
    """
    if WEIGHT in map(fold, roles.columns) or sum(fold(c) == WEIGHT for c in table.frame) != 1:
        return False
    values = pd.to_numeric(table.raw(WEIGHT), errors="coerce").to_numpy(float, na_value=np.nan)
    values, row_set, weight = values[listed.has_id], listed.row_set, np.zeros(len(listed.ids))
    weight[row_set] = values
    counts = (values == weight[row_set]) & (values >= 1) & (values == values.round())
    if not counts.all() or weight.max() == 1 or np.bincount(row_set).max() > 5:
        return False
    if weight.min() == 1 or not rows.shape[1]:
        return bool(weight.min() == 1)
    window = np.zeros(len(weight), np.uint64)
    np.add.at(window, row_set, pd.util.hash_pandas_object(rows, index=False).to_numpy())
    return bool(pd.Index(window).duplicated(keep=False).mean() > 0.9)


def _list_sets(table: Table, roles: Roles) -> Listing:
    for name in roles.columns + roles.categorical:
        table.raw(name)  # A column that is lacking is named before any other fault.
    row_set, ids = _number_sets(table, roles.strata)
    if not len(ids):
        raise InputError(f"There are no rows with a set id in {table.source}.")
    has_id = row_set >= 0
    if not has_id.all():
        table.note("Left out ", Count((~has_id).sum(), "row"), " with no set id.")
    outcome = table.outcome(roles.outcome).to_numpy()[has_id]
    return Listing(
        row_set[has_id], ids, outcome == 1, has_id=has_id, has_outcome=~np.isnan(outcome)
    )


def match(table: Table, roles: Roles, listed: Listing | None = None) -> Matched:
    """Check a long table, and decide which of its sets and rows can be analysed."""
    _check_roles(roles)
    table.na_areas.update(map(fold, roles.area))  # Every set has an area.
    apart = list(listed.people.frame.columns) if listed and listed.people else []
    roles.check_names([*(table.header or table.frame.columns), *apart])
    is_designed, listed = listed is not None, listed or _list_sets(table, roles)
    row_set, ids, is_case, weight, excluded, of_sets, has_id, has_outcome = listed
    n_cases = np.bincount(row_set[is_case], minlength=len(ids))
    _check_sizes(table, ids, n_cases, np.bincount(row_set))

    def column(name: str) -> pd.Series:
        return table.values(name, name in roles.categorical)

    sets = _Sets(table, roles, listed)
    remedy = (
        "A moderator or subgroup describes a whole set. To take each set's value from its case, "
        "set use_case_values to true (data.use_case_values in a study file). That suits a trait "
        "such as age, but never one of the day, such as the weather: it would invent differences."
    )

    def personal(name: str) -> pd.Series:
        if of_sets and name in apart:
            return of_sets.values(name, name in roles.categorical).reset_index(drop=True)
        return sets.per_set(column(name), remedy)

    people = pd.DataFrame({name: personal(name) for name in roles.personal}, range(len(ids)))
    weight = np.ones(len(ids)) if weight is None else weight
    if roles.weights:
        remedy = (
            "A weight is the number of cases that a set stands for: give its rows the same one."
        )
        weight = sets.per_set(table.counts(roles.weights), remedy, must_agree=True).to_numpy()
    columns = {name: column(name).iloc[has_id].array for name in roles.varying}
    rows = pd.DataFrame(columns, table.frame.index[has_id], copy=False)
    if not (roles.weights or is_designed) and _seems_to_count_cases(table, roles, rows, listed):
        table.note(
            f"These sets seem to be built from counts, but '{WEIGHT}' is not used, so each counts "
            f"as one case and the effect is lost. Set weights to '{WEIGHT}' (data.weights in a "
            "study file), or rename that column if it is no number of cases."
        )

    excluded = np.full(len(ids), ANALYSED, dtype=object) if excluded is None else excluded
    exclude = functools.partial(give_reason, excluded)

    missing = rows.isna()
    exclude(n_cases == 0, "no case")
    exclude(np.isnan(weight), f"{roles.weights} is missing")
    exclude(weight == 0, f"{roles.weights} is 0")
    undescribed = {
        f"{name} is missing": name for name in roles.moderators if not roles.keep_missing
    }
    for reason, name in undescribed.items():
        exclude(people[name].isna().to_numpy(), reason)
    for name in roles.varying:
        exclude(missing[name].to_numpy()[sets.lead_row], Gap(f"{name} is missing for the case"))
    complete = ~missing.any(axis=1).to_numpy() & has_outcome
    exclude(np.bincount(row_set[complete & ~is_case], minlength=len(ids)) == 0, NO_CONTROL)

    if roles.varying_only:
        used = (excluded == ANALYSED)[row_set] & complete
        made = [terms.evaluate(rows[used])[1] for terms in roles.exposure.plain.values()]
        made += [of_rows(c, rows[used], roles.histories.get(c.name)) for c in roles.exposure.curves]
        exposure = pd.DataFrame(np.vstack(made).T).groupby(row_set[used])
        varies = (exposure.max() > exposure.min()).any(axis=1)
        exclude(~varies.reindex(range(len(ids)), fill_value=False).to_numpy(), UNVARYING)

    kept = excluded == ANALYSED
    for reason, count, cases in (
        pd.Series(weight[~kept]).groupby(excluded[~kept]).agg(["size", "sum"]).itertuples()
    ):
        standing_for = (" (", Count(cases, "case"), ")") if cases > count else ()
        about = About.UNVARYING if reason == UNVARYING else About.INPUT
        table.note("Left out ", Count(count, "set"), *standing_for, f": {reason}.", about=about)
    if undescribed.keys() & set(excluded[~kept]):
        table.note("To analyse the cases that lack a moderator too, set keep_missing to true.")
    lost = kept[row_set] & ~complete
    if lost.any():
        names = [name for name in roles.varying if missing[name].to_numpy()[lost].any()]
        names += [roles.outcome] if (lost & ~np.asarray(has_outcome)).any() else []
        table.note(
            "Left out ",
            Count(lost.sum(), "control row"),
            f" with no value of {listing(names)}; their sets are kept.",
        )
    if not kept.any():
        notes = " ".join(map(str, table.notes))
        raise InputError(f"No set in {table.source} can be analysed. {notes}")
    for name in roles.moderators:
        if people[name][kept].isna().all():
            raise InputError(f"No case has a value of '{name}'. Take it out of the moderators.")
        check_levels(name, people[name][kept])
        if looks_like_serial_number(people[name][kept]):
            table.note(f"Moderator '{name}' looks like an id: every set has its own whole number.")

    used, unvarying = kept[row_set] & complete, np.flatnonzero(excluded == UNVARYING)
    used = slice(None) if used.all() else used  # which spares copies
    return Matched(
        roles=roles,
        people=people,
        ids=ids,
        weight=np.where(n_cases == 0, 0.0, np.nan_to_num(weight)),
        excluded=excluded,
        rows=rows.iloc[used],
        row_set=row_set[used],
        row_is_case=is_case[used],
        row_place=np.arange(len(table.frame))[has_id][used],
        unvarying=rows.iloc[sets.lead_row[unvarying]].set_axis(unvarying),
        notes=table.notes,
        cluster=sets.clusters(kept) if roles.clusters else None,
        areas=sets.areas(kept) if roles.area else None,
        labels=table.variable_labels,
    )
