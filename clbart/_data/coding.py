"""All that is learned from the data before sampling, by which any other table can be coded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Bytes, Floats
from clbart._base.errors import InputError, suggestion
from clbart._data.moderators import Moderator
from clbart._data.surface import Surface
from clbart._data.terms import CurveTerm, Direction, Mimic, Term
from clbart._data.trend import DATE, Knots
from clbart._data.windows import Windows
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._formulas.learned import State, from_json


class Formula(NamedTuple):
    """A formula, with the knots, levels and statistics that it learned, as JSON holds them."""

    text: str
    learned: State


class Coding(NamedTuple):
    """How people become bins, and the rows of sets become columns."""

    terms: list[Term]  # all that have a forest: the `reported`, the `further` and the `mimics`
    confounder_names: list[str]  # without any that were dropped
    moderators: list[Moderator]
    surfaces: list[Surface]
    named: bool = False  # whether the exposure was a mapping, whose default prior is another
    formulas: Sequence[Formula] = ()  # if they are known: each plain term's, then the confounders'
    trend_knots: Knots | None = None
    earlier_model: bool = False  # whether a run keeps the model of the release that began it
    adaptive: bool = False  # whether a mapping's model that names no prior has that one

    def bins_of(self, people: Table) -> Bytes:
        """Return the bins of any people, as (moderators, people)."""
        bins = np.array([m.bins(m.encode(people)) for m in self.moderators], np.uint8)
        return bins.reshape(len(self.moderators), len(people.frame))

    def apply(self, rows: pd.DataFrame, histories: Sequence[Floats] = ()) -> Windows:
        """Return the columns of any rows, with a pattern for each. Nothing is learned again.

        Args:
            rows: the columns that the formulas read and, for a trend, the day numbers as `DATE`.
            histories: each curve's exposure at each lag (lags, rows), on the curve's own scale.
        """
        if not self.formulas:
            raise InputError("This fit was stored without its formulas. Run its study again.")
        *plain, (formula, state) = (
            (Terms(each.text, "The fit's formula"), from_json(each.learned))
            for each in self.formulas
        )
        made = dict(zip(*formula.evaluate(rows, state), strict=True))
        exposures = np.empty((len(self.terms), len(rows)))
        for k, (terms, own) in zip(np.flatnonzero(self.has_own_level).tolist(), plain, strict=True):
            exposures[k] = terms.evaluate(rows, own)[1][0]
        for surface, history in zip(self.surfaces, histories, strict=True):
            made |= zip(surface.column_names, basis := surface.columns(history), strict=True)
            for k, term in self.terms_of(surface).items():
                exposures[k] = term.column(history, basis)
        windows = Windows(
            exposures,
            np.reshape([made[name] for name in self.confounder_names], (-1, len(rows))),
            formula.offset(rows, state),
            np.vstack(histories) if histories else None,
            self.trend_knots and self.trend_knots.spline(rows[DATE].to_numpy(int)),
        )
        for k, mimic in enumerate(self.mimics, len(self.terms) - len(self.mimics)):
            exposures[k] = mimic.column(windows)
        return windows

    @property
    def reported(self) -> list[Term]:
        """The terms that users know as such."""
        return [term for term in self.terms if not isinstance(term, Direction | Mimic)]

    @property
    def further(self) -> list[Direction]:
        """The further directions in which curves may differ."""
        return [term for term in self.terms if isinstance(term, Direction)]

    @property
    def mimics(self) -> list[Mimic]:
        """The terms by which people may differ in what is only adjusted for."""
        return [term for term in self.terms if isinstance(term, Mimic)]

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

    def position(self, moderator: str) -> int:
        """Return a moderator's index."""
        return _index(moderator, self.moderator_names, "moderator")

    def term_position(self, term: str) -> int:
        """Return a term's index."""
        return _index(term, self.term_names, "term")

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


def _index(name: str, names: list[str], kind: str) -> int:
    if name not in names:
        raise InputError(f"'{name}' is not a {kind}. {suggestion(str(name), names)}")
    return names.index(name)
