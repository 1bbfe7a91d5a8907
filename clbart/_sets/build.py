"""From matched sets to fitted numbers, in an order that depends on the sets' contents alone."""

import contextlib
import itertools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clbart._errors import InputError, listing
from clbart._files.table import TRUTH
from clbart._sampler.model import Array, Floats, Ints
from clbart._sets import moderators
from clbart._sets.fit_data import FitData
from clbart._sets.formula import Terms
from clbart._sets.matched import Matched

_ROUNDING = 1e-13  # Differences below this share of a column's size are rounding error.
_COLLINEAR = 1e-6  # the least share of a column's length that the columns before it may leave


def _scramble(values: Array) -> Array:
    """Hash 64-bit integers (the SplitMix64 finaliser)."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def _canonical_rows(matched: Matched, members: Array) -> Ints:
    """Order the rows of some sets: large sets first, then by content, each with its case first.

    Neither the order of the file nor the ids can then change a sum's last bit, or a draw.
    """
    rows = np.flatnonzero(members[matched.row_set])
    row_set, is_case = matched.row_set[rows], matched.row_is_case[rows]
    columns = itertools.chain(
        (matched.rows[name].iloc[rows] for name in matched.rows),
        (matched.people[name].iloc[row_set] for name in matched.roles.moderators),
        [matched.weight[row_set]],
    )
    row_key = is_case.astype(np.uint64)
    for column in columns:
        rank = pd.factorize(column, sort=True)[0].astype(np.uint64)
        row_key = _scramble(_scramble(row_key + np.uint64(1)) + rank)
    set_key = np.zeros(len(members), np.uint64)
    np.add.at(set_key, row_set, row_key)
    size = np.bincount(row_set)[row_set]
    return rows[np.lexsort((row_key, ~is_case, row_set, set_key[row_set], -size))]


def _from_case(columns: list[Floats], is_case: Array) -> Floats:
    """Return the controls' differences from their case, as (columns, controls)."""
    case_row = np.flatnonzero(is_case)[np.cumsum(is_case) - 1][~is_case]
    differences = np.empty((len(columns), len(case_row)))
    for column, difference in zip(columns, differences, strict=True):
        difference[:] = column[~is_case] - column[case_row]
        difference[np.abs(difference) <= _ROUNDING * np.abs(column).max()] = 0.0
    return differences


def _unidentified(names: list[str], columns: Floats) -> dict[str, str]:
    """Give the reason for each column that adds nothing, within sets, to those before it."""
    lengths = np.sqrt(np.einsum("jr,jr->j", columns, columns))
    unit = columns / np.where(lengths > 0, lengths, 1.0)[:, None]
    gram = unit @ unit.T
    kept: list[int] = []
    reasons = {}
    for j, name in enumerate(names):
        loadings = np.zeros(j)
        loadings[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, j])
        if lengths[j] == 0:
            reasons[name] = "never varies within a set"
        elif np.linalg.norm(unit[j] - loadings @ unit[:j]) < _COLLINEAR:
            partners = [names[k] for k in kept if abs(loadings[k]) > 1e-4]
            reasons[name] = f"is collinear within sets with {listing(partners)}"
        else:
            kept.append(j)
    return reasons


@dataclass
class Shared:
    """The exposure and the offset in each row of a `Matched`, as computed on everybody."""

    exposure_names: list[str]
    exposure: Floats
    offset: Floats | None


@dataclass
class Part:
    """The sets of a subgroup."""

    name: str
    members: Array
    shared: Shared


def _check_exposure(terms: Terms, names: list[str], frame: pd.DataFrame) -> None:
    if terms.offsets:
        raise InputError(f"{terms.key}: an offset has no effect. Put it among the confounders.")
    if len(names) != 1:
        raise InputError(
            f"exposure must be one column, but '{terms.text}' makes {len(names)}. "
            "Give a number, a yes/no column or one term such as I(x / 10)."
        )
    level = re.search(r"\[T\.(.*?)(\.0)?\]$", names[0])
    if level and TRUTH.get(level[1].lower()) != 1 and "relevel(" not in names[0]:
        term = re.sub(r"\[T\..*", "", names[0])
        labels = frame[term].cat.categories if term in frame else ["the exposed label"]
        term = term if term not in frame or re.fullmatch(r"[\w.]+", term) else f"`{term}`"
        spellings = [f"I({term} == {label!r})" for label in labels]
        raise InputError(
            f"The exposure '{terms.text}' holds labels, and which one means exposed is not "
            f"evident. Name it: {' or '.join(spellings)}."
        )


