"""How often the test names a moderator in synthetic studies, beside the conventional test.

    python scripts/validation/who.py power    # weak differences of several shapes
    python scripts/validation/who.py place    # areas whose effect follows their share of the poor

The conventional test adds one interaction at a time to a conditional logistic regression, with
Holm's correction.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import clbart
from clbart._base.arrays import Floats

KEYS: dict[str, Any] = {"strata": "set", "outcome": "case"}
SHAPES: dict[str, Callable[[pd.DataFrame], Floats]] = {
    "none": lambda w: 0 * w.age,
    "weak rise with age": lambda w: 0.045 * (w.age - 75) / 10,
    "rise with age": lambda w: 0.065 * (w.age - 75) / 10,
    "the oldest 5%": lambda w: 0.3 * (w.age > 91),
    "U in age": lambda w: 0.075 * ((w.age - 75) / 10) ** 2,
    "one flag": lambda w: 0.13 * w.poor,
}


def sets(people: pd.DataFrame, tau: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Give each person four days, and choose the case's."""
    z = rng.standard_normal((len(people), 4))
    utility = np.asarray(tau)[:, None] * z + rng.gumbel(size=z.shape)
    rows = people.loc[people.index.repeat(4)].rename_axis("set").reset_index()
    return rows.assign(z=z.ravel(), case=(utility == utility.max(1, keepdims=True)).ravel())


def people_with(share_poor: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Draw five unrelated moderators, given each person's chance of being poor."""
    count = len(share_poor)
    chances: dict[str, Any] = {"poor": share_poor, "female": 0.5, "heart": 0.3, "kidney": 0.1}
    flags = {name: rng.binomial(1, chance, count) for name, chance in chances.items()}
    return pd.DataFrame({"age": rng.normal(75, 10, count).round(), **flags})


def by_holm(frame: pd.DataFrame, moderators: list[str]) -> list[str]:
    """Name the moderators whose straight-line interaction passes Holm's correction."""
    p = {}
    for name in moderators:
        fit = clbart.clogit(frame, **KEYS, terms=f"z + I(z * {name})")
        p[name] = 2 * ndtr(-abs(fit.coef.iloc[1] / fit.se.iloc[1]))
    ordered = pd.Series(p).sort_values()
    return list(ordered.index[(ordered * np.arange(len(p), 0, -1)).cummax() <= 0.05])


def power(shape: str, seed: int, cases: int = 3000) -> dict[str, bool]:
    """Say whether each test names the true moderator or, if there is none, any."""
    rng = np.random.default_rng([seed, list(SHAPES).index(shape)])
    people = people_with(np.full(cases, 0.3), rng)
    frame = sets(people, 0.1 + SHAPES[shape](people), rng)
    table = clbart.heterogeneity(frame, **KEYS, exposure="z", moderators=list(people))
    named = {"clbart": table.moderator[table.named], "Holm": by_holm(frame, list(people))}
    true = {"none": {*people}, "one flag": {"poor"}}.get(shape, {"age"})
    return {test: bool(true & {*own}) for test, own in named.items()}


def place(areas: int, seed: int, cases: int = 20_000) -> dict[str, float]:
    """Test and estimate being poor, where only the place matters and where only that does."""
    rng, found = np.random.default_rng([seed, areas]), dict[str, float]()
    share, area = rng.beta(1.2, 2.8, areas), rng.integers(areas, size=cases)
    people, keys = people_with(share[area], rng), KEYS | {"exposure": "z", "area": "area"}
    for truth, tau, own in (("place", 0.4 * share[area], 0), ("people", 0.06 * people.poor, 0.06)):
        frame = sets(people.assign(area=area), tau, rng)
        test = clbart.heterogeneity(frame, moderators=list(people), **keys)
        test = test.set_index("moderator").loc["poor"]
        row = clbart.stratified(frame, moderators="poor", **keys).iloc[1]
        found |= {f"{truth}: named": test.named, f"{truth}: mix": test.p_mix <= 0.05}
        found[f"{truth}: covers"] = row.within_lower <= np.exp(own) <= row.within_upper
    return found | {"information left": test.within_areas}


def main() -> None:
    """Print the shares of the studies."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["power", "place"])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--areas", type=int, nargs="+", default=[15, 100, 300, 3000])
    given = parser.parse_args()
    warnings.simplefilter("ignore", clbart.DataWarning)
    studies: dict[str, Any] = {name: partial(power, name) for name in SHAPES}
    if given.study == "place":
        studies = {f"{count} areas": partial(place, count) for count in given.areas}
    for name, study in studies.items():
        shares = pd.DataFrame(map(study, range(given.replicates))).astype(float).mean()
        print(name, shares.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
