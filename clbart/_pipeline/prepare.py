"""The first stage: from settings to each subgroup's data. Any fault of the input shows here."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from clbart._base.errors import InputError
from clbart._base.notes import Note
from clbart._claims import dispersion
from clbart._data.cautions import cautions
from clbart._data.meaning import meanings_in, reference_cautions
from clbart._design import example
from clbart._design.crossover.terms import source_columns
from clbart._design.sets.curves import Fitted
from clbart._design.sets.frames import has_only_varying, match_frame
from clbart._design.sets.matched import WEIGHT, Matched, Roles, match
from clbart._design.sets.mimics import with_mimics
from clbart._design.sets.relative import put_on_common_scale
from clbart._design.sets.subgroups import Subgroup, divide
from clbart._files.formats import read_table
from clbart._files.table import Table, fold
from clbart._pipeline.alternatives import all_confounders, all_exposures, as_variant
from clbart._posterior.effects import encode_setting
from clbart._posterior.scenarios import scenarios_of
from clbart._report.outlines import outlines_of
from clbart._settings.grid import check_chain_count
from clbart._settings.inputs import DesignSettings
from clbart._settings.model import CENTRED, ModelSettings
from clbart._settings.study import Study

if TYPE_CHECKING:
    from clbart._design.populations.at_risk import PeopleAtRisk


@dataclass
class Prepared:
    """A study's data, ready to fit."""

    subgroups: list[Subgroup]
    account: list[dict[str, Any]]  # of every case, in a subgroup or not
    notes: list[Note]
    labels: dict[str, str]  # that the files give the columns


def _roles(study: Study) -> Roles:
    """Match once, for all that any point of the grid reads, so that they have the same sets."""
    return Roles(
        strata=study.data.strata,
        outcome=study.data.outcome or "",
        exposure=all_exposures(study),
        confounders=all_confounders(study),
        moderators=study.moderators,
        weights=study.data.weights,
        categorical=study.categorical,
        grouping=study.subgroups.columns(),
        use_case_values=study.data.use_case_values,
        varying_only=study.data.varying_only or study.design.varying_only,
        keep_missing=study.keep_missing,
        clusters=study.data.clusters,
        area=study.data.area,
        coordinates=study.data.coordinates,
        area_effects=study.area_effects,
    )


def _match_table(study: Study, roles: Roles) -> Matched:
    for key in ("path", "strata", "outcome"):
        if not getattr(study.data, key):
            raise InputError(f"The study needs 'data.{key}'. 'clbart init' shows every key.")
    if study.data.path == example.ADDRESS:
        return match(Table(example.simulate_heat_waves(), "the synthetic example"), roles)
    table = read_table(study.data, [*roles.columns, *roles.categorical, WEIGHT])
    study.subgroups.check_names(table.header)
    return match(table, roles)


def _match(study: Study) -> tuple[Matched, "PeopleAtRisk | None"]:
    roles = _roles(study)
    if study.design == DesignSettings():
        return put_on_common_scale(_match_table(study, roles)), None
    if study.data.path:
        raise InputError("Give either 'data' (matched sets) or 'design' (to build them), not both.")
    if study.data.area or study.data.coordinates:
        raise InputError(
            "A design has its areas from design.by, and their places from "
            "design.areas.coordinates. Remove data.area and data.coordinates."
        )
    if not study.design.cases.path:
        raise InputError("The study needs 'design.cases.path': the file of cases or daily counts.")
    from clbart._design.design import match_design  # `clbart.fit` starts sooner without it.

    return match_design(study.design, roles, study.subgroups)


def _divide(study: Study, matched: Matched, curves: Mapping[str, Fitted]) -> list[list[Subgroup]]:
    """Return each subgroup's data under each variant of the exposure and confounders."""
    by_variant, priors = [], {model.prior for model in study.grid.models(study.model)}
    adaptive = study.terms.named and CENTRED not in priors
    for variant, exposure in study.variants().items():
        own = as_variant(matched, study.at(variant), exposure)
        subgroups = divide(own, study.subgroups, curves.get(variant))
        for each in subgroups:
            if study.sampler.method != "paper":  # That has one forest.
                each.data = with_mimics(each.data)
            if adaptive:
                each.data = each.data.changed(adaptive=True)
        by_variant.append([replace(each, variant=variant) for each in subgroups])
        matched.notes += [note.at(variant) for note in own.notes]
    return [list(variants) for variants in zip(*by_variant, strict=True)]


