"""What ``exposure`` asks for: one term, or a mapping of named terms and curves."""

import functools
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from clbart._base import limits
from clbart._base.errors import InputError, listing, suggestion
from clbart._base.limits import TERMS
from clbart._base.values import between, flag, names, whole
from clbart._formulas.formula import Terms

_MOST_KNOTS = 10
_MOST_LAG_KNOTS = 30
DEFAULT_KNOTS = [10, 75, 90]
GRID_KEYS = ("lag", "knots", "lag_knots")
"""The settings of a curve that can be axes of a grid."""

CURVE_KEYS = {
    "curve": "The column of the daily exposures. For ready-made sets, the list of its lag columns, "
    "from lag 0.",
    "lag": "The longest lag, in days. By default 0, or as many as there are lag columns for.",
    "knots": "The knots of the natural spline in the exposure, as percentiles from 0 to 100 of the "
    f"days that are studied. By default `{DEFAULT_KNOTS}`.",
    "lag_knots": "The number of knots of the natural spline in the lag, equally spaced on the log "
    "scale. By default a third of `lag`, at most 3, and 1 for lag 2. With `lag` − 1 of them, every "
    "lag has an effect of its own.",
    "contrasts": "A name and a percentile for each side of the curve, at which its odds ratio is "
    "reported and tested. By default `{low: 1, high: 99}`.",
    "centre": "The value that odds ratios are against. By default, where the curve for everybody "
    "is lowest, among percentiles 1 to 99.",
    "linear": "If true, a straight line in the exposure, still distributed over the lags.",
    "relative": "If true, each area's values are turned into percentiles, so that a hot day is hot "
    "for that area. Results are shown on the average area's scale. It needs areas.",
    "varies": "If false, the curve is only adjusted for, and is the same for everybody.",
}
"""What a study file may say of a curve. The manual's reference is generated from this."""


@dataclass(frozen=True)
class Curve:
    """A lagged curve's settings."""

    name: str
    columns: list[str]  # one of a series, or one for each lag
    lag: int
    knots: list[float] | None  # percentiles; None for a straight line
    lag_knots: int
    contrasts: dict[str, float]  # percentiles
    relative: bool
    centre: float | None
    varies: bool

    @property
    def most_terms(self) -> int:
        """The number of forests that it has, unless it turns out to be monotone."""
        return self.varies * (1 if self.knots is None else len(self.contrasts))


def _percentiles(key: str, values: Iterable[Any]) -> list[float]:
    values = list(values)
    found = [between(key, value, 0, 100) for value in values]
    if len(set(found)) < len(found) or len(found) > _MOST_KNOTS:
        raise InputError(f"{key} lists up to {_MOST_KNOTS} different percentiles, not {values}.")
    return found


def _refuse_fractions(key: str, percentiles: list[float], example: str) -> None:
    """Refuse what is surely typed as for R's quantile(). Nobody wants percentile 0.99."""
    if percentiles and max(percentiles) <= 1 and any(0.5 < each < 1 for each in percentiles):
        raise InputError(
            f"{key} takes percentiles from 0 to 100, such as {example}, and not fractions. "
            "Multiply them by 100."
        )


def _knots(key: str, given: Any) -> list[float]:
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise InputError(f"{key} is a list of percentiles, such as [10, 75, 90], not {given!r}.")
    knots = sorted(_percentiles(key, given))
    if not knots or knots[-1] < 1:
        raise InputError(
            f"{key} lists percentiles from 0 to 100, such as [10, 75, 90]. For a straight line, "
            "set linear: true."
        )
    return knots


