"""From a study's settings to its subgroups' data. All that is wrong with the data shows here."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from clbart._base.errors import InputError
from clbart._claims import dispersion
from clbart._data.cautions import cautions
from clbart._data.meaning import meanings_in, reference_cautions
from clbart._design import example
from clbart._design.crossover.terms import source_columns
from clbart._design.design import match_design
from clbart._design.populations.at_risk import PeopleAtRisk
from clbart._design.sets.curves import Fitted
from clbart._design.sets.matched import WEIGHT, Matched, Roles, match
from clbart._design.sets.subgroups import Subgroup, divide
from clbart._files.formats import read_table
from clbart._files.table import Table, fold
from clbart._formulas.formula import Terms
from clbart._posterior.effects import encode_setting
from clbart._posterior.scenarios import scenarios_of
from clbart._report.outlines import outlines_of
from clbart._settings.exposure import Exposure
from clbart._settings.grid import check_chain_count
from clbart._settings.inputs import DesignSettings
from clbart._settings.study import Study


@dataclass
class Prepared:
    """A study's data, ready to fit."""

    subgroups: list[Subgroup]
    account: list[dict[str, Any]]  # of every case, in a subgroup or not
    notes: list[str]
    labels: dict[str, str]  # that the files give the columns


def _roles(study: Study, exposure: Exposure) -> Roles:
    return Roles(
        strata=study.data.strata,
        outcome=study.data.outcome or "",
        exposure=exposure,
        confounders=Terms(study.confounders, "confounders"),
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


def _match(study: Study) -> tuple[Matched, PeopleAtRisk | None]:
    """Match once, at the longest lags, so that every point of a grid has the same sets."""
    roles = _roles(study, study.at_longest_lags())
    if study.design == DesignSettings():
        return _match_table(study, roles), None
    if study.data.path:
        raise InputError("Give either 'data' (matched sets) or 'design' (to build them), not both.")
    if study.data.area or study.data.coordinates:
        raise InputError(
            "A design has its areas from design.by, and their places from "
            "design.areas.coordinates. Remove data.area and data.coordinates."
        )
    if not study.design.cases.path:
        raise InputError("The study needs 'design.cases.path': the file of cases or daily counts.")
    return match_design(study.design, roles, study.subgroups)


def _divide(study: Study, matched: Matched, curves: Mapping[str, Fitted]) -> list[list[Subgroup]]:
    """Return each subgroup's data under each variant of the curves."""
    by_variant = []
    for variant, exposure in study.variants().items():
        own = replace(matched, roles=replace(matched.roles, exposure=exposure), notes=[])
        subgroups = divide(own, study.subgroups, curves.get(variant))
        by_variant.append([replace(each, variant=variant) for each in subgroups])
        matched.notes += [f"With {variant}: {note}" if variant else note for note in own.notes]
    return [list(variants) for variants in zip(*by_variant, strict=True)]


def _allow_for_dispersion(study: Study, variants: list[Subgroup]) -> None:
    """Give a subgroup's variants the dispersion of the richest, so that WAIC can compare them."""
    richest = max(
        variants,
        key=lambda each: (
            len(each.data.confounders),
            sum(s.lag for s in each.data.surfaces),
            each.variant,
        ),
    )
    value, notes = dispersion.settle(richest.data, study.dispersion, study.design.count is not None)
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
        matched.notes.append(f"labels.{name} is not used, since no column or term has that name.")
    found = {name: matched.labels[fold(name)] for name in used if fold(name) in matched.labels}
    counts = Counter(found.values())  # A label that several columns have tells none of them apart.
    return {name: label for name, label in found.items() if counts[label] == 1}


def prepare(study: Study, curves: Mapping[str, Fitted] | None = None) -> Prepared:
    """Read, check and divide a study's data. ``curves`` are those that its run already has."""
    (matched, at_risk), subgroups, models = _match(study), [], study.models()
    for variants in _divide(study, matched, curves or {}):
        _allow_for_dispersion(study, variants)
        subgroups += variants
    check_chain_count(len(subgroups) * (len(models) + 1) * study.sampler.chains)
    for subgroup in subgroups:
        if at_risk:
            person_time, reason = at_risk.of(subgroup.name, study.subgroups, subgroup.data)
            subgroup.data = subgroup.data.changed(person_time=person_time)
            subgroup.notes += [f"No rate is given, since {reason}."] if reason else []
        subgroup.notes += cautions(subgroup.data, models)
        scenarios_of(study, subgroup.data)
        subgroup.notes += reference_cautions(meanings_in(study, subgroup.data))
        for setting in study.report.partial_averages:
            encode_setting(subgroup.data, setting, f"report.partial_averages ({subgroup.name})")
    outlines_of(study, {code for s in subgroups if s.data.areas for code in s.data.areas.code})
    return Prepared(subgroups, matched.account(), matched.notes, _labels(study, matched))
