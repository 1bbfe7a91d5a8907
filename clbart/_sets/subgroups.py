"""Dividing matched sets into the analyses that a study asks for."""

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clbart import _limits
from clbart._errors import InputError, counted, listing, suggestion
from clbart._files.table import fold, show
from clbart._sampler.model import Array
from clbart._sets.build import build_data
from clbart._sets.cautions import data_notes
from clbart._sets.fit_data import FitData
from clbart._sets.formula import parse_expression
from clbart._sets.matched import ANALYSED, Matched
from clbart._settings import POOLED, names


@dataclass
class SubgroupSettings:
    """Which analyses to make. Everybody is pooled if asked, or if there is no other subgroup."""

    by: Any = None
    where: dict[str, str] = field(default_factory=dict)
    pooled: bool | None = None

    def __post_init__(self) -> None:
        self.by = names(self.by)
        if self.pooled is False and not (self.by or self.where):
            raise InputError("subgroups asks for no analysis. Set by, where, or pooled: true.")

    def columns(self) -> list[str]:
        """List the columns that define the subgroups."""
        conditions = [_parse(name, text)[1].values() for name, text in self.where.items()]
        return list(dict.fromkeys([*self.by, *(column for each in conditions for column in each)]))


@dataclass
class Subgroup:
    """One analysis, with the account of its cases and what the user should know of it."""

    name: str
    data: FitData
    account: list[dict[str, Any]]
    notes: list[str]


def _parse(name: str, text: str) -> tuple[ast.Expression, dict[str, str]]:
    try:
        return parse_expression(text)
    except SyntaxError:
        raise InputError(
            f"subgroups.where.{name}: cannot read '{text}'. Write a condition such as "
            "AGE >= 85 and SEX == 'F', with odd column names in `backticks`."
        ) from None


def _match_labels(comparison: ast.Compare, columns: dict[str, pd.Series], name: str) -> None:
    """Respell the constants that a column is compared with, and refuse any that it cannot hold."""
    sides = [comparison.left, *comparison.comparators]
    compared = [columns[s.id] for s in sides if isinstance(s, ast.Name) and s.id in columns]
    if len(compared) != 1:
        return
    (column,), items = compared, [item for s in sides for item in getattr(s, "elts", [s])]
    for constant in (item for item in items if isinstance(item, ast.Constant)):
        problem = f"subgroups.where.{name}: '{column.name}' is never {constant.value!r}."
        if isinstance(column.dtype, pd.CategoricalDtype):
            constant.value = label = fold(show(constant.value))
            if label not in column.cat.categories:
                raise InputError(f"{problem} {suggestion(label, column.cat.categories)}")
        elif isinstance(constant.value, str):
            raise InputError(f"{problem} It holds numbers, so leave out the quotes.")


def _satisfy(matched: Matched, name: str, text: str) -> Array:
    """Return the sets that meet a condition; one with a missing value in it does not."""
    tree, variables = _parse(name, text)
    columns = {variable: matched.people[column] for variable, column in variables.items()}
    for variable, values in columns.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            columns[variable] = values.cat.rename_categories(fold)
    for comparison in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        _match_labels(comparison, columns, name)
    frame = pd.DataFrame(columns, index=matched.people.index)
    try:
        chosen = frame.eval(ast.unparse(tree), engine="python")
        if not chosen.dropna().isin([0, 1]).all():
            raise ValueError("it is not true or false for each set")
    except Exception as error:  # A condition may call anything.
        raise InputError(f"subgroups.where.{name}: cannot compute '{text}': {error}.") from None
    unknown = frame.isna().any(axis=1).to_numpy()
    if count := (unknown & (matched.excluded == ANALYSED)).sum():
        matched.notes.append(
            f"Subgroup '{name}' leaves out {counted(count, 'set')} with no value of "
            f"{listing(variables.values())}."
        )
    return (chosen == 1).to_numpy() & ~unknown


def _memberships(matched: Matched, settings: SubgroupSettings) -> dict[str, Array]:
    analysed, found = matched.excluded == ANALYSED, []
    if settings.by:
        groups = matched.people.groupby(settings.by, observed=True)
        if groups.ngroups > _limits.SUBGROUPS:
            raise InputError(
                f"subgroups.by makes {groups.ngroups:,} subgroups, and the limit is "
                f"{_limits.SUBGROUPS:,}. Is {listing(settings.by)} an id or a continuous measure?"
            )
        number = groups.ngroup().to_numpy()
        for i, (values, _) in enumerate(groups):
            parts = (f"{key}={show(value)}" for key, value in zip(settings.by, values, strict=True))
            found.append((", ".join(parts), number == i))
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


def divide(matched: Matched, settings: SubgroupSettings) -> list[Subgroup]:
    """Build each subgroup's data. Spline knots and cut-points are the subgroup's own."""
    whole, _ = build_data(matched)
    subgroups = []
    for name, members in _memberships(matched, settings).items():
        data, dropped = (whole, {}) if name == POOLED else build_data(matched, members, name)
        absent = [c for c in whole.confounder_names if c not in data.confounder_names]
        notes = [
            f"Confounder '{column}' is dropped here: it {dropped.get(column, 'does not occur')}."
            for column in dict.fromkeys([*dropped, *absent])
        ]
        subgroups.append(Subgroup(name, data, matched.account(members), notes + data_notes(data)))
    return subgroups
