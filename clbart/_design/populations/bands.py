"""Bands of age, or of any other number, in the words of those who publish populations."""

import math
import re

from clbart._files.cells import fold

Band = tuple[float, float]
"""Its first value, and the first that is beyond it."""

_OR_MORE = r"\+|≥|>=|(?<![a-z])(ge|(and|or)[ _]?(over|above|older|more|up)|plus)(?![a-z])"
_MORE = r">|(?<![a-z])(gt|over|above)(?![a-z])"
_OR_LESS = r"≤|<=|(?<![a-z])(le|(and|or)[ _]?(under|below|younger|less))(?![a-z])"
_LESS = r"<|(?<![a-z])(lt|under|below|less)(?![a-z])"


def read_band(label: object) -> Band | None:
    """Read a label such as 65-69, 85 and over, <5, [65,70) or 7. Its numbers must be whole."""
    text = fold(label)
    numbers = [float(each) for each in re.findall(r"\d{1,9}", text)]
    if re.search(r"\d\.\d", text) or len(numbers) not in (1, 2):
        return None
    first, last = numbers[0] + text.startswith("("), numbers[-1] + 1
    if len(numbers) == 2:
        return (first, last - bool(re.search(r"\d\)$", text))) if first < last else None
    for words, band in (
        (_OR_MORE + r"|, ?inf", (first, math.inf)),
        (_OR_LESS, (0.0, last)),
        (_MORE, (last, math.inf)),
        (_LESS, (0.0, first)),
    ):
        if re.search(words, text):
            return band
    return first, last


def contains(outer: Band, inner: Band) -> bool:
    """Say whether one band lies within another."""
    return outer[0] <= inner[0] and inner[1] <= outer[1]
