"""From a study's settings to its subgroups' data. All that is wrong with the data shows here."""

from dataclasses import dataclass
from typing import Any

from clbart._claims import dispersion
from clbart._errors import InputError
from clbart._files.formats import read_table
from clbart._files.table import Table
from clbart._posterior.effects import encode_setting
from clbart._sets.formula import Terms
from clbart._sets.matched import WEIGHT, Matched, Roles, match
from clbart._sets.subgroups import Subgroup, divide
from clbart._study import example
from clbart._study.design import match_design
from clbart._study.schema import DesignSettings, Study, check_chain_count


@dataclass
class Prepared:
    """A study's data, ready to fit."""

    subgroups: list[Subgroup]
    account: list[dict[str, Any]]  # of every case, in a subgroup or not
    notes: list[str]


def _roles(study: Study) -> Roles:
    return Roles(
        strata=study.data.strata,
        outcome=study.data.outcome or "",
        exposure=Terms(study.exposure, "exposure"),
        confounders=Terms(study.confounders, "confounders"),
        moderators=study.moderators,
        weights=study.data.weights,
        categorical=study.categorical,
        grouping=study.subgroups.columns(),
        use_case_values=study.data.use_case_values,
        varying_only=study.data.varying_only or study.design.varying_only,
    )


def _match_table(study: Study) -> Matched:
    roles = _roles(study)
    for key in ("path", "strata", "outcome"):
        if not getattr(study.data, key):
            raise InputError(f"The study needs 'data.{key}'. 'clbart init' shows every key.")
    if study.data.path == example.ADDRESS:
        return match(Table(example.simulate_heat_waves(), "the synthetic example"), roles)
    return match(read_table(study.data, [*roles.columns, *roles.categorical, WEIGHT]), roles)


def prepare(study: Study) -> Prepared:
    """Read, check and divide a study's data."""
    if study.design == DesignSettings():
        matched, windows = _match_table(study), None
    elif study.data.path:
        raise InputError("Give either 'data' (matched sets) or 'design' (to build them), not both.")
    elif not study.design.cases.path:
        raise InputError("The study needs 'design.cases.path': the file of cases or daily counts.")
    else:
        matched, windows = match_design(study.design, _roles(study))
    subgroups = divide(matched, study.subgroups)
    check_chain_count(len(subgroups) * (len(study.models()) + 1) * study.sampler.chains)
    for subgroup in subgroups:
        if windows is not None and study.design.count is not None:
            subgroup.notes.append(
                dispersion.describe(dispersion.dispersion(subgroup.data, windows))
            )
        for setting in study.report.partial_averages:
            encode_setting(subgroup.data, setting, f"report.partial_averages ({subgroup.name})")
    return Prepared(subgroups, matched.account(), matched.notes)
