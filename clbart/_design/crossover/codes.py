"""ICD-9 and ICD-10 codes as people write them, in a condition's list and in a cell."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array

_CODE = re.compile(r"[0-9]{3,5}|[A-Z][0-9][0-9A-Z]{1,5}")
_WHOLE = re.compile(r"[0-9]{3,5}|[0-9]{1,3}\.[0-9]{0,2}|[A-Z][0-9][0-9A-Z]\.?[0-9A-Z]{0,4}")
_INSIDE = re.compile(r"(?<![A-Z])[A-Z][0-9]{2}|(?<![0-9.])[0-9]{3}")
_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
_SEPARATORS = r"\s,;|/&+†*:_~^'\"()\[\]{}"


class Pattern(NamedTuple):
    """The codes that begin with anything from ``first`` to ``last``. A ? is any one character."""

    first: str
    last: str


def _normalise(code: str) -> str:
    """Drop the dot and stray marks. The part before an ICD-9 dot gets its leading zeros back."""
    category, _, rest = re.sub(r"[\s*†+-]", "", code).partition(".")
    return (category.zfill(3) if category.isdigit() else category) + rest


def _prefix(text: str) -> str | None:
    """Read a code that may hold wildcards, as I21.x, I21*, I21.- and 404.x1 do."""
    parts = re.fullmatch(r"([0-9A-Z][0-9A-Z.?_]*?)([X*%?_.-]*)[†+]?", text)
    if not parts:
        return None
    stem, wildcard = parts.groups()
    if re.fullmatch(r"[0-9]{1,2}|[A-Z][0-9]?", stem) and re.match("[X*%?_]", wildcard):
        return stem
    code = _normalise(stem)
    code = code[0] + re.sub("[X_]", "?", code[1:])
    return code if _CODE.fullmatch(code.replace("?", "0")) else None


def _range(low: str, high: str) -> Pattern | None:
    if re.match("[A-Z]", low) and re.fullmatch(r"[0-9]{2}(\.[0-9X]*)?", high):  # I20-25
        high = low[0] + high
    elif any(len(end.partition(".")[0]) < 3 and end[:1].isdigit() for end in (low, high)):
        return None  # In 410-14 or I21.0-4, it is anyone's guess which digits are left out.
    first, last = _prefix(low), _prefix(high)
    if not first or not last or "?" in first + last or first[0].isdigit() != last[0].isdigit():
        return None
    return Pattern(first, last) if first[: len(last)] <= last else None


def read_patterns(text: str) -> list[Pattern] | None:
    """Read an entry of a condition's list: codes, wildcards or ranges. None if it is not that."""
    text = re.sub(r"\.-(?=\s)", ".X", text.upper().translate(_DASHES).strip().lstrip("†+"))
    text = re.sub(r"\s*(?:-|\bTO\b)\s*", "-", text)
    entries = re.split(r"[\s,;|]+", text.strip(",;|"))
    if len(entries) > 1 and not all(re.match("[A-Z][0-9]|[0-9]{3}", each) for each in entries):
        entries = [re.sub(r"\s", "", text)]  # I21 4 is one code.
    patterns = []
    for entry in entries:
        if ends := re.fullmatch(r"(.+?)-([^-].*)", entry):
            pattern = _range(*ends.groups())
        else:
            pattern = Pattern(prefix, prefix) if (prefix := _prefix(entry)) else None
        if pattern is None:
            return None
        patterns.append(pattern)
    return patterns


def among(codes: Iterable[str], patterns: Sequence[Pattern]) -> Array:
    """Say which codes match any of some patterns."""
    prefixes = tuple(first for first, last in patterns if first == last)
    wild = [re.compile(prefix.replace("?", ".")) for prefix in prefixes if "?" in prefix]
    ranges = [(first, last) for first, last in patterns if first != last]

    def matches(code: str) -> bool:
        return (
            code.startswith(prefixes)
            or any(pattern.match(code) for pattern in wild)
            or any(
                first <= code and code[: len(last)] <= last and bool(_CODE.match(code))
                for first, last in ranges
            )
        )

    return np.array([matches(code) for code in codes], bool)


def read_cell(text: str) -> tuple[list[str], bool] | None:
    """Return a cell's codes, and whether it holds nothing else. None if that is unclear."""
    text = text.upper().translate(_DASHES)
    words = [word.strip("-.") for word in re.split(f"[{_SEPARATORS}]+", text)]
    if re.search(r"[0-9A-Z]\s*-\s*(?:[A-Z][0-9]{2}|[0-9]{3})", text):
        return None  # It may be two codes, or all between them.
    words = [word for word in words if word]
    leading = next((i for i, word in enumerate(words) if not _WHOLE.fullmatch(word)), len(words))
    if leading == len(words):
        return [_normalise(word) for word in words], True
    whole = _normalise(re.sub(r"^([0-9]+),([0-9]{1,2})$", r"\1.\2", text))
    if leading <= 1 and _CODE.fullmatch(whole):  # I21 4, or 38 for 038
        return [whole], True
    rest = words[max(leading, 1) :]
    run_together = re.match(r"[A-Z][0-9.]{2,}[A-Z][0-9]{2}", words[leading])
    shortened = leading and re.search(r"[0-9][,;/&]\s*\.?[0-9]{1,2}\b", text)  # J45/46
    if run_together or shortened or any(map(_INSIDE.search, rest)):
        return None
    return [_normalise(word) for word in words[:leading]] if leading > 1 else [whole], False
