"""The part of a `Fit` that counts attributable cases, and gives each area's estimates."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from clbart._api.draws import Increment, WithDraws
from clbart._base.errors import DataWarning, InputError, suggestion
from clbart._data.meaning import Choices, meanings
from clbart._posterior import (
    areas,
    burden,
    impact,
)
from clbart._posterior.counterfactuals import Scenario, read_scenario


class WithBurden(WithDraws):
    """A fit's burden, scenarios and areas."""

    def burden(
        self, by: str | Sequence[str] | None = None, reference: Increment | None = None
    ) -> pd.DataFrame:
        """Count the cases that are attributable to the exposure, as the R script attrdl does.

        Args:
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.
            reference: the exposure that a straight-line term is compared with: one number, or a
                mapping from terms to numbers. By default, the lower value of a term that has two,
                and otherwise 0. A curve is always compared with its centre.

        Returns:
            A row for each `term` and `group`: its `cases`, the number `attributable`, and their
            `fraction` with its interval.

        Warns:
            DataWarning: if a default reference lies outside the data, if the fraction is of only
                some of the cases, or if a curve may be flat.

        Examples:
            >>> burden = fit.burden(by="heart_disease").query("term == 'tmean:heat'")
            >>> burden.set_index("group")["fraction"].idxmax()
            'heart_disease = 1'
        """
        data = self._sample.data
        if not data.windows.absolute:
            raise InputError("This fit was stored without the cases' own exposures. Fit it again.")
        meant = meanings(data, Choices(reference=reference))
        if self._sample.term is not None:
            meant = {name: meant[name] for name in self.terms}
        table = burden.tabulate(self._sample, self._groups(by), meant)
        for caution in burden.cautions(table, meant):
            warnings.warn(caution, DataWarning, stacklevel=2)
        return table

    def scenarios(
        self, scenarios: Mapping[str, Any], by: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Count the cases that would have been spared, or added, had the exposure been different.

        Args:
            scenarios: a mapping from each scenario's name to its change. Each changes one term or
                curve on every day, by `multiply`, `add`, `at_most` or `at_least`.
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.

        Returns:
            The columns of `burden`, for everybody and for each area, in which a negative number
            means more cases. `beyond_data` is the share of the cases whose day would then lie
            outside the observed range.

        Examples:
            >>> warmer = fit.scenarios({"warmer": {"tmean": {"add": 2}}})
            >>> print(warmer.query("group == 'all'")["attributable"].item() < 0)
            True
        """
        data, read = self._sample.data, []
        if not (data.windows.absolute and scenarios):
            raise InputError("That needs a scenario, and a fit that has the cases' own exposures.")
        meant = {name: m for name, m in meanings(data, Choices()).items() if not m.sign}
        for name, setting in scenarios.items():
            exposure, changes = read_scenario(str(name), setting)
            if exposure not in meant:
                raise InputError(f"'{exposure}' is no term or curve. {suggestion(exposure, meant)}")
            read.append(Scenario(str(name), exposure, exposure, changes))
        tables = impact.under_scenarios(self._sample, self._groups(by), meant, read)
        return pd.concat(tables, ignore_index=True)

    def _of_areas(
        self, table: str, increment: Increment, reference: Increment | None
    ) -> pd.DataFrame:
        data = self._sample.data
        if not data.area_effects:
            raise InputError("This fit has no effects of areas. Fit it again with area_effects.")
        tables = areas.tabulate(self._sample, meanings(data, Choices(increment, reference)))
        if table not in tables:
            raise InputError(f"That needs a curve, and at most {areas.MOST_CURVES:,} areas.")
        rows = tables[table]
        if self._sample.term is not None and "term" in rows:
            rows = rows[rows["term"].isin(self.terms)].reset_index(drop=True)
        return rows

    def areas(self, increment: Increment = 1.0, reference: Increment | None = None) -> pd.DataFrame:
        """Give each area's own odds ratio and attributable fraction, like mixmeta's BLUPs.

        The fit must have `area_effects`. A curve is compared with the area's own lowest point.

        Args:
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.
            reference: as for `burden`.

        Returns:
            A row for each `term` and `area`: `odds_ratio` with its interval (`lower`, `upper`), and
            the attributable `fraction`. `value` and `lowest` are in the area's own units.

        Examples:
            >>> fit.areas()["area"].unique().tolist()
            ['A', 'B', 'C', 'D', 'E', 'F']
        """
        return self._of_areas("areas", increment, reference)

    def area_curves(self) -> pd.DataFrame:
        """Give each area's own exposure-response curve, summed over its lags.

        Returns:
            A row for each `area` and `percentile`: its `value` in the area's own units, and the
            `odds_ratio` with its interval (`lower`, `upper`).

        Examples:
            >>> fit.area_curves()["area"].nunique()
            6
        """
        return self._of_areas("area_curves", 1.0, None)

    def spread(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Say how much the areas differ, and how much of that the moderators of areas explain.

        Args:
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A row for each term. `spread` is the factor by which the odds ratio changes over one
            standard deviation between areas, and `explained` a share of that variance. Each has an
            interval.

        Examples:
            >>> print(1 < fit.spread()["spread"].item() < 1.2)
            True
        """
        return self._of_areas("spread", increment, None)
