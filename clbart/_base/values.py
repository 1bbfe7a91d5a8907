"""The kinds of setting, and checking one value."""

import enum
import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from clbart._base.errors import InputError, suggestion


class Kind(enum.Enum):
    """How a setting is read, where YAML and Hydra's grammar would change what was typed."""

    NAMES = "names or codes: 01 is not 1, and an override may list several"
    TEXT = "a formula or a label: likewise, and an override is taken as it is typed"
    PATH = "text that is never a number"
    AXES = "values, of which an override may list several"


Names = Annotated[Any, Kind.NAMES]
Name = Annotated[str | None, Kind.NAMES]
Text = Annotated[str | None, Kind.TEXT]


def settle(settings: object, **values: Any) -> None:
    """Give frozen settings the checked form of some values, while they are being made."""
    for key, value in values.items():
        object.__setattr__(settings, key, value)


def whole(key: str, value: Any, least: int, most: float = math.inf) -> int:
    """Check a setting that is a whole number."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and value == int(value) and least <= value <= most):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{key} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def between(key: str, value: Any, low: float, high: float, closed_below: bool = False) -> float:
    """Check a setting that is a number strictly between two others."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and (low < value < high or (closed_below and value == low))):
        below = "" if high == math.inf else f" and below {high:g}"
        above = "at least" if closed_below else "above"
        raise InputError(f"{key} must be a number {above} {low:g}{below}, not {value!r}.")
    return float(value)


def nonzero(key: str, value: Any) -> float:
    """Check a setting that is an increase or, if it is negative, a decrease."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and value):
        raise InputError(
            f"{key} must be a number above 0, or below it for a decrease, not {value!r}."
        )
    return float(value)


def flag(key: str, value: Any) -> bool:
    """Check a setting that is true or false, which a study file may spell yes, no, on or off."""
    if isinstance(value, str) and value.lower() in ("yes", "on", "no", "off"):
        return value.lower() in ("yes", "on")
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return bool(value)


def by_term(value: Any, terms: list[str], key: str) -> dict[str, Any]:
    """Read a setting that is one value for all of some terms, or a mapping for some of them."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(terms, value)
    for name in (name for name in value.keys() - set(terms) if value[name] is not None):
        hint = suggestion(str(name), terms) if terms else "Remove it."
        raise InputError(f"{key}: '{name}' is not a term that is a straight line. {hint}")
    return {name: each for name, each in value.items() if each is not None}


def names(value: Any) -> list[str]:
    """Read a setting that is one name or several."""
    if value is None:
        return []
    several = hasattr(value, "__iter__") and not isinstance(value, str)
    return [str(item) for item in value] if several else [str(value)]
