"""The heavy part of reducing one fit or subgroup, which runs wherever there is a free core."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from clbart._base.arrays import Floats
from clbart._claims import checks, dispersion, verdict
from clbart._claims.clusters import find_clustering
from clbart._claims.heterogeneity import Tester
from clbart._claims.regression import fit_everybody
from clbart._data.cautions import cautions
from clbart._data.fit_data import FitData
from clbart._data.meaning import meanings_in, reference_cautions
from clbart._data.moderators import LACKING
from clbart._data.person_time import NEGLIGIBLE
from clbart._files.table import show
from clbart._pipeline.summarise import in_parts
from clbart._pipeline.summarise.in_parts import Counts
from clbart._posterior import (
    areas,
    cart,
    curves,
    description,
    diagnostics,
    effects,
    groups,
    who,
)
from clbart._posterior.impact import Impact
from clbart._posterior.parts import Part
from clbart._posterior.sample import Sample, as_ratios
from clbart._posterior.scenarios import scenarios_of
from clbart._posterior.tables import Tables, for_each_term
from clbart._posterior.widening import Estimate
from clbart._report.results import DataAssessment, Detail, RateBasis
from clbart._settings.model import CLUSTERED, POOLED, ModelSettings
from clbart._settings.report import ReportSettings
from clbart._settings.study import Study


@dataclass
class Reduction:
    """What is kept of every fit."""

    tau_bar: dict[str, Estimate]  # by term, for its increment
    tables: Tables
    problems: list[str]
    logliks: Floats | None = None  # its `cluster_logliks`, if it has several parts


def reduce_fit(sample: Sample, study: Study) -> Reduction:
    """Compute a fit's effects and diagnostics."""
    data, model, meanings = sample.data, sample.model, meanings_in(study, sample.data)
    summary = diagnostics.summary(sample)
    owner = diagnostics.owners(sample)

    def of_term(term: Sample, increment: float) -> Tables:
        own = summary[summary.index.map(owner).isin(["", data.coding.term_names[term.term or 0]])]
        average = effects.average(term, increment).assign(
            increment=increment,
            cases=int(data.cases),
            chains=sample.chains,
            draws=sample.draws.n_draws // sample.chains,
            rhat=own["rhat"].max(),
            ess_bulk=own["ess_bulk"].min(),
            ess_tail=own["ess_tail"].min(),
            converged=own["converged"].all(),
        )
        if model is None:
            return {"effects": average}
        levels, contrasts = effects.levels_and_contrasts(term, increment)
        tables = {"effects": average, "partial_averages": levels, "contrasts": contrasts}
        return tables | {"importance": diagnostics.monitored_importance(term)}

    tables = for_each_term(sample, meanings, of_term) | {
        "confounders": effects.confounders(sample),
        "diagnostics": summary.assign(term=summary.index.map(owner)).reset_index(),
        "acceptance": diagnostics.acceptance(sample),
        **curves.tabulate(sample, groups.EVERYBODY, meanings),
    }
    if "lowest_by_group" in tables:
        tables["lowest"] = tables["lowest_by_group"].drop(columns="group")
    tau_bar = {
        name: own.estimate(meanings[name].increment * own.forest.tau_bar)
        for name, own in sample.by_term().items()
    }
    return Reduction(tau_bar, tables, diagnostics.problems(sample, summary))


def _level(value: object) -> str:
    return LACKING if pd.isna(value) else show(value)


def _two_way(sample: Sample, report: ReportSettings, increment: float) -> list[pd.DataFrame]:
    """Cross the chosen pairs of moderators, or else the two that are split on most."""
    data, pairs = sample.data, report.two_way
    shown = [
        m.name for p, m in enumerate(data.coding.moderators) if len(effects.grid(sample, p, 2))
    ]
    usable = [
        m.name
        for m in data.coding.moderators
        if m.name in shown and m.can_split and not (m.discrete and m.n_bins > 10)
    ]
    if not pairs and len(usable) > 1:
        shares = effects.importance(sample).set_index("moderator")["split_proportion"]
        pairs = [list(shares[usable].nlargest(2).index)]
    tables = []
    for first, second in (pair for pair in pairs if set(pair) <= set(shown)):
        table = effects.dependence(sample, [first, second], increment)
        labels = pd.DataFrame(
            [(first, _level(level), second, _level(other)) for level, other in table.index],
            columns=["moderator", "level", "other_moderator", "other_level"],
        )
        tables.append(labels.join(table.reset_index(drop=True)))
    return tables


