"""Model formulas: from R's notation to terms, and through formulaic to columns."""

import ast
import functools
import operator
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from clbart._base import limits
from clbart._base.arrays import Floats
from clbart._base.errors import InputError
from clbart._files.table import fold
from clbart._formulas import syntax
from clbart._formulas.expression import Expression, check_names, computing, reading
from clbart._formulas.learned import State, with_levels
from clbart._formulas.operators import holds_labels, is_column, number, unwrapped

_ADVICE = "Join terms with +, and put a name that has spaces or signs in `backticks`."
_NUMBER = r"[0-9]+\.?[0-9]*|\.[0-9]+"


def _column_name(text: str) -> str:
    """Name a computed term: as formulaic spells it, if that has the same meaning.

    Stored runs hold these names.
    """
    if not any(token.text == "^" for token in syntax.tokens(text)):
        try:
            with warnings.catch_warnings(action="ignore"):
                (factor,) = formulaic.Formula(f"0 + {text}")[0].factors
            spelled = f"{{{factor.expr}}}" if text[0] == "{" else factor.expr
            if ast.dump(syntax.parse(spelled)) == ast.dump(syntax.parse(text)):
                return str(factor.expr)
        except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError):
            pass
    return " ".join(text.split())


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[Term, None] = {}
    for term in terms:
        found[term] = None
        if len(found) > limits.CONFOUNDER_COLUMNS:
            raise ValueError(f"it has more terms than the limit, {limits.CONFOUNDER_COLUMNS:,}")
    return list(found)


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(one * other for one in left for other in right)


class _Expansion:
    """A formula's terms, with the expression for each of their factors and for each offset."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.factors: dict[str, Expression] = {}
        self.offsets: dict[str, Expression] = {}
        self.terms = self._sum(syntax.parse(text), outermost=True) if text else []

    def _arithmetic(self, node: ast.expr, problem: str) -> ValueError:
        typed = syntax.typed(node, self.text)
        return ValueError(f"{problem}. For arithmetic, write I({typed}); for a name, `{typed}`")

    def _sum(self, node: ast.expr, outermost: bool = False) -> list[Term]:
        """Expand terms that are added and removed. 0 and 1 are the intercept, which sets lack."""
        parts: list[tuple[ast.expr, ast.expr, bool]] = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            parts.append((node, node.right, isinstance(node.op, ast.Sub)))
            node = node.left
        terms: list[Term] = []
        for whole, part, removed in [(node, node, False), *reversed(parts)]:
            while isinstance(part, ast.UnaryOp) and not isinstance(part.op, ast.Not):
                removed ^= isinstance(part.op, ast.USub)
                part = part.operand
            typed = syntax.typed(part, self.text)
            if typed in ("0", "1"):
                last = self.text[: part.end_col_offset].split()[-1]
                if re.fullmatch(r"[\w.]+-[01]", last):
                    raise ValueError(
                        f"for a column of that name write `{last}`, in backticks. Otherwise leave "
                        f"out {last[-2:]}: matched sets have no intercept"
                    )
            elif re.fullmatch(_NUMBER, typed):
                raise self._arithmetic(whole, "a number is not a term")
            elif outermost and not removed and re.match(r"(stats::)?offset\s*\(", typed):
                self._offset(part)
            elif not removed:
                terms = _distinct([*terms, *self._product(part)])
            elif set(gone := self._product(part)) & set(terms):
                terms = [term for term in terms if term not in gone]
            else:
                raise self._arithmetic(whole, f"- removes a term, and {typed} is not one before it")
        return terms

    def _offset(self, node: ast.expr) -> None:
        if not (isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords):
            raise ValueError("offset() takes one column or expression, and is a term by itself")
        self.offsets[syntax.typed(node, self.text)] = Expression(node.args[0])

    def _side(self, node: ast.expr, operation: ast.BinOp) -> list[Term]:
        typed = syntax.typed(node, self.text)
        if re.fullmatch(_NUMBER, typed) and isinstance(operation.op, syntax.Range):
            return [Term([Factor(typed, eval_method="literal")])]
        if re.fullmatch(f"[-+]?({_NUMBER})", typed) or not (terms := self._sum(node)):
            raise self._arithmetic(operation, "a number is not a term")
        return terms

    def _product(self, node: ast.expr) -> list[Term]:
        """Expand interactions and nesting."""
        if isinstance(node, ast.List) and len(node.elts) == 1:
            return self._sum(node.elts[0])
        if not isinstance(node, ast.BinOp):
            return [Term([Factor(self._factor(node), eval_method="lookup")])]
        if isinstance(node.op, ast.Add | ast.Sub):
            return self._sum(node)
        left = self._side(node.left, node)
        if isinstance(node.op, ast.Pow):
            order = syntax.typed(node.right, self.text)
            if len(left) == 1 or not re.fullmatch("[1-9]", order):
                raise self._arithmetic(node, "between terms, ^ crosses them and takes no power")
            return functools.reduce(_crossed, [left] * int(order))
        if isinstance(node.op, ast.Mod | ast.FloorDiv) or isinstance(node.right, ast.List):
            raise self._arithmetic(node, "this does not join terms")
        right = self._side(node.right, node)
        if len(right) == 1 and set(right[0].factors) <= set(left[-1].factors) and len(left) == 1:
            raise self._arithmetic(node, "a term crossed with itself is not its square")
        if isinstance(node.op, syntax.Range):
            return _crossed(left, right)
        if isinstance(node.op, ast.Mult):
            return _distinct([*left, *right, *_crossed(left, right)])
        outer, inner = (left, right) if isinstance(node.op, ast.Div) else (right, left)
        return _distinct([*outer, *_crossed([functools.reduce(operator.mul, outer)], inner)])

    def _factor(self, node: ast.expr) -> str:
        name = syntax.typed(node, self.text)
        bare = re.fullmatch(r"[(\s]*(?:`([^`]+)`|([\w.]+))[)\s]*", name)
        if bare:
            name = bare[1] or bare[2]
            node = ast.Name(name)
        elif isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp):
            if not syntax.is_bracketed(name):
                raise ValueError("put a comparison in I(), as in I(temp > 25)")
        else:
            while syntax.is_bracketed(name):
                name = name[1:-1].strip()
            name = _column_name(name)
            node = node.elts[0] if isinstance(node, ast.Set) and len(node.elts) == 1 else node
        expression = self.factors[name] = Expression(node)
        if {"is.na", "missing"} & expression.functions:
            raise ValueError(
                "a row that lacks a value is left out before terms are computed, so none is "
                "missing by then. To keep such rows, fill them in, or flag them, in the data"
            )
        return name


def _encodable(value: Any, rows: pd.Index, state: State) -> Any:
    """Prepare a factor's values for formulaic, which would take no label for the first one."""
    plain = unwrapped(value)
    if not is_column(plain):
        return value
    if not holds_labels(plain):
        return number(plain) if isinstance(plain.dtype, pd.BooleanDtype) else value
    if (missing := np.asarray(pd.isna(plain))).any():
        raise ValueError(
            f"row {rows[missing.argmax()]} falls in none of its levels. With cut(), widen the "
            "breaks or add include.lowest=TRUE"
        )
    return with_levels(plain, state) if value is plain else value