def _allow_for_dispersion(study: Study, variants: list[Subgroup], estimates: bool) -> None:
    """Give a subgroup's variants the dispersion of the richest, so that WAIC can compare them."""
    richest = max(
        variants,
        key=lambda each: (
            len(each.data.windows.confounders),
            sum(s.lag for s in each.data.coding.surfaces),
            each.variant,
        ),
    )
    value, notes = dispersion.settle(richest.data, study.dispersion, estimates)
    richest.notes += notes
    for each in variants:
        each.data = each.data.with_dispersion(value)


def _labels(study: Study, matched: Matched) -> dict[str, str]:
    """Return the files' labels of the columns in use, and note the study's that name nothing."""
    roles, sources = matched.roles, source_columns(study.design.terms)
    used = [*roles.exposure.variables(), *roles.confounders.variables, *roles.personal, *sources]
    known = {*used, *roles.exposure.names, *study.area_columns}
    known |= {f"{c.name}:{side}" for c in roles.exposure.curves for side in c.contrasts}
    for name in (name for name in study.labels if name not in known | {*study.subgroups.where}):
        matched.notes.append(
            Note(f"labels.{name} is not used, since no column or term has that name.")
        )
    found = {name: matched.labels[fold(name)] for name in used if fold(name) in matched.labels}
    counts = Counter(found.values())  # A label that several columns have tells none of them apart.
    return {name: label for name, label in found.items() if counts[label] == 1}


def _check(study: Study, subgroup: Subgroup, models: list[ModelSettings]) -> None:
    """Refuse the report's settings that do not suit a subgroup, and note what limits it."""
    data = subgroup.data
    limits = [*cautions(data, models), *reference_cautions(meanings_in(study, data))]
    subgroup.notes += map(Note, limits)
    scenarios_of(study, data)
    for setting in study.report.partial_averages:
        encode_setting(data, setting, f"report.partial_averages ({subgroup.name})")


def prepare(study: Study, curves: Mapping[str, Fitted] | None = None) -> Prepared:
    """Read, check and divide a study's data. ``curves`` are those that its run already has."""
    (matched, at_risk), subgroups, models = _match(study), [], study.models()
    for variants in _divide(study, matched, curves or {}):
        _allow_for_dispersion(study, variants, estimates=study.design.count is not None)
        subgroups += variants
    check_chain_count(len(subgroups) * (len(models) + 1) * study.sampler.chains)
    for subgroup in subgroups:
        if at_risk:
            person_time, reason = at_risk.of(subgroup.name, study.subgroups, subgroup.data)
            subgroup.data = subgroup.data.changed(person_time=person_time)
            subgroup.notes += [Note(f"No rate is given, since {reason}.")] if reason else []
        _check(study.at(subgroup.variant), subgroup, models)
    outlines_of(study, {code for s in subgroups if s.data.areas for code in s.data.areas.code})
    return Prepared(subgroups, matched.account(), matched.notes, _labels(study, matched))


def prepare_frame(study: Study, frame: Any, models: list[ModelSettings] | None) -> Subgroup:
    """Prepare a data frame's sets, with all their notes, for some models or else for the test."""
    table = Table(frame)
    matched = put_on_common_scale(match_frame(table, _roles(study), study.design.trend))
    ((everybody,),) = _divide(study, matched, {})
    everybody.data = everybody.data.changed(only_varying=has_only_varying(table, everybody.data))
    everybody.notes[:0] = matched.notes
    if models is not None:
        _allow_for_dispersion(study, [everybody], estimates=True)
        _check(study, everybody, models)
    return everybody
