"""A fitted model, as users handle it."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from clbart._base.errors import DataWarning, InputError, listing, suggestion
from clbart._base.values import between, names, whole
from clbart._data.meaning import Choices, meanings
from clbart._data.space import scale_names
from clbart._files.table import Table
from clbart._posterior import (
    areas,
    burden,
    cart,
    criteria,
    curves,
    description,
    diagnostics,
    effects,
    groups,
    impact,
)
from clbart._posterior.clustered import with_intervals
from clbart._posterior.counterfactuals import Scenario, read_scenario
from clbart._posterior.pointwise import DistinctCases
from clbart._posterior.sample import Sample, with_factor_last
from clbart._sampler.draws import OF_AREAS, POSTERIOR, SHARED
from clbart._settings.model import CLUSTERED, MODEL, check_intervals, model_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Increment = float | Mapping[str, float]


class Fit:
    """A fitted model. You get one from `clbart.fit`, `clbart.load` or a run's `fits`.

    Most methods return a table, in which an odds ratio is exp of the posterior mean, `lower` and
    `upper` are its 95% interval, and `prob_above_1` is the posterior probability that it exceeds 1.
    Where the cases' months or clusters are known, those intervals are widened for shared noise.

    Other methods return posterior draws, which are never widened. They are draws of τ, the log odds
    ratio for one unit of exposure. For a side of a curve, τ is the log odds ratio over all lags at
    that side's contrast. With several terms, arrays gain a last dimension `term`, and tables a
    column `term`.

    Attributes:
        notes: sentences that say what was left out of the data, or read in a way that you may not
            expect.

    Examples:
        The examples of the methods all use this fit. Its chains are too short to publish.

        >>> deaths, weather = clbart.simulate_summer_deaths()
        >>> lags = {f"t{lag}": {"lag": "tmean", "days": lag} for lag in range(4)}
        >>> weather = clbart.exposure_terms(weather, lags, by="city")
        >>> sets = clbart.case_crossover(deaths, weather, by="city")
        >>> curve = {"curve": list(lags), "knots": [50, 90], "contrasts": {"heat": 99}}
        >>> fit = clbart.fit(
        ...     sets, strata="set", outcome="case", exposure={"tmean": curve},
        ...     confounders="ozone", moderators=["sex", "heart_disease"], area_effects=True,
        ...     trees=10, chains=2, warmup=500, draws=250,
        ... )
        >>> fit
        <clbart.Fit all/trees=10, tmean:heat: 30,000 cases, 2 × 250 draws>
    """

    def __init__(self, sample: Sample, subgroup: str, notes: Sequence[str] = ()) -> None:
        self._sample, self._subgroup = sample, subgroup
        self.notes = list(notes)

    def __repr__(self) -> str:
        sample = self._sample
        terms = f", {listing(self.terms)}" if sample.data.named else ""
        return (
            f"<clbart.Fit {self._subgroup}/{model_name(sample.model)}{terms}: "
            f"{sample.data.cases:,.0f} cases, "
            f"{sample.chains} × {sample.draws.n_draws // sample.chains} draws>"
        )

    @property
    def terms(self) -> list[str]:
        """The names of the exposure's terms. Each side of a curve is one.

        Examples:
            >>> fit.terms
            ['tmean:heat']
        """
        return list(self._sample.by_term())

    @property
    def dispersion(self) -> float:
        """How many times more than chance the fit took the daily counts to vary.

        Examples:
            >>> fit.dispersion
            1.0
        """
        return self._sample.data.dispersion

    @property
    def intervals(self) -> str:
        """Whether the tables' intervals are widened ("clustered") or not ("model").

        Examples:
            >>> fit.intervals
            'clustered'
        """
        return CLUSTERED if self._sample.widening else MODEL

    def term(self, name: str) -> "Fit":
        """Narrow the fit to one of its terms.

        Args:
            name: one of `terms`.

        Returns:
            A `Fit` whose tables, arrays and figures are of that term alone. Its `waic`, `loo` and
            `save` are still those of the whole model.

        Examples:
            >>> fit.term("tmean:heat").terms
            ['tmean:heat']
        """
        sample = dataclasses.replace(self._sample, term=self._sample.data.term_position(name))
        return Fit(sample, self._subgroup, self.notes)

    def _only_term(self, what: str) -> Sample:
        if len(self.terms) > 1:
            raise InputError(
                f"{what} is of one term, and this fit has {listing(self.terms)}. "
                f"Use fit.term({self.terms[0]!r})."
            )
        return self._sample

    def _increments(self, increment: Increment) -> dict[str, float]:
        found = meanings(self._sample.data, Choices(increment))
        return {name: meaning.increment for name, meaning in found.items()}

    def _table(
        self, tabulate: Callable[[Sample, float], pd.DataFrame], increment: Increment = 1.0
    ) -> pd.DataFrame:
        by = self._increments(increment)
        tables = {name: tabulate(term, by[name]) for name, term in self._sample.by_term().items()}
        if len(tables) == 1:
            return tables[self.terms[0]]
        table = with_factor_last(pd.concat(each.assign(term=name) for name, each in tables.items()))
        return table if any(table.index.names) else table.reset_index(drop=True)

    def _by_term(self, compute: Callable[[Sample], Any], name: str, **labels: Any) -> xr.DataArray:
        values = [compute(term) for term in self._sample.by_term().values()]
        if len(values) == 1:
            return self._array(values[0], name, **labels)
        return self._array(np.stack(values, axis=-1), name, **labels, term=self.terms)

    def _array(self, values: Any, name: str, **labels: Any) -> xr.DataArray:
        values = self._sample.by_chain(values)
        coordinates = {"chain": range(values.shape[0]), "draw": range(values.shape[1]), **labels}
        return xr.DataArray(values, coordinates, list(coordinates), name)

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The posterior draws of everything but the trees, over (chain, draw).

        `tau_bar` is the mean of τ over the cases, `beta` the confounders' coefficients, and
        `loglik` the log-likelihood. `sigma_mu` is the standard deviation of the trees' leaves, and
        `mean_nodes` the trees' mean size. `split_count` and `split_prob` say how much the trees use
        each moderator, and `concentration` how evenly they share the splits. With area effects
        there are also `area_effect` and `area_scale`.

        Examples:
            >>> dict(fit.posterior["tau_bar"].sizes)
            {'chain': 2, 'draw': 250}
        """
        data, draws = self._sample.data, self._sample.draws
        labels = {"confounder": data.coefficient_names, "moderator": data.moderator_names}
        dimensions = POSTERIOR
        if data.areas and data.area_effects:
            labels |= {
                "area": data.areas.code.tolist(),
                "scale": scale_names(data.areas.coordinates),
            }
            dimensions = POSTERIOR | OF_AREAS

        def variable(name: str) -> xr.DataArray:
            own = {dimension: labels[dimension] for dimension in dimensions[name]}
            if name in SHARED:
                return self._array(getattr(draws, name).copy(), name, **own)
            return self._by_term(lambda term: term.forest.columns()[name].copy(), name, **own)

        return xr.Dataset({name: variable(name) for name in dimensions})

    def predict(self, new_frame: pd.DataFrame) -> xr.DataArray:
        """Predict the exposure's effect for people with given moderators.

        Args:
            new_frame: a table with a column for each moderator. A level that the fit has not seen
                is an error, and so is a missing value of a moderator that had none.

        Returns:
            Draws of τ over (chain, draw, row). With area effects they are for the average area; add
            `posterior["area_effect"]` for a particular one.

        Examples:
            >>> people = pd.DataFrame({"sex": ["male", "male"], "heart_disease": [0, 1]})
            >>> without, with_disease = fit.predict(people).mean(["chain", "draw"]).values
            >>> print(with_disease > without)
            True
        """
        table = Table(new_frame, "the new data")
        bins = np.array([m.bins(m.encode(table)) for m in self._sample.data.moderators], np.uint8)
        bins = bins.reshape(len(bins), len(table.frame))
        return self._by_term(
            lambda term: term.predict(bins), "tau", row=table.frame.index.to_numpy()
        )

    def partial_average(self, setting: Mapping[str, Any]) -> xr.DataArray:
        """Find the average effect if every case had the same values of some moderators.

        Args:
            setting: a value for each of those moderators. The others stay as they were observed.

        Returns:
            Draws of the mean τ over (chain, draw).

        Examples:
            >>> ill = fit.partial_average({"heart_disease": 1})
            >>> well = fit.partial_average({"heart_disease": 0})
            >>> print(f"The probability of a larger effect is {float((ill > well).mean()):.1f}.")
            The probability of a larger effect is 1.0.
        """
        return self._by_term(lambda term: effects.at_setting(term, setting), "partial_average")

    def waic(self) -> criteria.Waic:
        """Compute WAIC, a Bayesian counterpart of AIC. Lower is better.

        It compares only fits of the same matched sets with the same dispersion.

        Returns:
            An object with `waic`, its standard error `se`, the effective number of parameters
            `p_waic`, the log predictive density `lppd`, and the Monte Carlo error `mc_se`.

        Examples:
            >>> waic = fit.waic()
            >>> round(waic.waic) == round(-2 * (waic.lppd - waic.p_waic))
            True
        """
        terms = criteria.pointwise_terms(self._sample, with_loo=False)
        return criteria.waic(terms, self._sample.data)

    def loo(self) -> criteria.Loo:
        """Estimate leave-one-case-out cross-validation, by Pareto-smoothed importance sampling.

        Returns:
            An object with `loo` on the scale of WAIC, its `se` and `p_loo`. `high_pareto_k` counts
            the cases for which the estimate is unreliable, and `max_pareto_k` is the worst
            diagnostic.

        Examples:
            >>> abs(fit.loo().loo - fit.waic().waic) < 2
            True
        """
        terms = criteria.pointwise_terms(self._sample, with_loo=True)
        return criteria.loo(terms, self._sample.data)

    def summary(self) -> pd.DataFrame:
        """Check that the chains have converged.

        Returns:
            A row for each monitored quantity, with its posterior `mean`, `sd` and interval, `rhat`,
            the effective sample sizes `ess_bulk` and `ess_tail`, and whether it has `converged`.

        Examples:
            >>> list(fit.summary().columns)
            ['mean', 'sd', 'lower', 'upper', 'rhat', 'ess_bulk', 'ess_tail', 'converged']
        """
        return diagnostics.summary(self._sample)

    def acceptance(self) -> pd.DataFrame:
        """See how often the sampler accepts its proposals, which helps to explain slow chains.

        Returns:
            A row for each kind of `move`, with the number of `proposals` and the `acceptance` rate.

        Examples:
            >>> print(fit.acceptance()["acceptance"].between(0, 1).all())
            True
        """
        return diagnostics.acceptance(self._sample)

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
        sample, by = self._only_term("A summary tree"), self._increments(increment)[self.terms[0]]
        return cart.summarise(sample, names(moderators) or sample.data.moderator_names, depth, by)

    def _groups(self, by: str | Sequence[str] | None) -> groups.Groups:
        data, found = self._sample.data, dict(groups.EVERYBODY)
        for name in names(by):
            found |= groups.of_moderator(data, data.position(name))
        return found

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
        surfaces = {surface.name: surface for surface in self._sample.data.surfaces}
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

    def burden(
        self, by: str | Sequence[str] | None = None, reference: Increment | None = None
    ) -> pd.DataFrame:
        """Count the cases that are attributable to the exposure, as dlnm's users do with attrdl.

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
        if not data.absolute:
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
        if not (data.absolute and scenarios):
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

    def plot(
        self, kind: str, increment: Increment = 1.0, moderators: Sequence[str] | None = None
    ) -> "Figure":
        """Draw one of the report's figures.

        Args:
            kind: "curve" or "lags" for a curve; "contrasts" or "dependence" for the moderators'
                effects; "density" for the spread of people's odds ratios; "importance"; "cart" for
                the summary tree; or "traces" for the chains.
            increment: the units of exposure that an odds ratio is for: one number, or a mapping
                from terms to numbers. A side of a curve ignores it.
            moderators: those to show, or to let the summary tree use. By default, all.

        Returns:
            A matplotlib figure.

        Examples:
            >>> fit.plot("curve").savefig("curve.png")
        """
        from clbart._api import plots  # matplotlib takes a second to load.

        if kind in plots.OF_A_CURVE:
            rows = self.curves() if kind == "curve" else self.lags(None, increment)
            return plots.of_curve(self._sample, kind, rows)
        sample, by = self._only_term("A figure"), self._increments(increment)[self.terms[0]]
        chosen = [sample.data.moderators[sample.data.position(m)].name for m in names(moderators)]
        tree = partial(self.cart_summary, chosen, increment=increment)
        return plots.of_term(sample, kind, by, chosen, tree)

    def to_datatree(self, log_likelihood: bool = False) -> xr.DataTree:
        """Hand the draws to ArviZ.

        Args:
            log_likelihood: whether to add the log-likelihood of every case in every draw, which can
                be very large. A set of weight 3 appears three times, so that ArviZ leaves out a
                case and not a set. It takes no account of a dispersion.

        Returns:
            An xarray DataTree with a group `posterior`, and `log_likelihood` if that was asked for.

        Examples:
            >>> list(fit.to_datatree().children)
            ['posterior']
        """
        nodes = {"posterior": self.posterior}
        if log_likelihood:
            if self.dispersion != 1:
                message = "ArviZ will not allow for the dispersion; fit.waic() and fit.loo() do."
                warnings.warn(message, DataWarning, stacklevel=2)
            data = self._sample.data
            order = np.argsort(data.ids, kind="stable")
            sets = np.repeat(order, data.weight[order].astype(int))
            distinct = DistinctCases(self._sample)
            values = np.vstack([loglik.copy() for _, loglik in distinct.log_likelihoods()])
            values = values[distinct.of_set[sets]].T
            pointwise = self._array(values, "outcome", case=range(len(sets)))
            nodes["log_likelihood"] = pointwise.assign_coords(
                set=("case", data.ids[sets])
            ).to_dataset()
        return xr.DataTree.from_dict(nodes)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the fit, for `clbart.load` to read.

        Args:
            path: a new folder. It will hold the matched sets, which are individual-level data.
            overwrite: whether to replace a fit that is already there.

        Examples:
            >>> fit.save("heat.zarr")
        """
        from clbart._store.whole_fits import save_sample

        labels = {"subgroup": self._subgroup, "notes": self.notes, "intervals": self.intervals}
        save_sample(self._sample, labels, path, overwrite)


def load(path: str | os.PathLike[str], intervals: str | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Args:
        path: its folder.
        intervals: "clustered" or "model", as for `clbart.fit`. By default, as it was saved.

    Returns:
        The `Fit`.

    Examples:
        This reads the fit that the example of `Fit.save` wrote.

        >>> clbart.load("heat.zarr", intervals="model").intervals
        'model'
    """
    from clbart._store.whole_fits import load_sample

    sample, metadata = load_sample(path)
    sample = with_intervals(sample, check_intervals(intervals or metadata.get("intervals")))
    return Fit(sample, metadata["subgroup"], metadata["notes"])
