"""Tables as people read them, the same in the terminal and on the page."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from clbart._claims.heterogeneity import FLIPS

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def ratio_decimals(lower: float, upper: float) -> int:
    """Choose enough decimals to show an interval's width to two figures."""
    width = upper - lower
    if not np.isfinite(width) or width <= 0:
        return 2
    return int(np.clip(np.ceil(-np.log10(width) + 0.7), 2, 8))


def interval(estimate: float, lower: float, upper: float, lead: str = "") -> str:
    """Write a ratio with its interval."""
    if np.isnan(estimate):
        return ""
    decimals = ratio_decimals(lower, upper)
    middle, low, high = (
        f"{x:.{decimals}f}" if 0.005 <= x < 1e4 else f"{x:.1e}" for x in (estimate, lower, upper)
    )
    return f"{middle} ({lead}{low} to {high})"


def _fixed(decimals: int) -> Callable[[Any], str]:
    return lambda value: "" if pd.isna(value) else f"{value:,.{decimals}f}"


def probability(value: float) -> str:
    """Write a probability, never rounded to certainty."""
    return ">0.99" if value > 0.99 else "<0.01" if value < 0.01 else f"{value:.2f}"


def p_value(value: float) -> str:
    """Write a p-value to two figures."""
    if pd.isna(value):
        return ""
    return f"{value:.2g}" if value < 0.1 else f"{value:.2f}"


def p_phrase(value: float) -> str:
    """Write "p = " and a p. The least that the test can give, adjusted or not, is only a bound."""
    return f"p {'≤' if value <= 3 / (FLIPS + 1) else '='} {p_value(value)}"


def percent(estimate: float, lower: float, upper: float) -> str:
    """Write a fraction with its interval."""
    if pd.isna(estimate):
        return ""
    decimals = 1 if upper - lower > 0.005 else 2
    return "{1:z.{0}%} ({2:z.{0}%} to {3:z.{0}%})".format(decimals, estimate, lower, upper)


def rate(estimate: float, lower: float, upper: float) -> str:
    """Write a rate, or any other amount, with its interval."""
    if pd.isna(estimate):
        return ""
    decimals = int(np.clip(1 - np.floor(np.log10(max(upper - lower, 1e-4))), 0, 4))
    return "{1:,.{0}f} ({2:,.{0}f} to {3:,.{0}f})".format(decimals, estimate, lower, upper)


def _significant(value: Any) -> str:
    if pd.isna(value):
        return ""
    if abs(value) < 100:
        return f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"


def _quartiles(median: float, lower: float, upper: float) -> str:
    spread = f" ({_significant(lower)} to {_significant(upper)})" * pd.notna(lower)
    return _significant(median) + spread


def _to_reference(estimate: float, lower: float, upper: float) -> str:
    return "reference" if estimate == 1 and pd.isna(lower) else interval(estimate, lower, upper)


def _if_fitted(estimate: float, lower: float, upper: float, too_small: bool) -> str:
    return "too small" if too_small else interval(estimate, lower, upper)


