"""The Methods paragraphs, which say what was done in this study and nothing else."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd
import yaml

from clbart._base.errors import counted, listing
from clbart._base.values import names
from clbart._claims import heterogeneity
from clbart._data.surface import Surface
from clbart._design.crossover.gaps import ZERO
from clbart._report.burden import ASSUMPTIONS
from clbart._report.results import DataAssessment, Results
from clbart._report.words import Words, joined
from clbart._settings.model import CLUSTERED
from clbart._settings.study import Study

_AXES = {
    "lag": "longest lags",
    "knots": "knots, as percentiles,",
    "lag_knots": "numbers of lag knots",
}


def _written(setting: object) -> str:
    if isinstance(setting, dict):
        return yaml.safe_dump(
            setting, default_flow_style=True, allow_unicode=True, width=999
        ).strip()
    return " + ".join(names(setting))


def _model(results: Results) -> Iterator[str]:
    study, found = (
        results.study_of(next(iter(results.featured), None)),
        results.assessments.values(),
    )
    name = study.plain_labels.name
    if study.design.cases.path:
        yield (
            "Each case was matched with the other days of its calendar month that fell on the "
            "same weekday (a time-stratified case-crossover design; Janes, Sheppard and Lumley, "
            "2005)."
        )
    for column, rule in ((name(c), r) for c, r in study.design.fill.items() if r is not None):
        if rule == ZERO:
            yield f"Days with no record of {column} were taken to have none."
        else:
            yield f"Gaps in {column} of up to {counted(rule, 'day')} were interpolated linearly."
    varying = list(dict.fromkeys(term.source for each in found for term in each.terms))
    fixed = [s.name for each in found for s in each.surfaces if s.name not in varying]
    adjusted = list(map(name, [*filter(None, [study.confounders]), *dict.fromkeys(fixed)]))
    if trend := study.design.trend:
        shared = f" (one for all areas{' of a subgroup' * (len(found) > 1)})"
        shared *= any(each.areas is not None for each in found)
        adjusted.append(
            f"a cubic spline in the date with {trend:g} degrees of freedom a year{shared}"
        )
    exposure = joined(list(map(name, varying if study.terms.named else study.terms.names)))
    model = f"a Bayesian conditional logistic regression on {exposure}"
    if study.moderators:
        model = (
            f"CL-BART (Englert, Ebelt and Chang): a conditional logistic regression in which the "
            f"log odds ratio of {'each term of ' * results.several_terms}{exposure} is a Bayesian "
            "sum "
            "of trees (Chipman, George and McCulloch, 2010) over "
            f"{joined(list(map(name, study.moderators)))}"
        )
    adjustment = f"adjusted for {joined(adjusted)}" if adjusted else "with no confounders"
    yield f"We fitted {model}, {adjustment}."
    for key, what in (("exposure", "definitions of the exposure"), ("confounders", "confounders")):
        if tried := results.manifest.study.grid.alternatives(key):
            listed = [
                n if v in (n, None) else f"{n} ({name(_written(v))})" for n, v in tried.items()
            ]
            yield f"We compared these {what} on the same sets: {joined(listed)}."
    if len({each.confounders for each in results.studies.values()}) > 1 or any(
        each.terms != study.terms for each in results.studies.values()
    ):
        yield "Subgroups feature different ones, which the table of models names."
    if study.area_effects:
        spatial = any(each.areas and len(each.areas.coordinates) for each in found)
        yield (
            "Each area had its own normal departure from every term"
            f"{' and from the shape of every curve' * any(each.further for each in found)}"
            f"{', partly shared with near areas by an exponential correlation' * spatial}, with "
            "half-Cauchy priors on their standard deviations."
        )
    if study.keep_missing and study.moderators:
        yield (
            "Cases that lacked a moderator were kept, and each split learned which way they went "
            "(Twala, Jones and Hand, 2008)."
        )
    if study.data.varying_only or study.design.varying_only:
        yield "Sets in which the exposure did not vary were not fitted."


def _curve(study: Study, surface: Surface, assessment: DataAssessment) -> str:
    scale = ", on a scale of ranks common to the areas," * study.is_relative(surface.name)
    labels, knots = study.plain_labels, joined(list(map(surface.show, surface.knots or [])))
    name, knots = labels.name(surface.name), knots and labels.amount(surface.name, knots)
    shape = f"a natural cubic spline with knots at {knots}" if knots else "a straight line"
    if surface.lag and surface.has_free_lags:
        shape += f", with an effect of its own at each lag from 0 to {surface.lag}"
    elif surface.lag and not surface.lag_knots:
        shape += f", distributed over lags 0 to {surface.lag} by a straight line in the lag"
    elif surface.lag:
        shape += (
            f", distributed over lags 0 to {surface.lag} by a natural spline with "
            f"{counted(len(surface.lag_knots), 'knot')} "
            f"(at {joined([f'{knot:.2g}' for knot in surface.lag_knots])} days)"
        )
    if knots:
        shape += f", taken against {labels.amount(surface.name, surface.show(surface.centre))}"
    signs = [assessment.meanings[t.name].sign for t in assessment.terms if t.source == surface.name]
    if not signs:
        role = "it was only adjusted for, and the same for everybody"
    elif not study.moderators:
        return f"effect of {name}{scale} was {shape}."
    else:
        part = {0: "it", -1: "its side below that", 1: "its side above that"}[signs[0]]
        role = "everybody shared that shape, and the trees scaled "
        role += "each side of it" if len(signs) > 1 else part
        further = [each.feature for each in assessment.further if each.source == surface.name]
        if further:
            role += f", while further trees let its {joined(list(dict.fromkeys(further)))} differ"
    return f"effect of {name}{scale} was {shape}; {role}."


def _curves(results: Results) -> Iterator[str]:
    study, subgroups = results.manifest.study, defaultdict(list)
    for (curve, key), values in study.curve_axes().items():
        yield (
            f"For {study.plain_labels.name(curve)} we compared the {_AXES[key]} "
            f"{joined(list(map(str, values)))} on the same "
            "sets."
        )
    for name, assessment in results.assessments.items():
        for surface in assessment.surfaces:
            subgroups[_curve(results.study_of(name), surface, assessment)].append(name)
    for text, own in subgroups.items():
        everywhere = len(own) == len(results.assessments)
        yield f"The {text}" if everywhere else f"In {Words(results).listed(own)}, the {text}"
    if any(surface.lag for each in results.assessments.values() for surface in each.surfaces):
        yield "Lags were modelled by a cross-basis (Gasparrini, Armstrong and Kenward, 2010)."


def featuring(results: Results) -> str:
    """Say how the featured model was chosen."""
    if chosen := results.manifest.study.report.model:
        return f"The featured model, {chosen}, was our own choice."
    which = "the simplest" if results.manifest.earlier_model else "the nearest to the main settings"
    return f"Of the settings that tied for the best WAIC, {which} is featured."


def _inference(results: Results) -> Iterator[str]:
    study, found = results.manifest.study, results.assessments
    sampler = study.sampler
    if any(each.dispersion != 1 for each in found.values()):
        values = [
            f"{each.dispersion:.2f}{f' in {Words(results).subgroup(name)}' * (len(found) > 1)}"
            for name, each in found.items()
        ]
        yield (
            "To allow for overdispersion, the likelihood was raised to the power 1/φ "
            f"(φ = {listing(values, 12)}), as in a conditional quasi-Poisson model (Armstrong, "
            "Gasparrini and Tobias, 2014)."
        )
    yield (
        "Odds ratios are for the changes in exposure that the findings name, and are the "
        "exponential of the posterior mean log odds ratio, with central 95% intervals."
    )
    kinds = [each.clusters[0] for each in found.values() if each.clusters]
    if kinds and study.intervals == CLUSTERED:
        clusters = {
            "months": "whole calendar months",
            "clusters": Words(results).listed(study.data.clusters),
        }
        yield (
            f"To allow for noise that cases share, clustered by {clusters[kinds[0]]}, each "
            "interval was widened, and never narrowed, to match the infinitesimal jackknife "
            "(Giordano and Broderick, 2023) with Student's t."
            + " The errors of differences in WAIC were clustered likewise."
            * (len(results.rows("waic")) > len(found))
        )
    if len(results.rows("stratified")):
        yield (
            "Stratified estimates are from a conditional logistic regression of each group alone, "
            "with its own coefficients on everybody's knots"
            f"{' and errors clustered likewise' * bool(kinds and study.intervals == CLUSTERED)}."
        )
    if any(m.is_meant for each in found.values() for m in each.meanings.values()) and len(
        results.rows("burden")
    ):
        yield (
            "Attributable fractions are backward ones (Gasparrini and Leone, 2014), at the "
            "posterior mean of the coefficients."
        )
    if len(results.rows("scenarios")):
        yield f"Scenarios were counted likewise, with every day's exposure changed. {ASSUMPTIONS}"
    if len(found) > 1:
        yield "Each subgroup was fitted separately, with its own knots for any confounder's spline."
    method = {
        "paper": "the paper's reversible-jump sampler",
        "fast": "a surrogate-transition sampler of the exact posterior",
    }[sampler.method]
    shorter = sampler.baseline_warmup
    models, warmup = ("CL-BART model", sampler.warmup) if study.moderators else ("model", shorter)
    yield (
        f"For each {models} we ran {counted(sampler.chains, 'chain')} of {method} from "
        f"dispersed starts (seed {sampler.seed}), with {warmup} warm-up iterations"
        f"{f' ({shorter} for the homogeneous model)' * (shorter != warmup)}, keeping one "
        f"iteration in {sampler.thin}; the table above has the chains and draws that were kept."
    )
    if len(results.rows("waic")) > len(found):
        yield (
            "Models were compared by WAIC and Pareto-smoothed leave-one-out cross-validation "
            "(Vehtari, Gelman and Gabry, 2017), with the case as the unit."
        )
    if len(results.rows("waic")) > (1 + bool(study.moderators)) * len(found):
        yield featuring(results)


def _test(results: Results) -> Iterator[str]:
    verdicts = [v for each in results.assessments.values() for v in each.verdicts.values()]
    tests = [verdict.test for verdict in verdicts]
    if any(pd.notna(verdict.p_areas) for verdict in verdicts):
        yield "Whether areas differed was tested by flipping the signs of their scores in clusters."
    if not (kinds := list(dict.fromkeys(t.clustered_by for t in tests if not t.obstacle))):
        return
    has_areas = any(each.areas for each in results.assessments.values())
    yield (
        "We tested for heterogeneity with efficient scores for single splits of each moderator "
        "and for a steady rise with an ordered one, allowing the exposure's effect to bend and the "
        f"other effects to differ too{', comparing people only within areas' * has_areas}, "
        f"and flipping the signs of clusters of cases ({', '.join(kinds)}) {heterogeneity.FLIPS} "
        "times (Hemerik, Goeman and Finos, 2020). We called the evidence clear at "
        f"p ≤ {heterogeneity.CLEAR}, and weak at "
        f"p ≤ {heterogeneity.WEAK} or where WAIC clearly favoured the trees for no other known "
        "reason. Moderators were named one at a time, the strongest first, for as long as one had "
        f"p ≤ {heterogeneity.WEAK} given those before it, with each p after the first doubled. A "
        "moderator's p is adjusted for the number of moderators; nothing is adjusted for the "
        "number of subgroups or terms."
    )
    if any(verdict.p_mix for verdict in verdicts):
        yield "Areas' mix of each personal moderator was tested apart, with the area as the unit."
    if traits := [name for each in results.assessments.values() for name in each.traits]:
        spatial = any(e.areas and len(e.areas.coordinates) for e in results.assessments.values())
        yield (
            f"Traits of areas ({Words(results).listed([*dict.fromkeys(traits)])}) were instead "
            "tested by a "
            "random-effects meta-regression of the areas' own scores, fitted by restricted maximum "
            f"likelihood{' with a spatial correlation' * spatial}."
        )
    if any(each.further for each in results.assessments.values()):
        yield (
            "A curve's lowest point and timing were tested in the same way, with Bonferroni's "
            "adjustment for the number of such features."
        )


def methods(results: Results) -> list[str]:
    """Return the paragraphs: the model, the inference, and what is not shown."""
    paragraphs = [[*_model(results), *_curves(results)], [*_inference(results), *_test(results)]]
    if (least := results.min_count) > 1:
        paragraphs.append(
            [
                f"Groups of fewer than {least} cases are not shown, and nor are counts from which "
                "the size of one would follow. A moderator's quantile that fewer cases share is "
                f"replaced by the mean of the {least} cases around it."
            ]
        )
    return [" ".join(sentences) for sentences in paragraphs]
