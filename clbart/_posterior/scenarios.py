"""``report.scenarios``: which term or curve each one changes, and how."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.errors import InputError, listing
from clbart._data.fit_data import FitData
from clbart._data.meaning import meanings_in
from clbart._formulas.formula import Terms
from clbart._posterior.counterfactuals import Scenario, read_scenario
from clbart._settings.exposure import Curve
from clbart._settings.study import Study

_TRIALS = np.array([[1.0, 2.0, 7.0], [-1e3, 0.5, 1e4]])


def _line(terms: Terms) -> tuple[float, float] | None:
    """Return a term's intercept and slope in its one column, if it is such a line in any data."""
    with contextlib.suppress(InputError):
        found = [terms.evaluate(pd.DataFrame({terms.variables[0]: x}))[1][0] for x in _TRIALS]
        slope = found[0][1] - found[0][0]
        if slope and np.allclose(found, found[0][0] + slope * (_TRIALS - 1)):
            return float(found[0][0] - slope), float(slope)
    return None


def _targets(study: Study, data: FitData, key: str) -> Iterator[tuple[str, Any]]:
    """Yield the terms and curves that a key names, or whose column it is, with their `_line`."""
    parts = {name or data.coding.term_names[0]: part for name, part in study.terms.parsed.items()}
    if key in parts:
        yield key, (0.0, 1.0)
        return
    for name, part in parts.items():
        if isinstance(part, Curve) and key in part.columns:
            yield name, (0.0, 1.0)
        elif isinstance(part, Terms) and key in part.variables:
            yield name, _line(part) if len(part.variables) == 1 else None


def _scenario(study: Study, data: FitData, name: str, setting: Any) -> Scenario:
    key = f"report.scenarios.{name}"
    column, changes = read_scenario(key, setting)
    targets, sources = list(_targets(study, data, column)), [*meanings_in(study, data)]
    if len(targets) != 1 or targets[0][1] is None:
        problem = "is in no term of the exposure, or only through design.terms"
        problem = (
            "is in several terms, or in one that is no straight line in it" if targets else problem
        )
        whole = listing(source for source in sources if ":" not in source)
        raise InputError(f"{key}: '{column}' {problem}. Name the term, in its own units: {whole}.")
    (exposure, line), places = targets[0], [surface.name for surface in data.coding.surfaces]
    lacks_units = exposure in places and study.is_relative(exposure) and data.areas is not None
    if not data.windows.absolute or (
        lacks_units and data.areas and not data.areas.is_relative(places.index(exposure))
    ):
        raise InputError(
            f"{key} needs the exposure's own values, which this run was stored without. 'clbart "
            "run' with the study file adds them, and keeps the draws."
        )
    return Scenario(name, exposure, column, changes, line)


def scenarios_of(study: Study, data: FitData) -> list[Scenario]:
    """Read and check a study's scenarios."""
    given = study.report.scenarios.items()
    return [_scenario(study, data, str(name), each) for name, each in given if each is not None]
