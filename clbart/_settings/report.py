"""The settings of what a report and its tables show."""

import contextlib
from dataclasses import dataclass, field
from typing import Annotated, Any

from clbart._base.errors import InputError, suggestion
from clbart._base.values import Kind, Names, Text, flag, names, nonzero, settle, whole


@dataclass(frozen=True)
class Outlines:
    """The areas' outlines, for the map. Without them the map has dots.

    Attributes:
        path: a GeoJSON file of polygons, in longitude and latitude.
        by: the property, or properties, that hold an area's code. By default they are named as in
            the cases.
    """

    path: Annotated[str | None, Kind.PATH] = None
    by: Names = None


@dataclass(frozen=True)
class ReportSettings:
    """What the report and tables show. `clbart report` can change these without fitting again.

    Attributes:
        increment: the units of exposure that an odds ratio is for; if it is negative, for a
            decrease. A mapping gives each term its own.
        cart_moderators: the moderators that the summary tree may split on. By default, those that
            the test names.
        cart_depth: the most splits on the way to a leaf of the summary tree.
        two_way: pairs of moderators to tabulate the odds ratio by, such as `[[AGE, CKD]]`. By
            default, the two that the trees use most.
        partial_averages: kinds of people to give an odds ratio for, such as `[{AGE: 85, CKD: 1}]`.
        reference: the exposure that a straight-line term's attributable cases are counted against.
            A mapping gives each term its own.
        min_count: keep any group with fewer cases than this out of the report, figures and tables.
        outlines: the areas' outlines, for the map.
        scenarios: other exposures to count the cases under, such as `{warmer: {tmean: {add: 2}}}`.
        model: the model to feature, named as in the table `waic`, such as `trees=25`. By default,
            of those that tie with the best, the nearest to the study's own settings.
        people: whether to write `people.csv`, which has a row for every matched set.
    """

    increment: Any = 1.0
    cart_moderators: Names = None
    cart_depth: int = 3
    two_way: Annotated[list[Any], Kind.NAMES] = field(default_factory=list)
    partial_averages: Annotated[list[Any], Kind.NAMES] = field(default_factory=list)
    reference: Any = None
    min_count: int = 0
    outlines: Outlines = field(default_factory=Outlines)
    scenarios: dict[str, Any] = field(default_factory=dict)
    people: Any = True
    model: Text = None

    def __post_init__(self) -> None:
        increment = self.increment
        with contextlib.suppress(ValueError):  # A number may come as text, from the environment.
            increment = float(increment) if isinstance(increment, str) else increment
        if not isinstance(increment, dict):
            settle(self, increment=nonzero("report.increment", increment))
        settle(self, people=flag("report.people", self.people))
        whole("report.min_count", self.min_count, 0)
        whole("report.cart_depth", self.cart_depth, 1, 6)
        settle(self, cart_moderators=names(self.cart_moderators))
        if not all(isinstance(p, list) and len(p) == len(set(names(p))) == 2 for p in self.two_way):
            raise InputError("report.two_way lists pairs of moderators, such as [[AGE, CKD]].")
        if not all(isinstance(setting, dict) for setting in self.partial_averages):
            raise InputError("report.partial_averages lists settings, such as [{AGE: 85, CKD: 1}].")

    def check_moderators(self, moderators: list[str]) -> None:
        """Refuse names that are not the study's moderators."""
        named = [self.cart_moderators, *self.two_way, *self.partial_averages]
        for name in (name for each in named for name in each if name not in moderators):
            raise InputError(
                f"report: '{name}' is not a moderator. {suggestion(str(name), moderators)}"
            )
