"""What the checks show, in words."""

import numpy as np
import pandas as pd

from clbart._claims.checks import AS_SPECIFIED, LEAD, OWN_SEASONS, TREND, USUAL_TREND, WITHOUT
from clbart._claims.clusters import NORMAL
from clbart._report.display import interval
from clbart._report.remedies import HOW_TO_PASTE, as_lines
from clbart._settings.study import Study

_MATERIAL = 0.1  # of the log odds ratio
_YEAR, _SEASON = "year", "season"

HOW_TO_ALLOW = f"To allow for the season, {HOW_TO_PASTE}"
IN_BRIEF = {
    _YEAR: "depends on one year",
    _SEASON: "changes when the season is allowed for more closely",
    OWN_SEASONS: "misleads, since the areas' seasons differ and the model does not allow for that",
    LEAD: "may be confounded, since later exposure seems to matter too",
}


def _show(row: pd.Series) -> str:
    return interval(row["odds_ratio"], row["lower"], row["upper"])


def not_made(rows: pd.DataFrame, years: int) -> list[str]:
    """Name the checks that a term lacks, in a study of so many calendar years."""
    made = list(rows.get("check", []))
    lacks = {
        "a more flexible season": not any(check.startswith(TREND) for check in made),
        "leaving out each year": years > 1 and sum(c.startswith(WITHOUT) for c in made) < years,
        "later exposure": LEAD not in made,
    }
    return [name for name, is_lacking in lacks.items() if is_lacking]


def concerns(rows: pd.DataFrame) -> dict[str, str]:
    """Return the check that matters most of each kind, among a term's.

    A check matters if it moves the estimate by a tenth, and by more than its standard error. One
    that gives up information moves it by chance too, so the move must also be beyond chance.
    """
    if AS_SPECIFIED not in list(rows.get("check", [])):
        return {}
    checks, found = rows.set_index("check"), {}
    estimate = np.log(checks["odds_ratio"])
    error = np.log(checks["upper"] / checks["lower"]) / (2 * NORMAL)

    def matters(check: str, base: str, variance_by_chance: float) -> bool:
        by_chance = NORMAL * max(variance_by_chance, 0) ** 0.5
        least = max(_MATERIAL * abs(estimate[base]), error[base], by_chance)
        return bool(abs(estimate[check] - estimate[base]) > least)

    if len(years := estimate[checks.index.str.startswith(WITHOUT)]):
        year = (years - estimate[AS_SPECIFIED]).abs().idxmax()
        if matters(year, AS_SPECIFIED, error[AS_SPECIFIED] ** 2 / max(len(years) - 1, 1)):
            found[_YEAR] = year

    def adjusts(check: str, base: str) -> bool:
        return check in error and matters(check, base, error[check] ** 2 - error[base] ** 2)

    for check in checks.index[checks.index.str.startswith(TREND)]:
        found |= {_SEASON: check} if adjusts(check, AS_SPECIFIED) else {}
    # The areas' own trends must do more than the same trend does when they share it.
    shared = checks.index.intersection([AS_SPECIFIED, f"{TREND}{USUAL_TREND}"])
    if all(adjusts(OWN_SEASONS, base) for base in shared):
        found[OWN_SEASONS] = OWN_SEASONS
    if LEAD in checks.index and abs(estimate[LEAD]) > NORMAL * error[LEAD]:
        found[LEAD] = LEAD
    return found


def explain(study: Study, rows: pd.DataFrame) -> tuple[list[str], str]:
    """Say which of a term's checks matter, and return any line of a study file that would help."""
    found, sentences = concerns(rows), []
    has_usual_trend = (study.design.trend or 0) >= USUAL_TREND
    for kind, check in found.items():
        base, other = (_show(rows[rows["check"] == each].iloc[0]) for each in (AS_SPECIFIED, check))
        moved = f"the homogeneous odds ratio moves from {base} to {other}."
        sentences.append(
            {
                _YEAR: f"One year matters: {check}, {moved}",
                _SEASON: f"The season matters: with a trend of {check.removeprefix(TREND)} degrees "
                f"of freedom a year, {moved}{' Report both.' * has_usual_trend}",
                OWN_SEASONS: "The areas' seasons differ, so one trend for all of them misleads: "
                f"with a trend for each group of areas whose exposure has a like season, {moved} "
                "Analyse such groups apart, since each subgroup has its own trend: set "
                "subgroups.by to the area, or to a column such as the hemisphere or the climate.",
                LEAD: "Exposure 2 to 7 days later, which cannot have caused a case, has an odds "
                f"ratio of {other}: a sign of confounding, though 1 study in 20 shows it by "
                "chance.",
            }[kind]
        )
    needs_trend = found.keys() - {_YEAR} and not has_usual_trend
    return sentences, as_lines({"design.trend": USUAL_TREND}) if needs_trend else ""
