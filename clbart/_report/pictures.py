"""Rendering a run's figures, each wherever there is a free core."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from clbart._posterior.cart import CartSummary
from clbart._report import area_figures, curve_figures, fit_figures, run_figures
from clbart._report.axes import Picture, render
from clbart._report.results import Results
from clbart._report.words import Words
from clbart._settings.model import POOLED
from clbart._workers.pool import Pool

_SLOWEST = ("traces", "groups", "contrasts")  # Begun last, one would keep the other cores idle.

Drawings = dict[str, Callable[[], Figure]]


@dataclass
class Pictures:
    """A run's figures by kind: across the subgroups, and of each one's terms and curves."""

    overview: dict[str, Picture]
    by_subject: dict[tuple[str, str], dict[str, Picture]]  # by subgroup, and term or curve


def _in_words(tree: CartSummary, words: Words) -> CartSummary:
    """Give each node of a summary tree the range or the levels that its split leaves it."""

    def condition(node: int, parent: int) -> str:
        own, before = tree._groups[node], tree._groups.get(parent, {})
        return words.describe(
            {p: b for p, b in own.items() if not np.array_equal(b, before.get(p, []))}
        )

    conditions = list(map(condition, tree.nodes["node"], tree.nodes["parent"]))
    return dataclasses.replace(tree, nodes=tree.nodes.assign(condition=conditions))


def _of_term(results: Results, words: Words, subgroup: str, term: str) -> Drawings:
    detail, contrasts = results.details[subgroup][term], results.contrasts(subgroup, term)
    importance, dependence = (
        results.rows(name, subgroup, True, term) for name in ("importance", "dependence")
    )
    curves = [name for s in results.assessments[subgroup].surfaces for name in s.column_names]
    hidden = {f"beta[{name}]" for name in curves}
    traces = {words.name(name): own for name, own in detail.traces.items() if name not in hidden}
    drawings: Drawings = {
        "density": functools.partial(fit_figures.density, detail.people),
        "importance": functools.partial(fit_figures.importance, words.table(importance)),
        "cart": functools.partial(fit_figures.cart, _in_words(detail.tree, words)),
        "traces": functools.partial(fit_figures.traces, traces),
    }
    if len(contrasts):
        drawings["contrasts"] = functools.partial(fit_figures.contrasts, words.table(contrasts))
    if len(dependence):
        with_units = words.table(dependence, units=True)
        drawings["dependence"] = functools.partial(fit_figures.dependence, with_units)
    return drawings


def _of_areas(results: Results, subgroup: str, term: str) -> Drawings:
    rows = results.rows("areas", subgroup, True, term)
    if not len(rows):
        return {}
    average = results.rows("effects", subgroup, True, term)["odds_ratio"].iloc[0]
    meaning = results.meaning(subgroup, term)
    contrast = meaning.in_areas or meaning.contrast
    drawings: Drawings = {"areas": functools.partial(area_figures.ranked, rows, average, contrast)}
    if results.outlines or rows["longitude"].notna().any():
        drawings["map"] = functools.partial(
            area_figures.on_map, rows, results.outlines, average, contrast
        )
    return drawings


def _families(results: Results, words: Words, subgroup: str, curve: str) -> dict[str, list[str]]:
    """List the groups that may be shown: of named moderators, and of the summary trees."""
    assessment, families = results.assessments[subgroup], dict[str, list[str]]()
    verdicts = assessment.verdicts | assessment.shapes
    for term in (term for term in [*assessment.terms, *assessment.further] if term.source == curve):
        families |= {words.name(m): [*assessment.groups[m]] for m in verdicts[term.name].named}
    for term in (term for term in assessment.terms if term.source == curve):
        if verdicts[term.name].evidence != "none":
            rules = list(results.details[subgroup][term.name].tree.leaves["rule"])
            families |= (
                {f"Summary tree of {words.name(term.name)}": rules} if len(rules) > 1 else {}
            )
    tabulated = set(results.rows("curves", subgroup, True)["group"])
    shown = {
        title: [words.group(g) for g in own if g in tabulated] for title, own in families.items()
    }
    first_titles = {tuple(own): title for title, own in reversed(shown.items())}
    return {title: own for title, own in shown.items() if own and first_titles[tuple(own)] == title}


def _of_curve(results: Results, words: Words, subgroup: str, position: int) -> Drawings:
    assessment, (featured, homogeneous) = results.assessments[subgroup], results.featured[subgroup]
    name, histogram = assessment.surfaces[position].name, assessment.histograms[position]
    surface = dataclasses.replace(assessment.surfaces[position], name=words.labels.with_unit(name))
    families = _families(results, words, subgroup, name)

    def rows(table: str) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return the featured model's rows for everybody and for groups, and the other model's."""
        own = results.rows(table, subgroup)
        own = own[own["exposure"] == name]
        is_featured, is_pooled = own["model"] == featured, own["group"] == POOLED
        groups = words.table(own[is_featured & ~is_pooled]).drop_duplicates(
            own.columns.intersection(["group", "value", "lag"])
        )
        return (
            own[is_featured & is_pooled],
            groups,
            own[(own["model"] == homogeneous) & ~is_featured],
        )

    everybody, groups, baseline = rows("curves")
    draw = functools.partial
    drawings: Drawings = {
        "curve": draw(curve_figures.cumulative, surface, everybody, baseline, histogram)
    }
    if families:
        drawings["groups"] = draw(curve_figures.by_group, surface, groups, families)
    if surface.lag and (surface.contrasts or surface.knots is None):
        everybody, groups, baseline = rows("lags")
        drawings["lags"] = draw(curve_figures.lags, surface, everybody, baseline)
        for first in list(families.values())[:1] if assessment.further else ():
            own = groups[groups["group"].isin(first)]
            drawings["group_lags"] = draw(curve_figures.lags_by_group, surface, own)
    return drawings


def draw_all(results: Results, pool: Pool) -> Pictures:
    """Render every figure that the results have something for."""
    drawings: dict[tuple[str, str], Drawings] = defaultdict(dict)
    for subgroup, terms in results.details.items():
        words, assessment = Words(results, subgroup), results.assessments[subgroup]
        for term in assessment.verdicts:
            drawings[subgroup, term] |= _of_term(results, words, subgroup, term) if terms else {}
            drawings[subgroup, term] |= _of_areas(results, subgroup, term)
        for position, surface in enumerate(assessment.surfaces):
            drawings[subgroup, surface.name] |= _of_curve(results, words, subgroup, position)
    tables = {name: table for name, table in results.tables.items() if "people" not in name}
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
    rendered = {soonest_first[i][:2]: picture for i, picture in pool.map(render, calls)}
    pictures = Pictures({}, {})
    for key, kind, _ in every:
        kinds = pictures.by_subject.setdefault(key, {}) if key else pictures.overview
        kinds[kind] = rendered[key, kind]
    return pictures
