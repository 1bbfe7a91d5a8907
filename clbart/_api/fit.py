"""A fitted model, as users handle it."""

import dataclasses
import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from clbart._api.burden import WithBurden
from clbart._api.curves import WithCurves
from clbart._api.draws import Increment
from clbart._api.effects import WithEffects
from clbart._base.errors import listing
from clbart._base.values import names
from clbart._posterior.clustered import with_intervals
from clbart._settings.model import check_intervals, model_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(WithEffects, WithCurves, WithBurden):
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

    def __repr__(self) -> str:
        sample = self._sample
        terms = f", {listing(self.terms)}" if sample.data.coding.named else ""
        return (
            f"<clbart.Fit {self._subgroup}/{model_name(sample.model)}{terms}: "
            f"{sample.data.cases:,.0f} cases, "
            f"{sample.chains} × {sample.draws.n_draws // sample.chains} draws>"
        )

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
        sample = dataclasses.replace(
            self._sample, term=self._sample.data.coding.term_position(name)
        )
        return Fit(sample, self._subgroup, self.notes)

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
        sample, by = self._only_term("A figure"), self._increment(increment)
        chosen = [
            sample.data.coding.moderators[sample.data.coding.position(m)].name
            for m in names(moderators)
        ]
        tree = partial(self.cart_summary, chosen, increment=increment)
        return plots.of_term(sample, kind, by, chosen, tree)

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
