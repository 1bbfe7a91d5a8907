"""The functions that formulas and conditions may call, under their names in R and Stata."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from clbart._base import limits
from clbart._base.arrays import Floats
from clbart._base.errors import listing
from clbart._files.cells import TEXT
from clbart._files.table import fold, show
from clbart._formulas import operators
from clbart._formulas.learned import State, with_levels
from clbart._formulas.operators import Vector, holds_labels, items, level, number, truth, unwrapped


def _size(name: str, value: Any) -> int:
    """Check an argument that decides how many columns or items are made."""
    if not (np.isscalar(value) and value in range(1, limits.CONFOUNDER_COLUMNS + 1)):
        raise ValueError(f"{name} must be a whole number from 1 to {limits.CONFOUNDER_COLUMNS:,}")
    return int(value)  # type: ignore[arg-type]


def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
    *,
    _state: State | None = None,
) -> dict[int, Floats]:
    """Return a natural cubic spline basis without intercept, in R's parametrisation.

    The df − 1 inner knots are at quantiles of x, and the boundary knots at its extremes.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if _state:
        knots, boundary_knots = _state["knots"], _state["boundary"]
    low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
    if knots is None:
        df = _size("df", 1 if df is None else df)
        within = x[(x >= low) & (x <= high)]
        knots = list(np.quantile(within, np.linspace(0, 1, df + 1)[1:-1]))
    knots = items(knots)
    if _state is not None:
        _state.update(knots=knots, boundary=[low, high])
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


def _bs(x: Any, df: Any = None, *others: Any, boundary_knots: Any = None, **options: Any) -> Any:
    if boundary_knots is not None:
        options["lower_bound"], options["upper_bound"] = sorted(boundary_knots)
    if options.get("knots") is not None:
        options["knots"] = sorted(items(options["knots"]))
    return TRANSFORMS["bs"](x, df and _size("df", df), *others, **options)


def _poly(x: Any, degree: Any = 1, raw: bool = False, *, _state: State) -> Any:
    return TRANSFORMS["poly"](number(x) * 1.0, _size("the degree", degree), raw, _state=_state)


def _contrasted(
    x: Any, contrasts: Any = None, *, levels: Any = None, _state: State, **options: Any
) -> Any:
    """Return formulaic's ``C()``, with labels in any letter case and no value left out."""
    x = with_levels(unwrapped(x), _state)
    if levels is not None:
        known = {fold(show(each)): each for each in x.cat.categories if isinstance(each, str)}
        levels = [known.get(fold(show(each)), each) for each in items(levels)]
        if omitted := [show(each) for each in x.dropna().unique() if each not in levels]:
            raise ValueError(f"levels lacks {listing(omitted)}. List every level")
        x = pd.Series(pd.Categorical(x.astype(object), levels), name=x.name)
    if isinstance(getattr(contrasts, "base", None), str):
        contrasts.base = level(x, contrasts.base)
    return x if contrasts is None and not options else TRANSFORMS["C"](x, contrasts, **options)


def _factor(
    x: Any, contrasts: Any = None, *, labels: Any = None, ordered: bool = False, **options: Any
) -> Any:
    if isinstance(contrasts, list) and np.ndim(contrasts) == 1:  # R has the levels second.
        contrasts, options["levels"] = None, contrasts
    x = _contrasted(x, contrasts, **options)
    x = x if labels is None else x.cat.rename_categories(items(labels))
    return x.cat.as_ordered() if ordered else x


def _relevel(x: Any, ref: Any, *, _state: State) -> pd.Series:
    x = with_levels(unwrapped(x), _state)
    if not isinstance(ref, str) and not isinstance(x.cat.categories[0], str):
        raise ValueError(f"R takes ref={ref} for a position. To name a level, write ref='{ref}'")
    first = level(x, ref)
    return x.cat.reorder_categories([first, *x.cat.categories.drop(first)])


def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: State,
) -> pd.Series:
    """Group numbers into intervals, as R does."""
    x = pd.Series(number(x))
    if len(items(breaks)) == 1:
        breaks = np.linspace(x.min(), x.max(), _size("breaks", items(breaks)[0]) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * (x.max() - x.min()) / 1000
        breaks = _state.setdefault("breaks", breaks)
    breaks = np.sort(np.array(items(breaks), float))
    if (np.diff(breaks) == 0).any():
        raise ValueError(f"the breaks are not all different: {listing(map(show, breaks))}")
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    names = [f"({a:g},{b:g}]" if right else f"[{a:g},{b:g})" for a, b in itertools.pairwise(breaks)]
    if include_lowest:
        end = 0 if right else -1
        codes[x == breaks[end]] = end % len(names)
        names[end] = f"[{names[end][1:-1]}]"
    codes[codes == len(names)] = -1
    if labels is False:
        return pd.Series(codes + 1.0).where(codes >= 0)
    return pd.Series(pd.Categorical.from_codes(codes, names if labels is None else items(labels)))


def _as_numeric(x: Any) -> Any:
    x = unwrapped(x)
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) and x.cat.ordered:
        return (x.cat.codes + 1.0).where(x.notna())
    return number(x) * 1.0


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(truth(test))
    sides = [unwrapped(side) for side in (yes, no)]
    labelled = [isinstance(side, str) or holds_labels(side) for side in sides]
    if labelled[0] != labelled[1]:
        raise ValueError("ifelse() must choose between two numbers, or between two labels")
    chosen = np.where(test.fillna(False), *(sides if labelled[0] else map(number, sides)))
    return pd.Series(chosen).mask(test.isna())


