"""Numbers that look like an agency's code for a missing value, though nothing declares them."""

import numpy as np

from clbart._base.arrays import Array, Floats, Ints

_NINES = [(10**digits - 1) / 10**places for digits in range(2, 11) for places in range(digits)]
_REPEATED = [int(digit * length) for digit in "678" for length in range(3, 11)]
_CENSUS = [-222222222, -333333333, -555555555]  # The US Census Bureau has these too.
_NEARLY_NINES = [10**digits - less for digits in range(3, 8) for less in (2, 3, 4)]
_INTEGER_LIMITS = [2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1, 2)]
_SCALED = [999.8, 888.8, 777.7, 99.8, 327.67, 327.68, 3276.7, 3276.8, 6553.5, 9990, 99990, 99900]
_UNSIGNED = np.array([*_NINES, *_REPEATED, *_NEARLY_NINES, *_INTEGER_LIMITS, *_SCALED])
_CODES = np.concatenate([_UNSIGNED, -_UNSIGNED, _CENSUS, [-9, -77, -88, -97, -98]])
_SHORT_CODES = [-8, -7, -1, 9, 77, 88, 97, 98, 255]  # These are often true values too.
_FILL = 1e15  # Nothing is measured in numbers so large; netCDF fills with 1e20 or 9.96921e36.
_DILUTED = -180  # What lies far out below any longitude or temperature was computed from a code.
_NEIGHBOURS = 10
_OFTEN = 10


def _is_spelled_as_code(values: Floats) -> Array:
    """Compare in single precision, in which many files hold their codes."""
    single = values.clip(-_FILL, _FILL).astype(np.float32)
    return np.isin(single, _CODES.astype(np.float32)) | (abs(values) >= _FILL)


def _diluted(values: Floats, times: Ints) -> Array:
    """Find what a mean or a change of unit makes of a negative code: a few values far below all."""
    spread_above = values[-1] - values[1:]
    ends = np.flatnonzero((np.diff(values) > 3 * spread_above) & (values[:-1] < _DILUTED))
    ends = ends[(len(values) - ends > 3 * _NEIGHBOURS) & (3 * times.cumsum()[ends] < times.sum())]
    return np.arange(len(values)) <= ends.max(initial=-1)


def _stands_out(code: float, count: int, values: Floats, times: Ints) -> bool:
    """Say whether a value is too far from the ordinary ones, or too frequent among them."""
    if abs(code) >= _FILL:
        return bool(np.median(abs(values)) < abs(code) / 1e6)
    place, is_short = int(np.searchsorted(values, code)), code in _SHORT_CODES
    near = slice(max(place - _NEIGHBOURS, 0), place + _NEIGHBOURS)
    gap, spread = max(values[0] - code, code - values[-1]), values[-1] - values[0]
    is_varied = len(values) >= _NEIGHBOURS
    if is_varied and code < 0 <= values[0] and (code <= -9 or count >= _OFTEN):
        return code < -1 or gap > values[1] - values[0] or values[0] > 0
    if is_short and count < _OFTEN:
        return False
    if gap > (spread if is_varied or is_short else 1.5 * spread) > 0:
        return True
    if not is_varied or count < 3:
        return False
    if gap > np.ptp(values[near]) and count >= 3 * np.median(times[near]):
        return True
    most = times[near].max()
    return bool(not is_short and len(values) >= 2 * _NEIGHBOURS and count >= 4 * most + 4)


def likely_codes(column: Floats) -> Floats:
    """Return the values that are spelled as codes are, and do not fit in with the others."""
    values, times = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(values) < 2:
        return values[:0]
    found = _diluted(values, times)
    spelled = _is_spelled_as_code(values) | np.isin(values, _SHORT_CODES)
    # From the middle outwards, so that a code is compared with the true values and no other code.
    ordinary, middle = ~spelled & ~found, np.median(values)
    for at in sorted(np.flatnonzero(spelled & ~found), key=lambda at: abs(values[at] - middle)):
        if ordinary.any():
            found[at] = _stands_out(values[at], times[at], values[ordinary], times[ordinary])
        ordinary[at] = not found[at]
    return values[found]
