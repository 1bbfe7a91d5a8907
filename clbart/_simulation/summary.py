"""A simulation's tables and figures: means over replicates, with Monte Carlo standard errors."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from clbart._report import axes as ax
from clbart._simulation.replicate import CURVE
from clbart._simulation.scenarios import BETA, MODERATORS

ORACLE = "oracle"
METRICS = ["bias", "rmse", "coverage", "width"]
_KEYS = ["scenario", "model"]
_MOST_MODELS = 6


def _average(rows: pd.DataFrame, by: list[str], columns: Sequence[str]) -> pd.DataFrame:
    groups = rows.astype(dict.fromkeys(columns, float)).groupby(_KEYS + by, sort=False)
    table = groups.size().rename("replicates").to_frame()
    for column in columns:
        table[column], table[f"{column}_se"] = groups[column].mean(), groups[column].sem()
    return table.reset_index()


def tabulate(records: Sequence[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """Summarise the fits' scores, which also carry their scenario, model and replicate."""
    fits = pd.DataFrame(records)
    settings = pd.DataFrame(
        [{"model": r["model"], **r["settings"]} for r in records]
    ).convert_dtypes()
    tau = _average(fits, [], METRICS).merge(settings.drop_duplicates("model"), how="left")
    beta = fits.rename(
        columns={"bias": "tau_bias", "beta_error": "bias", "coverage": "tau_coverage"}
    )
    beta = beta.assign(coverage=beta["beta_covered"], confounder=[list(BETA.index)] * len(fits))
    tables = {
        "replicates": fits.reindex(columns=[*_KEYS, "replicate", "cases", *METRICS, "waic"]),
        "tau": tau,
        "beta": _average(
            beta.explode(["confounder", "bias", "coverage"]), ["confounder"], ["bias", "coverage"]
        ),
    }
    forests = fits[fits["model"] != ORACLE]
    best = forests.groupby(["scenario", "replicate"])["waic"].transform("min")
    relative = forests.assign(delta=forests["waic"] - best, relative_waic=forests["waic"] / best)
    tables["waic"] = _average(relative, [], ["delta", "relative_waic"])
    splits = forests.assign(moderator=[MODERATORS] * len(forests)).explode(
        ["moderator", "split_proportion"]
    )
    tables["splits"] = _average(splits, ["moderator"], ["split_proportion"])
    curves = [
        (record["scenario"], record["model"], moderator, *point)
        for record in records
        for moderator, curve in zip(MODERATORS, record.get("dependence", []), strict=False)
        for point in zip(CURVE, *curve, strict=True)
    ]
    if curves:
        rows = pd.DataFrame(curves, columns=[*_KEYS, "moderator", "value", "estimate", "truth"])
        tables["dependence"] = _average(rows, ["moderator", "value"], ["estimate", "truth"])
    return tables


def _with_intervals(table: pd.DataFrame, column: str) -> pd.DataFrame:
    margin = 1.96 * table[f"{column}_se"].fillna(0)
    return table.assign(mean=table[column], low=table[column] - margin, high=table[column] + margin)


def _by_model(
    parts: Sequence[tuple[str, pd.DataFrame, float | None]], columns: int, sharex: bool = False
) -> Figure:
    """Draw a panel of models for each (title, table with intervals, reference value)."""
    models = list(parts[0][1]["model"])
    labels = [ax.label(name) for name in models]
    height = ax.height_of(labels) + 0.7
    figure, panels = ax.panels(len(parts), columns, height, sharex=sharex, sharey=True)
    for axes, (title, table, reference) in zip(panels, parts, strict=True):
        ax.intervals(axes, list(map(models.index, table["model"])), table, ["mean", "low", "high"])
        if reference is not None:
            axes.axvline(reference, color=ax.GREY, lw=0.8, ls="--")
        ax.name_rows(axes, labels)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelbottom=True)
        axes.set_title(title, fontsize=ax.FONT)
    figure.supxlabel("Mean over replicates, with a 95% Monte Carlo interval", fontsize=ax.FONT)
    return figure


def _dependence(table: pd.DataFrame) -> Figure:
    figure, panels = ax.panels(len(MODERATORS), 5, 1.9, sharex=True, sharey=True)
    for axes, (moderator, rows) in zip(panels, table.groupby("moderator", sort=False), strict=True):
        models = list(rows.groupby("model", sort=False))[:_MOST_MODELS]
        for colour, (model, curve) in zip(ax.PALETTE, models, strict=False):
            curve = _with_intervals(curve, "estimate")
            axes.fill_between(
                curve["value"], curve["low"], curve["high"], color=colour, alpha=0.2, lw=0
            )
            axes.plot(curve["value"], curve["mean"], color=colour, lw=1, label=model)
        axes.plot(curve["value"], curve["truth"], color="black", ls="--", lw=1, label="truth")
        axes.set_title(moderator, fontsize=ax.FONT)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize=ax.FONT)
    figure.supylabel("Partial dependence of τ", fontsize=ax.FONT)
    return figure


def figures(tables: dict[str, pd.DataFrame], scenario: str) -> dict[str, Callable[[], Figure]]:
    """Return what draws each of a scenario's figures."""
    own = {name: table[table["scenario"] == scenario] for name, table in tables.items()}
    ideal = {"bias": 0.0, "coverage": 0.95}
    tau = [(f"τ: {m}", _with_intervals(own["tau"], m), ideal.get(m)) for m in METRICS]
    beta = [
        (f"{name}: {metric}", _with_intervals(rows, metric), value)
        for metric, value in ideal.items()
        for name, rows in own["beta"].groupby("confounder")
    ]
    splits = [
        (f"Share of splits: {name}", _with_intervals(rows, "split_proportion"), 1 / len(MODERATORS))
        for name, rows in own["splits"].groupby("moderator", sort=False)
    ]
    waic = [("WAIC above each replicate's best", _with_intervals(own["waic"], "delta"), 0.0)]
    drawings: dict[str, Callable[[], Figure]] = {
        "tau": lambda: _by_model(tau, 4),
        "beta": lambda: _by_model(beta, 5),
        "splits": lambda: _by_model(splits, 4, sharex=True),
        "waic": lambda: _by_model(waic, 1),
    }
    if len(own.get("dependence", [])):
        drawings["dependence"] = lambda: _dependence(own["dependence"])
    return drawings