def _yes(value: Any) -> str:
    return "yes" if value else "no"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "waic": ("WAIC", _fixed(1)),
    "se": ("SE", _fixed(1)),
    "p_waic": ("Parameters", _fixed(1)),
    "delta": ("ΔWAIC", _fixed(1)),
    "delta_se": ("SE of Δ", _fixed(1)),
    "loo": ("LOO", _fixed(1)),
    "max_pareto_k": ("Largest Pareto k", _fixed(2)),
    "featured": ("Featured", lambda value: "yes" if value else ""),
    "clr_waic": ("WAIC, homogeneous", _fixed(1)),
    "vs_clr": ("WAIC change", _fixed(1)),
    "vs_clr_se": ("SE of change", _fixed(1)),
    "mc_se": ("Monte Carlo SE", _fixed(1)),
    "tie": ("Tie", lambda value: "yes" if value else ""),
    "p": ("p", p_value),
    "widened": ("Widened by", _fixed(2)),
    "p_given": ("p, given those named before", p_value),
    "p_mix": ("p, for areas' mix of it", p_value),
    "named": ("Named", lambda value: "yes" if value else ""),
    "evidence": ("Evidence of heterogeneity", str),
    "prob_above_1": ("Pr(> 1)", probability),
    "prob_below_1": ("Pr(< 1)", probability),
    "converged": ("Converged", _yes),
    "rhat": ("R-hat", _fixed(3)),
    "ess_bulk": ("Bulk ESS", _fixed(0)),
    "ess_tail": ("Tail ESS", _fixed(0)),
    "sd": ("SD", _significant),
    "rule": ("Group", str),
    "days": ("On days of", lambda value: f"{value}s"),
    "p5": ("Percentile 5", _significant),
    "p95": ("Percentile 95", _significant),
    "percentile": ("Percentile", lambda value: "" if pd.isna(value) else f"{value:g}"),
    "percent": ("%", _fixed(1)),
    "q1": ("Lower quartile", _significant),
    "q3": ("Upper quartile", _significant),
    "acceptance": ("Acceptance", _fixed(2)),
    **{name: (name.title(), _fixed(0)) for name in ("sets", "cases", "proposals", "attributable")},
}
_INTERVALS: dict[str, tuple[str, Callable[..., str], str]] = {
    "odds_ratio": ("Odds ratio (95% interval)", interval, "odds_ratio lower upper"),
    "ratio": ("Ratio of odds ratios (95% interval)", interval, "ratio lower upper"),
    "group_ratio": ("Ratio (95% interval)", _to_reference, "ratio ratio_lower ratio_upper"),
    "stratified": (
        "Stratified odds ratio",
        _if_fitted,
        "stratified stratified_lower stratified_upper too_small",
    ),
    "stratified_ratio": (
        "Stratified ratio",
        _to_reference,
        "stratified_ratio stratified_ratio_lower stratified_ratio_upper",
    ),
    "clr_odds_ratio": ("Homogeneous odds ratio", interval, "clr_odds_ratio clr_lower clr_upper"),
    "fraction": ("Fraction (95% interval)", percent, "fraction lower upper"),
    "area_fraction": ("Attributable fraction", percent, "fraction fraction_lower fraction_upper"),
    "rate": ("A year, for 100,000 people", rate, "rate rate_lower rate_upper"),
    "lowest_value": ("Lowest point (95% interval)", rate, "value lower upper"),
    "quartiles": ("Median (quartiles)", _quartiles, "median q1 q3"),
}
"""What is written from several columns: its heading, how, and from which."""


def _plain(value: Any) -> str:
    return _significant(value) if isinstance(value, float) or pd.isna(value) else str(value)


def readable(table: pd.DataFrame, columns: str) -> pd.DataFrame:
    """Format the named columns as text under plain headings; a ratio brings its interval along."""
    shown = {}
    for name in columns.split() if len(table) else []:
        if name in _INTERVALS:
            heading, combine, parts = _INTERVALS[name]
            shown[heading] = list(map(combine, *map(table.get, parts.split())))
        else:
            heading, write = _COLUMNS.get(name, (name.replace("_", " ").capitalize(), _plain))
            shown[heading] = [write(value) for value in table[name].astype(object)]
    return pd.DataFrame(shown)


def is_numeric(cells: pd.Series) -> bool:
    """Say whether a formatted column should be aligned to the right."""
    return bool(cells.str.fullmatch(r"[<>]?[-\d.,e+%]*( \(.* to .*\))?|reference|too small").all())


def _defuse(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell) else cell


def _as_written(column: pd.Series) -> pd.Series | pd.Categorical:
    """Spell each distinct value once: a million people have few."""
    if column.dtype == object:  # Its 1 and True must stay apart.
        return column.map(_defuse)
    if column.dtype != float and pd.api.types.is_numeric_dtype(column):
        return column
    codes, distinct = pd.factorize(column)
    spelt = [repr(x) if isinstance(x, float) else _defuse(x) for x in distinct.tolist()]
    places, distinct = pd.factorize(pd.Series(spelt, dtype=object))
    return pd.Categorical.from_codes(np.append(places, -1)[codes], distinct)


def to_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """Encode a table, at full precision."""
    written, file = {_defuse(name): _as_written(table[name]) for name in table}, io.BytesIO()
    pd.DataFrame(written).to_csv(
        file, header=header, index=False, lineterminator="\n", encoding="utf-8"
    )
    return file.getvalue()