def _on_everybody(matched: Matched, frame: pd.DataFrame) -> Shared:
    exposure, confounders = matched.roles.exposure, matched.roles.confounders
    names, values = exposure.evaluate(frame)
    if exposure.text:
        _check_exposure(exposure, names, frame)
    return Shared(names, values, confounders.offset(frame))


def shared_columns(matched: Matched) -> Shared:
    """Compute what must mean the same in every subgroup, such as one unit of ``scale(z)``."""
    rows = _canonical_rows(matched, np.ones(len(matched.ids), bool))
    return _in_rows(_on_everybody(matched, matched.rows.iloc[rows]), np.argsort(rows))


def _in_rows(shared: Shared, rows: Ints) -> Shared:
    offset = None if shared.offset is None else shared.offset[rows]
    return Shared(shared.exposure_names, shared.exposure[:, rows], offset)


def _own_if_alike(terms: Terms, frame: pd.DataFrame, is_case: Array, shared: Floats) -> Floats:
    """Prefer a subgroup's own exposure if, like ``center(z)``, it differs only by rounding.

    Its draws then do not depend on who else is in the file.
    """
    with contextlib.suppress(InputError):
        own = terms.evaluate(frame)[1]
        if own.shape == shared.shape:
            ours, theirs = (_from_case([*each], is_case) for each in (own, shared))
            if np.allclose(ours, theirs, rtol=0, atol=_ROUNDING * np.abs(shared).max(initial=0)):
                return own
    return shared


def build_data(matched: Matched, part: Part | None = None) -> tuple[FitData, dict[str, str]]:
    """Evaluate the formulas on all sets, or on the members of a subgroup.

    A confounder that the whole data cannot identify is an error. One that only a subgroup cannot
    is dropped; those are returned with their reasons. Without an exposure, the first term is one.
    """
    roles = matched.roles
    rows = _canonical_rows(matched, part.members if part else np.ones(len(matched.ids), bool))
    frame, is_case = matched.rows.iloc[rows], matched.row_is_case[rows]
    shared = _in_rows(part.shared, rows) if part else _on_everybody(matched, frame)
    exposure_names, exposure = shared.exposure_names, shared.exposure
    if part:
        exposure = _own_if_alike(roles.exposure, frame, is_case, exposure)
    offset = None if shared.offset is None else _from_case([shared.offset], is_case)[0]
    confounder_names, confounders = roles.confounders.evaluate(frame)
    names = exposure_names + confounder_names
    if not names:
        raise InputError(f"{roles.confounders.key} must hold at least one term.")
    if set(exposure_names) & set(confounder_names):
        raise InputError(
            f"The exposure '{names[0]}' is also among the confounders, so the two are collinear. "
            "Take it out of the confounders."
        )
    columns = _from_case([*exposure, *confounders], is_case)
    del frame, shared, exposure, confounders  # They are as large as the data.

    dropped = _unidentified(names, columns)
    if exposure_names and names[0] in dropped:
        where = f" of subgroup '{part.name}'" if part else ""
        raise InputError(
            f"The exposure '{names[0]}' never varies within a set{where}, so its effect cannot be "
            "estimated. Choose one that differs between a case and its controls"
            + (", or merge this subgroup with another." if part else ".")
        )
    if dropped and part is None:
        problems = "; ".join(f"'{name}' {reason}" for name, reason in list(dropped.items())[:5])
        if any(re.match(r"(splines::)?ns\(.*\[(?!1\])\d+\]$", name) for name in dropped):
            problems += (
                ". Where many values tie, ns() needs fewer df, or knots=c() inside the range"
            )
        raise InputError(
            f"{roles.confounders.key}: {problems}. Matching leaves nothing to estimate that from, "
            "so take it out of the formula. (What describes a whole set can be a moderator.)"
        )
    kept = [j for j, name in enumerate(names) if name not in dropped]

    sets = matched.row_set[rows][is_case]
    weight = matched.weight[sets]
    described = [
        moderators.describe(name, matched.people[name].iloc[sets], weight)
        for name in roles.moderators
    ]
    data = FitData(
        exposure_name=names[0],
        confounder_names=[names[j] for j in kept[1:]],
        moderators=[moderator for moderator, _ in described],
        ids=matched.ids[sets],
        controls=np.diff(np.append(np.flatnonzero(is_case), len(rows))) - 1,
        weight=weight,
        codes=np.array([codes for _, codes in described]).reshape(len(described), len(sets)),
        exposure=columns[0].copy(),
        confounders=np.ascontiguousarray(columns[kept[1:]]),
        offset=offset,
    )
    return data, dropped
