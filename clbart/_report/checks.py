"""What the checks show, in words."""

import numpy as np
import pandas as pd

from clbart._claims.checks import AS_SPECIFIED, LEAD, TRENDS, WITHOUT
from clbart._claims.clusters import NORMAL
from clbart._report.display import interval
from clbart._report.remedies import HOW_TO_PASTE, as_lines
from clbart._study.schema import Study

_MATERIAL = 0.1  # of the log odds ratio
_MOST = max(TRENDS)


def _show(row: pd.Series) -> str:
    return interval(row["odds_ratio"], row["lower"], row["upper"])


def explain(study: Study, rows: pd.DataFrame) -> tuple[list[str], str]:
    """Say which of a term's checks matter, and return any line of a study file that is asked for.

    A check matters if it moves the estimate by a tenth, and by more than its standard error. To
    leave out a year moves it by chance too, so that must also be beyond chance.
    """
    if AS_SPECIFIED not in list(rows.get("check", [])):
        return [], ""
    rows = rows.set_index("check")
    estimate = np.log(rows["odds_ratio"])
    error = np.log(rows["upper"] / rows["lower"]) / (2 * NORMAL)
    base, moves = rows.loc[AS_SPECIFIED], (estimate - estimate[AS_SPECIFIED]).abs()
    matters = moves > max(_MATERIAL * abs(estimate[AS_SPECIFIED]), error[AS_SPECIFIED])
    has_trend, sentences = study.design.trend or 0, []
    for per_year in sorted((each for each in TRENDS if each > has_trend), reverse=True):
        if matters.get(check := f"trend={per_year}", False):
            sentences.append(
                f"The season matters: with a trend of {per_year} degrees of freedom a year, the "
                f"homogeneous odds ratio moves from {_show(base)} to {_show(rows.loc[check])}."
            )
            break
    if LEAD in rows.index and abs(estimate[LEAD]) > NORMAL * error[LEAD]:
        sentences.append(
            "Exposure 2 to 7 days later, which cannot have caused a case, has an odds ratio of "
            f"{_show(rows.loc[LEAD])}: a sign of confounding, though 1 study in 20 shows it by "
            "chance."
        )
    lines = as_lines({"design.trend": _MOST}) if sentences and has_trend < _MOST else ""
    years = rows.index[rows.index.str.startswith(WITHOUT)]
    by_chance = NORMAL * error[AS_SPECIFIED] / np.sqrt(max(len(years) - 1, 1))
    if len(moved := moves[years][matters[years] & (moves[years] > by_chance)]):
        check = moved.idxmax()
        sentences.insert(
            0,
            f"One year matters: {check}, the homogeneous odds ratio moves from {_show(base)} to "
            f"{_show(rows.loc[check])}.",
        )
    return sentences + [f"To allow for the season, {HOW_TO_PASTE}"] * bool(lines), lines
