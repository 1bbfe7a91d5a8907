"""Dividing matched sets into the analyses that a study asks for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clbart._base import limits
from clbart._base.arrays import Array
from clbart._base.errors import InputError, listing
from clbart._base.notes import About, Count, Note
from clbart._data.cautions import data_notes
from clbart._data.fit_data import FitData
from clbart._design.sets.build import Part, build_data, shared_columns
from clbart._design.sets.curves import Fitted
from clbart._design.sets.matched import ANALYSED, Matched
from clbart._settings.model import POOLED
from clbart._settings.subgroups import SubgroupSettings


@dataclass
class Subgroup:
    """One analysis, with the account of its cases and what the user should know of it."""

    name: str
    data: FitData
    account: list[dict[str, Any]]
    notes: list[Note]
    variant: str = ""  # its point of a grid over the curves


def _satisfy(matched: Matched, settings: SubgroupSettings, name: str) -> Array:
    """Return the sets that meet a condition; one for which a missing value decides it does not."""
    columns, chosen = settings.columns(name), settings.meets(name, matched.people)
    unknown = chosen.isna().to_numpy() & (matched.excluded == ANALYSED)
    if unknown.any():
        lacking = [each for each in columns if matched.people[each][unknown].hasnans]
        matched.notes.append(
            Note(
                f"Subgroup '{name}' leaves out ",
                Count(unknown.sum(), "set"),
                f" with no value of {listing(lacking or [settings.where[name]])}.",
                about=About.SUBGROUPS,
            )
        )
    return chosen.to_numpy(bool, na_value=False)


def _memberships(matched: Matched, settings: SubgroupSettings) -> dict[str, Array]:
    analysed, found = matched.excluded == ANALYSED, []
    if settings.by:
        groups = matched.people.groupby(settings.by, observed=True)
        if groups.ngroups > limits.SUBGROUPS:
            raise InputError(
                f"subgroups.by makes {groups.ngroups:,} subgroups, and the limit is "
                f"{limits.SUBGROUPS:,}. Is {listing(settings.by)} an id or a continuous measure?"
            )
        number = groups.ngroup().to_numpy()
        for i, (values, _) in enumerate(groups):
            found.append((settings.name_of(values), number == i))
        if count := (np.isnan(number) & analysed).sum():
            matched.notes.append(
                Note(
                    f"The subgroups by {listing(settings.by)} leave out ",
                    Count(count, "set"),
                    " with no value there.",
                    about=About.SUBGROUPS,
                )
            )
    found += [(name, _satisfy(matched, settings, name)) for name in settings.where]
    if settings.pooled or not (settings.by or settings.where):
        found.append((POOLED, np.ones(len(analysed), bool)))
    if len(dict(found)) < len(found) or POOLED in settings.where:
        raise InputError(
            f"A subgroup under subgroups.where has the name of another, or '{POOLED}'. Rename it."
        )
    if not found:
        raise InputError(f"Every subgroup is empty: no set has a value of {listing(settings.by)}.")
    for name, members in found:
        if not (members & analysed).any():
            reasons = listing(sorted(set(matched.excluded[members])))
            cause = f"all its sets were left out ({reasons})" if reasons else "no set belongs to it"
            raise InputError(f"Subgroup '{name}' is empty: {cause}. Change or remove it.")
    return dict(found)


def divide(
    matched: Matched, settings: SubgroupSettings, known: Fitted | None = None
) -> list[Subgroup]:
    """Build each subgroup's data. Spline knots and cut-points are the subgroup's own."""
    whole, _ = build_data(matched, known=known)
    shared = shared_columns(matched) if settings.by or settings.where else None
    subgroups = []
    for name, members in _memberships(matched, settings).items():
        part = None if shared is None or name == POOLED else Part(name, members, shared, whole)
        data, dropped = (whole, {}) if part is None else build_data(matched, part)
        absent = [c for c in whole.coding.confounder_names if c not in data.coding.confounder_names]
        if len(data.coding.confounder_names) == len(whole.coding.confounder_names):
            absent = []  # Intervals cut at the subgroup's own quantiles have other names.
        notes = [
            Note(f"Confounder '{each}' is dropped here: it {dropped.get(each, 'does not occur')}.")
            for each in dict.fromkeys([*dropped, *absent])
        ]
        subgroups.append(Subgroup(name, data, matched.account(members), notes + data_notes(data)))
    return subgroups
