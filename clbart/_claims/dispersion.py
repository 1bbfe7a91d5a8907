"""Whether daily counts vary more than the conditional likelihood assumes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from clbart._base.arrays import Floats
from clbart._base.hashing import first_of_each, mix
from clbart._base.notes import About, Note
from clbart._claims import sharing
from clbart._data.fit_data import FitData

_WELL_ABOVE = 1.2
_FEWEST_FREEDOM = 30


class Estimate(NamedTuple):
    """Pearson's statistic over its degrees of freedom; NaN if too few cases share a window."""

    value: float
    se: float

    def is_well_above(self, assumed: float) -> bool:
        """Say whether the estimate exceeds a dispersion beyond chance, and by enough to matter."""
        return self.value > assumed * max(_WELL_ABOVE, 1 + 3 * self.se)


def predictor(data: FitData) -> Floats:
    """Return each pattern's log odds under the homogeneous model's mode."""
    tau, beta = np.split(data.mode.coefficients, [len(data.coding.terms)])
    effects = (b * z for b, z in zip(tau, data.windows.exposures, strict=True))
    return sum(effects, data.windows.adjustment(beta))


def estimate(data: FitData) -> Estimate:
    """Compare each window's daily totals, over all groups, with the homogeneous model's."""
    window = sharing.windows(data)
    alike = pd.factorize(window * len(data.sets.weight) + data.rows.window)[0]
    first, log_odds, parts = first_of_each(alike), predictor(data), []
    for piece, _, keys in sharing.pattern_keys(data):
        weight = data.sets.weight[piece]
        parts.append((window[piece], mix(keys[:, 0], [window[piece]]), weight, 0 * weight))
    total = np.bincount(alike, data.sets.weight)  # Sets with the same rows have the same chances.
    for piece, patterns, keys in sharing.pattern_keys(data, data.rows.take(first)):
        own = np.broadcast_to(window[first[piece], None], patterns.shape)
        expected = total[piece, None] * softmax(log_odds[patterns], axis=1)
        parts.append((own, mix(keys, [own]), 0 * expected, expected))
    own, key, observed, expected = (
        np.concatenate(each, axis=None) for each in zip(*parts, strict=True)
    )
    day = pd.factorize(key)[0]
    observed, expected = np.bincount(day, observed), np.bincount(day, expected)
    window_of_day = np.zeros(len(observed), int)
    window_of_day[day] = own
    statistic = np.bincount(
        window_of_day, (observed - expected) ** 2 / np.maximum(expected, 1e-300)
    )
    freedom = np.bincount(window_of_day) - 1

    # A window with one case cannot be overdispersed, so it counts at its expectation.
    several = np.bincount(window, data.sets.weight) > 1
    fitted = data.coding.has_own_level.sum() + len(data.coefficient_names)
    informative = freedom[several].sum() - fitted
    if informative < _FEWEST_FREEDOM:
        return Estimate(np.nan, np.nan)
    lone = freedom[~several].sum()
    value = (statistic[several].sum() + lone) / (informative + lone)
    return Estimate(float(value), float(np.sqrt(2 * informative) / (informative + lone)))


def settle(data: FitData, setting: float | str, estimates: bool) -> tuple[float, list[Note]]:
    """Return the dispersion to use, and what to say of it. ``estimates`` checks a given one."""
    if not isinstance(setting, str) and not estimates:
        return setting, []
    found = estimate(data)
    said = f"The dispersion of the daily counts is {found.value:.2f}"
    if not isinstance(setting, str):
        if warning := caution(found, setting):
            return setting, [Note(warning)]
        remark = Note(f"{said} ({setting:g} is what the model assumes).", about=About.REMARK)
        return setting, [] if np.isnan(found.value) else [remark]
    if np.isnan(found.value):
        return 1.0, [
            Note(
                "No dispersion can be estimated, so it is 1: too few cases are known to share "
                "their referent days. If these sets come from daily counts, give their area and "
                "month as clusters."
            )
        ]
    used = max(round(found.value, 3), 1.0)  # Rounded, so that every computer finds the same.
    outcome = (
        f"the model's intervals are {used**0.5:.2f} times as wide" if used > 1 else "1 is used"
    )
    return used, [Note(f"{said}, so {outcome}.", about=About.REMARK)]


def caution(found: Estimate, assumed: float) -> str | None:
    """Warn if the counts vary much more than a fit assumed."""
    if not found.is_well_above(assumed):
        return None
    return (
        f"The dispersion of the daily counts is {found.value:.2f}, and the model assumes "
        f"{assumed:g}. Its own intervals are then too narrow, and its trees take noise for "
        "differences: set 'dispersion: auto'."
    )
