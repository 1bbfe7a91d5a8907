"""Rendering a run's figures, each wherever there is a free core."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from clbart._cluster.executor import Executor
from clbart._reducer.results import Results
from clbart._report import area_figures, curve_figures, fit_figures, run_figures
from clbart._report.axes import Picture, render
from clbart._settings import POOLED

_SLOWEST = ("traces", "groups", "contrasts")  # Begun last, one would keep the other cores idle.
_OF_PEOPLE = ["cases", "odds_ratio", "lower", "upper"]

Drawings = dict[str, Callable[[], Figure]]


@dataclass
class Pictures:
    """A run's figures by kind: across the subgroups, and of each one's terms and curves."""

    overview: dict[str, Picture]
    by_subject: dict[tuple[str, str], dict[str, Picture]]  # by subgroup, and term or curve


def _of_term(results: Results, subgroup: str, term: str) -> Drawings:
    detail, contrasts = results.details[subgroup][term], results.contrasts(subgroup, term)
    people, importance, dependence = (
        results.rows(name, subgroup, True, term) for name in ("people", "importance", "dependence")
    )
    drawings: Drawings = {
        "density": functools.partial(fit_figures.density, people[_OF_PEOPLE]),
        "importance": functools.partial(fit_figures.importance, importance),
        "cart": functools.partial(fit_figures.cart, detail.tree),
        "traces": functools.partial(fit_figures.traces, detail.traces),
    }
    if len(contrasts):
        drawings["contrasts"] = functools.partial(fit_figures.contrasts, contrasts)
    if len(dependence):
        drawings["dependence"] = functools.partial(fit_figures.dependence, dependence)
    return drawings


def _of_areas(results: Results, subgroup: str, term: str) -> Drawings:
    rows = results.rows("areas", subgroup, True, term)
    if not len(rows):
        return {}
    average = results.rows("effects", subgroup, True, term)["odds_ratio"].iloc[0]
    contrast = results.meaning(subgroup, term).contrast_in_areas
    drawings: Drawings = {"areas": functools.partial(area_figures.ranked, rows, average, contrast)}
    if results.outlines or rows["longitude"].notna().any():
        drawings["map"] = functools.partial(
            area_figures.on_map, rows, results.outlines, average, contrast
        )
    return drawings


def _families(results: Results, subgroup: str, curve: str) -> dict[str, list[str]]:
    """List the groups that may be shown: of named moderators, and of the summary trees."""
    assessment = results.assessments[subgroup]
    moderators, trees = dict[str, list[str]](), dict[str, list[str]]()
    for term in (term.name for term in assessment.terms if term.source == curve):
        moderators |= {name: [*assessment.groups[name]] for name in results.named(subgroup, term)}
        if assessment.verdicts[term].evidence != "none":
            leaves = results.details[subgroup][term].tree.leaves
            trees |= {f"Summary tree of {term}": list(leaves["rule"])} if len(leaves) > 1 else {}
    for direction in (each for each in assessment.further if each.source == curve):
        named = assessment.shapes[direction.name].named
        moderators |= {name: [*assessment.groups[name]] for name in named}
    return dict(list(moderators.items())[:4]) | trees


def _of_curve(results: Results, subgroup: str, position: int) -> Drawings:
    assessment = results.assessments[subgroup]
    surface = assessment.surfaces[position]

    def rows(table: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the featured model's rows, and those of the homogeneous one with its curve."""
        own = results.rows(table, subgroup)
        own = own[own["exposure"] == surface.name]
        featured, baseline = results.featured[subgroup]
        return own[own["model"] == featured], own[
            (own["model"] == baseline) & (baseline != featured)
        ]

    curves, baseline = rows("curves")
    everybody = curves[curves["group"] == POOLED]
    histogram, families = (
        assessment.histograms[position],
        _families(results, subgroup, surface.name),
    )
    drawings: Drawings = {
        "curve": functools.partial(
            curve_figures.cumulative, surface, everybody, baseline, histogram
        )
    }
    if surface.lag and (surface.contrasts or surface.knots is None):
        lags, baseline = rows("lags")
        everybody = lags[lags["group"] == POOLED]
        drawings["lags"] = functools.partial(curve_figures.lags, surface, everybody, baseline)
        for groups in list(families.values())[:1] if assessment.further else ():
            own = lags[lags["group"].isin(groups)]
            if len(own):
                drawings["group_lags"] = functools.partial(
                    curve_figures.lags_by_group, surface, own
                )
    if families:
        drawings["groups"] = functools.partial(curve_figures.by_group, surface, curves, families)
    return drawings


def draw_all(results: Results, executor: Executor) -> Pictures:
    """Render every figure that the results have something for."""
    drawings: dict[tuple[str, str], Drawings] = {}
    for subgroup, terms in results.details.items():
        drawings |= {(subgroup, term): _of_term(results, subgroup, term) for term in terms}
        for term in results.assessments[subgroup].verdicts:
            drawings.setdefault((subgroup, term), {}).update(_of_areas(results, subgroup, term))
        for position, surface in enumerate(results.assessments[subgroup].surfaces):
            drawings.setdefault((subgroup, surface.name), {}).update(
                _of_curve(results, subgroup, position)
            )
    tables = {name: table for name, table in results.tables.items() if name != "people"}
    light = dataclasses.replace(results, tables=tables, details={}, outlines={})
    overview = {k: functools.partial(f, light) for k, f in run_figures.available(results).items()}
    every: list[tuple[tuple[str, str] | None, str, Callable[[], Figure]]]
    every = [(None, kind, draw) for kind, draw in overview.items()]
    every += [(key, kind, draw) for key, own in drawings.items() for kind, draw in own.items()]
    soonest_first = sorted(every, key=lambda each: each[1] not in _SLOWEST)
    calls = [
        (f"Drawing {', '.join([*(key or ()), kind])}", functools.partial(tuple, [draw]))
        for key, kind, draw in soonest_first
    ]
    rendered = {soonest_first[i][:2]: picture for i, picture in executor.map(render, calls)}
    pictures = Pictures({}, {})
    for key, kind, _ in every:
        kinds = pictures.by_subject.setdefault(key, {}) if key else pictures.overview
        kinds[kind] = rendered[key, kind]
    return pictures
