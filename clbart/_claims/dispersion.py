"""Whether daily counts vary more than the conditional likelihood assumes."""

import numpy as np
import pandas as pd

from clbart._sampler.likelihood import pointwise
from clbart._sets.fit_data import FitData

OVERDISPERSED = 1.2


def dispersion(data: FitData, windows: pd.DataFrame) -> float:
    """Return Pearson's statistic over its degrees of freedom, under the homogeneous model.

    The cases of one ``window`` (area, group, month and weekday) are multinomial over its days.
    ``windows`` has that number and the ``day`` for each set, indexed by id.
    """
    theta = data.mode.coefficients
    tau = np.full((1, len(data.grouping[0].cases)), theta[0])
    chance = np.exp(pointwise(data.sets, theta[None, 1:], tau)[0])
    sets = windows.loc[data.ids].assign(cases=data.weight, chance=chance, controls=data.controls)
    days = sets.groupby(["window", "day"]).agg(cases=("cases", "sum"), chance=("chance", "first"))
    expected = days["cases"].groupby("window").transform("sum") * days["chance"]
    # Σ (y − E)²/E over all days is Σ y²/E − Σ y, to which days without a case add nothing.
    statistic = (days["cases"] ** 2 / expected).sum() - data.cases
    freedom = sets.groupby("window")["controls"].first().sum() - len(theta)
    return float(statistic / freedom) if freedom > 0 else np.nan


def describe(value: float) -> str:
    """Report a dispersion in a sentence."""
    text = f"The dispersion of the daily counts is {value:.2f} (1 is what the model assumes)."
    if value > OVERDISPERSED:
        text += (
            " Overdispersed counts make intervals too narrow and can look like heterogeneity; "
            "look for a missing confounder."
        )
    return text
