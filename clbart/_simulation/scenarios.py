"""The paper's two simulated cohorts (its section 5)."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from clbart._api.designing import case_crossover
from clbart._base.arrays import Floats
from clbart._base.errors import InputError
from clbart._base.values import whole

BETA = pd.Series(np.log([0.5, 0.8, 1.0, 1.2, 2.0]), [f"x{j}" for j in range(1, 6)])
MODERATORS = [f"w{p}" for p in range(1, 11)]
_DAYS = 1096
_INTERCEPT = -8.0

Seed = int | np.random.SeedSequence


def _follow(w: Floats, tau: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Follow people for three years, and match each event with its referent days."""
    season = np.sin(2 * np.pi * 3 * np.arange(1, _DAYS + 1) / _DAYS)
    series = pd.DataFrame(rng.random((_DAYS, len(BETA))), columns=BETA.index)
    baseline = _INTERCEPT + (series * BETA).sum(axis=1).to_numpy()
    series.insert(0, "z", rng.normal(season))
    series.insert(0, "date", pd.date_range("2006-01-01", periods=_DAYS))
    events = [
        (date, person)
        for date, z, log_odds in zip(series["date"], series["z"], baseline, strict=True)
        for person in np.flatnonzero(rng.random(len(tau)) < expit(log_odds + tau * z))
    ]
    if not events:
        raise InputError(f"Nobody among {len(tau):,} people had an event. Simulate more people.")
    people = pd.DataFrame(w, columns=MODERATORS).assign(true_tau=tau)
    cases = pd.DataFrame(events, columns=["date", "person"]).join(people, on="person")
    return case_crossover(cases.drop(columns="person"), series).drop(columns="weight")


def _generator(seed: Seed) -> np.random.Generator:
    """R hands over a whole number as a float."""
    return np.random.default_rng(whole("seed", seed, 0) if isinstance(seed, float) else seed)


def cart_tau(w: Floats) -> Floats:
    """Return the CART scenario's true τ, from moderators (people, 10)."""
    return np.log(
        np.select([w[:, 0] * w[:, 2] > 0, w[:, 0] > 0, w[:, 1] > 0], [1.5, 1.3, 1.1], 0.8)
    )


def friedman_tau(w: Floats) -> Floats:
    """Return the Friedman scenario's true τ, from moderators (people, 10)."""
    f = (
        10 * np.sin(np.pi * w[:, 0] * w[:, 1])
        + 20 * (w[:, 2] - 0.5) ** 2
        + 10 * w[:, 3]
        + 5 * w[:, 4]
    )
    return (f - 14) / 15


def simulate_cart(
    people: int = 10_000, seed: Seed = 0, tau: Callable[[Floats], Floats] = cart_tau
) -> pd.DataFrame:
    """Make synthetic matched sets from the paper's CART scenario, whose true effect is one tree.

    There are ten binary moderators, which are correlated with each other. Only `w1`, `w2` and `w3`
    matter.

    Args:
        people: the size of the cohort, which is followed for three years. About 0.43 cases arise
            for each person.
        seed: the seed of the random numbers.
        tau: a function from the moderators, as an array (people, 10), to each person's true log
            odds ratio. Give your own for a power study.

    Returns:
        One row for each day of each matched set: `set`, `case`, `date`, the exposure `z`, the
        confounders `x1` to `x5`, the moderators `w1` to `w10`, and `true_tau`.

    Examples:
        >>> sets = clbart.simulate_cart(2000)
        >>> sorted(np.exp(sets["true_tau"].unique()).round(1).tolist())
        [0.8, 1.1, 1.3, 1.5]
    """
    rng = _generator(seed)
    latent = rng.standard_normal((whole("people", people, 1), len(MODERATORS)))
    for p in range(1, len(MODERATORS)):  # Each is correlated 0.6 with the one before.
        latent[:, p] = 0.6 * latent[:, p - 1] + 0.8 * latent[:, p]
    w = (rng.permutation(latent, axis=1) > 0).astype(float)
    return _follow(w, np.broadcast_to(tau(w), len(w)), rng)


def simulate_friedman(
    people: int = 10_000, seed: Seed = 0, tau: Callable[[Floats], Floats] = friedman_tau
) -> pd.DataFrame:
    """Make synthetic matched sets from the paper's Friedman scenario, whose true effect is smooth.

    There are ten moderators, each uniform between 0 and 1. The first five matter.

    Args:
        people: the size of the cohort, which is followed for three years. About 0.43 cases arise
            for each person.
        seed: the seed of the random numbers.
        tau: a function from the moderators, as an array (people, 10), to each person's true log
            odds ratio. Give your own for a power study.

    Returns:
        One row for each day of each matched set: `set`, `case`, `date`, the exposure `z`, the
        confounders `x1` to `x5`, the moderators `w1` to `w10`, and `true_tau`.

    Examples:
        >>> sets = clbart.simulate_friedman(2000, tau=lambda w: 0.2 * (w[:, 0] > 0.5))
        >>> sorted(sets["true_tau"].unique().tolist())
        [0.0, 0.2]
    """
    rng = _generator(seed)
    w = rng.random((whole("people", people, 1), len(MODERATORS)))
    return _follow(w, np.broadcast_to(tau(w), len(w)), rng)


def oracle_basis(scenario: str, w: Floats) -> Floats:
    """Return the functions of the moderators in which the true τ is linear, (people, terms)."""
    if scenario == "cart":
        w1, w2, w3 = w[:, :3].T
        return np.column_stack([(1 - w1) * (1 - w2), (1 - w1) * w2, w1 * (1 - w3), w1 * w3])
    curved = [np.sin(np.pi * w[:, 0] * w[:, 1]), (w[:, 2] - 0.5) ** 2]
    return np.column_stack([np.ones(len(w)), *curved, w[:, 3], w[:, 4]])


SCENARIOS = {"cart": simulate_cart, "friedman": simulate_friedman}
