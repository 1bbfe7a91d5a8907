"""The centred and the adaptive prior, on the same synthetic studies.

A small group has 2% of 3,000 cases and 1.77 times the others' odds ratio. The group is a flag, or
one of a moderator's 17 levels. "cart" and "friedman" are the paper's scenarios.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import clbart
from clbart._base.arrays import Floats

CHAIN: dict[str, Any] = {"chains": 1, "warmup": 1000, "draws": 500, "thin": 2, "workers": 1}
PRIORS = ["centred", "adaptive"]
PAPERS = {"cart": clbart.simulate_cart, "friedman": clbart.simulate_friedman}
SCENARIOS = ["flag", "level", "nothing", *PAPERS]
LOG_RATIO = np.log(1.77)


def small_group(name: str, seed: int, cases: int = 3000) -> pd.DataFrame:
    """Return sets of four days, with eight moderators. The group is the ``rare`` ones."""
    rng = np.random.default_rng([seed, *name.encode()])
    shares = {"female": 0.5, "poor": 0.3, "heart": 0.3, "lung": 0.2, "kidney": 0.1, "flag": 0.02}
    people = pd.DataFrame({flag: 1 * (rng.random(cases) < p) for flag, p in shares.items()})
    people["age"] = rng.normal(75, 10, cases).round()
    people["level"] = rng.choice([*"abcdefghijklmnopq"], cases, p=[0.02, *[0.98 / 16] * 16])
    rare = people["level"] == "a" if name == "level" else people["flag"] == 1
    people = people.assign(rare=rare, true_tau=0.1 + LOG_RATIO * rare * (name != "nothing"))
    z = rng.standard_normal((cases, 4))
    utility = people[["true_tau"]].to_numpy() * z + rng.gumbel(size=z.shape)
    rows = people.loc[people.index.repeat(4)].rename_axis("set").reset_index()
    return rows.assign(z=z.ravel(), case=(utility == utility.max(axis=1, keepdims=True)).ravel())


def _covers(draws: Floats, truth: Floats | float) -> float:
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return float(np.mean((lower <= truth) & (truth <= upper)))


def replicate(name: str, seed: int, prior: str) -> dict[str, float]:
    """Return the error and coverage of people's effects, and of any small group's ratio."""
    frame = PAPERS[name](seed=seed) if name in PAPERS else small_group(name, seed)
    confounders = [column for column in frame if column.startswith("x")]
    others = ["set", "case", "date", "z", "rare", "true_tau", *confounders]
    fit = clbart.fit(
        frame,
        strata="set",
        outcome="case",
        exposure="z",
        confounders=confounders,
        moderators=[column for column in frame if column not in others],
        prior=prior,
        seed=seed,
        **CHAIN,
    )
    people = frame[frame["case"] == 1]
    tau, truth = fit.predict(people).to_numpy()[0], people["true_tau"].to_numpy()
    found = {"rmse": np.mean((tau.mean(axis=0) - truth) ** 2) ** 0.5}
    found["coverage"] = _covers(tau, truth)
    if name in ("flag", "level"):
        rare = people["rare"].to_numpy()
        ratio = tau[:, rare].mean(axis=1) - tau[:, ~rare].mean(axis=1)
        found |= {"kept": ratio.mean() / LOG_RATIO, "group covered": _covers(ratio, LOG_RATIO)}
    return found


def main() -> None:
    """Print each prior's means, and their paired difference with its standard error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SCENARIOS)
    parser.add_argument("--replicates", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.scenarios:
        seeds = range(arguments.replicates)
        one, other = (pd.DataFrame([replicate(name, s, prior) for s in seeds]) for prior in PRIORS)
        means = dict(zip(PRIORS, (one.mean(), other.mean()), strict=True))
        table = pd.DataFrame(means | {"gain": (other - one).mean(), "se": (other - one).sem()})
        print(f"\n{name}\n{table.round(4)}", flush=True)


if __name__ == "__main__":
    main()
