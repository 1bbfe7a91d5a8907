"""Relative curves for ready-made sets, whose rows are the only days that are known."""

import dataclasses

import numpy as np
import pandas as pd

from clbart._base.errors import InputError
from clbart._data.areas import LEVELS
from clbart._design.sets import histories
from clbart._design.sets.matched import Matched


def put_on_common_scale(matched: Matched) -> Matched:
    """Give each relative curve its histories, and the areas their own units of every curve."""
    curves, areas = matched.roles.exposure.curves, matched.areas
    if not (relative := [curve.name for curve in curves if curve.relative]):
        return matched
    if areas is None:
        raise InputError(
            f"exposure.{relative[0]}: relative ranks each area's days, so name the areas' column: "
            "data.area in a study file, and area in Python."
        )
    rows, analysed = pd.concat([matched.rows, matched.unvarying]), len(matched.rows)
    area = areas.of_set[np.append(matched.row_set, matched.unvarying.index).astype(int)]
    own = np.full((len(curves), len(areas.code), len(LEVELS)), np.nan)
    common, found, places = own[:, 0].copy(), {}, {}
    for c, curve in enumerate(curves):
        lagged = histories.of_rows(curve, rows, None)
        is_first = ~pd.DataFrame([area, *lagged]).T.duplicated().to_numpy()
        if matched.days:
            is_first[:analysed] = ~pd.Index(matched.days.of_row).duplicated()
        for a, values in pd.Series(lagged[0, is_first]).groupby(area[is_first]):
            own[c, a] = np.quantile(values, LEVELS / 100)
        if curve.relative:
            if stuck := histories.stuck_areas(lagged[0, is_first], area[is_first]):
                raise histories.refuse_stuck(curve, "the sets", areas.code[stuck].tolist())
            is_day = np.append(is_first, np.zeros(lagged[1:].size, bool))
            ranked = histories.on_common_scale(lagged.ravel(), np.tile(area, len(lagged)), is_day)
            column, common[c] = f"({curve.name})", np.nanmean(np.sort(own[c], axis=0), axis=0)
            values, places[column] = histories.distinct(ranked.reshape(lagged.shape))
            by_area = pd.DataFrame(own[c])
            found[curve.name] = histories.Histories(
                column, values, ranked[is_day], by_area, common[c]
            )
    for column, place in places.items():
        matched.rows = matched.rows.assign(**{column: place[:analysed]})
        matched.unvarying = matched.unvarying.assign(**{column: place[analysed:]})
    matched.roles = dataclasses.replace(matched.roles, histories=found)
    matched.areas = areas._replace(percentiles=own, common=common)
    return matched
