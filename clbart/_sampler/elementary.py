"""exp, log and a choice of values, in forms that LLVM vectorises; numba's own stay scalar."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from clbart._sampler.jit import step

EXP_LIMIT = 700.0
REDUCED_LIMIT = 0.5 * math.log(2.0)

_LOG2_HIGH = 0.6931471803691238  # The low 21 bits are zero, so whole multiples are exact.
_LOG2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in a float's low bits.
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP = tuple(1.0 / math.factorial(n) for n in range(12))
_ATANH = tuple(2.0 / (2 * n + 1) for n in range(10))


def _select(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    if yes != no:
        return None
    return yes(condition, yes, no), lambda _, builder, signature, values: builder.select(*values)


choose: Any = intrinsic(_select)
"""``choose(condition, yes, no)``. From ``if``, LLVM may make branches."""


def _fenced_single(context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        narrow = context.cast(builder, values[0], value, types.float32)
        fence = builder.module.declare_intrinsic(
            "llvm.arithmetic.fence", [narrow.type], ir.FunctionType(narrow.type, [narrow.type])
        )
        return builder.call(fence, [narrow])

    return types.float32(value), build


single: Any = intrinsic(_fenced_single)
"""Round to single precision here, where LLVM would put it off until after a `choose`."""


@step
def reduce_exponent(x: float) -> tuple[float, float]:
    """Return a small r and a power of two whose product with e**r is e**x, within ±EXP_LIMIT."""
    x = EXP_LIMIT if x > EXP_LIMIT else x
    x = -EXP_LIMIT if x < -EXP_LIMIT else x
    rounded = x * (1.0 / math.log(2.0)) + _ROUNDER
    power = rounded - _ROUNDER
    two_to_power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return (x - power * _LOG2_HIGH) - power * _LOG2_LOW, two_to_power


@step
def exp_of_reduced(r: float) -> float:
    """Return e**r for an r within ±REDUCED_LIMIT, to a relative error of 1e-14.

    Call the two in separate loops: the processor overlaps the turns of a short loop better.
    """
    r2 = r * r
    r4 = r2 * r2
    low = (_EXP[0] + r * _EXP[1]) + r2 * (_EXP[2] + r * _EXP[3])
    middle = (_EXP[4] + r * _EXP[5]) + r2 * (_EXP[6] + r * _EXP[7])
    high = (_EXP[8] + r * _EXP[9]) + r2 * (_EXP[10] + r * _EXP[11])
    return low + r4 * (middle + r4 * high)


@step
def log(x: float) -> float:
    """Return the logarithm of a positive, finite, normal x."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (power << 52)).view(np.float64)  # in [√½, √2)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    even = _ATANH[0] + s4 * (_ATANH[2] + s4 * (_ATANH[4] + s4 * (_ATANH[6] + s4 * _ATANH[8])))
    odd = _ATANH[1] + s4 * (_ATANH[3] + s4 * (_ATANH[5] + s4 * (_ATANH[7] + s4 * _ATANH[9])))
    exponent = np.int64(power + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    return exponent * math.log(2.0) + s * (even + s2 * odd)
