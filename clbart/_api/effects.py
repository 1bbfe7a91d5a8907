"""The part of a `Fit` that tabulates odds ratios, for everybody and by moderator."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from clbart._api.draws import Increment, WithDraws
from clbart._base.errors import InputError
from clbart._base.values import names, whole
from clbart._claims import checks
from clbart._claims.regression import fit_everybody
from clbart._data.meaning import Choices, meanings
from clbart._posterior import (
    cart,
    description,
    diagnostics,
    effects,
)
from clbart._settings.model import CLUSTERED


class WithEffects(WithDraws):
    """A fit's odds ratios."""

    def descriptives(self) -> pd.DataFrame:
        """Describe the cases, as in the first table of a paper.

        Returns:
            The number and percentage of cases at each level of a categorical moderator, and the
            median and quartiles of a continuous one.

        Examples:
            >>> fit.descriptives().query("characteristic == 'sex'")["level"].tolist()
            ['female', 'male']
        """
        return description.descriptives(self._sample.data)

    def average_effect(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Give the exposure's odds ratio, averaged over the cases.

        Args:
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A row for each term: `odds_ratio` with its interval (`lower`, `upper`), and the factor
            by which that interval was `widened`.

        Examples:
            >>> print(fit.average_effect()["lower"].item() > 1)
            True
        """
        return self._table(effects.average, increment)

    def checks(self, increment: Increment = 1.0) -> pd.DataFrame:
        """See whether the average odds ratio survives a more flexible season, or a year left out.

        Args:
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A run's table `checks`: each `term`'s homogeneous `odds_ratio` under each `check`. Only
            a run's fits have the `lead`, which needs the exposure on days outside the sets.

        Examples:
            >>> fit.checks()["check"].tolist()[:5]
            ['as specified', 'trend=4', 'trend=8', 'own seasons', 'without 2005']
        """
        data = self._sample.data
        if data.windows.calendar is None:
            raise InputError("The checks need sets with their dates, as case_crossover makes.")
        meant, clustered = meanings(data, Choices(increment)), self.intervals == CLUSTERED
        table = checks.tabulate(data, fit_everybody(data), meant, clustered)
        return table[table["term"].isin(self.terms)].reset_index(drop=True)

    def confounder_effects(self) -> pd.DataFrame:
        """Give the confounders' odds ratios, each for one unit of its column.

        Returns:
            A row for each `confounder`: `odds_ratio` with its interval (`lower`, `upper`). The
            columns of a curve's cross-basis are listed too, but mean little one by one.

        Examples:
            >>> fit.confounder_effects()["confounder"].tolist()[:2]
            ['ozone', 'tmean[v1.l1]']
        """
        return effects.confounders(self._sample)

    def individual_effects(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Give each case's own odds ratio, as predicted from its moderators.

        Args:
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A row for each matched `set`, in order of id: `odds_ratio` with its interval (`lower`,
            `upper`).

        Examples:
            >>> len(fit.individual_effects())
            30000
        """
        return self._table(
            lambda term, by: effects.people(term, by).sort_values("set", ignore_index=True),
            increment,
        )

    def importance(self) -> pd.DataFrame:
        """See how much the trees use each moderator.

        This describes the fit and is no test: trees use a moderator with many values more often
        even by chance. The test is `clbart.heterogeneity`.

        Returns:
            A row for each `moderator`, with its share of all splits (`split_proportion`), its
            chance of being picked for a split (`split_probability`), and the probability that any
            tree uses it (`inclusion_probability`).

        Examples:
            >>> fit.importance().set_index("moderator")["split_proportion"].idxmax()
            'heart_disease'
        """
        return self._table(lambda term, _: diagnostics.monitored_importance(term))

    def contrasts(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Compare the odds ratios at the levels of each binary or categorical moderator.

        The other moderators stay as they were observed. For a continuous moderator, use
        `partial_dependence`.

        Args:
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A row for each `level` but the first: the `ratio` of its odds ratio to that at the
            `reference` level, with its interval.

        Examples:
            >>> ratios = fit.contrasts().set_index("moderator")["ratio"]
            >>> print(f"Heart disease multiplies the odds ratio by {ratios['heart_disease']:.0f}.")
            Heart disease multiplies the odds ratio by 2.
        """
        return self._table(lambda term, by: effects.levels_and_contrasts(term, by)[1], increment)

    def partial_dependence(
        self,
        moderators: str | Sequence[str],
        values: Mapping[str, Sequence[Any]] | None = None,
        increment: Increment = 1.0,
    ) -> pd.DataFrame:
        """Give the average odds ratio if every case had each of some values of the moderators.

        Args:
            moderators: one moderator, or several to cross.
            values: the values to use for any of them. By default, their levels or quantiles.
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A table indexed by those values: `odds_ratio` with its interval (`lower`, `upper`).

        Examples:
            >>> len(fit.partial_dependence(["sex", "heart_disease"]))
            4
        """
        return self._table(
            lambda term, by: effects.dependence(term, names(moderators), by, values), increment
        )

    def cart_summary(
        self, moderators: Sequence[str] | None = None, depth: int = 3, increment: Increment = 1.0
    ) -> cart.CartSummary:
        """Summarise who is affected, by one small regression tree fitted to the cases' own effects.

        Args:
            moderators: those that the tree may split on. By default, all.
            depth: the most splits on the way to a leaf, from 1 to 6.
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            An object whose `leaves` has each group's `rule`, cases and odds ratio, and whose
            `nodes` has the whole tree. `r2` is the share of the variation in effects that the tree
            captures, and `low_r2` is true if that is under a half.

        Examples:
            >>> fit.cart_summary(depth=1).leaves["rule"].tolist()
            ['heart_disease = 0', 'heart_disease = 1']
        """
        depth = whole("depth", depth, 1, 6)
        sample, by = self._only_term("A summary tree"), self._increment(increment)
        return cart.summarise(
            sample, names(moderators) or sample.data.coding.moderator_names, depth, by
        )
