"""Refusing, or dropping, the columns that matched sets cannot tell apart."""

import re

import numpy as np

from clbart._base.arrays import Floats
from clbart._base.errors import InputError, listing
from clbart._data.fit_data import FitData
from clbart._data.windows import ROUNDING

_COLLINEAR = 1e-6  # the least share of a column's length that the columns before it may leave
_VALUES_AT_ONCE = 2_000_000
_CONSTANT = "never varies within a set"


def _compressed(data: FitData, columns: Floats) -> Floats:
    """Return short columns with the same lengths and angles as the windows' differences."""
    triangle, least = np.zeros((0, len(columns))), ROUNDING * np.abs(columns).max(axis=1)
    for _, patterns in data.rows.windows.blocks(_VALUES_AT_ONCE // len(columns)):
        values = columns[:, patterns]
        differences = (values[:, :, 1:] - values[:, :, :1]).reshape(len(columns), -1).T
        differences[np.abs(differences) <= least] = 0.0
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, differences]), mode="r"))
    return triangle.T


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
            reasons[name] = _CONSTANT
        elif np.linalg.norm(unit[j] - loadings @ unit[:j]) < _COLLINEAR:
            partners = [names[k] for k in kept if abs(loadings[k]) > 1e-4]
            reasons[name] = f"is collinear within sets with {listing(partners)}"
        else:
            kept.append(j)
    return reasons


def refuse_constant_term(name: str, subgroup: str | None) -> InputError:
    """Return the error for a term that never varies."""
    where = f" of subgroup '{subgroup}'" if subgroup else ""
    return InputError(
        f"The exposure '{name}' {_CONSTANT}{where}, so its effect cannot be estimated. Choose one "
        "that differs between a case and its controls"
        + (", or merge this subgroup with another." if subgroup else ".")
    )


def _refuse_exposure(data: FitData, reasons: dict[str, str], subgroup: str | None) -> None:
    where = f" in subgroup '{subgroup}'" if subgroup else ""
    for name in (name for name in data.coding.term_names if name in reasons):
        if reasons[name] == _CONSTANT:
            raise refuse_constant_term(name, subgroup)
        raise InputError(
            f"The term '{name}' {reasons[name]}{where}, so their effects cannot be told apart. "
            "Take one of them out of the exposure."
        )
    for surface in data.coding.surfaces:
        for name in (name for name in surface.column_names if name in reasons):
            raise InputError(
                f"The curve '{surface.name}' cannot be estimated{where}: its column '{name}' "
                f"{reasons[name]}. Take its exposure out of the confounders and the other terms, "
                "or use fewer knots, lag_knots or subgroups."
            )


def identified(data: FitData, key: str, subgroup: str | None) -> tuple[FitData, dict[str, str]]:
    """Drop the confounders that a subgroup cannot identify, and return them with the reasons.

    Anything else that is unidentified is an error. ``key`` names the confounders' setting.
    """
    names = data.coding.term_names + data.coding.confounder_names
    for name in (name for name in data.coding.term_names if name in data.coding.confounder_names):
        raise InputError(
            f"The exposure '{name}' is also among the confounders, so the two are collinear. "
            "Take it out of the confounders."
        )
    if not names:
        raise InputError(f"{key} must hold at least one term.")
    columns = _compressed(data, np.vstack([data.windows.exposures, data.windows.confounders]))
    reasons = _unidentified(names, columns)
    _refuse_exposure(data, reasons, subgroup)
    if reasons and subgroup is None:
        problems = "; ".join(f"'{name}' {reason}" for name, reason in list(reasons.items())[:5])
        if any(re.match(r"(splines::)?ns\(.*\[(?!1\])\d+\]$", name) for name in reasons):
            problems += (
                ". Where many values tie, ns() needs fewer df, or knots=c() inside the range"
            )
        raise InputError(
            f"{key}: {problems}. Matching leaves nothing to estimate that from, so take it out of "
            "the formula. (What describes a whole set can be a moderator.)"
        )
    if not reasons:
        return data, {}
    kept = [name not in reasons for name in data.coding.confounder_names]
    names = [name for name in data.coding.confounder_names if name not in reasons]
    return data.changed(confounder_names=names, confounders=data.windows.confounders[kept]), reasons
