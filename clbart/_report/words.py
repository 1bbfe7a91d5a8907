"""A run's names as its readers know them: labels, units, and groups as plain ranges.

The tables that programs read keep the names of the study file. Whatever people read comes by here.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from clbart._base.arrays import Array
from clbart._data.moderators import LACKING, Moderator
from clbart._posterior.groups import Group
from clbart._report.results import Results
from clbart._settings.model import POOLED

_NAMES = ("term", "exposure", "feature", "confounder", "parameter", "setting")
_OF_MODERATORS = ("moderator", "other_moderator", "characteristic")
_LEVELS = {
    "level": _OF_MODERATORS[::2],
    "reference": ["moderator"],
    "other_level": ["other_moderator"],
}
_MOST_LEVELS = 3


def joined(items: list[str], word: str = "and") -> str:
    """List things as a sentence does."""
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _is_whole(moderator: Moderator) -> bool:
    return all((2 * cut).is_integer() for cut in moderator.cuts) and any(
        not cut.is_integer() for cut in moderator.cuts
    )


def rounded(moderator: Moderator, value: float) -> str:
    """Write a continuous moderator's value, to two figures of the range of most of its values."""
    width = np.ptp(np.quantile(moderator.cuts, [0.1, 0.9])) or abs(value) or 1.0
    decimals = 1 - math.floor(math.log10(width))
    if _is_whole(moderator):
        decimals = 0
    shown = round(float(value), decimals) + 0.0
    return f"{shown:{',' * (abs(shown) >= 1e4)}.{max(decimals, 0)}f}"


class Words:
    """The words for one subgroup of a run."""

    def __init__(self, results: Results, subgroup: str | None = None) -> None:
        self._results, self._subgroup = results, subgroup
        self.labels = results.study_of(subgroup).plain_labels
        self.name = self.labels.name

    def subgroup(self, name: str) -> str:
        """Name any subgroup."""
        return "Everybody" if name == POOLED else self.name(name)

    def subject(self, subgroup: str, term: str) -> str:
        """Name a subgroup's term as briefly as this run allows."""
        if len(self._results.assessments) == 1:
            return self.name(term)
        return self.subgroup(subgroup) + f", {self.name(term)}" * self._results.several_terms

    def listed(self, names: list[str], word: str = "and", most: int = 12) -> str:
        """List some columns or terms."""
        rest = [f"{len(names) - most} more"] if len(names) > most else []
        return joined([*map(self.name, names[:most]), *rest], word)

    @cached_property
    def _moderators(self) -> dict[str, Moderator]:
        assessment = self._results.assessments.get(self._subgroup or "")
        return {each.name: each for each in assessment.moderators} if assessment else {}

    @cached_property
    def _groups(self) -> dict[str, Group]:
        name = self._subgroup or ""
        assessment, details = self._results.assessments[name], self._results.details.get(name, {})
        found = {label: group for own in assessment.groups.values() for label, group in own.items()}
        for tree in (detail.tree for detail in details.values()):
            found |= {leaf.rule: tree._groups[leaf.node] for leaf in tree.leaves.itertuples()}
        return found

    def level(self, name: str, level: str) -> str:
        """Write a moderator's level, or a value of it."""
        moderator = self._moderators.get(name)
        if not moderator or moderator.levels is not None or level.startswith("("):
            return level
        if moderator.cuts == [0.5] and name in self.labels.given and level in ("0", "1"):
            return "yes" if level == "1" else "no"
        number = level if moderator.discrete else rounded(moderator, float(level))
        return self.labels.amount(name, number)

    def _levels(self, moderator: Moderator, belongs: Array) -> str:
        """Name some levels, by those that are large enough to be named."""
        name, inside, outside = moderator.name, list[str](), list[str]()
        shown = self._results.rows("descriptives", self._subgroup)
        shown = set(shown.loc[shown["characteristic"] == name, "level"])
        for label, group in self._results.assessments[self._subgroup or ""].groups[name].items():
            if (level := label.removeprefix(f"{name} = ")) in shown:
                is_inside = any((own & belongs).any() for own in group.values())
                (inside if is_inside else outside).append(self.level(name, level))
        known = [level for level in inside if level != LACKING]
        if len(known) > 2 and not moderator.unordered:
            inside = [f"{known[0]} to {known[-1]}", *inside[len(known) :]]
        if not inside or (len(inside) > _MOST_LEVELS and len(outside) < len(inside)):
            return f"{self.name(name)} other than {joined(outside, 'or')}"
        return f"{self.name(name)} = {joined(inside, 'or')}"

    def _range(self, moderator: Moderator, belongs: Array) -> str:
        name, bins = moderator.name, np.flatnonzero(belongs[: moderator.n_bins])
        lacking = moderator.missing and belongs[moderator.missing_bin]
        if not len(bins):
            return f"{self.name(name)} = {LACKING}"
        cuts = [-np.inf, *moderator.cuts, np.inf]
        low, high = cuts[bins[0]], cuts[bins[-1] + 1]
        low, high = np.floor([low, high]) if _is_whole(moderator) else (low, high)
        if np.isinf(low) and np.isinf(high):
            return f"{self.name(name)} known"
        if np.isinf(low) or np.isinf(high):
            side, end = ("up to", high) if np.isinf(low) else ("above", low)
            text = f"{side} {rounded(moderator, end)}"
        else:
            ends = (rounded(moderator, end) for end in (low + _is_whole(moderator), high))
            text = " to ".join(dict.fromkeys(ends))
        return f"{self.name(name)} {self.labels.amount(name, text)}{' or missing' * bool(lacking)}"

    def describe(self, group: Group) -> str:
        """Say who is in a group, with one range or list of levels for each moderator."""
        moderators = list(self._moderators.values())
        parts = [
            (self._levels if moderators[p].discrete else self._range)(moderators[p], belongs)
            for p, belongs in group.items()
        ]
        return ", ".join(parts) or "Everybody"

    def group(self, label: str) -> str:
        """Say who is in a group that the tables name."""
        return self.describe(self._groups[label] if label != POOLED else {})

    def _columns(self, rows: pd.DataFrame, units: bool) -> Iterator[tuple[str, list[object]]]:
        for column, owners in _LEVELS.items():
            for owner in rows.columns.intersection(owners) if column in rows else ():
                pairs = zip(rows[owner], rows[column], strict=True)
                yield column, [self.level(*pair) if pd.notna(pair[1]) else "" for pair in pairs]
        for column in rows.columns.intersection([*_NAMES, *_OF_MODERATORS]):
            yield column, list(map(self.labels.with_unit if units else self.name, rows[column]))
        for column in rows.columns.intersection(["subgroup", "other"]):
            yield column, list(map(self.subgroup, rows[column]))
        for column in rows.columns.intersection(["group", "rule"]):
            plain = {label: self.group(label) for label in rows[column].unique()}
            yield column, list(rows[column].map(plain))
        if "step" in rows:
            yield "step", list(map(self.labels.prose, rows["step"]))

    def table(self, rows: pd.DataFrame, units: bool = False) -> pd.DataFrame:
        """Return some rows with words in place of names, perhaps with their ``units``."""
        return rows.assign(**dict(self._columns(rows, units))) if len(rows) else rows
