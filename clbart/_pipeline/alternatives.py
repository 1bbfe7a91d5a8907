"""Matching once for all of a grid's exposures and confounders, so that they have the same sets."""

import copy
from dataclasses import replace

from clbart._design.sets.matched import Matched
from clbart._formulas.formula import Terms
from clbart._settings.exposure import Curve, Exposure
from clbart._settings.study import Study


def _parts(study: Study) -> dict[str, str | Curve]:
    return study.at_longest_lags().parts


def _place(part: str | Curve, every: Exposure) -> str | None:
    """Return the name that a term or a curve has among all the alternatives'."""
    for name, other in every.parts.items():
        if other == (replace(part, name=name) if isinstance(part, Curve) else part):
            return name
    return None


def all_exposures(study: Study) -> Exposure:
    """Return every alternative's terms and curves as one exposure, at their longest lags."""
    every = copy.copy(next(iter(study.alternatives.values())).at_longest_lags())
    every.parts = dict(every.parts)
    for alternative, own in study.alternatives.items():
        for name, part in _parts(own).items():
            if _place(part, every) is None:
                name = f"{name} ({alternative})".strip() if name in every.parts else name
                every.parts[name] = replace(part, name=name) if isinstance(part, Curve) else part
    return every


def all_confounders(study: Study) -> Terms:
    """Return a formula that reads every alternative's columns."""
    texts = list(dict.fromkeys(each.confounders for each in study.alternatives.values()))
    for text in texts:
        Terms(text, "confounders")  # Any fault is then shown in the formula as it was typed.
    whole = " + ".join(f"({text})" for text in texts if text) if len(texts) > 1 else texts[0]
    return Terms(whole or None, "confounders")


def as_variant(matched: Matched, study: Study, exposure: Exposure) -> Matched:
    """Return the sets as one alternative's study reads them, with its curves as in ``exposure``."""
    roles, areas = matched.roles, matched.areas
    curves = [curve.name for curve in roles.exposure.curves]
    places = {
        name: name if roles.exposure.parts.get(name) == part else str(_place(part, roles.exposure))
        for name, part in _parts(study).items()
        if isinstance(part, Curve)
    }
    if areas and len(areas.common):
        own = list(map(curves.index, places.values()))
        areas = areas._replace(percentiles=areas.percentiles[own], common=areas.common[own])
    histories = {name: roles.histories[p] for name, p in places.items() if p in roles.histories}
    confounders = Terms(study.confounders, "confounders")
    roles = replace(roles, exposure=exposure, confounders=confounders, histories=histories)
    return replace(matched, roles=roles, areas=areas, notes=[])
