"""Recognising a run's own data on another kind of processor.

Splines and logarithms differ between processors in their last digits, and so does a fingerprint.
"""

import numpy as np

from clbart._base.arrays import Floats
from clbart._data.fit_data import FitData
from clbart._data.windows import ROUNDING


def _are_close(stored: Floats | None, new: Floats | None) -> bool:
    """Compare two columns, or two lists of them."""
    if stored is None or new is None:
        return stored is new
    return stored.shape == new.shape and all(
        np.abs(one - other).max() <= ROUNDING * np.abs(one).max()
        for one, other in zip(np.atleast_2d(stored), np.atleast_2d(new), strict=True)
    )


def rounded_as(stored: FitData, new: FitData) -> FitData:
    """Give new data the stored columns, if rounding is all that tells the two apart.

    Mimics follow from the other columns, but magnify their rounding. So they are taken as stored.
    """
    columns = {k: getattr(stored.windows, k) for k in ("exposures", "confounders", "offset")}
    old, own = (data.with_mimics([]) for data in (stored, new))
    if not all(_are_close(*(getattr(data.windows, k) for data in (old, own))) for k in columns):
        return new
    trend, was = own.windows.trend, old.windows.trend
    if trend and was and _are_close(was.values.ravel(), trend.values.ravel()):
        trend = trend._replace(values=was.values)
    if len(old.coefficient_names) == len(own.coefficient_names):
        own = own.with_mimics(stored.coding.mimics)
    adopted = own.changed(**columns, trend=trend)
    return adopted if adopted.fingerprint == stored.fingerprint else new
