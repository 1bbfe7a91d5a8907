"""A fitted model, as users handle it."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from clbart._errors import InputError, suggestion
from clbart._files.table import Table
from clbart._posterior import cart, criteria, diagnostics, effects
from clbart._posterior.sample import Sample
from clbart._sampler.draws import POSTERIOR
from clbart._settings import between, model_name, names, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _increment(value: float) -> float:
    return between("increment", value, 0, np.inf)


class Fit:
    """Posterior draws of one model, from `clbart.fit`, `clbart.load` or a run's ``fits``.

    τ is the log odds ratio for one unit of exposure. Tables of ratios give exp of the posterior
    mean, a central 95% interval and Pr(ratio > 1), for ``increment`` units of exposure.
    """

    def __init__(self, sample: Sample, subgroup: str, notes: Sequence[str] = ()) -> None:
        self._sample, self._subgroup = sample, subgroup
        self.notes = list(notes)
        """What was left out of the data, or reinterpreted."""

    def __repr__(self) -> str:
        sample = self._sample
        return (
            f"<clbart.Fit {self._subgroup}/{model_name(sample.model)}: {sample.data.cases:,.0f} "
            f"cases, {sample.chains} × {sample.draws.n_draws // sample.chains} draws>"
        )

    def _array(self, values: Any, name: str, **labels: Any) -> xr.DataArray:
        values = self._sample.by_chain(values)
        coordinates = {"chain": range(values.shape[0]), "draw": range(values.shape[1]), **labels}
        return xr.DataArray(values, coordinates, list(coordinates), name)

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The draws of all but the trees, over (chain, draw)."""
        data, columns = self._sample.data, self._sample.draws.columns()
        labels = {"confounder": data.confounder_names, "moderator": data.moderator_names}
        return xr.Dataset(
            {
                name: self._array(columns[name].copy(), name, **{d: labels[d] for d in dimensions})
                for name, dimensions in POSTERIOR.items()
            }
        )

    def predict(self, new_frame: pd.DataFrame) -> xr.DataArray:
        """Return τ over (chain, draw, row) for people with these moderators."""
        table = Table(new_frame, "the new data")
        bins = np.array([m.bins(m.encode(table)) for m in self._sample.data.moderators])
        return self._array(self._sample.predict(bins), "tau", row=new_frame.index.to_numpy())

    def partial_average(self, setting: Mapping[str, Any]) -> xr.DataArray:
        """Return the mean τ over (chain, draw), had every case these values of some moderators."""
        return self._array(effects.at_setting(self._sample, setting), "partial_average")

    def waic(self) -> criteria.Waic:
        """Return WAIC. It is comparable only between fits of the same sets."""
        terms = criteria.pointwise_terms(self._sample, with_loo=False)
        return criteria.waic(terms, self._sample.data.weight)

    def loo(self) -> criteria.Loo:
        """Return PSIS-LOO, leaving out one case at a time."""
        terms = criteria.pointwise_terms(self._sample, with_loo=True)
        return criteria.loo(terms, self._sample.data.weight)

    def summary(self) -> pd.DataFrame:
        """Tabulate the monitored quantities, with R-hat and effective sample sizes."""
        return diagnostics.summary(self._sample)

    def acceptance(self) -> pd.DataFrame:
        """Tabulate the acceptance rate of each kind of proposal."""
        return diagnostics.acceptance(self._sample)

    def descriptives(self) -> pd.DataFrame:
        """Describe the cases' moderators."""
        return effects.descriptives(self._sample.data)

    def average_effect(self, increment: float = 1.0) -> pd.DataFrame:
        """Tabulate the average odds ratio, exp(τ̄)."""
        return effects.average(self._sample, _increment(increment))

    def confounder_effects(self) -> pd.DataFrame:
        """Tabulate the confounders' odds ratios."""
        return effects.confounders(self._sample)

    def individual_effects(self, increment: float = 1.0) -> pd.DataFrame:
        """Tabulate each set's own odds ratio, in order of id."""
        table = effects.people(self._sample, _increment(increment))
        return table.sort_values("set", ignore_index=True)

    def importance(self) -> pd.DataFrame:
        """Tabulate split proportions, split probabilities and inclusion probabilities."""
        return effects.importance(self._sample)

    def contrasts(self, increment: float = 1.0) -> pd.DataFrame:
        """Tabulate ratios of odds ratios between levels of binary and categorical moderators."""
        return effects.levels_and_contrasts(self._sample, _increment(increment))[1]

    def partial_dependence(
        self,
        moderators: str | Sequence[str],
        values: Mapping[str, Sequence[Any]] | None = None,
        increment: float = 1.0,
    ) -> pd.DataFrame:
        """Tabulate partial averages over one moderator (a curve) or several (a table).

        ``values`` gives the grid of any of them; the default is their levels or quantiles.
        """
        return effects.dependence(self._sample, names(moderators), _increment(increment), values)

    def cart_summary(
        self, moderators: Sequence[str] | None = None, depth: int = 3, increment: float = 1.0
    ) -> cart.CartSummary:
        """Approximate the fit by one small tree on some moderators, or on all."""
        depth = whole("depth", depth, 1, 6)
        return cart.summarise(self._sample, names(moderators), depth, _increment(increment))

    def plot(
        self, kind: str, increment: float = 1.0, moderators: Sequence[str] | None = None
    ) -> "Figure":
        """Draw "density", "importance", "contrasts", "dependence", "cart" or "traces".

        ``moderators`` limits the figure, or the summary tree, to some of them.
        """
        from clbart._report import fit_figures as figures

        sample, increment = self._sample, _increment(increment)
        chosen = [sample.data.moderators[sample.data.position(m)].name for m in names(moderators)]

        def only(*tables: pd.DataFrame) -> pd.DataFrame:
            table = pd.concat([each for each in tables if len(each)] or tables)
            table = table[table["moderator"].isin(chosen)] if chosen else table
            if not len(table):
                raise InputError(f"None of these moderators has anything for a '{kind}' figure.")
            return table

        def smooth() -> tuple[pd.DataFrame, pd.DataFrame]:
            return effects.curves_and_trends(sample, increment)

        kinds: dict[str, Callable[[], Figure]] = {
            "density": lambda: figures.density(self.individual_effects(increment)),
            "importance": lambda: figures.importance(only(self.importance())),
            "contrasts": lambda: figures.contrasts(only(self.contrasts(increment), smooth()[1])),
            "dependence": lambda: figures.dependence(only(smooth()[0])),
            "cart": lambda: figures.cart(self.cart_summary(chosen, increment=increment)),
            "traces": lambda: figures.traces(diagnostics.traces(sample)),
        }
        if kind not in kinds:
            raise InputError(f"There is no figure '{kind}'. {suggestion(kind, kinds)}")
        return kinds[kind]()

    def to_datatree(self, log_likelihood: bool = False) -> xr.DataTree:
        """Return the draws for ArviZ.

        With ``log_likelihood``, add its value for every draw and case, which can be very large.
        A set of weight 3 appears three times, so that ArviZ leaves out a case and not a set.
        """
        groups = {"posterior": self.posterior}
        if log_likelihood:
            data = self._sample.data
            order = np.argsort(data.ids, kind="stable")
            sets = np.repeat(order, data.weight[order].astype(int))
            values = np.empty((self._sample.draws.n_draws, len(sets)))
            for piece, loglik in self._sample.pointwise():
                here = (piece.start <= sets) & (sets < piece.stop)
                values[:, here] = loglik[:, sets[here] - piece.start]
            pointwise = self._array(values, "outcome", case=range(len(sets)))
            groups["log_likelihood"] = pointwise.assign_coords(
                set=("case", data.ids[sets])
            ).to_dataset()
        return xr.DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit as a Zarr folder, which holds individual-level data."""
        from clbart._store.whole_fits import save_sample

        save_sample(
            self._sample, {"subgroup": self._subgroup, "notes": self.notes}, path, overwrite
        )


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote."""
    from clbart._store.whole_fits import load_sample

    sample, metadata = load_sample(path)
    return Fit(sample, metadata["subgroup"], metadata["notes"])
