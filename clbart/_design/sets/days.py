"""The dates of a design's rows, and the exposure that followed each, for the checks."""

import contextlib

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats, Ints
from clbart._base.errors import InputError
from clbart._data.cases import Days
from clbart._data.fit_data import FitData
from clbart._data.terms import CurveSide
from clbart._design.sets.matched import Matched
from clbart._formulas.formula import Terms


def _later_values(terms: Terms, frames: list[pd.DataFrame]) -> Floats:
    """Evaluate a plain term in each frame, as (frames, days), with NaN where it cannot be."""
    values = np.full((len(frames), len(frames[0])), np.nan)
    if set(terms.variables) <= set(frames[0]):  # Otherwise it depends on the person too.
        rows = pd.concat([frame[terms.variables] for frame in frames], ignore_index=True)
        known = rows.notna().all(axis=1).to_numpy()
        with contextlib.suppress(InputError):
            values.ravel()[known] = terms.evaluate(rows[known])[1][0] if known.any() else []
    return values


def with_days(data: FitData, matched: Matched, rows: Ints) -> FitData:
    """Add the days of some of the rows, which are in the data's order."""
    if (calendar := matched.days) is None:
        return data
    day, used = pd.factorize(calendar.of_row[rows])
    frames, roles = [frame.iloc[used] for frame in calendar.later], matched.roles
    later = np.full((len(data.coding.reported), len(frames), len(used)), np.nan)
    plain = np.flatnonzero(data.coding.has_own_level)
    for place, terms in zip(plain, roles.exposure.plain.values(), strict=True):
        later[place] = _later_values(terms, frames)
    for surface in (each for each in data.coding.surfaces if each.name in roles.histories):
        histories = roles.histories[surface.name]
        places = np.array(
            [frame.reindex(columns=[histories.column]).iloc[:, 0].fillna(-1) for frame in frames],
            np.int64,
        )
        for k, term in data.coding.terms_of(surface).items():
            if isinstance(term, CurveSide):
                later[k] = np.append(term.cumulative(histories.values[0]), np.nan)[places]
    known = (~np.isnan(later)).sum(axis=1)
    mean = np.where(known, np.nansum(later, axis=1) / np.maximum(known, 1), np.nan)
    day, is_case = day.astype(np.int32), matched.row_is_case[rows]
    return data.changed(days=Days(day[is_case], day[~is_case], calendar.date[used], mean))
