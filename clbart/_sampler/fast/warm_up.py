"""The timetable of warm-up: the roots' head start, and when the surrogate is made anew."""

from collections.abc import Sequence

import numpy as np

ROOT_ITERATIONS, ROOT_MOVES = 3, 50
"""No move can replace a split that has others below it, so the roots are given a head start."""


def plan_windows(
    warmup: int, settling: Sequence[int], shares: Sequence[tuple[float, int]]
) -> tuple[int, list[list[int]]]:
    """Return the end of settling, and the iterations that are averaged into each surrogate.

    Args:
        warmup: its length.
        settling: early iterations, each of which is a window alone.
        shares: each later window's end as a share of warm-up, and its number of iterations.
    """
    windows = [[point] for point in settling if point <= warmup // 2]
    settled = previous = windows[-1][0] if windows else 0
    for share, count in shares:
        end = int(share * warmup)
        if end > previous:
            points = np.linspace(previous, end, count + 1)[1:]
            windows.append(sorted({int(np.ceil(point)) for point in points}))
            previous = end
    return settled, windows
