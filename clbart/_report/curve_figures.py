"""Figures of one lagged curve."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clbart._base.arrays import Array, Floats
from clbart._data.surface import Surface
from clbart._report import axes as ax

_MOST_PANELS = 6
_MOST_GROUPS = 20
_COLOURS = (ax.BLUE, ax.SKY, ax.GREEN, ax.ORANGE, ax.RED, ax.PINK, ax.GREY, "black")


def _colours(count: int) -> list[Any]:
    return list(
        _COLOURS[:count] if count <= len(_COLOURS) else colormaps["turbo"](np.linspace(0, 1, count))
    )


def _band(axes: Axes, x: pd.Series, rows: pd.DataFrame, colour: str, label: str) -> None:
    axes.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.16, lw=0)
    axes.plot(x, rows["odds_ratio"], color=colour, lw=1.5, label=label)


def _baseline(axes: Axes, x: pd.Series, rows: pd.DataFrame) -> None:
    axes.plot(x, rows["odds_ratio"], color=ax.ORANGE, ls="--", lw=1.2, label="Homogeneous")
    for end in ("lower", "upper"):
        axes.plot(x, rows[end], color=ax.ORANGE, ls=":", lw=0.7)


def _mark(axes: Axes, surface: Surface, text: bool) -> None:
    marks = [(value, f"percentile {p:g}") for p, value in surface.contrasts]
    for value, name in [*marks, *([(surface.centre, "centre")] if marks else [])]:
        axes.axvline(value, color=ax.GREY, lw=0.6, ls=":")
        if text:
            place: dict[str, Any] = {
                "xycoords": ("data", "axes fraction"),
                "ha": "center",
                "va": "bottom",
            }
            axes.annotate(f"{name}\n{surface.show(value)}", (value, 1.01), fontsize=7.5, **place)


def cumulative(
    surface: Surface,
    rows: pd.DataFrame,
    baseline: pd.DataFrame,
    histogram: tuple[Array, Floats],
) -> Figure:
    """Plot everybody's curve over all lags, above the exposure's histogram."""
    figure, (axes, below) = ax.panels(2, 1, 1.8, sharex=True, height_ratios=[4, 1])
    _band(axes, rows["value"], rows, ax.BLUE, "CL-BART average")
    if len(baseline):
        _baseline(axes, baseline["value"], baseline)
    _mark(axes, surface, text=True)
    ax.ratio_axis(axes, "y")
    axes.set_ylabel(
        f"Odds ratio against {surface.show(rows['reference'].iloc[0])}{surface.over_lags}".replace(
            " over", ",\nover"
        )
    )
    if len(baseline):
        axes.legend(frameon=False, fontsize=ax.FONT, loc="upper center")
    below.stairs(*histogram, fill=True, color="#bbbbbb")
    below.set(xlabel=ax.label(surface.name, 80), ylabel="Cases", yticks=[])
    return figure


def _lag_panels(surface: Surface, rows: pd.DataFrame) -> tuple[Figure, dict[float, Axes]]:
    """Return a figure with a panel for each contrast's value."""
    contrasts = rows.drop_duplicates("value")
    figure, panels = ax.panels(len(contrasts), 2, 2.5)
    for axes, row in zip(panels, contrasts.itertuples(), strict=True):
        at = surface.show(row.value)
        at += "" if np.isnan(row.percentile) else f" (percentile {row.percentile:g})"
        title = f"{surface.name} at {at}, against {surface.show(row.reference)}"
        axes.set_title(ax.label(title, 100 // len(contrasts)), fontsize=ax.FONT)
        axes.set(xlabel="Lag (days)", ylabel="Odds ratio", xlim=(0, surface.lag))
        axes.locator_params(axis="x", integer=True)
    return figure, dict(zip(contrasts["value"], panels, strict=True))


def lags(surface: Surface, rows: pd.DataFrame, baseline: pd.DataFrame) -> Figure:
    """Plot everybody's odds ratio lag by lag, at each contrast."""
    figure, panels = _lag_panels(surface, rows)
    for value, axes in panels.items():
        own = rows[rows["value"] == value]
        _band(axes, own["lag"], own, ax.BLUE, "CL-BART average")
        if len(baseline):
            theirs = baseline[baseline["value"] == value]
            _baseline(axes, theirs["lag"], theirs)
        ax.ratio_axis(axes, "y")
    if len(baseline):
        figure.axes[0].legend(frameon=False, fontsize=ax.FONT)
    return figure


def lags_by_group(surface: Surface, rows: pd.DataFrame) -> Figure:
    """Plot some groups' odds ratios lag by lag, at each contrast."""
    figure, panels = _lag_panels(surface, rows)
    groups = list(rows.groupby("group", sort=False))
    for (group, theirs), colour in zip(
        groups, _colours(min(len(groups), _MOST_GROUPS)), strict=False
    ):
        for value, own in theirs.groupby("value"):
            _band(panels[value], own["lag"], own, colour, ax.label(group, 40, 2))
    for axes in panels.values():
        ax.ratio_axis(axes, "y")
    figure.axes[-1].legend(frameon=False, fontsize=7.5)
    return ax.say_if_cut(figure, _MOST_GROUPS, len(groups), "groups")


def by_group(surface: Surface, rows: pd.DataFrame, families: dict[str, list[str]]) -> Figure:
    """Plot the curves of each family of groups in a panel, between percentiles 1 and 99."""
    shown = [(title, own[:_MOST_GROUPS]) for title, own in families.items()][:_MOST_PANELS]
    rows = rows[rows["percentile"].between(1, 99)]
    figure, panels = ax.panels(len(shown), 2, 4.2, sharex=True, sharey=True)
    for axes, (title, groups) in zip(panels, shown, strict=True):
        for group, colour in zip(groups, _colours(len(groups)), strict=True):
            own = rows[rows["group"] == group]
            _band(axes, own["value"], own, colour, ax.label(group, 116 // min(len(shown), 2), 2))
        _mark(axes, surface, text=False)
        ax.ratio_axis(axes, "y")
        axes.set_title(ax.label(title, 44), fontsize=ax.FONT)
        if groups:
            axes.legend(frameon=False, fontsize=7.5, loc="upper left", bbox_to_anchor=(0, -0.1))
        axes.tick_params(labelbottom=True)
    figure.supxlabel(ax.label(surface.name, 80), fontsize=ax.FONT)
    figure.supylabel("Odds ratio, over all lags", fontsize=ax.FONT)
    drawn, count = sum(len(own) for _, own in shown), sum(map(len, families.values()))
    return ax.say_if_cut(figure, drawn, count, "groups")
