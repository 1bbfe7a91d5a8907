"""Rendering a run's figures, each subgroup's wherever there is a free core."""

import functools
from dataclasses import dataclass
from typing import Any

import pandas as pd

from clbart._cluster.executor import Executor
from clbart._reducer.results import Detail, Results
from clbart._report import fit_figures, run_figures
from clbart._report.axes import Picture, render


@dataclass
class Pictures:
    """A run's figures by kind: those across the subgroups, and each subgroup's own."""

    overview: dict[str, Picture]
    by_subgroup: dict[str, dict[str, Picture]]


def _inputs(results: Results, subgroup: str) -> tuple[Any, ...]:
    tables = {
        name: results.rows(name, subgroup, featured=True)
        for name in ("people", "importance", "dependence")
    }
    return tables | {"contrasts": results.contrasts(subgroup)}, results.details[subgroup]


def _draw_fit(tables: dict[str, pd.DataFrame], detail: Detail) -> dict[str, Picture]:
    drawings = {
        "density": lambda: fit_figures.density(tables["people"]),
        "importance": lambda: fit_figures.importance(tables["importance"]),
        "cart": lambda: fit_figures.cart(detail.tree),
        "traces": lambda: fit_figures.traces(detail.traces),
    }
    if len(tables["contrasts"]):
        drawings["contrasts"] = lambda: fit_figures.contrasts(tables["contrasts"])
    if len(tables["dependence"]):
        drawings["dependence"] = lambda: fit_figures.dependence(tables["dependence"])
    return {kind: render(draw) for kind, draw in drawings.items()}


def draw_all(results: Results, executor: Executor) -> Pictures:
    """Render every figure that the results have something for."""
    names = list(results.details)
    calls = [(f"Drawing {name}", functools.partial(_inputs, results, name)) for name in names]
    by_subgroup = {names[position]: each for position, each in executor.map(_draw_fit, calls)}
    overview = {
        kind: render(functools.partial(draw, results))
        for kind, draw in run_figures.available(results).items()
    }
    return Pictures(overview, by_subgroup)
