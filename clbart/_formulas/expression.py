"""Computing an expression on a frame's columns: a part of a formula, or a subgroup's condition."""

import ast
import functools
import inspect
import operator
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Ints
from clbart._base.errors import InputError, suggestion
from clbart._files.table import fold, show
from clbart._formulas import operators, syntax
from clbart._formulas.functions import FUNCTIONS, LEARNING, ORDER, REFUSED, sequence
from clbart._formulas.learned import State, as_json, from_json, with_levels
from clbart._formulas.operators import compare, holds_labels, is_column, truth, unwrapped, within

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le"}
_COMPARISONS |= {ast.Gt: "gt", ast.GtE: "ge"}
_OPERATIONS: dict[type, operators.Operation] = {
    **{kind: functools.partial(operators.arithmetic, f) for kind, f in _ARITHMETIC.items()},
    **{kind: functools.partial(compare, getattr(operator, f)) for kind, f in _COMPARISONS.items()},
    ast.And: lambda left, right: truth(left) & truth(right),
    ast.Or: lambda left, right: truth(left) | truth(right),
    ast.In: within,
    ast.NotIn: lambda left, right: ~within(left, right),
    syntax.Within: within,
    syntax.Range: sequence,
}
_METHODS = {name: _OPERATIONS[kind] for kind, name in _COMPARISONS.items()} | {"isin": within}
_FLAGS = {"raw", "right", "center", "scale", "ordered", "labels", "include_lowest", "na_rm"}
_TRIAL_ROWS = 1000


@contextmanager
def reading(key: str, text: str, advice: str) -> Iterator[None]:
    """Turn whatever is wrong with the spelling of a setting into an InputError."""
    try:
        yield
    except RecursionError:
        raise InputError(f"{key}: '{text[:60]}...' is too long or too deeply nested.") from None
    except SyntaxError as error:
        raise InputError(f"{key}: cannot read '{text}': {error.msg}. {advice}") from None
    except ValueError as error:
        raise InputError(f"{key}: cannot read '{text}': {_sentence(error)}") from None


