"""The part of a `Fit` that gives its draws, and says whether they can be relied on."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from clbart._base.errors import DataWarning, InputError, listing
from clbart._base.values import names
from clbart._data.meaning import Choices, meanings
from clbart._data.space import scale_names
from clbart._files.table import Table
from clbart._posterior import (
    criteria,
    diagnostics,
    effects,
    groups,
)
from clbart._posterior.pointwise import DistinctCases
from clbart._posterior.sample import Sample
from clbart._posterior.tables import for_each_term
from clbart._sampler.draws import OF_AREAS, POSTERIOR, SHARED
from clbart._settings.model import CLUSTERED, MODEL

Increment = float | Mapping[str, float]


class WithDraws:
    """A fit's terms, draws, criteria and diagnostics."""

    def __init__(self, sample: Sample, subgroup: str, notes: Sequence[str] = ()) -> None:
        self._sample, self._subgroup = sample, subgroup
        self.notes = list(notes)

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

    def _only_term(self, what: str) -> Sample:
        if len(self.terms) > 1:
            raise InputError(
                f"{what} is of one term, and this fit has {listing(self.terms)}. "
                f"Use fit.term({self.terms[0]!r})."
            )
        return self._sample

    def _increment(self, increment: Increment) -> float:
        return meanings(self._sample.data, Choices(increment))[self.terms[0]].increment

    def _table(
        self, tabulate: Callable[[Sample, float], pd.DataFrame], increment: Increment = 1.0
    ) -> pd.DataFrame:
        meant = meanings(self._sample.data, Choices(increment))
        table = for_each_term(self._sample, meant, lambda *term: {"": tabulate(*term)})[""]
        return table if len(self.terms) > 1 else table.drop(columns="term")

    def _by_term(self, compute: Callable[[Sample], Any], name: str, **labels: Any) -> xr.DataArray:
        values = [compute(term) for term in self._sample.by_term().values()]
        if len(values) == 1:
            return self._array(values[0], name, **labels)
        return self._array(np.stack(values, axis=-1), name, **labels, term=self.terms)

    def _array(self, values: Any, name: str, **labels: Any) -> xr.DataArray:
        values = self._sample.by_chain(values)
        coordinates = {"chain": range(values.shape[0]), "draw": range(values.shape[1]), **labels}
        return xr.DataArray(values, coordinates, list(coordinates), name)

    def _groups(self, by: str | Sequence[str] | None) -> groups.Groups:
        data, found = self._sample.data, dict(groups.EVERYBODY)
        for name in names(by):
            found |= groups.of_moderator(data, data.coding.position(name))
        return found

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
        labels = {"confounder": data.coefficient_names, "moderator": data.coding.moderator_names}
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
        bins = self._sample.data.coding.bins_of(table)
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
            order = np.argsort(data.sets.ids, kind="stable")
            sets = np.repeat(order, data.sets.weight[order].astype(int))
            distinct = DistinctCases(self._sample)
            values = np.vstack([loglik.copy() for _, loglik in distinct.log_likelihoods()])
            values = values[distinct.of_set[sets]].T
            pointwise = self._array(values, "outcome", case=range(len(sets)))
            nodes["log_likelihood"] = pointwise.assign_coords(
                set=("case", data.sets.ids[sets])
            ).to_dataset()
        return xr.DataTree.from_dict(nodes)