def _contrasts(key: str, given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{key} names percentiles, as in {{cold: 1, heat: 99}}.")
    contrasts = dict(zip(map(str, given), _percentiles(key, given.values()), strict=True))
    if len(contrasts) > 1:
        _refuse_fractions(key, list(contrasts.values()), "{cold: 1, heat: 99}")
    if len({percentile < 50 for percentile in contrasts.values()}) < len(contrasts):
        raise InputError(
            f"{key} has at most one percentile below 50 and one above, for the curve's two sides. "
            "tables/curves.csv has the odds ratio at every percentile."
        )
    return contrasts


def _curve(name: str, given: Mapping[str, Any]) -> Curve:
    key = f"exposure.{name}"
    keys = list(CURVE_KEYS)
    given = {option: value for option, value in given.items() if value is not None}
    for option in given.keys() - set(keys):
        raise InputError(f"There is no setting '{key}.{option}'. {suggestion(str(option), keys)}")
    if not (columns := names(given.get("curve"))):
        raise InputError(f"{key} is a column or term, or has a key 'curve' that names a column.")
    most = len(columns) - 1 or limits.DAYS_BACK
    lag = whole(f"{key}.lag", given.get("lag", len(columns) - 1), 0, most)
    linear = flag(f"{key}.linear", given.get("linear", False))
    if linear and (extra := given.keys() & {"knots", "contrasts"}):
        raise InputError(f"{key} is linear, so it has no {min(extra)}. Remove one or the other.")
    lag_knots = given.get("lag_knots", 1 if lag == 2 else min(lag // 3, 3))
    centre = given.get("centre")
    return Curve(
        name=name,
        columns=columns,
        lag=lag,
        knots=None if linear else _knots(f"{key}.knots", given.get("knots", DEFAULT_KNOTS)),
        lag_knots=whole(f"{key}.lag_knots", lag_knots, 0, min(max(lag - 1, 0), _MOST_LAG_KNOTS)),
        contrasts={}
        if linear
        else _contrasts(f"{key}.contrasts", given.get("contrasts", {"low": 1, "high": 99})),
        relative=flag(f"{key}.relative", given.get("relative", False)),
        centre=None if centre is None else between(f"{key}.centre", centre, -1e300, 1e300),
        varies=flag(f"{key}.varies", given.get("varies", True)),
    )


def _numbers_in(columns: list[str]) -> list[int]:
    """Return the one number in which some names differ, if that is all that they differ in."""
    parts = [re.split(r"(\d+)", name.casefold()) for name in columns]
    if len({tuple(each[::2]) for each in parts}) != 1:
        return []
    numbers = zip(*(map(int, each[1::2]) for each in parts), strict=True)
    differing = [list(each) for each in numbers if len(set(each)) > 1]
    return differing[0] if len(differing) == 1 else []


def _check_lag_columns(key: str, columns: list[str]) -> list[str]:
    """Compare the numbers in the columns' names with the lags that their places give them."""
    numbers, first = _numbers_in(columns), 0
    if not numbers and (numbers := _numbers_in(columns[1:])):  # Lag 0 often has no number.
        first = 1
    if numbers == list(range(first, first + len(numbers))):
        return []
    said = (
        f"{key}.curve takes its columns as lags 0, 1, 2 and so on, and lists {listing(columns, 4)}"
    )
    backwards = numbers == sorted(numbers, reverse=True) and "lag" not in columns[-1].casefold()
    if numbers != sorted(numbers) and not backwards:
        raise InputError(f"{said}, which are out of order. List them from lag 0 up.")
    return [
        f"{said}. If those are other lags, every effect is put at the wrong one: list a column "
        "for each lag, in order from lag 0."
    ]


def check_curve(curve: Curve) -> list[str]:
    """Refuse, or return notes on, likely slips in a new curve. A stored one must still open."""
    key = f"exposure.{curve.name}"
    _refuse_fractions(f"{key}.knots", curve.knots or [], "[10, 75, 90]")
    _refuse_fractions(f"{key}.contrasts", list(curve.contrasts.values()), "{cold: 1, heat: 99}")
    notes = _check_lag_columns(key, curve.columns)
    if (highest := max(curve.contrasts.values(), default=1)) < 1:
        notes.append(
            f"{key}.contrasts has percentile {highest:g} of 100. If that was meant as a fraction, "
            f"write {100 * highest:g}."
        )
    return notes


_formula = functools.lru_cache(64)(Terms)


class Exposure:
    """The terms and curves, in the order given. Two are equal if they mean the same.

    A plain term is kept as text until it is used, so that a stored run opens even if its formula
    would now be refused.
    """

    def __init__(self, setting: Any) -> None:
        self._setting, self.named = setting, isinstance(setting, Mapping)
        self.parts: dict[str, str | Curve] = {}
        if not self.named:
            self.parts = {"": " + ".join(names(setting))} if setting else {}
            return
        if "curve" in setting or "lag" in setting:
            raise InputError(
                "Give the curve a name, as in exposure: {heat: {curve: TMEAN, lag: 21}}."
            )
        for name, part in ((str(name), part) for name, part in setting.items() if part is not None):
            if not name.strip() or ":" in name or part == "":
                raise InputError(f"exposure.{name} needs a name with no colon, and a column.")
            if isinstance(part, Mapping):
                self.parts[name] = _curve(name, part)
            else:
                self.parts[name] = " + ".join(names(part))
        count = sum(p.most_terms if isinstance(p, Curve) else 1 for p in self.parts.values())
        if not 1 <= count <= TERMS:
            raise InputError(
                f"exposure has {count} terms whose effect varies, counting each side of a curve, "
                f"and it needs from 1 to {TERMS}. What is only adjusted for is a confounder."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exposure) and self.parts == other.parts

    @property
    def names(self) -> list[str]:
        """What the user calls each part: its name, or the one plain term as it was typed."""
        return [name or str(part) for name, part in self.parts.items()]

    @property
    def parsed(self) -> dict[str, Terms | Curve]:
        """The parts, with each plain term's formula parsed."""
        return {
            name: _formula(part, f"exposure.{name}".rstrip(".")) if isinstance(part, str) else part
            for name, part in self.parts.items()
        }

    @property
    def plain(self) -> dict[str, Terms]:
        """The terms that are one column each."""
        return {name: part for name, part in self.parsed.items() if isinstance(part, Terms)}

    @property
    def curves(self) -> list[Curve]:
        """The curves."""
        return [part for part in self.parts.values() if isinstance(part, Curve)]

    def variables(self, leave: Container[str] = ()) -> list[str]:
        """List the columns that are read, but for those of some curves."""
        parts = (part for name, part in self.parsed.items() if name not in leave)
        columns = (p.columns[: p.lag + 1] if isinstance(p, Curve) else p.variables for p in parts)
        return [name for each in columns for name in each]

    def varied(self, changes: Mapping[tuple[str, str], Any]) -> "Exposure":
        """Return it with other values of some settings, given by curve and key."""
        setting = self._setting
        for (name, key), value in changes.items():
            setting = {**setting, name: {**setting[name], key: value}}
        return Exposure(setting)

    def check_moderators(self, moderators: list[str], area_effects: bool) -> None:
        """Refuse a study with nothing to find but what an ordinary regression would."""
        if not (moderators or self.curves or area_effects):
            raise InputError(
                "CL-BART needs 'moderators', unless there is a curve or area_effects. List at "
                "least one moderator; or, for an ordinary conditional logistic regression, "
                "use clbart.clogit."
            )

    def check_method(self, method: str, area_effects: bool) -> None:
        """Refuse what the paper's algorithm does not cover."""
        if method == "paper" and (len(self.parts) > 1 or self.curves or area_effects):
            raise InputError(
                "sampler.method paper is the paper's algorithm, for one plain exposure. For "
                "several terms, curves or area_effects, use fast."
            )
