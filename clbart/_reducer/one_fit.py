"""The heavy part of reducing one fit or subgroup, which runs wherever there is a free core."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clbart._claims import checks, dispersion, verdict
from clbart._claims.clusters import find_clustering
from clbart._claims.heterogeneity import Tester
from clbart._files.table import show
from clbart._posterior import (
    areas,
    cart,
    criteria,
    curves,
    description,
    diagnostics,
    effects,
    groups,
    impact,
)
from clbart._posterior.clustered import with_intervals
from clbart._posterior.sample import Sample, Tally, as_ratios
from clbart._posterior.widening import Estimate
from clbart._reducer.results import DataAssessment, Detail
from clbart._sampler.draws import Draws
from clbart._sets.cautions import cautions
from clbart._sets.fit_data import FitData
from clbart._sets.meaning import Meanings
from clbart._sets.moderators import LACKING
from clbart._settings import CLUSTERED, POOLED, ModelSettings
from clbart._study.scenarios import scenarios_of
from clbart._study.schema import ReportSettings, Study

Tables = dict[str, pd.DataFrame]
Chains = tuple[Sequence[Draws], Sequence[Tally]]


@dataclass
class Reduction:
    """What is kept of every fit."""

    tau_bar: dict[str, Estimate]  # by term, for its increment
    tables: Tables
    problems: list[str]


def _sample(data: FitData, model: ModelSettings | None, chains: Chains, study: Study) -> Sample:
    sample = replace(Sample.of_chains(data, model, *chains), min_count=study.report.min_count)
    return with_intervals(sample, study.intervals)


def _for_each_term(
    sample: Sample, meanings: Meanings, tabulate: Callable[[Sample, float], Tables]
) -> Tables:
    parts: dict[str, list[pd.DataFrame]] = {}
    for term, own in sample.by_term().items():
        for name, table in tabulate(own, meanings[term].increment).items():
            parts.setdefault(name, []).append(table.assign(term=term))
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def reduce_fit(
    data: FitData, model: ModelSettings | None, chains: Chains, study: Study
) -> tuple[criteria.Pointwise, Reduction]:
    """Compute a fit's criteria, effects and diagnostics."""
    sample, meanings = _sample(data, model, chains, study), study.meanings(data)
    terms = criteria.pointwise_terms(sample, with_loo=True)
    summary = diagnostics.summary(sample)
    owner = diagnostics.owners(sample)

    def of_term(term: Sample, increment: float) -> Tables:
        own = summary[summary.index.map(owner).isin(["", data.term_names[term.term or 0]])]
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

    tables = _for_each_term(sample, meanings, of_term) | {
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
    return terms, Reduction(tau_bar, tables, diagnostics.problems(sample, summary))


def _level(value: object) -> str:
    return LACKING if pd.isna(value) else show(value)


def _two_way(sample: Sample, report: ReportSettings, increment: float) -> list[pd.DataFrame]:
    """Cross the chosen pairs of moderators, or else the two that are split on most."""
    data, pairs = sample.data, report.two_way
    shown = [m.name for p, m in enumerate(data.moderators) if len(effects.grid(sample, p, 2))]
    usable = [
        m.name
        for m in data.moderators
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
    if sample.data.cases > len(sample.data.weight):  # Counts, whose sets are nobody in particular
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


def describe_fit(
    data: FitData,
    model: ModelSettings | None,
    chains: Chains,
    study: Study,
    splittable: dict[str, list[str]],
) -> tuple[Tables, dict[str, Detail]]:
    """Compute the further tables of a subgroup's featured fit, or of its homogeneous one.

    Each term's summary tree may use its ``splittable`` moderators, unless the study chooses some.
    """
    report, meanings = study.report, study.meanings(data)
    sample = _sample(data, model, chains, study)
    tables, details, by_group = {}, {}, groups.by_moderators(sample)
    if model is not None:
        for name, term in sample.by_term().items():
            moderators = report.cart_moderators or splittable[name]
            tree = cart.summarise(term, moderators, report.cart_depth, meanings[name].increment)
            details[name] = Detail(
                tree, diagnostics.traces(term), _people(term, meanings[name].increment)
            )
            by_group |= cart.leaf_groups(tree)
        tables = _for_each_term(sample, meanings, lambda own, by: _further_tables(own, report, by))
        tables["cart"] = pd.concat(
            d.tree.leaves.drop(columns="node").assign(r2=d.tree.r2, low_r2=d.tree.low_r2, term=name)
            for name, d in details.items()
        )
        for name, table in curves.tabulate(sample, by_group, meanings).items():
            tables[name] = table[table["group"] != POOLED]  # Those rows come with every fit.
    if data.absolute:
        chosen = {name for names in splittable.values() for name in names}
        wanted = {g for name in chosen for g in groups.of_moderator(data, data.position(name))}
        named = {name: group for name, group in by_group.items() if name in wanted or not group}
        tables |= impact.tabulate(sample, by_group, named, meanings, scenarios_of(study, data))
    if data.area_effects:
        tables |= areas.tabulate(sample, meanings)
    return tables, details


def assess(
    data: FitData, models: list[ModelSettings], study: Study
) -> tuple[Tables, DataAssessment]:
    """Find all that a subgroup's data say without any draws."""
    tester, meanings = Tester(data), study.meanings(data)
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
        ],
        dispersion=data.dispersion,
        dispersion_estimate=found.value,
        clusters=(clustering.kind, len(clustering.labels)) if clustering else None,
        terms=data.reported,
        further=data.further,
        areas=data.areas._replace(of_set=data.controls[:0]) if data.areas else None,
        area_effects=data.area_effects,
        moderators=data.moderators,
        months=None if data.calendar is None else np.unique(data.calendar[1]),
        scenarios=scenarios_of(study, data),
        traits=[data.moderators[p].name for p in data.area_traits],
        area_names=[
            m.name
            for p, m in enumerate(data.moderators)
            if data.is_trait[p] and p not in data.area_traits
        ],
        meanings=meanings,
        surfaces=data.surfaces,
        histograms=[curves.histogram(data, surface) for surface in data.surfaces],
        groups={m.name: groups.of_moderator(data, p) for p, m in enumerate(data.moderators)},
    )
    tables = {"descriptives": description.descriptives(data, min_count)}
    if data.absolute:
        tables["exposures"] = description.exposures(data, min_count)
    tables["heterogeneity"] = verdict.tabulate(data, verdicts, meanings)
    if shapes and (data.moderators or data.areas):
        table = verdict.tabulate(data, shapes, meanings).rename(columns={"term": "feature"})
        tables["shapes"] = table[["feature", "moderator", "p", "named", "p_given"]]
    return tables, assessment


def check(data: FitData, study: Study) -> Tables:
    """Make a design's checks. Format 1 kept no dates, so it has none."""
    if data.calendar is None:
        return {}
    return {"checks": checks.tabulate(data, study.meanings(data), study.intervals == CLUSTERED)}
