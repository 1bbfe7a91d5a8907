"""Model formulas, by formulaic, with R's ``ns()``."""

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from clbart import _limits
from clbart._errors import InputError
from clbart._sampler.model import Floats


def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
) -> dict[int, Floats]:
    """Return a natural cubic spline basis without intercept, in R's parametrisation.

    The df − 1 inner knots are at quantiles of x, and the boundary knots at its extremes.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    low, high = (x.min(), x.max()) if boundary_knots is None else boundary_knots
    if knots is None:
        df = 1 if df is None else df
        if df != int(df) or not 1 <= df <= _limits.CONFOUNDER_COLUMNS:
            raise ValueError(f"ns() needs a whole df from 1 to {_limits.CONFOUNDER_COLUMNS:,}")
        within = x[(x >= low) & (x <= high)]
        knots = list(np.quantile(within, np.linspace(0, 1, int(df) + 1)[1:-1]))
    # Ties or a small subgroup can put knots on the boundary, where they add nothing to the
    # space. Their columns are zero, and are reported like any other that is unidentified.
    inner = np.sort([knot for knot in knots if low < knot < high])
    basis = np.zeros((len(knots) + 1, len(x)))
    if low < high:
        splines = BSpline(np.r_[[low] * 4, inner, [high] * 4], np.eye(len(inner) + 4)[:, 1:], 3)
        nearest = np.clip(x, low, high)
        values = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
        rotation, _ = np.linalg.qr(splines([low, high], nu=2).T, mode="complete")
        basis[: len(inner) + 1] = np.einsum("ib,bk->ki", values, rotation[:, 2:])
    return dict(enumerate(basis, start=1))


_CONTEXT = {"ns": ns, "sqrt": np.sqrt, "abs": np.abs, "factor": TRANSFORMS["C"]}


def parse_expression(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """Parse Python in which odd column names stand in backticks.

    Returns the tree, and the column that each variable in it stands for.
    """
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[f"_quoted_{len(quoted)}"] = match[1]
        return f"_quoted_{len(quoted) - 1}"

    tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`""", stand_in, text).strip(), mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    variables = [
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and id(node) not in called and node.id not in ("np", "contr")
    ]
    return tree, {variable: quoted.get(variable, variable) for variable in variables}


class Terms:
    """A parsed right-hand side; ``key`` names the setting that it came from."""

    def __init__(self, text: str | Sequence[str] | None, key: str) -> None:
        if text is not None and not isinstance(text, str):
            text = " + ".join(map(str, text))
        self.text, self.key = (text or "").strip().removeprefix("~").strip(), key
        try:
            parsed = formulaic.Formula(self.text or "1")
            if not isinstance(parsed, formulaic.SimpleFormula):
                raise SyntaxError("give only the terms, with no outcome and no ~")
            terms = [term for term in parsed if str(term) != "1"]
            found = [name for term in terms for f in term.factors for name in _variables(f)]
        except (FormulaicError, SyntaxError, ValueError, IndexError) as error:
            raise InputError(
                f"{key}: cannot read '{self.text}': {_first_line(error)}. Join terms with +, and "
                "put a name that has spaces or signs in `backticks`."
            ) from None
        self.variables = list(dict.fromkeys(found))
        # With an intercept a factor loses its first level, as the conditional likelihood needs.
        self._formula = formulaic.SimpleFormula([*formulaic.Formula("1"), *terms])

    def evaluate(self, frame: pd.DataFrame) -> tuple[list[str], Floats]:
        """Return the columns' names, and their values as (columns, rows)."""
        if len(self._formula) == 1:
            return [], np.zeros((0, len(frame)))
        # A factor of very many levels must not be expanded before the limit can refuse it.
        has_factors = bool(re.search(r"\b(C|factor)\(", self.text)) or any(
            isinstance(frame[name].dtype, pd.CategoricalDtype) for name in self.variables
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                matrix = self._formula.get_model_matrix(
                    frame[self.variables].reset_index(drop=True),
                    context=_CONTEXT,
                    na_action="ignore",
                    output="sparse" if has_factors else "numpy",
                )
        except Exception as error:  # A formula may call anything.
            raise InputError(
                f"{self.key}: cannot compute '{self.text}': {_first_line(error)}"
            ) from None
        names = list(matrix.model_spec.column_names)[1:]
        if len(names) > _limits.CONFOUNDER_COLUMNS:
            raise InputError(
                f"{self.key}: '{self.text}' makes {len(names):,} columns, and the limit is "
                f"{_limits.CONFOUNDER_COLUMNS:,}. Is one of its terms an id or a date?"
            )
        values = np.ascontiguousarray(
            (matrix.toarray() if has_factors else np.asarray(matrix))[:, 1:].T, dtype=float
        )
        for name, column in zip(names, values, strict=True):
            if not np.isfinite(column).all():
                row = frame.index[np.argmin(np.isfinite(column))]
                raise InputError(
                    f"{self.key}: '{name}' is not a finite number in row {row}. "
                    "Change the term, or correct that row."
                )
        return names, values


def _variables(factor: Any) -> list[str]:
    if factor.eval_method.value == "python":
        return list(parse_expression(factor.expr)[1].values())
    return [factor.expr] if factor.eval_method.value == "lookup" else []


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