def _further_tables(sample: Sample, report: ReportSettings, increment: float) -> Tables:
    dependence, trends = effects.curves_and_trends(sample, increment)
    tables = {"dependence": dependence, "trends": trends}
    if report.people:
        tables["people"] = effects.people(sample, increment).sort_values("set")
    if sample.data.cases > len(
        sample.data.sets.weight
    ):  # Counts, whose sets are nobody in particular
        tables["kinds_of_people"] = effects.kinds_of_people(sample, increment)
    if crossed := _two_way(sample, report, increment):
        tables["two_way"] = pd.concat(crossed)
    if report.partial_averages:
        tables["settings"] = pd.concat(
            pd.DataFrame({"setting": [", ".join(f"{k} = {v}" for k, v in setting.items())]}).join(
                sample.ratios(effects.at_setting(sample, setting)[:, None], increment=increment)
            )
            for setting in report.partial_averages
        )
    return tables


def _people(term: Sample, increment: float) -> pd.DataFrame:
    ratios = as_ratios(term.by_cell, increment=increment)[["odds_ratio", "lower", "upper"]]
    return ratios.assign(cases=term.data.grouping[0].cases)


class Division(NamedTuple):
    """The groups that a fit is described by."""

    trees: dict[str, cart.CartSummary]  # by term
    groups: groups.Groups
    named: groups.Groups  # everybody, and those of the moderators that the test names


def divide(sample: Sample, study: Study, splittable: dict[str, list[str]]) -> Division:
    """Find each term's summary tree, on its ``splittable`` moderators unless the study has some."""
    data, report, trees = sample.data, study.report, {}
    by_group, meanings = groups.by_moderators(sample), meanings_in(study, data)
    for name, term in sample.by_term().items() if sample.model else ():
        moderators = report.cart_moderators or splittable[name]
        trees[name] = cart.summarise(term, moderators, report.cart_depth, meanings[name].increment)
        by_group |= cart.leaf_groups(trees[name])
    chosen = {name for names in splittable.values() for name in names}
    wanted = {g for name in chosen for g in groups.of_moderator(data, data.coding.position(name))}
    named = {name: group for name, group in by_group.items() if name in wanted or not group}
    return Division(trees, by_group, named)


def _impact(data: FitData, study: Study, division: Division) -> Impact | None:
    """Say what burdens are tabulated. There is none without each case's own exposure."""
    if not data.windows.absolute:
        return None
    scenarios = scenarios_of(study, data)
    return Impact(data, division.groups, division.named, meanings_in(study, data), scenarios)


def count(sample: Sample, study: Study, division: Division, part: Part) -> Counts | None:
    """Count what the tables of a `Division` need, in one part."""
    impact = _impact(sample.data, study, division)
    return in_parts.count(sample, part, division.groups, impact.requests if impact else [])


