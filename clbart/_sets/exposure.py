"""What ``exposure`` asks for: one term, or a mapping of named terms and curves."""

import dataclasses
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from clbart import _limits
from clbart._errors import InputError, suggestion
from clbart._formulas.formula import Terms
from clbart._sampler.model import MAX_TERMS
from clbart._settings import PAPER, ModelSettings, between, default_prior, flag, names, whole

_MOST_KNOTS = 10
GRID_KEYS = ("lag", "knots", "lag_knots")
"""The settings of a curve that can be axes of a grid."""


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
    if len({percentile < 50 for percentile in contrasts.values()}) < len(contrasts):
        raise InputError(
            f"{key} has at most one percentile below 50 and one above, for the curve's two sides. "
            "tables/curves.csv has the odds ratio at every percentile."
        )
    return contrasts


def _curve(name: str, given: Mapping[str, Any]) -> Curve:
    key = f"exposure.{name}"
    keys = ["curve", "linear", *(field.name for field in dataclasses.fields(Curve)[2:])]
    given = {option: value for option, value in given.items() if value is not None}
    for option in given.keys() - set(keys):
        raise InputError(f"There is no setting '{key}.{option}'. {suggestion(str(option), keys)}")
    if not (columns := names(given.get("curve"))):
        raise InputError(f"{key} is a column or term, or has a key 'curve' that names a column.")
    most = len(columns) - 1 or _limits.DAYS_BACK
    lag = whole(f"{key}.lag", given.get("lag", len(columns) - 1), 0, most)
    linear = flag(f"{key}.linear", given.get("linear", False))
    if linear and (extra := given.keys() & {"knots", "contrasts"}):
        raise InputError(f"{key} is linear, so it has no {min(extra)}. Remove one or the other.")
    lag_knots = given.get("lag_knots", min(lag // 3, 3))
    centre = given.get("centre")
    return Curve(
        name=name,
        columns=columns,
        lag=lag,
        knots=None if linear else _knots(f"{key}.knots", given.get("knots", [10, 75, 90])),
        lag_knots=whole(f"{key}.lag_knots", lag_knots, 0, min(max(lag - 1, 0), _MOST_KNOTS)),
        contrasts={}
        if linear
        else _contrasts(f"{key}.contrasts", given.get("contrasts", {"low": 1, "high": 99})),
        relative=flag(f"{key}.relative", given.get("relative", False)),
        centre=None if centre is None else between(f"{key}.centre", centre, -1e300, 1e300),
        varies=flag(f"{key}.varies", given.get("varies", True)),
    )


class Exposure:
    """The terms and curves, in the order given."""

    def __init__(self, setting: Any) -> None:
        self._setting, self.named = setting, isinstance(setting, Mapping)
        self.parts: dict[str, Terms | Curve] = {}
        if not self.named:
            self.parts = {"": Terms(setting, "exposure")} if setting else {}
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
                self.parts[name] = Terms(names(part), f"exposure.{name}")
        count = len(self.plain) + sum(curve.most_terms for curve in self.curves)
        if not 1 <= count <= MAX_TERMS:
            raise InputError(
                f"exposure has {count} terms whose effect varies, counting each side of a curve, "
                f"and it needs from 1 to {MAX_TERMS}. What is only adjusted for is a confounder."
            )

    @property
    def plain(self) -> dict[str, Terms]:
        """The terms that are one column each."""
        return {name: part for name, part in self.parts.items() if isinstance(part, Terms)}

    @property
    def curves(self) -> list[Curve]:
        """The curves."""
        return [part for part in self.parts.values() if isinstance(part, Curve)]

    def variables(self, leave: Container[str] = ()) -> list[str]:
        """List the columns that are read, but for those of some curves."""
        parts = (part for name, part in self.parts.items() if name not in leave)
        columns = (p.columns[: p.lag + 1] if isinstance(p, Curve) else p.variables for p in parts)
        return [name for each in columns for name in each]

    def varied(self, changes: Mapping[tuple[str, str], Any]) -> "Exposure":
        """Return it with other values of some settings, given by curve and key."""
        setting = self._setting
        for (name, key), value in changes.items():
            setting = {**setting, name: {**setting[name], key: value}}
        return Exposure(setting)

    def check_method(self, method: str, models: Iterable[ModelSettings]) -> None:
        """Refuse what the paper's algorithm does not cover."""
        priors = {model.prior or default_prior(self.named) for model in models}
        if method == "paper" and (len(self.parts) > 1 or self.curves or priors - {PAPER}):
            raise InputError(
                "sampler.method paper is the paper's algorithm: one plain exposure, with "
                "model.prior paper. For several terms, curves or the centred prior, use fast."
            )
