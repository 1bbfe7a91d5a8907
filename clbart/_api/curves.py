"""The part of a `Fit` that describes its lagged curves."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from clbart._api.draws import Increment, WithDraws
from clbart._base.errors import InputError, suggestion
from clbart._base.values import between
from clbart._data.meaning import Choices, meanings
from clbart._posterior import (
    curves,
    groups,
)


class WithCurves(WithDraws):
    """A fit's exposure-response and lag-response curves."""

    def _curves(
        self, table: str, by: str | Sequence[str] | None, increment: Increment
    ) -> pd.DataFrame:
        meant = meanings(self._sample.data, Choices(increment))
        tables = curves.tabulate(self._sample, self._groups(by), meant)
        if table not in tables:
            raise InputError("This fit has no such curve. Give exposure a {curve: ...} term.")
        return tables[table]

    def curves(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Give each exposure-response curve, summed over its lags, like dlnm's `allRRfit`.

        Args:
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.

        Returns:
            A row for each `group` and `percentile` of the exposure: its `value`, and the
            `odds_ratio` with its interval (`lower`, `upper`) against the `reference` value.

        Examples:
            >>> fit.curves(by="heart_disease")["group"].unique().tolist()
            ['all', 'heart_disease = 0', 'heart_disease = 1']
        """
        return self._curves("curves", by, 1.0)

    def lags(
        self, by: str | Sequence[str] | None = None, increment: Increment = 1.0
    ) -> pd.DataFrame:
        """Give the lag-response curve at each of a curve's contrasts.

        Args:
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A row for each `group`, contrast (`percentile`) and `lag`: `odds_ratio` with its
            interval (`lower`, `upper`).

        Examples:
            >>> fit.lags().query("percentile == 99")["lag"].tolist()
            [0, 1, 2, 3]
        """
        return self._curves("lags", by, increment)

    def predict_curve(
        self,
        values: Sequence[float],
        reference: float | None = None,
        by: str | Sequence[str] | None = None,
        exposure: str | None = None,
    ) -> xr.DataArray:
        """Predict a curve at any values of the exposure, lag by lag, as dlnm's crosspred does.

        Args:
            values: values of the exposure. For a relative curve they are on the average area's
                scale.
            reference: the value to compare them with. By default, the curve's centre.
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.
            exposure: the curve's name, if there are several.

        Returns:
            Draws of the log odds ratio over (chain, draw, group, value, lag). Sum over `lag` for
            the cumulative curve. They are not widened for shared noise.

        Examples:
            >>> fit.predict_curve([25, 30], reference=20).sum("lag").dims
            ('chain', 'draw', 'group', 'value')
        """
        surfaces = {surface.name: surface for surface in self._sample.data.coding.surfaces}
        if not surfaces:
            raise InputError("This fit has no curve. Give exposure a {curve: ...} term.")
        if exposure not in surfaces and (exposure or len(surfaces) > 1):
            raise InputError(f"Name the curve as exposure. {suggestion(str(exposure), surfaces)}")
        surface, chosen = surfaces[exposure or next(iter(surfaces))], self._groups(by)
        points = [between("values", x, -np.inf, np.inf) for x in np.ravel(values).tolist()]
        against = between(
            "reference", surface.centre if reference is None else reference, -np.inf, np.inf
        )
        curve = curves.Curve(self._sample, surface, partial(groups.mean_tau, groups=chosen))
        draws = [
            [curve.by_lag(x, g) - curve.by_lag(against, g) for x in points]
            for g in range(len(chosen))
        ]
        labels = {"group": list(chosen), "value": points, "lag": range(surface.lag + 1)}
        return self._array(np.moveaxis(np.array(draws), 2, 0), "log_odds_ratio", **labels)

    def timing(
        self, by: str | Sequence[str] | None = None, increment: Increment = 1.0
    ) -> pd.DataFrame:
        """Split the effect at each of a curve's contrasts into that of the first lags and the rest.

        Args:
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.

        Returns:
            A row for each `group`, contrast and stretch from `first_lag` to `last_lag`:
            `odds_ratio` with its interval (`lower`, `upper`).

        Examples:
            >>> fit.timing().query("percentile == 99")["last_lag"].max().item()
            3
        """
        return self._curves("timing", by, increment)

    def lowest(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Find where each curve is lowest: for deaths, the minimum mortality temperature.

        Args:
            by: a moderator, or a list of them. Each of its levels, or each third of a continuous
                one, gets rows of its own beside those for everybody.

        Returns:
            A row for each curve and `group`: the posterior median of that `value` and its
            `percentile`, with an interval.

        Examples:
            >>> print(15 < fit.lowest()["value"].item() < 25)
            True
        """
        return self._curves("lowest_by_group", by, 1.0)
