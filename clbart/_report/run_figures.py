"""Figures that set a run's subgroups side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from clbart._claims.checks import AS_SPECIFIED, LEAD, WITHOUT
from clbart._claims.verdict import ANY
from clbart._data.moderators import LACKING
from clbart._report import axes as ax
from clbart._report.display import interval
from clbart._report.results import Results, is_baseline
from clbart._report.who import first_screen, in_words
from clbart._report.words import Words

_MOST_SUBGROUPS = 60
_MOST_PANELS = 16
_KINDS: dict[str, dict[str, Any]] = {
    "average": {"color": "black", "marker": "D"},
    "differs": {"color": ax.BLUE, "marker": "o"},
    "other": {"color": "#888888", "marker": "o"},
    "stratified": {"color": ax.ORANGE, "marker": "s", "markerfacecolor": "white"},
}
_LINES = 8  # Subgroups' names often differ only in the middle, so they are shown whole.


def _names(results: Results, table: pd.DataFrame) -> list[str]:
    return list(map(Words(results).subject, table["subgroup"], table["term"]))


def _on_the_right(axes: Axes, rows: Any, texts: list[str]) -> None:
    side = axes.secondary_yaxis("right")
    side.set_ticks(rows, texts)
    side.tick_params(length=0, labelsize=ax.FONT - 1)
    side.spines[:].set_visible(False)


def who(results: Results) -> Figure:
    """Plot who is affected by what: a panel for each term, and a row for each group."""
    table = in_words(results, first_screen(results))
    table["row"] = table.groupby(["subgroup", "group"], sort=False).ngroup()
    count, table = table["row"].max() + 1, table[table["row"] < _MOST_SUBGROUPS]
    table["kind"] = np.select(
        [table.moderator == ANY, table.named], ["average", "differs"], "other"
    )
    rows = table.drop_duplicates("row").sort_values("row")
    labels = [ax.label(name, 34, _LINES) for name in rows["group"]]
    terms, has_groups = list(table.groupby("term", sort=False)), table["stratified"].notna().any()
    figure, panels = ax.panels(len(terms), 3, ax.height_of(labels) + 1.0, sharey=True)
    for axes, (term, own) in zip(panels, terms, strict=True):
        for kind, part in own.groupby("kind"):
            places = part["row"] - 0.15 * (has_groups and kind != "average")
            ax.intervals(axes, places, part, ["odds_ratio", "lower", "upper"], **_KINDS[kind])
        apart = ["stratified", "stratified_lower", "stratified_upper"]
        ax.intervals(axes, own["row"] + 0.15, own, apart, **_KINDS["stratified"])
        for row in rows.loc[rows["kind"] == "average", "row"]:
            axes.axhspan(row - 0.5, row + 0.5, color="#f1f1f1", zorder=-1)
        ax.ratio_axis(axes, most=6 if len(terms) == 1 else 3)
        ax.name_rows(axes, labels)
        if len(terms) <= 2:  # More leave no room for the numbers, which the table has.
            _on_the_right(
                axes, own["row"], list(map(interval, own.odds_ratio, own.lower, own.upper))
            )
        name = Words(results).name(term)
        changes = {results.meaning(subgroup, term).contrast for subgroup in own["subgroup"]}
        change = changes.pop() if len(changes) == 1 else f"{name}, as each finding describes it"
        axes.set_xlabel(ax.label(f"Odds ratio for {change}", 80 // min(len(terms), 3), 4))
        axes.set_title(ax.label(name, 80 // min(len(terms), 3)), fontsize=ax.FONT + 1)
    if has_groups:
        keys = [Line2D([], [], ms=5, **_KINDS[kind]) for kind in ("differs", "other", "stratified")]
        names = ["CL-BART, named by the test", "CL-BART, not named", "Stratified"]
        figure.legend(
            keys, names, loc="outside lower right", ncols=3, frameon=False, fontsize=ax.FONT
        )
    return ax.say_if_cut(figure, len(rows), count, "groups")


def effects(results: Results) -> Figure:
    """Plot each subgroup's homogeneous and average heterogeneous odds ratio."""
    table = results.rows("comparison").head(_MOST_SUBGROUPS)
    labels = [ax.label(name, 44, _LINES) for name in _names(results, table)]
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
    figure.legend(loc="outside lower right", ncols=2, frameon=False, fontsize=ax.FONT)
    return ax.say_if_cut(figure, len(table), len(results.rows("comparison")), "estimates")


def contrasts(results: Results) -> Figure:
    """Plot each contrast across the subgroups."""
    table = results.contrasts()
    continuous = table["moderator"].isin(results.rows("trends").get("moderator", []))
    continuous &= table["level"] != LACKING
    names, count = _names(results, table), len(table)
    table = pd.concat(
        Words(results, name).table(own) for name, own in table.groupby("subgroup")
    ).sort_index()
    subgroups = _names(results, results.rows("comparison").head(_MOST_SUBGROUPS))
    table = table.assign(subgroup=names)
    table = table[table["subgroup"].isin(subgroups)]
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
    return ax.say_if_cut(figure, sum(len(rows) for _, rows in groups), count, "contrasts")


