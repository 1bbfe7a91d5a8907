"""Describing the cases and their exposure, with no model."""

import numpy as np
import pandas as pd

from clbart._data.fit_data import FitData
from clbart._posterior.values import shared_quantiles

_PERCENTILES = {"p5": 0.05, "q1": 0.25, "median": 0.5, "q3": 0.75, "p95": 0.95}


def descriptives(data: FitData, min_count: int = 0) -> pd.DataFrame:
    """Describe the cases: counts for levels, and medians with quartiles for the rest."""
    rows: list[dict[str, object]] = [{"characteristic": "cases", "cases": data.cases}]
    for moderator, codes in zip(data.coding.moderators, data.sets.codes, strict=True):
        row: dict[str, object] = {"characteristic": moderator.name}
        lacking = np.isnan(codes)
        if not moderator.discrete:
            median, q1, q3 = shared_quantiles(codes, data.sets.weight, [0.5, 0.25, 0.75], min_count)
            if data.sets.weight[~lacking].sum() < 4 * min_count:
                q1 = q3 = np.nan  # The three would rest on much the same cases.
            rows.append(row | {"median": median, "q1": q1, "q3": q3})
        for code in np.unique(codes if moderator.discrete else codes[lacking]):
            cases = data.sets.weight[lacking if np.isnan(code) else codes == code].sum()
            share = {"cases": cases, "percent": 100 * cases / data.cases}
            rows.append(row | {"level": moderator.label(code)} | share)
    columns = ["characteristic", "level", "cases", "percent", "median", "q1", "q3"]
    return pd.DataFrame(rows, columns=columns).astype({"cases": "Int64"})


def exposures(data: FitData, min_count: int = 0) -> pd.DataFrame:
    """Describe each plain term and each curve's exposure, on the cases' days and their controls'.

    The controls of a set together weigh as much as its cases, so the two rows can be compared.
    """
    columns = {
        t.name: z + t.shift
        for t, z in zip(data.coding.terms, data.windows.exposures, strict=True)
        if t.has_own_level
    }
    columns |= {surface.name: data.history_of(surface)[0] for surface in data.coding.surfaces}
    sets, weight = data.rows, data.sets.weight
    days = {
        "case": (sets.case_pattern, weight),
        "control": (sets.control_pattern, np.repeat(weight / sets.controls, sets.controls)),
    }
    rows = []
    for name, values in columns.items():
        for kind, (pattern, weight) in days.items():
            weight = np.bincount(pattern, weight, len(values)).astype(float)
            mean = np.average(values, weights=weight)
            sd = np.sqrt(np.average((values - mean) ** 2, weights=weight))
            used, levels = weight > 0, list(_PERCENTILES.values())
            rows.append(
                (
                    name,
                    kind,
                    mean,
                    sd,
                    *shared_quantiles(values[used], weight[used], levels, min_count),
                )
            )
    return pd.DataFrame(rows, columns=["exposure", "days", "mean", "sd", *_PERCENTILES])
