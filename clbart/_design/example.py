"""A synthetic heat-wave study, shaped like the paper's application. No real person is in it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from clbart._base.values import whole

ADDRESS = "clbart://example"
"""The ``data.path`` that stands for this study."""

_PREVALENCE = {
    "FEMALE": 0.64,
    "CHF": 0.16,
    "CKD": 0.25,
    "COPD": 0.12,
    "DEPRESSION": 0.13,
    "DIAB": 0.25,
    "HT": 0.65,
    "HYPERLIP": 0.30,
}


def simulate_heat_waves(
    cases: Sequence[int] = (2500, 3500, 2200, 1200, 600), seed: int = 0
) -> pd.DataFrame:
    """Make the built-in example: synthetic matched sets, each with a heat wave on some day.

    The heat wave's odds ratio is 1.1, with three planted exceptions: in group A it doubles with
    chronic kidney disease (CKD), in group B it rises by 4% a year of age, and in group C it halves
    with hypertension (HT). In groups D and E it is the same for everybody.

    Args:
        cases: the number of cases in each of groups A to E.
        seed: the seed of the random numbers.

    Returns:
        One row a day: ``ID``, ``OUTCOME``, ``HEATWAVE``, the confounders ``TEMP``, ``DEWPOINT`` and
        ``HOLIDAY``, ``GROUP``, the moderators, and ``true_tau``.

    Examples:
        >>> clbart.simulate_heat_waves().groupby("GROUP")["OUTCOME"].sum().tolist()
        [2500, 3500, 2200, 1200, 600]
    """
    rng = np.random.default_rng(whole("seed", seed, 0) if isinstance(seed, float) else seed)
    group = np.repeat(list("ABCDE"), cases)
    people = pd.DataFrame(
        {"GROUP": group, "AGE": rng.normal(84, 7, len(group)).round().clip(50, 105)}
    )
    for condition, prevalence in _PREVALENCE.items():
        people[condition] = rng.binomial(1, prevalence, len(people))
    people["true_tau"] = np.log(1.1) + np.select(
        [group == "A", group == "B", group == "C"],
        [
            np.log(2) * people["CKD"],
            np.log(1.04) * (people["AGE"] - 84),
            np.log(0.5) * people["HT"],
        ],
    )

    size = rng.integers(4, 6, len(people))
    owner = np.repeat(np.arange(len(people)), size)
    place = np.arange(len(owner)) - (np.cumsum(size) - size)[owner]
    heat_wave = (place == 0) | ((place > 1) & (rng.random(len(owner)) < 0.12))
    temperature = rng.normal(23, 3, len(people))[owner] + rng.normal(4.0 * heat_wave, 2.2)
    days = pd.DataFrame(
        {
            "HEATWAVE": heat_wave.astype(int),
            "TEMP": temperature.round(1),
            "DEWPOINT": (0.3 * temperature + rng.normal(4, 3, len(owner))).round(1),
            "HOLIDAY": rng.binomial(1, 0.03, len(owner)),
        }
    )
    log_odds = people["true_tau"].to_numpy()[owner] * heat_wave - 0.1 * days["HOLIDAY"]
    log_odds += 0.02 * np.maximum(days["TEMP"] - 24, 0) + 0.005 * days["DEWPOINT"]
    # The largest of Gumbel-perturbed log odds is a draw from their softmax.
    utility = log_odds + rng.gumbel(size=len(owner))
    days.insert(0, "OUTCOME", (utility == utility.groupby(owner).transform("max")).astype(int))
    days.insert(0, "ID", owner + 1)
    return days.join(people.iloc[owner].reset_index(drop=True))
