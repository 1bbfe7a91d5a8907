"""Synthetic studies in which 30% of the cases lack a true moderator, at random.

It compares the error in τ, for the people who have a value, when those cases are kept and when
they are left out. Then it plants an effect of being missing.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import clbart

MODERATORS = ["age", "region", "female", "income"]
COLUMNS: dict[str, Any] = {"strata": "set", "outcome": "case", "exposure": "z"}
COLUMNS["moderators"] = MODERATORS
CHAIN: dict[str, Any] = {"chains": 1, "warmup": 500, "draws": 300, "thin": 1, "prior": "centred"}
CASES, ROWS, SHARE, PLANTED = 4000, 4, 0.3, 0.4


def study(name: str, planted: float, seed: int) -> pd.DataFrame:
    """Return sets with their true ``tau``, which depends on age, region and sex."""
    rng = np.random.default_rng([seed, *name.encode()])
    people = pd.DataFrame({"set": range(CASES), "age": rng.integers(40, 100, CASES)})
    people["region"] = rng.choice(list("abcd"), CASES)
    people["female"], people["income"] = rng.integers(0, 2, CASES), rng.normal(size=CASES).round(1)
    lacking = rng.random(CASES) < SHARE
    tau = 0.4 * (people["age"] > 75) + 0.4 * (people["region"] == "d") + 0.2 * people["female"]
    people["tau"], people[name] = tau + planted * lacking, people[name].mask(lacking)
    frame = people.loc[people.index.repeat(ROWS)].reset_index(drop=True)
    frame["z"] = rng.normal(size=len(frame))
    utility = frame["tau"] * frame["z"] + rng.gumbel(size=len(frame))
    return frame.assign(case=1 * (utility == utility.groupby(frame["set"]).transform("max")))


def replicate(name: str, seed: int) -> dict[str, float]:
    """Return mean squared errors, and whether being missing is found to matter."""
    frame, row = study(name, 0.0, seed), {}
    known = frame[frame["case"] == 1].dropna()[:500]
    for label, keep in (("kept", True), ("left out", False)):
        fit = clbart.fit(frame, **COLUMNS, keep_missing=keep, seed=seed, **CHAIN)
        row[label] = float(
            ((fit.predict(known).mean(["chain", "draw"]) - known["tau"]) ** 2).mean()
        )
    fit = clbart.fit(study(name, PLANTED, seed), **COLUMNS, keep_missing=True, seed=seed, **CHAIN)
    contrast = fit.contrasts().query("moderator == @name and level == '(missing)'").iloc[0]
    return row | {"found": float(contrast["lower"] > 1)}


def main() -> None:
    """Print the errors and the power, for a continuous, a binary and an unordered moderator."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40)
    warnings.simplefilter("ignore")
    for name in ("age", "female", "region"):
        means = pd.DataFrame(
            [replicate(name, s) for s in range(parser.parse_args().replicates)]
        ).mean()
        means[["kept", "left out"]] **= 0.5
        print(f"{name}: {means.round(4).to_dict()}", flush=True)


if __name__ == "__main__":
    main()
