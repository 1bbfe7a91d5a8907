"""Figures of the areas' own effects."""

from itertools import chain

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

from clbart._files.outlines import Rings
from clbart._report import axes as ax
from clbart._report.map_frame import Frame, longitude_label
from clbart._report.outlines import Outlines

_MOST_NAMED = 100
_MOST_INTERVALS = 2000
_COLOURS = "RdBu_r"
_MAP_POINTS = 380  # Roughly a map's width and height, in the unit of a dot's size.
_ESTIMATES = ["odds_ratio", "lower", "upper"]
_PLACE = ["longitude", "latitude"]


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


def _dot_size(count: int) -> float:
    return float(np.clip(8000 / max(count, 1), 2, 110))


def _layout(rows: pd.DataFrame, outlines: Outlines) -> tuple[Frame, Outlines, pd.DataFrame]:
    """Return a map's frame, the outlines in and around it, and the rows that get a dot."""
    own = {code: outlines[code] for code in rows["area"] if outlines.get(code)}
    dots = rows[~rows["area"].isin(own)].dropna(subset=_PLACE)
    points = dots[_PLACE].to_numpy(float)[:, None]
    framed = [*chain(*own.values()), *points]
    frame = Frame.around(framed or [*chain(*outlines.values())])
    # The others come first, so that none is drawn over an area that has a colour.
    others = {code: rings for code, rings in outlines.items() if code not in own}
    near = {code: frame.near(rings) for code, rings in (others | own).items()}
    vertices = [np.vstack(near[code]) for code in own]
    speck = frame.span * _dot_size(len(rows)) ** 0.5 / _MAP_POINTS
    if own and np.median([np.ptp(each, axis=0).max() for each in vertices]) < speck:
        specks = rows.set_index("area").loc[list(own)].reset_index()
        specks[_PLACE] = [each.mean(axis=0) for each in vertices]
        dots = pd.concat([dots, specks])
    dots = dots.assign(longitude=frame.moved(dots["longitude"].to_numpy(float)))
    return frame, {code: rings for code, rings in near.items() if rings}, dots


def on_map(rows: pd.DataFrame, outlines: Outlines, average: float, contrast: str) -> Figure:
    """Colour each area by its odds ratio: its outline, or a dot if it has none or they are specks.

    The map is framed on the areas that have a row. Any other, such as one that is too small to
    show, is grey or absent. The colours span at least a typical area's interval, so that
    differences within the noise look faint.
    """
    figure, (axes,) = ax.panels(1, 1, 5.6)
    frame, outlines, dots = _layout(rows, outlines)
    ratios = rows.set_index("area")["odds_ratio"]
    noise = np.log(rows["upper"] / rows["lower"]).median() / 2
    reach = max(np.abs(np.log(ratios / average)).quantile(0.99, "higher"), noise, 1e-3)
    norm = LogNorm(average / np.exp(reach), average * np.exp(reach))
    drawn = {code: _path(rings) for code, rings in outlines.items()}
    shapes = PathCollection(
        list(drawn.values()), edgecolor="#777777", lw=0.3, cmap=_COLOURS, norm=norm
    )
    shapes.set(array=ratios.reindex(list(drawn)).to_numpy(), rasterized=len(drawn) > 500)
    shapes.set_cmap(shapes.cmap.with_extremes(bad="#dddddd"))
    axes.add_collection(shapes, autolim=False)
    size = _dot_size(len(dots))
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
    axes.update_datalim(frame.corners)
    axes.autoscale_view()
    axes.set_aspect(1 / max(np.cos(np.radians(np.mean(axes.get_ylim()))), 0.1), "datalim")
    axes.set(xlabel="Longitude", ylabel="Latitude")
    axes.xaxis.set_major_formatter(longitude_label)
    bar = figure.colorbar(shapes, ax=axes, shrink=0.7, ticks=MaxNLocator(6))
    bar.ax.yaxis.set(major_formatter=StrMethodFormatter("{x:.8g}"), minor_locator=NullLocator())
    bar.set_label(ax.label(f"Odds ratio for {contrast}", 60), fontsize=ax.FONT)
    bar.ax.tick_params(labelsize=ax.FONT)
    return figure
