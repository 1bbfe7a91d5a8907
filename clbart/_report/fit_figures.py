"""Figures of one fit."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from clbart._base.arrays import Floats
from clbart._posterior.cart import CartSummary
from clbart._report import axes as ax
from clbart._report.display import interval

_MOST_ROWS = 40
_MOST_PANELS = 18
_TRACE_POINTS = 1000
_SYMBOLS = {
    "tau_bar": "Average log odds ratio",
    "loglik": "Log-likelihood",
    "sigma_mu": "Leaf scale σ_μ",
    "mean_nodes": "Nodes in a tree",
}


def density(people: pd.DataFrame) -> Figure:
    """Plot the smoothed distribution of the cases' posterior mean odds ratios."""
    figure, (axes,) = ax.panels(1, 1, 2.4)
    effect, weight = np.log(people["odds_ratio"]), people["cases"]
    centre = np.average(effect, weights=weight)
    spread = np.sqrt(np.average((effect - centre) ** 2, weights=weight))
    # Drawn against people's own uncertainty, so that a trivial spread does not look like a finding.
    low, high = (np.log(people[end]).median() for end in ("lower", "upper"))
    bandwidth = max(0.2 * spread, 0.01 * (high - low), 1e-9)
    span = (min(effect.min() - 4 * bandwidth, low), max(effect.max() + 4 * bandwidth, high))
    heights, edges = np.histogram(effect, 400, span, weights=weight, density=True)
    smooth = gaussian_filter1d(heights, bandwidth / (edges[1] - edges[0]), mode="constant")
    ratio = np.exp((edges[1:] + edges[:-1]) / 2)
    axes.fill_between(ratio, smooth, facecolor=ax.SKY, edgecolor=ax.BLUE, alpha=0.7)
    axes.axvline(np.exp(centre), color=ax.RED, label="Average")
    ax.ratio_axis(axes)
    axes.set(xlabel="Each person's odds ratio (posterior mean)", ylabel="Density", yticks=[])
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False, fontsize=ax.FONT)
    return figure


def importance(table: pd.DataFrame) -> Figure:
    """Plot the three measures of importance, for the moderators that are split on most."""
    count, table = len(table), table.nlargest(_MOST_ROWS, "split_proportion")
    labels = [ax.label(name) for name in table["moderator"]]
    figure, panels = ax.panels(3, 3, ax.height_of(labels) + 0.3, sharey=True)
    rows = range(len(table))
    ax.intervals(panels[0], rows, table, ["split_proportion", "lower", "upper"])
    panels[1].barh(rows, table["split_probability"], 0.6, color=ax.BLUE)
    panels[2].barh(rows, table["inclusion_probability"], 0.6, color=ax.BLUE)
    titles = ["Share of splits", "Split probability", "Inclusion probability"]
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xlabel=title, xlim=(0, 1.02))
        ax.name_rows(axes, labels)
    return ax.say_if_cut(figure, len(table), count, "moderators")


def contrast_names(table: pd.DataFrame) -> pd.Series:
    """Name each row of a table of contrasts."""
    return table["moderator"] + ": " + table["level"] + " vs " + table["reference"]


def contrasts(table: pd.DataFrame) -> Figure:
    """Plot ratios of odds ratios; if there are very many, the largest."""
    count, table = len(table), table.reset_index(drop=True)
    table = table.loc[np.log(table["ratio"]).abs().nlargest(_MOST_ROWS).index.sort_values()]
    labels = [ax.label(name, 44) for name in contrast_names(table)]
    figure, (axes,) = ax.panels(1, 1, ax.height_of(labels) + 0.3)
    ax.intervals(axes, range(len(table)), table, ["ratio", "lower", "upper"])
    ax.ratio_axis(axes)
    ax.name_rows(axes, labels)
    axes.set_xlabel("Ratio of odds ratios")
    return ax.say_if_cut(figure, len(table), count, "contrasts")