class Terms:
    """A parsed right-hand side; ``key`` names the setting that it came from."""

    def __init__(self, text: str | Sequence[str] | None, key: str) -> None:
        if text is not None and not isinstance(text, str):
            text = " + ".join(map(str, text))
        self.text, self.key = (text or "").strip().removeprefix("~").strip(), key
        with reading(key, self.text, _ADVICE):
            expansion = _Expansion(self.text)
        # With an intercept a factor loses its first level, as the conditional likelihood needs.
        self._formula = formulaic.SimpleFormula([*formulaic.Formula("1"), *expansion.terms])
        used = (factor.expr for term in self._formula for factor in term.factors)
        self._factors = {n: expansion.factors[n] for n in used if n in expansion.factors}
        self.offsets = expansion.offsets
        expressions = [*self._factors.values(), *self.offsets.values()]
        self.variables = list(dict.fromkeys(v for each in expressions for v in each.variables))

    def check_names(self, columns: Iterable[object]) -> None:
        """Refuse what reads wrongly beside these columns: pm_lag0-1, or Stata's i.race."""
        columns = list(columns)
        check_names(self.key, self.text, columns)
        known = set(map(fold, columns))
        for name in (name for name in self.variables if fold(name) not in known):
            prefix, _, column = name.partition(".")
            if re.fullmatch(r"c|i|ib?\d+", prefix) and fold(column) in known:
                spelling = column if prefix == "c" else f"factor({column})"
                raise InputError(f"{self.key}: for Stata's {name}, write {spelling}.")

    def evaluate(self, frame: pd.DataFrame, state: State | None = None) -> tuple[list[str], Floats]:
        """Return the columns' names and values (columns, rows), using or filling a state."""
        if len(self._formula) == 1:
            return [], np.zeros((0, len(frame)))
        factors, state = {}, {} if state is None else state
        for name, expression in self._factors.items():
            with computing(self.key, name):
                own = state.setdefault(f"({name})", {})
                factors[name] = _encodable(expression.evaluate(frame, own), frame.index, own)
        # A factor of very many levels must not be expanded before the limit can refuse it.
        has_factors = any(holds_labels(unwrapped(value)) for value in factors.values())
        with computing(self.key, self.text):
            matrix = self._formula.get_model_matrix(
                pd.DataFrame(index=range(len(frame))),
                context=factors,
                na_action="ignore",
                output="sparse" if has_factors else "numpy",
            )
        names = list(matrix.model_spec.column_names)[1:]
        if len(names) > limits.CONFOUNDER_COLUMNS:
            raise InputError(
                f"{self.key}: '{self.text}' makes {len(names):,} columns, and the limit is "
                f"{limits.CONFOUNDER_COLUMNS:,}. Is one of its terms an id or a date?"
            )
        with computing(self.key, self.text):
            values = np.ascontiguousarray(
                (matrix.toarray() if has_factors else np.asarray(matrix))[:, 1:].T, dtype=float
            )
        for name, column in zip(names, values, strict=True):
            self._check_finite(name, column, frame.index)
        return names, values

    def offset(self, frame: pd.DataFrame, state: State | None = None) -> Floats | None:
        """Return the sum of the offsets in each row, if there are any."""
        columns, state = [], {} if state is None else state
        for name, expression in self.offsets.items():
            with computing(self.key, name):
                values = number(expression.evaluate(frame, state.setdefault(name, {})))
                columns.append(np.array(values, float).reshape(len(frame)))
            self._check_finite(name, columns[-1], frame.index)
        return np.sum(columns, axis=0) if columns else None

    def _check_finite(self, name: str, column: Floats, rows: pd.Index) -> None:
        if not np.isfinite(column).all():
            raise InputError(
                f"{self.key}: '{name}' is not a finite number in row "
                f"{rows[np.argmin(np.isfinite(column))]}. Change the term, or correct that row."
            )
