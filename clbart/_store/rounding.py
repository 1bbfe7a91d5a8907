"""Recognising a run's own data on another kind of processor.

Splines and logarithms differ between processors in their last digits, and so does a fingerprint.
"""

import numpy as np

from clbart._base.arrays import Floats
from clbart._data.fit_data import FitData
from clbart._data.layout import ROUNDING


def _are_close(stored: Floats | None, new: Floats | None) -> bool:
    """Compare two columns, or two lists of them."""
    if stored is None or new is None:
        return stored is new
    return stored.shape == new.shape and all(
        np.abs(one - other).max() <= ROUNDING * np.abs(one).max()
        for one, other in zip(np.atleast_2d(stored), np.atleast_2d(new), strict=True)
    )


def rounded_as(stored: FitData, new: FitData) -> FitData:
    """Give new data the stored columns, if rounding is all that tells the two apart."""
    columns = {name: getattr(stored, name) for name in ("exposures", "confounders", "offset")}
    if not all(_are_close(values, getattr(new, name)) for name, values in columns.items()):
        return new
    trend = new.trend
    if trend and stored.trend and _are_close(stored.trend.values.ravel(), trend.values.ravel()):
        trend = trend._replace(values=stored.trend.values)
    adopted = new.changed(**columns, trend=trend)
    return adopted if adopted.fingerprint == stored.fingerprint else new
