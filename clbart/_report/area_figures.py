"""Figures of the areas' own effects."""

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from clbart._files.outlines import Rings
from clbart._report import axes as ax
from clbart._study.outlines import Outlines

_MOST_NAMED = 100
_MOST_INTERVALS = 2000
_COLOURS = "RdBu_r"
_ESTIMATES = ["odds_ratio", "lower", "upper"]


def ranked(rows: pd.DataFrame, average: float, contrast: str) -> Figure:
    """Plot the areas' odds ratios, highest first. Very many are thinned evenly, and not named."""
    rows = rows.sort_values("odds_ratio", ascending=False)
    ranks = np.unique(np.linspace(0, len(rows) - 1, _MOST_INTERVALS).round().astype(int))
    is_named = len(rows) <= _MOST_NAMED
    figure, (axes,) = ax.panels(
        1, 1, 0.7 + len(rows) * (0.24 - 0.11 * (len(rows) > 30)) if is_named else 4
    )
    ax.intervals(axes, ranks, rows.iloc[ranks], _ESTIMATES, marker="o" if is_named else ",")
    axes.axvline(average, color=ax.RED, lw=1, label="Everybody")
    ax.ratio_axis(axes)
    if is_named:
        ax.name_rows(axes, [ax.label(name, 44, 1) for name in rows["name"]])
        axes.tick_params(axis="y", labelsize=ax.FONT - 2 * (len(rows) > 30))
    else:
        axes.collections[0].set(linewidth=0.4, color=ax.SKY)
        axes.plot(rows["odds_ratio"].iloc[ranks], ranks, color=ax.BLUE)
        axes.set(ylim=(len(rows), -1), ylabel="Areas, from the highest")
    axes.set_xlabel(ax.label(f"Odds ratio for {contrast}", 100))
    axes.legend(frameon=False, fontsize=ax.FONT, loc="lower right")
    return ax.say_if_cut(figure, len(ranks), len(rows), "areas")


def _path(rings: Rings) -> Path:
    return Path.make_compound_path(*(Path(np.vstack([r, r[:1]]), closed=True) for r in rings))


def on_map(rows: pd.DataFrame, outlines: Outlines, average: float, contrast: str) -> Figure:
    """Colour each area by its odds ratio: its outline or, lacking one, a dot at its coordinates.

    An area that has no row, such as one that is too small to show, is grey or absent. The colours
    span at least a typical area's interval, so that differences within the noise look faint.
    """
    figure, (axes,) = ax.panels(1, 1, 5.6)
    ratios = rows.set_index("area")["odds_ratio"]
    noise = np.log(rows["upper"] / rows["lower"]).median() / 2
    reach = max(np.abs(np.log(ratios / average)).quantile(0.99, "higher"), noise, 1e-3)
    norm = LogNorm(average / np.exp(reach), average * np.exp(reach))
    drawn = {code: _path(rings) for code, rings in outlines.items() if rings}
    shapes = PathCollection(
        list(drawn.values()), edgecolor="#777777", lw=0.3, cmap=_COLOURS, norm=norm
    )
    shapes.set(array=ratios.reindex(list(drawn)).to_numpy(), rasterized=len(drawn) > 500)
    shapes.set_cmap(shapes.cmap.with_extremes(bad="#dddddd"))
    axes.add_collection(shapes, autolim=False)
    dots = rows[~rows["area"].isin(drawn)].dropna(subset="longitude")
    size = float(np.clip(8000 / max(len(dots), 1), 2, 110))
    axes.scatter(
        dots["longitude"],
        dots["latitude"],
        s=size,
        c=dots["odds_ratio"],
        edgecolor="#555555",
        lw=0.4 * (size > 10),
        rasterized=len(dots) > 500,
        cmap=_COLOURS,
        norm=norm,
    )
    for path in drawn.values():
        axes.update_datalim(path.vertices)
    axes.autoscale_view()
    axes.set_aspect(1 / max(np.cos(np.radians(np.mean(axes.get_ylim()))), 0.1), "datalim")
    axes.set(xlabel="Longitude", ylabel="Latitude")
    bar = figure.colorbar(shapes, ax=axes, shrink=0.7, ticks=MaxNLocator(6))
    bar.ax.yaxis.set(major_formatter=StrMethodFormatter("{x:.8g}"), minor_locator=NullLocator())
    bar.set_label(ax.label(f"Odds ratio for {contrast}", 60), fontsize=ax.FONT)
    bar.ax.tick_params(labelsize=ax.FONT)
    return figure