def waic(results: Results) -> Figure:
    """Plot each model's WAIC above its subgroup's best, with one paired standard error."""
    table = results.rows("waic")
    table = table.assign(lower=table.delta - table.delta_se, upper=table.delta + table.delta_se)
    models = list(results.rows("effects")["model"].unique())
    groups = list(table.groupby("subgroup", sort=False))[:_MOST_SUBGROUPS]
    labels = [ax.label(name) for name in models]
    titles = [
        ax.label(Words(results).subgroup(name), 78 // min(len(groups), 3), _LINES)
        for name, _ in groups
    ]
    height = ax.height_of(labels) + max(ax.height_of([title]) for title in titles) + 0.5
    figure, panels = ax.panels(len(groups), 3, height, sharey=True)
    for axes, title, (_, rows) in zip(panels, titles, groups, strict=True):
        for homogeneous, part in rows.groupby(is_baseline(rows["model"])):
            style = {"color": ax.ORANGE, "marker": "s"} if homogeneous else {}
            places = [models.index(name) for name in part["model"]]
            ax.intervals(axes, places, part, ["delta", "lower", "upper"], **style)
        axes.axvline(0, color=ax.GREY, lw=0.8, ls="--", zorder=0)
        axes.locator_params(axis="x", nbins=5)
        ax.name_rows(axes, labels)
        axes.set_title(title, fontsize=ax.FONT)
    figure.supxlabel("WAIC above the best model's, ± one standard error", fontsize=ax.FONT)
    return ax.say_if_cut(figure, len(groups), table["subgroup"].nunique(), "subgroups")


def alternatives(results: Results) -> Figure:
    """Plot each term's average odds ratio under each alternative, beside the named moderators."""
    table, words = results.rows("alternatives"), Words(results)
    count, table = len(table), table.head(_MOST_SUBGROUPS).reset_index(drop=True)
    is_plain = len(results.assessments) == 1 and not results.several_terms
    subjects = [""] * len(table) if is_plain else [f"{each}: " for each in _names(results, table)]
    labels = [ax.label(name, 34, _LINES) for name in subjects + table["alternative"]]
    figure, (axes,) = ax.panels(1, 1, ax.height_of(labels) + 0.5)
    for is_featured, rows in table.groupby("featured"):
        face = ax.BLUE if is_featured else "white"
        ax.intervals(axes, rows.index, rows, ["odds_ratio", "lower", "upper"], markerfacecolor=face)
    ax.ratio_axis(axes)
    ax.name_rows(axes, labels)
    axes.set_xlabel("Average odds ratio")
    if results.manifest.study.moderators:
        named = [ax.label(words.name(each) or "none named", 30, 2) for each in table["named"]]
        _on_the_right(axes, table.index, named)
    return ax.say_if_cut(figure, len(table), count, "estimates")


def checks(results: Results) -> Figure:
    """Plot each term's homogeneous odds ratio under each check."""
    table = results.rows("checks")
    groups = list(table.groupby(["subgroup", "term"], sort=False))[:_MOST_PANELS]
    names = sorted(table["check"].unique(), key=lambda name: name * name.startswith(WITHOUT))
    labels = [ax.label(name) for name in names]
    figure, panels = ax.panels(len(groups), 3, ax.height_of(labels, 0.1) + 0.7, sharey=True)
    for axes, ((subgroup, term), rows) in zip(panels, groups, strict=True):
        for is_lead, part in rows.groupby(rows["check"] == LEAD):
            style = {"color": ax.ORANGE, "marker": "s"} if is_lead else {}
            places = [names.index(name) for name in part["check"]]
            ax.intervals(axes, places, part, ["odds_ratio", "lower", "upper"], **style)
        for row in rows[rows["check"] == AS_SPECIFIED].itertuples():
            axes.axvspan(
                *np.clip([row.lower, row.upper], 1e-100, 1e100), color="#eeeeee", zorder=-1
            )
        ax.ratio_axis(axes, most=4)
        ax.name_rows(axes, labels)
        axes.set_title(ax.label(Words(results).subject(subgroup, term), 30), fontsize=ax.FONT)
    figure.supxlabel("Odds ratio", fontsize=ax.FONT)
    return ax.say_if_cut(figure, len(groups), len(table.groupby(["subgroup", "term"])), "estimates")


def available(results: Results) -> dict[str, Callable[[Results], Figure]]:
    """Return the figures that these results have something for."""
    if not len(results.rows("comparison")):
        return {}
    figures: dict[str, Callable[[Results], Figure]] = {"who": who}
    figures |= {"effects": effects} if results.manifest.study.moderators else {}
    figures |= {"waic": waic} if len(results.rows("waic")) > len(results.assessments) else {}
    figures |= {"contrasts": contrasts} if len(results.contrasts()) else {}
    figures |= {"alternatives": alternatives} if len(results.rows("alternatives")) else {}
    return figures | ({"checks": checks} if len(results.rows("checks")) else {})