def dependence(curves: pd.DataFrame) -> Figure:
    """Plot the partial dependence on the continuous moderators; if very many, the steepest."""
    groups = curves.groupby("moderator", sort=False)
    steepest = groups["odds_ratio"].agg(lambda r: r.max() / r.min()).nlargest(_MOST_PANELS)
    shown = [(name, rows) for name, rows in groups if name in steepest]
    figure, panels = ax.panels(len(shown), 3, 2.4, sharey=True)
    for axes, (name, rows) in zip(panels, shown, strict=True):
        axes.fill_between(
            rows["value"], rows["lower"], rows["upper"], color=ax.SKY, alpha=0.4, lw=0
        )
        axes.plot(rows["value"], rows["odds_ratio"], color=ax.BLUE, marker=".")
        ax.ratio_axis(axes, "y")
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(ax.label(name, 90 // min(len(shown), 3)))
    figure.supylabel("Odds ratio", fontsize=ax.FONT)
    return ax.say_if_cut(figure, len(shown), len(groups), "moderators")


def cart(summary: CartSummary) -> Figure:
    """Draw the summary tree from left to right, with each leaf's partial average beside it."""
    nodes, leaves = summary.nodes.set_index("node"), summary.leaves
    depth, row = {-1: -1}, {node: float(i) for i, node in enumerate(leaves["node"])}
    for node, parent in nodes["parent"].items():
        depth[node] = depth[parent] + 1
    for node in reversed(nodes.index):
        if children := list(nodes.index[nodes["parent"] == node]):
            row[node] = sum(row[child] for child in children) / 2
    levels = max(max(depth.values()), 1)
    text = {
        node: ax.label(condition, max(54 // levels, 10), 4)
        + ("" if pd.isna(cases) else f"\nn = {cases:,}")
        for node, condition, cases in nodes[["condition", "cases"]].itertuples()
    }
    height = ax.height_of([max(text.values(), key=lambda t: t.count("\n"))] * len(leaves), 0.15)
    figure, (tree, effects) = ax.panels(2, 2, height + 0.9, width_ratios=[2.6, 1])
    box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": ax.GREY}
    for node, parent in nodes["parent"].items():
        if parent >= 0:
            x, y = (
                [max(depth[parent], 0.4)] * 2 + [depth[node]],
                [row[parent], row[node], row[node]],
            )
            tree.plot(x, y, color=ax.GREY, lw=1)
        if parent >= 0 or len(nodes) == 1:
            place = (max(depth[node], 1), row[node])
            tree.text(*place, text[node], ha="center", va="center", fontsize=7.5, bbox=box)
    tree.set(xlim=(0.35, levels + 0.5), ylim=(len(leaves) - 0.5, -0.5))
    tree.set_axis_off()
    r2 = "no variation to explain" if np.isnan(summary.r2) else f"summary R² = {summary.r2:.2f}"
    tree.set_title(
        f"One tree: {r2}{' (low)' if summary.low_r2 else ''}", fontsize=ax.FONT, loc="left"
    )

    ax.intervals(effects, range(len(leaves)), leaves, ["odds_ratio", "lower", "upper"])
    ax.ratio_axis(effects, most=3)
    effects.yaxis.tick_right()
    ax.name_rows(
        effects, list(map(interval, leaves["odds_ratio"], leaves["lower"], leaves["upper"]))
    )
    effects.spines["left"].set_visible(False)
    effects.set_xlabel("Odds ratio")
    return figure


def traces(monitored: Mapping[str, Floats]) -> Figure:
    """Plot each monitored quantity along each chain."""
    shown = list(monitored.items())[:_MOST_PANELS]
    figure, panels = ax.panels(len(shown), 3, 1.35, sharex=True)
    for axes, (name, values) in zip(panels, shown, strict=True):
        draws = np.arange(0, values.shape[1], -(-values.shape[1] // _TRACE_POINTS))
        for chain, colour in zip(values, itertools.cycle(ax.PALETTE), strict=False):
            axes.plot(draws, chain[draws], color=colour, lw=0.4, alpha=0.7)
        axes.set_title(ax.label(_SYMBOLS.get(name, name), 34, 2), fontsize=8)
        axes.locator_params(nbins=3)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.tick_params(labelsize=7)
    figure.supxlabel("Draw (one colour for each chain)", fontsize=ax.FONT)
    return ax.say_if_cut(figure, len(shown), len(monitored), "quantities")