def _rowwise(choose: np.ufunc) -> Callable[..., Any]:
    return lambda *values: functools.reduce(choose, map(number, values))


def _summary(method: str) -> Callable[..., Any]:
    """Return a statistic of a column's known values."""
    return lambda x, *, na_rm=True: getattr(pd.Series(number(x)), method)()


def _extreme(method: str, choose: np.ufunc) -> Callable[..., Any]:
    """Return the extreme of a column or, as in Stata and SAS, of several in each row."""
    return lambda x, *others, na_rm=True: (
        _rowwise(choose)(x, *others) if others else _summary(method)(x)
    )


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = True) -> Any:
    found = np.nanquantile(number(x), probs)
    return Vector(found.tolist()) if np.ndim(found) else found


def _interquartile_range(x: Any, *, na_rm: bool = True) -> Any:
    return _quantile(x, 0.75) - _quantile(x, 0.25)


def sequence(start: Any, to: Any, by: Any = None, length_out: Any = None) -> Vector:
    """Return R's ``seq()``, which includes its end."""
    if np.ndim(start) or np.ndim(to):
        raise ValueError("a range, such as 1:3, takes numbers. Multiply columns with *")
    if length_out is not None:
        return Vector(np.linspace(start, to, _size("length.out", length_out)).tolist())
    by = (1 if to >= start else -1) if by is None else by
    steps = _size("the length of a range", np.floor((to - start) / by + 1e-10) + 1)
    return Vector(start + by * step for step in range(steps))


def _range(*ends: Any, na_rm: bool = True) -> Vector:
    """Return a column's extremes as in R, or whole numbers as in Python."""
    if operators.is_column(ends[0]):
        (x,) = ends
        return Vector([np.nanmin(number(x)), np.nanmax(number(x))])
    _size("the length of a range", len(range(*ends)))
    return Vector(range(*ends))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(base)


def _numeric(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(number(x))


def _is_missing(x: Any) -> Any:
    return pd.isna(unwrapped(x))


def _interaction(*columns: Any) -> pd.Series:
    text = [pd.Series(unwrapped(each)).map(show, na_action="ignore") for each in columns]
    return text[0].astype(TEXT).str.cat([each.astype(TEXT) for each in text[1:]], sep=".")


MODULES = {"np": np, "contr": TRANSFORMS["contr"]}

_OF_EACH_NUMBER = "sqrt abs exp exp2 expm1 log2 log10 log1p floor ceil trunc sign sin cos tan"
_OF_EACH_NUMBER += " sinh cosh tanh asin acos atan arcsin arccos arctan arcsinh arccosh arctanh"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: f for name, f in TRANSFORMS.items() if name not in (*MODULES, "lag", "Q")},
    **{name: _numeric(getattr(np, name)) for name in _OF_EACH_NUMBER.split()},
    **dict.fromkeys(["len", "length"], len),
    "list": items,
    "range": _range,
    "sum": lambda x, *, na_rm=True: sum(pd.Series(number(x)).dropna()),
    "ceiling": _numeric(np.ceil),
    "exp10": _numeric(lambda x: 10.0**x),
    "round": lambda x, digits=0: np.round(number(x), digits),
    "pow": functools.partial(operators.arithmetic, operator.pow),
    "mod": functools.partial(operators.arithmetic, operator.mod),
    **dict.fromkeys(["log", "ln"], _log),
    "ns": ns,
    "bs": _bs,
    "poly": _poly,
    "C": _contrasted,
    **dict.fromkeys(["factor", "as.factor", "as.character"], _factor),
    "relevel": _relevel,
    "cut": _cut,
    "interaction": _interaction,
    **dict.fromkeys(["as.numeric", "as.double", "float"], _as_numeric),
    **dict.fromkeys(["as.integer", "int"], lambda x: np.trunc(_as_numeric(x))),
    "as.logical": truth,
    **dict.fromkeys(["ifelse", "if_else", "cond"], _ifelse),
    "pmax": _rowwise(np.maximum),
    "pmin": _rowwise(np.minimum),
    "max": _extreme("max", np.maximum),
    "min": _extreme("min", np.minimum),
    **{name: _summary(name) for name in ("mean", "median", "var")},
    "sd": _summary("std"),
    "quantile": _quantile,
    "IQR": _interquartile_range,
    "c": lambda *values: Vector(item for value in values for item in items(value)),
    "seq": sequence,
    "inlist": lambda x, *choices: operators.within(x, list(choices)),
    **dict.fromkeys(["between", "inrange"], operators.between),
    **dict.fromkeys(["is.na", "missing"], _is_missing),
}
_WITH_STATE = "ns bs cc cr cs poly center scale standardize C factor as.factor as.character"
LEARNING = {*_WITH_STATE.split(), "relevel", "cut"}
"""The functions that learn from their column. They take a `State` as ``_state``."""

ORDER = (
    "it depends on the order of the rows, and matched sets have none. Make it a column of the "
    "data, or derive a lag or a moving average under design.terms"
)
_ORDERED = "lag lead Lag shift diff cumsum cumprod cummax cummin rev filter rollmean runMean embed"
REFUSED = {
    **dict.fromkeys(_ORDERED.split(), ORDER),
    "strata": "the matched sets are named by the setting 'strata', so take strata() out",
    "cluster": "cluster() makes no column, so take it out",
    "offset": "offset() must be a term by itself, among the confounders",
    **dict.fromkeys(["s", "pspline", "rcs"], "write a spline as ns(x, 4)"),
}
"""Functions that R has, with what to do instead."""
