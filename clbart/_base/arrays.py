"""Names for the types of NumPy arrays, and a way to go through a long one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Array = NDArray[Any]

AT_ONCE = 65_536


def pieces(count: int, length: int = AT_ONCE) -> Iterator[slice]:
    """Cut a long range into pieces, so that the work on each takes little memory and is quick."""
    return (slice(start, min(start + length, count)) for start in range(0, count, length))
