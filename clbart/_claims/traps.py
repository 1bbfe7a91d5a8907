"""When WAIC finds differences that the test does not: which of the test's guards explain them."""

from dataclasses import dataclass, field

import numpy as np

from clbart._claims.heterogeneity import GUARDED, UNGUARDED, WEAK, Guards, Tester
from clbart._data.fit_data import FitData
from clbart._settings.exposure import DEFAULT_KNOTS

_EXPLAINS = 0.01  # What misleads WAIC misleads an unguarded test at least so much.
_MOST_RIVALS_TRIED = 40
_KNOTS = (DEFAULT_KNOTS, [75, 90], [50], [90])


@dataclass
class Traps:
    """What may mislead WAIC about one term."""

    kinds: list[str] = field(default_factory=list)  # of the `Guards`
    rival: str | None = None  # the column that leaks most
    bent: str | None = None  # the term whose effect is not straight
    knots: list[int] | None = None  # percentiles at which that one's values do not tie


def _may_mislead(data: FitData) -> bool:
    """Say whether the trees alone can make areas differ."""
    return data.areas is not None and not data.area_effects


def _kinds(tester: Tester, k: int) -> list[str]:
    """Name the guards without which the test would find a difference."""
    if not tester.test(k, UNGUARDED).p <= _EXPLAINS:
        return []
    applies = {"areas": _may_mislead(tester.data), "season": bool(tester.data.windows.trend)}
    guards = [name for name in Guards._fields if applies.get(name, True)]
    without = {name: tester.test(k, GUARDED._replace(**{name: False})).p for name in guards}
    if alone := [name for name, p in without.items() if p <= WEAK]:
        return sorted(alone, key=without.__getitem__)
    # Two traps may be at work, or two guards may each be enough for one.
    only = {name: UNGUARDED._replace(**{name: True}) for name in guards}
    with_only = {name: np.nan_to_num(tester.test(k, own).p, nan=1) for name, own in only.items()}
    return [max(with_only, key=with_only.__getitem__)]


def _rival(tester: Tester, k: int) -> str | None:
    """Find the column that, guarded against alone, takes most of the difference away."""
    rivals = tester.null().rivals(k)[:_MOST_RIVALS_TRIED]
    p = [tester.test(k, rivals=[j]).p for j in rivals]
    return tester.null().name(rivals[int(np.argmax(p))]) if p else None


def _untied_knots(data: FitData, k: int) -> list[int] | None:
    """Find knots for a curve in a term's exposure, each well clear of the others and the ends."""
    lines = (s for s in data.coding.surfaces if k in data.coding.terms_of(s))
    values = next((data.history_of(surface)[0] for surface in lines), data.windows.exposures[k])
    for knots in _KNOTS:
        levels = np.add.outer(knots, [-3, 3]).ravel() / 100
        found = np.quantile(values, levels, weights=data.rows_with, method="inverted_cdf")
        if (np.diff([values.min(), *found, values.max()])[::2] > 0).all():
            return knots
    return None


def find_traps(data: FitData) -> list[Traps]:
    """Run each term's test again without each of its guards."""
    tester = Tester(data)
    found = [Traps(_kinds(tester, k)) for k in range(len(data.coding.reported))]
    for k, traps in enumerate(found):
        if not traps.kinds and _may_mislead(data) and tester.between_areas(k, [])[0] <= WEAK:
            traps.kinds = ["areas"] * bool(data.area_traits)
        if "leak" in traps.kinds:
            traps.rival = _rival(tester, k)
        if "bend" in traps.kinds and (bent := tester.null().most_bent()) is not None:
            traps.bent, traps.knots = data.coding.terms[bent].name, _untied_knots(data, bent)
    return found