def describe(
    sample: Sample, study: Study, division: Division, counts: Counts
) -> tuple[Tables, dict[str, Detail]]:
    """Compute the further tables of a subgroup's featured fit, or of its homogeneous one."""
    data, report, meanings = sample.data, study.report, meanings_in(study, sample.data)
    tables, details, terms = {}, {}, sample.by_term()
    for name, tree in division.trees.items():
        people = _people(terms[name], meanings[name].increment)
        details[name] = Detail(tree, diagnostics.traces(terms[name]), people)
    if sample.model is not None:
        tables = for_each_term(sample, meanings, lambda own, by: _further_tables(own, report, by))
        tables["cart"] = pd.concat(
            tree.leaves.drop(columns="node").assign(r2=tree.r2, low_r2=tree.low_r2, term=name)
            for name, tree in division.trees.items()
        )
        totals = counts.tau
        tables["who"] = who.modelled(sample.for_cells(), meanings, division.groups, totals)
        for name, table in curves.tabulate(sample, division.groups, meanings, totals).items():
            tables[name] = table[table["group"] != POOLED]  # Those rows come with every fit.
    if impact := _impact(data, study, division):
        tables |= impact.tabulate(sample, counts.burdens)
    if data.area_effects:
        tables |= areas.tabulate(sample, meanings)
    return tables, details


def _rate_basis(data: FitData) -> RateBasis | None:
    if (time := data.person_time) is None:
        return None
    analysed = data.cases + (data.unvarying.weight.sum() if data.unvarying else 0)
    has_more = time.by_kind[1].sum() > (1 + NEGLIGIBLE) * analysed
    return RateBasis(time.months.tolist(), bool(has_more), bool(time.is_complete[0]))


def assess(
    data: FitData, models: list[ModelSettings], study: Study
) -> tuple[Tables, DataAssessment]:
    """Find all that a subgroup's data say without any draws."""
    tester, meanings = Tester(data), meanings_in(study, data)
    verdicts, shapes = verdict.judge(tester), verdict.judge_shapes(tester)
    found, min_count = dispersion.estimate(data), study.report.min_count
    clustering, overdispersed = find_clustering(data), dispersion.caution(found, data.dispersion)
    assessment = DataAssessment(
        verdicts=verdicts,
        shapes=shapes,
        cautions=[
            *filter(None, [overdispersed]),
            *cautions(data, models),
            *verdict.area_cautions(data),
            *reference_cautions(meanings),
        ],
        dispersion=data.dispersion,
        dispersion_estimate=found.value,
        clusters=(clustering.kind, len(clustering.labels)) if clustering else None,
        terms=data.coding.reported,
        further=data.coding.further,
        areas=data.areas._replace(of_set=data.rows.controls[:0]) if data.areas else None,
        area_effects=data.area_effects,
        moderators=data.coding.moderators,
        months=None if data.windows.calendar is None else data.months,
        rate_basis=_rate_basis(data),
        scenarios=scenarios_of(study, data),
        traits=[data.coding.moderators[p].name for p in data.area_traits],
        area_names=[
            m.name
            for p, m in enumerate(data.coding.moderators)
            if data.is_trait[p] and p not in data.area_traits
        ],
        meanings=meanings,
        surfaces=data.coding.surfaces,
        histograms=[curves.histogram(data, surface) for surface in data.coding.surfaces],
        groups={m.name: groups.of_moderator(data, p) for p, m in enumerate(data.coding.moderators)},
    )
    tables = {"descriptives": description.descriptives(data, min_count)}
    if data.windows.absolute:
        tables["exposures"] = description.exposures(data, min_count)
    tables["heterogeneity"] = verdict.tabulate(data, verdicts, meanings)
    if shapes and (data.coding.moderators or data.areas):
        table = verdict.tabulate(data, shapes, meanings).rename(columns={"term": "feature"})
        tables["shapes"] = table[["feature", "moderator", "p", "named", "p_given"]]
    return tables, assessment


def judge_alone(data: FitData) -> verdict.Verdicts:
    """Test the data of a point of the grid that is not featured."""
    return verdict.judge(Tester(data))


def check(data: FitData, study: Study) -> Tables:
    """Fit the homogeneous model again: to each group, and under each of a design's checks."""
    tables, everybody = {}, fit_everybody(data)
    given = data, everybody, meanings_in(study, data), study.intervals == CLUSTERED
    if study.moderators:
        tables["stratified"] = who.stratified(*given, study.report.min_count)
    if study.design.cases.path and data.windows.calendar is not None:
        tables["checks"] = checks.tabulate(*given)
    return tables
