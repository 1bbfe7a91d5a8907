"""The figures of one `Fit`, drawn from its own tables."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from clbart._base.errors import InputError, suggestion
from clbart._posterior import curves, diagnostics, effects
from clbart._posterior.cart import CartSummary
from clbart._posterior.sample import Sample
from clbart._report import curve_figures, fit_figures

OF_A_CURVE = ("curve", "lags")


def of_curve(sample: Sample, kind: str, rows: pd.DataFrame) -> Figure:
    """Draw the curve that the sample's term belongs to, or else the first, from a table of all."""
    data = sample.data
    source = data.coding.terms[sample.term or 0].source
    surface = next((s for s in data.coding.surfaces if s.name == source), data.coding.surfaces[0])
    rows = rows[rows["exposure"] == surface.name]
    if kind == "lags":
        return curve_figures.lags(surface, rows, rows[:0])
    return curve_figures.cumulative(surface, rows, rows[:0], curves.histogram(data, surface))


def of_term(
    sample: Sample,
    kind: str,
    increment: float,
    moderators: list[str],
    summary_tree: Callable[[], CartSummary],
) -> Figure:
    """Draw a figure of one term, for some moderators or else for all."""

    def only(*tables: pd.DataFrame) -> pd.DataFrame:
        table = pd.concat([each for each in tables if len(each)] or tables)
        table = table[table["moderator"].isin(moderators)] if moderators else table
        if not len(table):
            raise InputError(f"None of these moderators has anything for a '{kind}' figure.")
        return table

    def contrasts() -> pd.DataFrame:
        of_levels = effects.levels_and_contrasts(sample, increment)[1]
        return only(of_levels, effects.curves_and_trends(sample, increment)[1])

    kinds: dict[str, Callable[[], Figure]] = {
        "density": lambda: fit_figures.density(effects.people(sample, increment)),
        "importance": lambda: fit_figures.importance(
            only(diagnostics.monitored_importance(sample))
        ),
        "contrasts": lambda: fit_figures.contrasts(contrasts()),
        "dependence": lambda: fit_figures.dependence(
            only(effects.curves_and_trends(sample, increment)[0])
        ),
        "cart": lambda: fit_figures.cart(summary_tree()),
        "traces": lambda: fit_figures.traces(diagnostics.traces(sample)),
    }
    if kind not in kinds:
        raise InputError(f"There is no figure '{kind}'. {suggestion(kind, [*kinds, *OF_A_CURVE])}")
    return kinds[kind]()
