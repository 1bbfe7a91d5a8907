"""Arithmetic, comparisons and logic on columns of numbers or labels, with R's missing values."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from pandas.api import types

from clbart._base.errors import listing, suggestion
from clbart._files.cells import TEXT
from clbart._files.table import fold, show

Operation = Callable[[Any, Any], Any]


def unwrapped(value: Any) -> Any:
    """Return a value without what formulaic knows of it."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def is_column(value: Any) -> bool:
    """Say whether a value has an entry for each row."""
    return isinstance(value, pd.Series | pd.Categorical | np.ndarray) and np.ndim(value) == 1


def holds_labels(value: Any) -> bool:
    """Say whether a value is a column of categories or text."""
    return is_column(value) and not types.is_numeric_dtype(value.dtype)


class Vector(list[Any]):
    """R's ``c()``: a list to which arithmetic applies item by item."""


def items(value: Any) -> list[Any]:
    """Return the items of a list; anything else is a list of one."""
    return list(value) if isinstance(value, list | tuple) or is_column(value) else [value]


def _called(column: Any) -> str:
    name = getattr(column, "name", None)
    return f"'{name}'" if isinstance(name, str) else "a part of it"


def number(value: Any) -> Any:
    """Make true and false count as 1 and 0, and refuse labels."""
    value = unwrapped(value)
    if isinstance(value, list):
        value = np.array(value)
    if isinstance(value, str):
        raise ValueError(f"'{value}' is text, where a number is needed")
    if holds_labels(value):
        first = pd.Series(value).dropna().iloc[0]
        raise ValueError(
            f"{_called(value)} holds labels, not numbers. Compare it with one, as in x == '{first}'"
        )
    if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        return value.astype(float)
    return value.astype(np.int64) if is_column(value) and value.dtype.kind in "biu" else value


def arithmetic(operation: Operation, left: Any, right: Any) -> Any:
    """Apply an arithmetical operator."""
    sides = left, right = unwrapped(left), unwrapped(right)
    if operation is operator.add and all(isinstance(s, str) or holds_labels(s) for s in sides):
        return left + right
    if operation is operator.mul and all(is_column(s) and s.dtype == bool for s in sides):
        return left & right
    left, right = number(left), number(right)
    if operation is operator.pow:  # Whole numbers overflow, and take no negative power.
        left = left.astype(float) if hasattr(left, "astype") else np.float64(left)
    result = operation(left, right)
    return Vector(result.tolist()) if any(isinstance(s, list) for s in sides) else result


def _unknown_where(missing: Any, result: Any) -> Any:
    return pd.Series(result).astype("boolean").mask(missing) if np.any(missing) else result


def truth(value: Any) -> Any:
    """Read 1 and 0 as true and false, and refuse anything else."""
    value = unwrapped(value)
    if not is_column(value):
        if not isinstance(value, bool | np.bool_):
            raise ValueError(
                f"{value!r} is not true or false. Write each comparison in full, or use x %in% c()"
            )
        return np.bool_(value)
    if value.dtype.kind == "b":
        return pd.Series(value)
    values = pd.Series(number(value))
    if not values.dropna().isin([0, 1]).all():
        raise ValueError(f"{_called(value)} is not true or false. Compare it, as in x > 0")
    return _unknown_where(values.isna(), values == 1)


def level(column: pd.Series, label: Any) -> Any:
    """Return the category that a label names, whatever its letter case."""
    levels = list(column.cat.categories)
    found = [each for each in levels if each == label or fold(show(each)) == fold(show(label))]
    if not found:
        hint = suggestion(show(label), map(show, levels))
        if not isinstance(label, str) and isinstance(levels[0], str):
            hint = f"It holds labels, so give one in quotes: {listing(levels, 25)}"
        raise ValueError(f"{_called(column)} is never {label!r}. {hint}")
    return found[0]


def folded(column: pd.Series) -> pd.Series:
    """Return labels as text in which letter case and stray spaces do not count."""
    codes, labels = pd.factorize(column)
    text = pd.array([fold(show(label)) for label in labels], dtype=TEXT)
    return pd.Series(text.take(codes, allow_fill=True), column.index, name=column.name)


def _comparable(column: Any, constants: list[Any]) -> tuple[Any, list[Any]]:
    """Put a column, and the constants that it is compared with, on the same footing."""
    for constant in constants:
        if constant is None or constant != constant:
            raise ValueError("nothing equals a missing value. Write is.na(x) or !is.na(x)")
        if isinstance(constant, list):
            raise ValueError("a list has another list inside it")
    column = pd.Series(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if types.is_numeric_dtype(column.cat.categories) and str not in map(type, constants):
            return column.astype(float), constants
        return column, [level(column, constant) for constant in constants]
    if holds_labels(column):
        return folded(column), [fold(show(constant)) for constant in constants]
    for text in (constant for constant in constants if isinstance(constant, str)):
        raise ValueError(
            f"{_called(column)} is never {text!r}. It holds numbers, so leave out the quotes"
        )
    return number(column), constants


def within(value: Any, choices: Any) -> Any:
    """Say whether each value is one of some choices."""
    value, choices = unwrapped(value), unwrapped(choices)
    if not is_column(value):
        if not is_column(choices):
            raise ValueError("%in% needs a column on its left")
        value, choices = choices, value
    if any(isinstance(each, pd.Series) for each in (choices, *items(choices))):
        raise ValueError("the choices must be numbers, or labels in quotes, not columns")
    column, constants = _comparable(value, items(choices))
    return _unknown_where(column.isna(), column.isin(constants))


def compare(operation: Operation, left: Any, right: Any) -> Any:
    """Apply a comparison, whose result is unknown where either side is missing."""
    left, right = unwrapped(left), unwrapped(right)
    equality = operation in (operator.eq, operator.ne)
    if isinstance(left, list) or isinstance(right, list):
        if not equality:
            raise ValueError("a column cannot be above or below a list")
        return within(left, right) if operation is operator.eq else ~within(left, right)
    if not is_column(left):
        if is_column(right):
            mirrored = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}.get(operation.__name__)
            return compare(getattr(operator, mirrored) if mirrored else operation, right, left)
        if isinstance(left, str) or isinstance(right, str):
            raise ValueError("text is compared with no column. A column's name takes no quotes")
        return operation(left, right)
    left = pd.Series(left)
    if not equality and isinstance(left.dtype, pd.CategoricalDtype) and not left.cat.ordered:
        raise ValueError(f"the labels of {_called(left)} have no order. List them: x %in% c()")
    if not is_column(right):
        left, (right,) = _comparable(left, [right])
    elif not (holds_labels(left) and holds_labels(right)):
        left, right = number(left), number(right)
    elif equality:
        left, right = folded(left), folded(pd.Series(right))
    return _unknown_where(pd.isna(left) | pd.isna(right), operation(left, right))


def between(value: Any, left: Any, right: Any) -> Any:
    """Say whether each value is in a closed interval."""
    return compare(operator.ge, value, left) & compare(operator.le, value, right)
