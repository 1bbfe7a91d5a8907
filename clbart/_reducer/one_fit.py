"""The heavy part of reducing one fit, which runs wherever there is a free core."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from clbart._files.table import show
from clbart._posterior import cart, criteria, diagnostics, effects
from clbart._posterior.sample import Sample, Tally, ratios
from clbart._reducer.results import Detail
from clbart._sampler.draws import Draws
from clbart._sampler.model import Floats
from clbart._sets.fit_data import FitData
from clbart._settings import ModelSettings
from clbart._study.schema import ReportSettings


@dataclass
class Reduction:
    """What is computed of every fit."""

    terms: criteria.Pointwise
    tau_bar: Floats
    tables: dict[str, pd.DataFrame]
    problems: list[str]


def reduce_fit(
    data: FitData,
    model: ModelSettings | None,
    chains: Sequence[Draws],
    tallies: Sequence[Tally],
    report: ReportSettings,
) -> Reduction:
    """Compute a fit's criteria, effects and diagnostics."""
    sample = Sample.of_chains(data, model, chains, tallies)
    summary = diagnostics.summary(sample)
    average = effects.average(sample, report.increment).assign(
        increment=report.increment,
        cases=int(data.cases),
        chains=sample.chains,
        draws=chains[0].n_draws,
        rhat=summary["rhat"].max(),
        ess_bulk=summary["ess_bulk"].min(),
        ess_tail=summary["ess_tail"].min(),
        converged=summary["converged"].all(),
    )
    tables = {
        "effects": average,
        "confounders": effects.confounders(sample),
        "diagnostics": summary.reset_index(),
        "acceptance": diagnostics.acceptance(sample),
    }
    if model is not None:
        levels, contrasts = effects.levels_and_contrasts(sample, report.increment)
        tables |= {"partial_averages": levels, "contrasts": contrasts}
        tables["importance"] = effects.importance(sample)
    terms = criteria.pointwise_terms(sample, with_loo=True)
    return Reduction(terms, sample.draws.tau_bar, tables, diagnostics.problems(sample, summary))


def _two_way(sample: Sample, report: ReportSettings) -> list[pd.DataFrame]:
    """Cross the chosen pairs of moderators, or else the two that are split on most."""
    data, pairs = sample.data, report.two_way
    usable = [
        m.name for m in data.moderators if m.n_bins > 1 and not (m.discrete and m.n_bins > 10)
    ]
    if not pairs and len(usable) > 1:
        shares = effects.importance(sample).set_index("moderator")["split_proportion"]
        pairs = [list(shares[usable].nlargest(2).index)]
    tables = []
    for first, second in pairs:
        table = effects.dependence(sample, [first, second], report.increment)
        labels = pd.DataFrame(
            [(first, show(level), second, show(other)) for level, other in table.index],
            columns=["moderator", "level", "other_moderator", "other_level"],
        )
        tables.append(labels.join(table.reset_index(drop=True)))
    return tables


def describe_fit(
    data: FitData,
    model: ModelSettings,
    chains: Sequence[Draws],
    tallies: Sequence[Tally],
    report: ReportSettings,
) -> tuple[dict[str, pd.DataFrame], Detail]:
    """Compute the further tables of a subgroup's featured fit."""
    sample, increment = Sample.of_chains(data, model, chains, tallies), report.increment
    people = effects.people(sample, increment).sort_values("set")
    curves, trends = effects.curves_and_trends(sample, increment)
    tree = cart.summarise(sample, report.cart_moderators, report.cart_depth, increment)
    tables = {"people": people, "dependence": curves, "trends": trends}
    tables["cart"] = tree.leaves.drop(columns="node").assign(r2=tree.r2, low_r2=tree.low_r2)
    if crossed := _two_way(sample, report):
        tables["two_way"] = pd.concat(crossed)
    if report.partial_averages:
        tables["settings"] = pd.concat(
            pd.DataFrame({"setting": [", ".join(f"{k} = {v}" for k, v in setting.items())]}).join(
                ratios(effects.at_setting(sample, setting)[:, None], increment=increment)
            )
            for setting in report.partial_averages
        )
    return tables, Detail(tree, diagnostics.traces(sample))
