"""Figures that set a run's subgroups side by side."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from clbart._reducer.results import Results
from clbart._report import axes as ax
from clbart._settings import BASELINE

_MOST_SUBGROUPS = 60
_MOST_PANELS = 16
_LINES = 8  # Subgroups' names often differ only in the middle, so they are shown whole.


def effects(results: Results) -> Figure:
    """Plot each subgroup's homogeneous and average heterogeneous odds ratio."""
    table = results.rows("comparison").head(_MOST_SUBGROUPS)
    labels = [ax.label(name, 44, _LINES) for name in table["subgroup"]]
    figure, (axes,) = ax.panels(1, 1, ax.height_of(labels) + 0.12 * len(labels) + 0.6)
    rows = np.arange(len(table))
    ax.intervals(
        axes, rows - 0.14, table, ["odds_ratio", "lower", "upper"], label="CL-BART average"
    )
    homogeneous = ["clr_odds_ratio", "clr_lower", "clr_upper"]
    ax.intervals(
        axes, rows + 0.14, table, homogeneous, color=ax.ORANGE, marker="s", label="Homogeneous"
    )
    ax.ratio_axis(axes)
    ax.name_rows(axes, labels)
    axes.set_xlabel("Odds ratio")
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=ax.FONT)
    return figure


def contrasts(results: Results) -> Figure:
    """Plot each contrast across the subgroups."""
    table = results.contrasts()
    subgroups = list(results.rows("comparison")["subgroup"].head(_MOST_SUBGROUPS))
    table = table[table["subgroup"].isin(subgroups)]
    continuous = table["moderator"].isin(results.rows("trends").get("moderator", []))
    sides = (table["level"] + " vs " + table["reference"]).mask(continuous, "high vs low")
    groups = list(table.groupby([table["moderator"], sides], sort=False))[:_MOST_PANELS]
    labels = [ax.label(name, 30, _LINES) for name in subgroups]
    figure, panels = ax.panels(len(groups), 3, ax.height_of(labels) + 0.5, sharex=True, sharey=True)
    for axes, ((moderator, side), rows) in zip(panels, groups, strict=True):
        places = [subgroups.index(name) for name in rows["subgroup"]]
        ax.intervals(axes, places, rows, ["ratio", "lower", "upper"])
        ax.ratio_axis(axes, most=4)
        ax.name_rows(axes, labels)
        axes.set_title(ax.label(f"{moderator}: {side}", 26), fontsize=ax.FONT)
    figure.supxlabel("Ratio of odds ratios", fontsize=ax.FONT)
    return figure


def waic(results: Results) -> Figure:
    """Plot each model's WAIC above its subgroup's best, with one paired standard error."""
    table = results.rows("waic")
    table = table.assign(lower=table.delta - table.delta_se, upper=table.delta + table.delta_se)
    models = list(results.rows("effects")["model"].unique())
    groups = list(table.groupby("subgroup", sort=False))[:_MOST_SUBGROUPS]
    labels = [ax.label(name) for name in models]
    titles = [ax.label(name, 78 // min(len(groups), 3), _LINES) for name, _ in groups]
    height = ax.height_of(labels) + max(ax.height_of([title]) for title in titles) + 0.5
    figure, panels = ax.panels(len(groups), 3, height, sharey=True)
    for axes, title, (_, rows) in zip(panels, titles, groups, strict=True):
        for homogeneous, part in rows.groupby(rows["model"] == BASELINE):
            style = {"color": ax.ORANGE, "marker": "s"} if homogeneous else {}
            places = [models.index(name) for name in part["model"]]
            ax.intervals(axes, places, part, ["delta", "lower", "upper"], **style)
        axes.axvline(0, color=ax.GREY, lw=0.8, ls="--", zorder=0)
        axes.locator_params(axis="x", nbins=5)
        ax.name_rows(axes, labels)
        axes.set_title(title, fontsize=ax.FONT)
    figure.supxlabel("WAIC above the best model's, ± one standard error", fontsize=ax.FONT)
    return figure


def available(results: Results) -> dict[str, Callable[[Results], Figure]]:
    """Return the figures that these results have something for."""
    if not len(results.rows("comparison")):
        return {}
    if not len(results.contrasts()):
        return {"effects": effects, "waic": waic}
    return {"effects": effects, "waic": waic, "contrasts": contrasts}
