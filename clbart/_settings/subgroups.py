"""The settings that divide a study's cases into separate analyses."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated

import pandas as pd

from clbart._base.errors import InputError
from clbart._base.values import Kind, Names, names, settle
from clbart._files.cells import show
from clbart._formulas import syntax
from clbart._formulas.expression import Expression, check_names, computing, reading
from clbart._formulas.operators import truth


def _parse(name: str, text: str) -> Expression:
    advice = "Write it like AGE >= 85 & SEX == 'F', with odd column names in `backticks`."
    with reading(f"subgroups.where.{name}", text, advice):
        return Expression(syntax.parse(text))


@dataclass(frozen=True)
class SubgroupSettings:
    """Separate analyses of parts of the cases, each with its own confounders' effects and curves.

    Attributes:
        by: columns. Each combination of their values is a subgroup, named like `RACE=Black`.
        where: a mapping from names to conditions, such as `{oldest: AGE >= 85}`.
        pooled: whether to analyse everybody together too, under the name `all`. By default, only if
            there is no subgroup.
    """

    by: Names = None
    where: Annotated[dict[str, str], {"*": Kind.TEXT}] = field(default_factory=dict)
    pooled: bool | None = None

    def __post_init__(self) -> None:
        settle(self, by=names(self.by))
        if self.pooled is False and not (self.by or self.where):
            raise InputError("subgroups asks for no analysis. Set by, where, or pooled: true.")

    def columns(self, subgroup: str | None = None) -> list[str]:
        """List the columns that define the subgroups, or one of them."""
        if subgroup is not None:
            text = self.where.get(subgroup)
            return _parse(subgroup, text).variables if text else self.by
        conditions = [_parse(name, text).variables for name, text in self.where.items()]
        return list(dict.fromkeys([*self.by, *(column for each in conditions for column in each)]))

    def name_of(self, values: Iterable[object]) -> str:
        """Name the subgroup that has these values of the columns ``by``."""
        return ", ".join(f"{key}={show(value)}" for key, value in zip(self.by, values, strict=True))

    def meets(self, subgroup: str, people: pd.DataFrame) -> pd.Series:
        """Say which of some people are in a subgroup. A missing value may leave that unknown."""
        if (text := self.where.get(subgroup)) is None:
            values = people[self.by].to_numpy(object)
            return pd.Series([self.name_of(each) == subgroup for each in values])
        with computing(f"subgroups.where.{subgroup}", text):
            return pd.Series(truth(_parse(subgroup, text).evaluate(people)))

    def check_names(self, columns: Iterable[object]) -> None:
        """Refuse a condition in which the name of one of these columns reads as arithmetic."""
        columns = list(columns)
        for name, text in self.where.items():
            check_names(f"subgroups.where.{name}", text, columns)
