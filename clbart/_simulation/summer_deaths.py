"""The tutorial's synthetic data: summer deaths in six invented cities, and their weather."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from clbart._base.arrays import Floats
from clbart._base.values import whole

_SUMMER_MEANS = {"A": 20.0, "B": 21.0, "C": 21.5, "D": 22.0, "E": 22.5, "F": 23.5}
_FIRST_DAY, _LAST_DAY = "2005-01-01", "2019-12-31"
_MONTHS = (6, 7, 8, 9)
_LOWEST_RISK = 20.0  # °C
_HOT = 29.0  # °C, which is about percentile 99
_SHARE_BY_LAG = (0.5, 0.3, 0.15, 0.05)
_OZONE_EFFECT = 0.002  # for 1 µg/m³


def _weather(rng: np.random.Generator) -> pd.DataFrame:
    """Give each city a season, and warm and cool spells that the cities partly share."""
    dates = pd.date_range(_FIRST_DAY, _LAST_DAY)
    season = 9.0 * (np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 205) / 365.25) - 0.83)
    shocks = rng.normal(0, 1.3, len(dates)) + rng.normal(0, 1.3, (len(_SUMMER_MEANS), len(dates)))
    spells = lfilter([1.0], [1.0, -0.7], shocks)
    tmean = np.array(list(_SUMMER_MEANS.values()))[:, None] + season + spells
    ozone = np.maximum(60 + 2 * season + 3 * spells + rng.normal(0, 12, spells.shape), 5)
    days = pd.MultiIndex.from_product([list(_SUMMER_MEANS), dates], names=["city", "date"])
    values = {"tmean": tmean.ravel().round(1), "ozone": ozone.ravel().round()}
    return pd.DataFrame(values, days).reset_index()


def _kinds_of_people() -> pd.DataFrame:
    """List each age with and without heart disease, and its share of the deaths on a mild day."""
    kinds = pd.MultiIndex.from_product([range(45, 101), (0, 1)], names=["age", "heart_disease"])
    people = kinds.to_frame(index=False)
    of_age = np.exp(-0.5 * ((people["age"] - 79) / 11) ** 2)
    return people.assign(share=of_age * np.where(people["heart_disease"], 0.3, 0.7))


def log_odds_of_heat(people: pd.DataFrame) -> Floats:
    """Return each person's true log odds ratio for 29 °C against 20 °C, over all the lags."""
    of_age = np.log(2.0) * expit((people["age"].to_numpy() - 80) / 4)
    return of_age + np.log(2.0) * people["heart_disease"].to_numpy()


def _over_lags(daily: pd.Series) -> Floats:
    return lfilter(_SHARE_BY_LAG, [1.0], daily.to_numpy())


def simulate_summer_deaths(
    deaths: int = 30_000, seed: int = 0
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make the tutorial's synthetic data: deaths from June to September, and daily weather.

    There are six cities and 15 summers. Risk is lowest at 20 °C, and heat acts over four days. The
    odds ratio for 29 °C rises with age from 1 to 2, and heart disease doubles it at any age.
    Sex, diabetes and the city make no difference.

    Args:
        deaths: the number of deaths.
        seed: the seed of the random numbers.

    Returns:
        The deaths, one row each, with `date`, `city`, `age`, `sex`, `heart_disease` and
        `diabetes`; and the weather, one row for each `city` and `date`, with `tmean` and `ozone`.

    Examples:
        >>> deaths, weather = clbart.simulate_summer_deaths(1000)
        >>> deaths.shape, weather.shape
        ((1000, 6), (32868, 4))
    """
    rng, deaths = np.random.default_rng(whole("seed", seed, 0)), whole("deaths", deaths, 1)
    weather = _weather(rng)
    distance = (weather["tmean"] - _LOWEST_RISK) / (_HOT - _LOWEST_RISK)
    heat, cold = (_over_lags(side**2) for side in (distance.clip(0), distance.clip(upper=0)))
    for_everybody = 0.1 * cold + _OZONE_EFFECT * weather["ozone"].to_numpy()

    people, summer = _kinds_of_people(), np.flatnonzero(weather["date"].dt.month.isin(_MONTHS))
    log_risk = np.outer(log_odds_of_heat(people), heat[summer]) + for_everybody[summer]
    risk = people[["share"]].to_numpy() * np.exp(log_risk)  # (kinds of people, days)
    kind, day = divmod(rng.choice(risk.size, deaths, p=risk.ravel() / risk.sum()), len(summer))
    cases = weather.loc[summer[day], ["date", "city"]].assign(
        age=people["age"].to_numpy()[kind],
        sex=rng.choice(["female", "male"], deaths),
        heart_disease=people["heart_disease"].to_numpy()[kind],
        diabetes=rng.binomial(1, 0.2, deaths),
    )
    return cases.sort_values(["date", "city"], kind="stable", ignore_index=True), weather
