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
_YEAR, _SEASON = "year", "season"

HOW_TO_ALLOW = f"To allow for the season, {HOW_TO_PASTE}"
IN_BRIEF = {
    _YEAR: "depends on one year",
    _SEASON: "changes when the season is allowed for more closely",
    LEAD: "may be confounded, since later exposure seems to matter too",
}


def _show(row: pd.Series) -> str:
    return interval(row["odds_ratio"], row["lower"], row["upper"])


def concerns(study: Study, rows: pd.DataFrame) -> dict[str, str]:
    """Return the check that matters most of each kind, among a term's.

    A check matters if it moves the estimate by a tenth, and by more than its standard error. To
    leave out a year moves it by chance too, so that must also be beyond chance.
    """
    if AS_SPECIFIED not in list(rows.get("check", [])):
        return {}
    rows = rows.set_index("check")
    estimate = np.log(rows["odds_ratio"])
    error = np.log(rows["upper"] / rows["lower"]) / (2 * NORMAL)
    moves, found = (estimate - estimate[AS_SPECIFIED]).abs(), {}
    matters = moves > max(_MATERIAL * abs(estimate[AS_SPECIFIED]), error[AS_SPECIFIED])
    years = rows.index[rows.index.str.startswith(WITHOUT)]
    by_chance = NORMAL * error[AS_SPECIFIED] / np.sqrt(max(len(years) - 1, 1))
    if len(moved := moves[years][matters[years] & (moves[years] > by_chance)]):
        found[_YEAR] = moved.idxmax()
    for per_year in sorted(each for each in TRENDS if each > (study.design.trend or 0)):
        found |= {_SEASON: f"trend={per_year}"} if matters.get(f"trend={per_year}", False) else {}
    if LEAD in rows.index and abs(estimate[LEAD]) > NORMAL * error[LEAD]:
        found[LEAD] = LEAD
    return found


def explain(study: Study, rows: pd.DataFrame) -> tuple[list[str], str]:
    """Say which of a term's checks matter, and return any line of a study file that would help."""
    found, sentences = concerns(study, rows), []
    for kind, check in found.items():
        base, other = (_show(rows[rows["check"] == each].iloc[0]) for each in (AS_SPECIFIED, check))
        moved = f"the homogeneous odds ratio moves from {base} to {other}."
        sentences.append(
            {
                _YEAR: f"One year matters: {check}, {moved}",
                _SEASON: f"The season matters: with a trend of {check.partition('=')[2]} degrees "
                f"of freedom a year, {moved}",
                LEAD: "Exposure 2 to 7 days later, which cannot have caused a case, has an odds "
                f"ratio of {other}: a sign of confounding, though 1 study in 20 shows it by "
                "chance.",
            }[kind]
        )
    needs_trend = found.keys() - {_YEAR} and (study.design.trend or 0) < _MOST
    return sentences, as_lines({"design.trend": _MOST}) if needs_trend else ""
