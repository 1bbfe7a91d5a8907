"""The cases that ``varying_only`` keeps out of the fit. A burden is still a share of them too."""

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Bytes, Floats
from clbart._base.errors import InputError
from clbart._data.cases import Unvarying
from clbart._data.fit_data import FitData, year_of
from clbart._data.moderators import Moderator
from clbart._design.sets import histories
from clbart._design.sets.matched import Matched
from clbart._sampler.model import MISSING


def plain_exposures(matched: Matched, analysed: Floats) -> Floats | None:
    """Return the unvarying cases' plain terms, on the scale of the ``analysed`` rows.

    A term such as ``scale(z)`` depends on who else is there. If a straight line cannot undo that,
    there is no such scale.
    """
    rows, found = pd.concat([matched.rows, matched.unvarying]), []
    for terms, wanted in zip(matched.roles.exposure.plain.values(), analysed, strict=True):
        try:
            together, own = np.split(terms.evaluate(rows)[1][0], [len(wanted)])
        except InputError:
            return None
        if np.ptp(together) > 0 and not np.array_equal(together, wanted):
            line = np.polynomial.Polynomial.fit(together, wanted, 1)
            together, own = line(together), line(own)
        if not np.allclose(together, wanted, rtol=0, atol=1e-9 * np.abs(wanted).max()):
            return None
        found.append(own)
    return np.reshape(found, (len(found), len(matched.unvarying)))


def bins_of(moderator: Moderator, values: pd.Series) -> Bytes:
    """Return each value's bin. A level that no analysed case has gets one of its own."""
    if moderator.levels is None:
        return moderator.bins(values.to_numpy(float))
    codes = pd.Index(moderator.levels).get_indexer(values.astype(str))
    codes = np.where(codes < 0, MISSING - 1, codes)
    return np.where(values.isna(), moderator.missing_bin, codes).astype(np.uint8)


def with_unvarying(
    data: FitData, matched: Matched, members: Array, plain: Floats | None
) -> FitData:
    """Add the unvarying cases among some sets to the data, given everybody's `plain_exposures`."""
    chosen = members[matched.unvarying.index]
    if not chosen.any():
        return data
    if plain is None:
        return data.changed(only_varying=True)
    rows, roles = matched.unvarying[chosen], matched.roles
    sets, columns = rows.index.to_numpy(), np.empty((len(data.coding.terms), len(rows)))
    for k, column in zip(
        np.flatnonzero(data.coding.has_own_level).tolist(), plain[:, chosen], strict=True
    ):
        columns[k] = column - data.coding.terms[k].shift
    lagged = [
        histories.of_rows(c, rows, roles.histories.get(c.name)) for c in roles.exposure.curves
    ]
    for surface, history in zip(data.coding.surfaces, lagged, strict=True):
        basis = surface.columns(history)
        for k, term in data.coding.terms_of(surface).items():
            columns[k] = term.column(history, basis)
    bins = np.array([bins_of(m, matched.people[m.name].iloc[sets]) for m in data.coding.moderators])
    bins = bins.astype(np.uint8).reshape(len(data.coding.moderators), len(sets))
    history = np.vstack([np.zeros((0, len(sets))), *lagged])
    ids, weight = matched.ids[sets], matched.weight[sets]
    area = np.full(len(sets), -1)
    if matched.areas and data.areas:
        area = pd.Index(data.areas.code).get_indexer(matched.areas.code)[matched.areas.of_set[sets]]
    year = 0 * sets if matched.calendar is None else year_of(matched.calendar[1, sets])
    return data.changed(unvarying=Unvarying(ids, weight, bins, columns, history, area, year))
