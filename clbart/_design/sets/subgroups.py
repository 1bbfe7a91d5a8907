"""Dividing matched sets into the analyses that a study asks for."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clbart._base import limits
from clbart._base.arrays import Array
from clbart._base.errors import InputError, counted, listing
from clbart._base.values import names
from clbart._data.cautions import data_notes
from clbart._data.fit_data import FitData
from clbart._design.sets.build import Part, build_data, shared_columns
from clbart._design.sets.curves import Fitted
from clbart._design.sets.matched import ANALYSED, Matched
from clbart._files.table import show
from clbart._formulas import syntax
from clbart._formulas.expression import Expression, check_names, computing, reading
from clbart._formulas.operators import truth
from clbart._settings.model import POOLED


@dataclass
class SubgroupSettings:
    """Separate analyses of parts of the cases, each with its own confounders' effects and curves.

    Attributes:
        by: columns. Each combination of their values is a subgroup, named like `RACE=Black`.
        where: a mapping from names to conditions, such as `{oldest: AGE >= 85}`.
        pooled: whether to analyse everybody together too, under the name `all`. By default, only if
            there is no subgroup.
    """

    by: Any = None
    where: dict[str, str] = field(default_factory=dict)
    pooled: bool | None = None

    def __post_init__(self) -> None:
        self.by = names(self.by)
        if self.pooled is False and not (self.by or self.where):
            raise InputError("subgroups asks for no analysis. Set by, where, or pooled: true.")

    def columns(self, subgroup: str | None = None) -> list[str]:
        """List the columns that define the subgroups, or one of them."""
        if subgroup is not None:
            text = self.where.get(subgroup)
            return _parse(subgroup, text).variables if text else self.by
        conditions = [_parse(name, text).variables for name, text in self.where.items()]
        return list(dict.fromkeys([*self.by, *(column for each in conditions for column in each)]))

    def holds(self, subgroup: str, people: pd.DataFrame) -> Array:
        """Say which of some people are in a subgroup."""
        if subgroup in self.where:
            return _meets(people, subgroup, self.where[subgroup]).to_numpy(bool, na_value=False)
        return np.array(
            [_name(self.by, row) == subgroup for row in people[self.by].to_numpy(object)]
        )

    def check_names(self, columns: Iterable[object]) -> None:
        """Refuse a condition in which the name of one of these columns reads as arithmetic."""
        columns = list(columns)
        for name, text in self.where.items():
            check_names(f"subgroups.where.{name}", text, columns)


@dataclass
class Subgroup:
    """One analysis, with the account of its cases and what the user should know of it."""

    name: str
    data: FitData
    account: list[dict[str, Any]]
    notes: list[str]
    variant: str = ""  # its point of a grid over the curves


def _parse(name: str, text: str) -> Expression:
    advice = "Write it like AGE >= 85 & SEX == 'F', with odd column names in `backticks`."
    with reading(f"subgroups.where.{name}", text, advice):
        return Expression(syntax.parse(text))


def _name(columns: list[str], values: Iterable[object]) -> str:
    return ", ".join(f"{key}={show(value)}" for key, value in zip(columns, values, strict=True))


def _meets(people: pd.DataFrame, name: str, text: str) -> pd.Series:
    with computing(f"subgroups.where.{name}", text):
        return pd.Series(truth(_parse(name, text).evaluate(people)))


def _satisfy(matched: Matched, name: str, text: str) -> Array:
    """Return the sets that meet a condition; one for which a missing value decides it does not."""
    condition, chosen = _parse(name, text), _meets(matched.people, name, text)
    unknown = chosen.isna().to_numpy() & (matched.excluded == ANALYSED)
    if unknown.any():
        lacking = [each for each in condition.variables if matched.people[each][unknown].hasnans]
        matched.notes.append(
            f"Subgroup '{name}' leaves out {counted(unknown.sum(), 'set')} with no value of "
            f"{listing(lacking or [text])}."
        )
    return chosen.to_numpy(bool, na_value=False)


def _memberships(matched: Matched, settings: SubgroupSettings) -> dict[str, Array]:
    analysed, found = matched.excluded == ANALYSED, []
    if settings.by:
        groups = matched.people.groupby(settings.by, observed=True)
        if groups.ngroups > limits.SUBGROUPS:
            raise InputError(
                f"subgroups.by makes {groups.ngroups:,} subgroups, and the limit is "
                f"{limits.SUBGROUPS:,}. Is {listing(settings.by)} an id or a continuous measure?"
            )
        number = groups.ngroup().to_numpy()
        for i, (values, _) in enumerate(groups):
            found.append((_name(settings.by, values), number == i))
        if count := (np.isnan(number) & analysed).sum():
            matched.notes.append(
                f"The subgroups by {listing(settings.by)} leave out {counted(count, 'set')} "
                "with no value there."
            )
    found += [(name, _satisfy(matched, name, text)) for name, text in settings.where.items()]
    if settings.pooled or not (settings.by or settings.where):
        found.append((POOLED, np.ones(len(analysed), bool)))
    if len(dict(found)) < len(found) or POOLED in settings.where:
        raise InputError(
            f"A subgroup under subgroups.where has the name of another, or '{POOLED}'. Rename it."
        )
    if not found:
        raise InputError(f"Every subgroup is empty: no set has a value of {listing(settings.by)}.")
    for name, members in found:
        if not (members & analysed).any():
            reasons = listing(sorted(set(matched.excluded[members])))
            cause = f"all its sets were left out ({reasons})" if reasons else "no set belongs to it"
            raise InputError(f"Subgroup '{name}' is empty: {cause}. Change or remove it.")
    return dict(found)


def divide(
    matched: Matched, settings: SubgroupSettings, known: Fitted | None = None
) -> list[Subgroup]:
    """Build each subgroup's data. Spline knots and cut-points are the subgroup's own."""
    whole, _ = build_data(matched, known=known)
    shared = shared_columns(matched) if settings.by or settings.where else None
    subgroups = []
    for name, members in _memberships(matched, settings).items():
        part = None if shared is None or name == POOLED else Part(name, members, shared, whole)
        data, dropped = (whole, {}) if part is None else build_data(matched, part)
        absent = [c for c in whole.confounder_names if c not in data.confounder_names]
        if len(data.confounder_names) == len(whole.confounder_names):
            absent = []  # Intervals cut at the subgroup's own quantiles have other names.
        notes = [
            f"Confounder '{column}' is dropped here: it {dropped.get(column, 'does not occur')}."
            for column in dict.fromkeys([*dropped, *absent])
        ]
        subgroups.append(Subgroup(name, data, matched.account(members), notes + data_notes(data)))
    return subgroups
