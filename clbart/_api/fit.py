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

from clbart._errors import DataWarning, InputError, listing, suggestion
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
from clbart._sets.meaning import Choices, meanings
from clbart._sets.space import scale_names
from clbart._settings import CLUSTERED, MODEL, between, check_intervals, model_name, names, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Increment = float | Mapping[str, float]


class Fit:
    """Posterior draws of one model, from `clbart.fit`, `clbart.load` or a run's ``fits``.

    τ is the log odds ratio for one unit of exposure or, for a side of a curve, at its contrast.
    Tables of ratios give exp of the posterior mean, a central 95% interval and Pr(ratio > 1), for
    ``increment`` units of exposure. With several terms, arrays gain a last dimension ``term`` and
    tables a column; `term` gives one of them alone.

    Where clusters such as months are known, the tables' intervals and probabilities allow for noise
    that their cases share. Arrays of draws, and `summary`, are always the model's own.
    """

    def __init__(self, sample: Sample, subgroup: str, notes: Sequence[str] = ()) -> None:
        self._sample, self._subgroup = sample, subgroup
        self.notes = list(notes)
        """What was left out of the data, or reinterpreted."""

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
        """The names of the exposure's terms."""
        return list(self._sample.by_term())

    @property
    def dispersion(self) -> float:
        """The dispersion φ that the fit assumed."""
        return self._sample.data.dispersion

    @property
    def intervals(self) -> str:
        """Whether its tables' intervals are "clustered", or the "model"'s own."""
        return CLUSTERED if self._sample.widening else MODEL

    def term(self, name: str) -> "Fit":
        """Return the fit as it concerns one term. WAIC and `save` are still the whole model's."""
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
        """The draws of all but the trees, over (chain, draw)."""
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
        """Return τ over (chain, draw, row) for people with these moderators.

        With area effects, that is in the average area; ``posterior["area_effect"]`` has the rest.
        """
        table = Table(new_frame, "the new data")
        bins = np.array([m.bins(m.encode(table)) for m in self._sample.data.moderators], np.uint8)
        bins = bins.reshape(len(bins), len(table.frame))
        return self._by_term(
            lambda term: term.predict(bins), "tau", row=table.frame.index.to_numpy()
        )

    def partial_average(self, setting: Mapping[str, Any]) -> xr.DataArray:
        """Return the mean τ over (chain, draw), had every case these values of some moderators."""
        return self._by_term(lambda term: effects.at_setting(term, setting), "partial_average")

    def waic(self) -> criteria.Waic:
        """Return WAIC. It is comparable only between fits of the same sets and dispersion."""
        terms = criteria.pointwise_terms(self._sample, with_loo=False)
        return criteria.waic(terms, self._sample.data)

    def loo(self) -> criteria.Loo:
        """Return PSIS-LOO, leaving out one case at a time."""
        terms = criteria.pointwise_terms(self._sample, with_loo=True)
        return criteria.loo(terms, self._sample.data)

    def summary(self) -> pd.DataFrame:
        """Tabulate the monitored quantities, with R-hat and effective sample sizes."""
        return diagnostics.summary(self._sample)

    def acceptance(self) -> pd.DataFrame:
        """Tabulate the acceptance rate of each kind of proposal."""
        return diagnostics.acceptance(self._sample)

    def descriptives(self) -> pd.DataFrame:
        """Describe the cases' moderators."""
        return description.descriptives(self._sample.data)

    def average_effect(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Tabulate the average odds ratio, exp(τ̄)."""
        return self._table(effects.average, increment)

    def confounder_effects(self) -> pd.DataFrame:
        """Tabulate the confounders' odds ratios."""
        return effects.confounders(self._sample)

    def individual_effects(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Tabulate each set's own odds ratio, in order of id."""
        return self._table(
            lambda term, by: effects.people(term, by).sort_values("set", ignore_index=True),
            increment,
        )

    def importance(self) -> pd.DataFrame:
        """Tabulate split proportions, split probabilities and inclusion probabilities."""
        return self._table(lambda term, _: diagnostics.monitored_importance(term))

    def contrasts(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Tabulate ratios of odds ratios between levels of binary and categorical moderators."""
        return self._table(lambda term, by: effects.levels_and_contrasts(term, by)[1], increment)

    def partial_dependence(
        self,
        moderators: str | Sequence[str],
        values: Mapping[str, Sequence[Any]] | None = None,
        increment: Increment = 1.0,
    ) -> pd.DataFrame:
        """Tabulate partial averages over one moderator (a curve) or several (a table).

        ``values`` gives the grid of any of them; the default is their levels or quantiles.
        """
        return self._table(
            lambda term, by: effects.dependence(term, names(moderators), by, values), increment
        )

    def cart_summary(
        self, moderators: Sequence[str] | None = None, depth: int = 3, increment: Increment = 1.0
    ) -> cart.CartSummary:
        """Approximate the fit by one small tree on some moderators, or on all."""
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
        """Tabulate each curve over all its lags, for everybody and by groups of some moderators."""
        return self._curves("curves", by, 1.0)

    def lags(
        self, by: str | Sequence[str] | None = None, increment: Increment = 1.0
    ) -> pd.DataFrame:
        """Tabulate each curve's contrasts lag by lag; see `curves`."""
        return self._curves("lags", by, increment)

    def predict_curve(
        self,
        values: Sequence[float],
        reference: float | None = None,
        by: str | Sequence[str] | None = None,
        exposure: str | None = None,
    ) -> xr.DataArray:
        """Return draws of a curve's log odds ratio at any values, lag by lag.

        Args:
            values: of the exposure. For a relative curve, they are on the areas' common scale.
            reference: the value that they are taken against; by default, the curve's centre.
            by: moderators whose groups are wanted, beside everybody.
            exposure: the curve's name, if there are several.

        Returns:
            An array over (chain, draw, group, value, lag). Its ``sum("lag")`` is the curve of
            `curves`. The draws are the model's own, and so are not widened for shared noise.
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
        """Tabulate each curve's contrasts over the first lags, and over the rest; see `curves`."""
        return self._curves("timing", by, increment)

    def lowest(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulate the exposure at which each curve is lowest, with its interval; see `curves`."""
        return self._curves("lowest_by_group", by, 1.0)

    def burden(
        self, by: str | Sequence[str] | None = None, reference: Increment | None = None
    ) -> pd.DataFrame:
        """Tabulate attributable cases, for everybody and by groups of some moderators.

        A curve is taken against its centre, and a straight line against ``reference``. Without
        one, that is the lower value of a term that has two, and otherwise 0.

        Warns:
            DataWarning: if a reference is outside the data by default, if the fraction is of only
                some of the cases, or if a curve may be flat.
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
        """Tabulate the cases that other exposures would have spared, as in ``scenarios.csv``.

        Args:
            scenarios: by name, such as ``{"warmer": {"temperature": {"add": 2}}}``. Each changes
                one plain term or one curve on every day, by ``multiply``, ``add``, ``at_most`` or
                ``at_least``.
            by: moderators whose groups are wanted, beside everybody and any areas.

        Returns:
            The columns of `burden`, in which a negative number is more cases; and ``beyond_data``,
            the share of the cases whose day would lie outside the exposure's observed range.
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
        """Tabulate each area's own odds ratio and attributable fraction, as in ``areas.csv``.

        A curve is taken against the area's own lowest point, and ``value`` and ``lowest`` are in
        its own units. ``reference`` is as for `burden`.
        """
        return self._of_areas("areas", increment, reference)

    def area_curves(self) -> pd.DataFrame:
        """Tabulate each area's curve over all its lags, in its own units."""
        return self._of_areas("area_curves", 1.0, None)

    def spread(self, increment: Increment = 1.0) -> pd.DataFrame:
        """Tabulate how much the areas differ, and the share of that which their traits explain.

        ``spread`` is the ratio of odds ratios across one standard deviation between areas.
        """
        return self._of_areas("spread", increment, None)

    def plot(
        self, kind: str, increment: Increment = 1.0, moderators: Sequence[str] | None = None
    ) -> "Figure":
        """Draw "density", "importance", "contrasts", "dependence", "cart" or "traces".

        "curve" and "lags" draw the first term's curve.
        ``moderators`` limits the figure, or the summary tree, to some of them.
        """
        from clbart._report import fit_figures as figures

        if kind in ("curve", "lags"):
            return self._plot_curve(kind, increment)
        sample, by = self._only_term("A figure"), self._increments(increment)[self.terms[0]]
        chosen = [sample.data.moderators[sample.data.position(m)].name for m in names(moderators)]

        def only(*tables: pd.DataFrame) -> pd.DataFrame:
            table = pd.concat([each for each in tables if len(each)] or tables)
            table = table[table["moderator"].isin(chosen)] if chosen else table
            if not len(table):
                raise InputError(f"None of these moderators has anything for a '{kind}' figure.")
            return table

        def smooth() -> tuple[pd.DataFrame, pd.DataFrame]:
            return effects.curves_and_trends(sample, by)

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

    def _plot_curve(self, kind: str, increment: Increment) -> "Figure":
        from clbart._report import curve_figures as figures

        data, rows = (
            self._sample.data,
            self.curves() if kind == "curve" else self.lags(None, increment),
        )
        source = data.terms[self._sample.term or 0].source
        surface = next((s for s in data.surfaces if s.name == source), data.surfaces[0])
        rows = rows[rows["exposure"] == surface.name]
        if kind == "lags":
            return figures.lags(surface, rows, rows[:0])
        return figures.cumulative(surface, rows, rows[:0], curves.histogram(data, surface))

    def to_datatree(self, log_likelihood: bool = False) -> xr.DataTree:
        """Return the draws for ArviZ.

        With ``log_likelihood``, add its value for every draw and case, which can be very large.
        A set of weight 3 appears three times, so that ArviZ leaves out a case and not a set.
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
        """Write the fit as a Zarr folder, which holds individual-level data."""
        from clbart._store.whole_fits import save_sample

        labels = {"subgroup": self._subgroup, "notes": self.notes, "intervals": self.intervals}
        save_sample(self._sample, labels, path, overwrite)


def load(path: str | os.PathLike[str], intervals: str | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. ``intervals`` is as for `fit`; by default, as it was."""
    from clbart._store.whole_fits import load_sample

    sample, metadata = load_sample(path)
    sample = with_intervals(sample, check_intervals(intervals or metadata.get("intervals")))
    return Fit(sample, metadata["subgroup"], metadata["notes"])