@contextmanager
def computing(key: str, text: str) -> Iterator[None]:
    """Turn whatever goes wrong in computing a setting into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except Exception as error:  # An expression may call anything in numpy or pandas.
        raise InputError(f"{key}: cannot compute '{text}': {_sentence(error)}") from None


def _sentence(error: Exception) -> str:
    line = (str(error).strip() or type(error).__name__).splitlines()[0]
    return line if line.endswith((".", "?")) else f"{line}."


def check_names(key: str, text: str, columns: Iterable[object]) -> None:
    """Refuse text in which a column's name, such as pm_lag0-1, would be read as arithmetic."""
    bare = fold(re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`""", "''", text))
    for name in (c for c in map(str, columns) if re.fullmatch(r"[\w.]+([-+/][\w.]+)+", c)):
        if re.search(rf"(?<![\w.]){re.escape(fold(name))}(?![\w.])", bare):
            raise InputError(
                f"{key}: '{name}' is the name of a column, and is also arithmetic. Write `{name}` "
                "in backticks for the column, or put spaces around the sign."
            )


class _Resolver(ast.NodeTransformer):
    """Decide which names are columns, and check the functions."""

    def __init__(self) -> None:
        self.calls: list[str] = []  # those that enclose the node in hand
        self.functions: set[str] = set()

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Replace a name that is no column."""
        if node.id == "pi" and {"sin", "cos", "tan"} & set(self.calls):
            return ast.Constant(np.pi)
        if node.id in ("int", "float", "str", "bool") and self.calls[-1:] == [".astype"]:
            return ast.Constant(node.id)
        if node.id in ("_n", "_N"):
            raise ValueError(ORDER)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Refuse a comparison with R's missing value. Elsewhere NA can be a column, of sodium."""
        if any(getattr(side, "id", None) == "NA" for side in node.comparators):
            raise ValueError("nothing equals a missing value. Write is.na(x) or !is.na(x)")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Check a function's name, and respell R's arguments."""
        if isinstance(node.func, ast.Attribute):
            name, node.func = f".{node.func.attr}", self.visit(node.func)
        else:
            assert isinstance(node.func, ast.Name)
            name = node.func.id
            if name.lower() in FUNCTIONS and name not in FUNCTIONS:  # SAS ignores letter case.
                name = node.func.id = name.lower()
            if name in REFUSED:
                raise ValueError(REFUSED[name])
            if name not in FUNCTIONS:
                raise ValueError(f"there is no function {name}(). {suggestion(name, FUNCTIONS)}")
        self.functions.add(name)
        self.calls.append(name)
        node.args = [self.visit(argument) for argument in node.args]
        for keyword in node.keywords:
            keyword.arg = str(keyword.arg).replace(".", "_").replace("Boundary", "boundary")
            if keyword.arg in _FLAGS and (letter := getattr(keyword.value, "id", "")) in ("T", "F"):
                keyword.value = ast.Constant(letter == "T")
            keyword.value = self.visit(keyword.value)
        self.calls.pop()
        return node


def _call_function(name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    function = FUNCTIONS[name]
    try:
        return function(*arguments, **options)
    except TypeError:
        parameters = inspect.signature(function).parameters.values()
        known = ", ".join(p.name for p in parameters if p.name[0] != "_" and p.name != "options")
        raise ValueError(
            f"{name}() cannot take these arguments. It takes ({known}); to compare, write =="
        ) from None


def _call_method(owner: Any, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    """Call a method of pandas or a function of numpy, in which labels match as everywhere."""
    if owner is np and name == "isin" and len(arguments) == 2 and not options:
        return within(*arguments)
    if is_column(owner) and name in _METHODS and len(arguments) == 1 and not options:
        return _METHODS[name](owner, *arguments)
    if isinstance(owner, pd.Series) and name == "between":
        return owner.between(*arguments, **options).astype("boolean").mask(owner.isna())
    if holds_labels(owner) and arguments and isinstance(arguments[0], dict):
        spelled = {fold(show(label)): label for label in pd.Series(owner).dropna().unique()}
        arguments[0] = {spelled.get(fold(show(k)), k): v for k, v in arguments[0].items()}
    return getattr(owner, name)(*arguments, **options)


def _search_labels(labels: Any, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
    """Call a method of ``.str``. A search ignores letter case, and leaves missing what is."""
    if name in ("startswith", "endswith"):
        found = getattr(operators.folded(labels).str, name)(
            tuple(each.casefold() for each in operators.items(arguments[0]))
        )
    elif name in ("contains", "match", "fullmatch"):
        found = getattr(labels.str, name)(*arguments, **{"case": False} | options)
    else:
        return getattr(labels.str, name)(*arguments, **options)
    return found.astype("boolean").mask(labels.isna())


def _is_statistic(value: Any, rows: int) -> bool:
    """Say whether a value is a finite number, or some, and no column."""
    if isinstance(value, list):
        return all(np.isscalar(each) and _is_statistic(each, rows) for each in value)
    is_short = np.isscalar(value) or (is_column(value) and len(value) != rows)
    return is_short and np.array(value).dtype.kind in "iuf" and bool(np.isfinite(value).all())


def _compute(node: ast.expr | None, frame: pd.DataFrame, states: dict[Any, State]) -> Any:
    """Compute a node. A statistic of a column, such as a mean, is learned once in its state."""
    state = states.get(node, {})
    if "statistic" in state:
        found = state["statistic"]
        return operators.Vector(found.tolist()) if np.ndim(found) else found
    value = _value(node, frame, states)
    if node and node in states and _is_statistic(value, len(frame)):
        for inner in ast.walk(node):
            states.get(inner, {}).clear()
        state["statistic"] = np.array(value)[()]
    known = isinstance(getattr(value, "dtype", None), pd.BooleanDtype) and not value.hasnans
    return value.astype(bool) if known else value


def _value(node: ast.expr | None, frame: pd.DataFrame, states: dict[Any, State]) -> Any:
    of, state = functools.partial(_compute, frame=frame, states=states), states.get(node, {})
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            has_levels = "levels" in state or isinstance(frame[name].dtype, pd.CategoricalDtype)
            return with_levels(frame[name], state) if has_levels else frame[name]
        case ast.List(items) | ast.Set(items):
            return [of(item) for item in items]
        case ast.Dict(keys, values):
            return dict(zip(map(of, keys), map(of, values), strict=True))
        case ast.UnaryOp(ast.Not(), operand):
            return ~truth(of(operand))
        case ast.UnaryOp(sign, operand):
            factor = -1 if isinstance(sign, ast.USub) else 1
            return operators.arithmetic(operator.mul, factor, of(operand))
        case ast.BinOp(left, operation, right) | ast.BoolOp(operation, [left, right]):
            return _OPERATIONS[type(operation)](of(left), of(right))
        case ast.Compare(left, comparisons, others):
            sides = [of(side) for side in (left, *others)]
            links = (_OPERATIONS[type(c)](*sides[i : i + 2]) for i, c in enumerate(comparisons))
            return functools.reduce(operator.and_, links)
        case ast.Attribute(owner, name):
            return getattr(of(owner), name)
        case ast.Subscript(owner, position):
            return of(owner)[of(position)]
        case ast.Slice(lower, upper):
            return slice(of(lower), of(upper))
        case ast.Call(function, given, keywords):
            arguments = [of(argument) for argument in given]
            options = {str(keyword.arg): of(keyword.value) for keyword in keywords}
            match function:
                case ast.Name(name):
                    options |= {"_state": state} if name in LEARNING else {}
                    return _call_function(name, arguments, options)
                case ast.Attribute(ast.Attribute(labels, "str"), name):
                    return _search_labels(of(labels), name, arguments, options)
                case ast.Attribute(owner, name):
                    return _call_method(of(owner), name, arguments, options)
    return None


def _as_table(value: Any) -> pd.DataFrame:
    value = unwrapped(value)
    return pd.DataFrame(value if isinstance(value, dict) or np.ndim(value) else [value])


def _same(one: pd.Series, other: pd.Series) -> bool:
    if holds_labels(one) or holds_labels(other):
        return bool(operators.folded(one).equals(operators.folded(other)))
    a, b = one.to_numpy(float, na_value=np.nan), other.to_numpy(float, na_value=np.nan)
    size = np.abs(a[np.isfinite(a)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=0, atol=1e-7 * size, equal_nan=True))


class Expression:
    """A parsed expression, with the columns that it reads and the functions that it calls."""

    def __init__(self, tree: ast.expr) -> None:
        resolver = _Resolver()
        self._tree = resolver.visit(tree)
        self.functions = resolver.functions
        # The order of the variables decides that of the rows, and so the draws of a stored run.
        nodes = list(ast.walk(self._tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = (node.id for node in nodes if isinstance(node, ast.Name) and node not in called)
        self.variables = list(dict.fromkeys(names))
        read = {node for node in nodes if isinstance(node, ast.Name)} - called
        self._learners = [node for node in nodes if not read.isdisjoint(ast.walk(node))]
        self._has_methods = any(isinstance(node, ast.Attribute | ast.Subscript) for node in nodes)
        if not self.variables:
            raise ValueError("it names no column. Put no quotes around a name, and compare with ==")

    def evaluate(self, frame: pd.DataFrame, state: State | None = None) -> Any:
        """Compute one value, or several, for each row of a frame, using or filling a state."""
        frame, state = frame[self.variables].reset_index(drop=True), {} if state is None else state
        if state.get("needs_all_rows"):
            raise ValueError("it depends on the other rows of the fit. Make it a column instead")
        is_learning, value = not state, self._computed(frame, state)
        if not isinstance(value, dict) and np.shape(value)[:1] != (len(frame),):
            raise ValueError("it does not give a value for each row")
        if self._has_methods and is_learning:  # A method may do anything, so try it on other rows.
            order, result = np.random.default_rng(0).permutation(len(frame)), _as_table(value)
            if not self._agrees(frame, result, order, {}):
                raise ValueError(ORDER)
            some, state["needs_all_rows"] = order[: min(-(-len(order) // 2), _TRIAL_ROWS)], True
            with suppress(Exception):
                if self._agrees(frame, result, some, from_json(as_json(state))):
                    del state["needs_all_rows"]
        return value

    def _computed(self, frame: pd.DataFrame, state: State) -> Any:
        states = {node: state.get(place, {}) for place, node in enumerate(self._learners)}
        value = _compute(self._tree, frame, states)
        state.update((place, own) for place, own in enumerate(states.values()) if own)
        return value

    def _agrees(self, frame: pd.DataFrame, result: pd.DataFrame, rows: Ints, state: State) -> bool:
        """Say whether some rows, computed by themselves, have their values in a frame's result."""
        again = _as_table(self._computed(frame.iloc[rows].reset_index(drop=True), state))
        result = result.iloc[rows].reset_index(drop=True)
        return list(result) == list(again) and all(_same(result[c], again[c]) for c in result)
