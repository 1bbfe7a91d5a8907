"""Areas in synthetic studies: the test of their traits, and their own estimates.

Each is set beside the field's two-stage analysis: every area's maximum likelihood estimate, then a
random-effects meta-regression by restricted maximum likelihood.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import clbart
from clbart._base.arrays import Floats

COLUMNS: dict[str, Any] = {"strata": "set", "outcome": "case", "weights": "weight", "exposure": "z"}
COLUMNS |= {"area": "area", "coordinates": ["lon", "lat"]}
CHAIN: dict[str, Any] = {"chains": 1, "warmup": 200, "draws": 500, "thin": 1}
TRAITS = [f"w{p}" for p in range(6)]
MEAN, SD, DAYS = 0.2, 0.06, 4
REACH = 3.0  # degrees, in a square of 10


def smooth(places: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw standard normal values (areas, count) that are alike in near places."""
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / REACH))
    return root @ rng.standard_normal((len(places), count))


class Study:
    """Daily counts in areas of unequal size, whose effects are none, independent or spatial.

    The traits are smooth in space if the effects are. ``planted`` is the effect of the first.
    """

    def __init__(self, areas: int, effects: str, planted: float, seed: int) -> None:
        rng = np.random.default_rng([seed, areas, *effects.encode()])
        self.places = rng.uniform(0, 10, (areas, 2))
        drawn = rng.standard_normal((areas, 1 + len(TRAITS)))
        drawn = smooth(self.places, drawn.shape[1], rng) if effects == "spatial" else drawn
        self.traits = drawn[:, 1:]
        self.tau = MEAN + SD * drawn[:, 0] * (effects != "none") + planted * self.traits[:, 0]
        windows = max(400 // areas, 3)
        self.z = rng.standard_normal((areas, windows, DAYS))
        rate = 400 * rng.lognormal(0, 0.7, (areas, 1, 1)) / (windows * DAYS)
        self.counts = rng.poisson(rate * np.exp(self.tau[:, None, None] * self.z))

    def sets(self) -> pd.DataFrame:
        """Return a weighted set for each day with a case."""
        area, window, day = (np.repeat(each, DAYS) for each in np.nonzero(self.counts))
        own = np.arange(len(day)) % DAYS
        frame = pd.DataFrame(self.traits[area], columns=TRAITS)
        frame[["lon", "lat"]] = self.places[area]
        return frame.assign(
            set=np.arange(len(day)) // DAYS,
            case=1 * (own == day),
            weight=self.counts[area, window, day],
            z=self.z[area, window, own],
            area=area,
        )

    def first_stage(self) -> tuple[Floats, Floats]:
        """Return each area's estimate and its variance, by Newton's method."""
        estimate, totals = np.zeros(len(self.tau)), self.counts.sum(axis=2, keepdims=True)
        for _ in range(8):
            chance = special.softmax(estimate[:, None, None] * self.z, axis=2)
            centred = self.z - (chance * self.z).sum(axis=2, keepdims=True)
            information = (totals * chance * centred**2).sum(axis=(1, 2))
            estimate += (self.counts * centred).sum(axis=(1, 2)) / information
        return estimate, 1 / information

    def second_stage(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return each column's p, by Knapp and Hartung's rule, and the shrunken estimates."""
        y, variance = self.first_stage()
        x = np.column_stack([np.ones(len(y)), columns])

        def fit(between: float) -> tuple[Floats, Floats, Floats]:
            weight = 1 / (variance + between)
            covariance = np.linalg.inv(x.T * weight @ x).astype(float)
            return weight, covariance, covariance @ (x.T * weight @ y)

        def deviance(between: float) -> float:
            weight, covariance, beta = fit(between)
            logs = np.log(weight).sum() + np.linalg.slogdet(covariance)[1]
            return float(weight @ (y - x @ beta) ** 2 - logs)

        between = optimize.minimize_scalar(deviance, bounds=(0, 0.2), options={"xatol": 1e-7}).x
        (weight, covariance, beta), freedom = fit(between), len(y) - x.shape[1]
        errors = np.sqrt(np.diag(covariance) * (weight @ (y - x @ beta) ** 2) / freedom)
        p = 2 * stats.t.sf(np.abs(beta / errors), freedom)
        return p[1:], x @ beta + between * weight * (y - x @ beta)


def test(areas: int, effects: str, seed: int) -> dict[str, bool]:
    """Say whether one of six traits with no effect is named, and whether the areas differ."""
    study = Study(areas, effects, 0.0, seed)
    found = clbart.heterogeneity(study.sets(), **COLUMNS, moderators=TRAITS).set_index("moderator")
    each = [study.second_stage(trait)[0][0] for trait in study.traits.T]
    return {
        "a trait is named": found["named"].any(),
        "two-stage, by Bonferroni": min(each) <= 0.05 / len(each),
        "areas differ": found.loc["(areas)", "p"] <= 0.05,
    }


def power(areas: int, seed: int) -> dict[str, bool]:
    """Say whether one trait with an effect is found. That shrinks as the areas grow in number."""
    study = Study(areas, "independent", 0.25 / np.sqrt(areas - 4), seed)
    named = clbart.heterogeneity(study.sets(), **COLUMNS, moderators=TRAITS[0])["named"].any()
    return {"found": named, "two-stage": study.second_stage(study.traits[:, 0])[0][0] <= 0.05}


def estimate(areas: int, effects: str, seed: int) -> dict[str, float]:
    """Return the coverage and the mean squared errors of the areas' own log odds ratios."""
    study = Study(areas, effects, 0.0, seed)
    rows = clbart.fit(study.sets(), **COLUMNS, area_effects=True, seed=seed, **CHAIN).areas()
    rows = np.log(rows.set_index(rows["area"].astype(int))[["odds_ratio", "lower", "upper"]])
    truth, shrunken = study.tau[rows.index], study.second_stage(study.traits[:, :0])[1]
    return {
        "coverage": ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean(),
        "ours": ((rows["odds_ratio"] - truth) ** 2).mean(),
        "two-stage": ((shrunken - study.tau) ** 2).mean(),
    }


def main() -> None:
    """Print the rates and errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["tests", "estimates"])
    parser.add_argument("--areas", type=int, nargs="+", default=[10, 87, 1000])
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.replicates)
    for areas in arguments.areas:
        for effects in ("none", "independent", "spatial"):
            one = test if arguments.what == "tests" else estimate
            means = pd.DataFrame([one(areas, effects, seed) for seed in seeds]).mean()
            if arguments.what == "estimates":
                means[["ours", "two-stage"]] **= 0.5
            print(f"{areas} areas, {effects}: {means.round(4).to_dict()}", flush=True)
        if arguments.what == "tests":
            means = pd.DataFrame([power(areas, seed) for seed in seeds]).mean()
            print(f"{areas} areas, a true trait: {means.round(3).to_dict()}", flush=True)


if __name__ == "__main__":
    main()
