"""A user's program that has the names which the release with format 3 added. It is never edited.

    python tests/promises/program_3.py FOLDER > answers.json

It fits anew, and prints what does not depend on the draws, and the shapes of what does.
"""

import json
import sys
import warnings
from pathlib import Path

import clbart

CURVE = {"tmean": {"curve": ["tmean", "t1", "t2"], "knots": [50], "contrasts": {"heat": 99}}}


def sets_of_six_cities():
    deaths, weather = clbart.simulate_summer_deaths(deaths=2500, seed=3)
    lags = {f"t{lag}": {"lag": "tmean", "days": lag} for lag in (1, 2)}
    weather = clbart.exposure_terms(weather, lags, by="city")
    deaths["age"] = deaths["age"].mask(deaths.index % 17 == 0)
    place = deaths["city"].map(ord) - ord("A")
    deaths = deaths.assign(lon=10.0 + place, lat=45.0 + place % 2)
    return clbart.case_crossover(deaths, weather, by="city", months=[6, 7, 8, 9])


def answers(folder):
    warnings.simplefilter("ignore", clbart.ConvergenceWarning)
    roles = {
        "strata": "set",
        "outcome": "case",
        "exposure": CURVE,
        "moderators": ["age", "heart_disease"],
        "keep_missing": True,
        "area": "city",
        "coordinates": ["lon", "lat"],
    }
    sets = sets_of_six_cities()
    test = clbart.heterogeneity(sets, **roles, shapes=True)
    short = {"trees": 3, "chains": 1, "warmup": 100, "draws": 50, "thin": 1}
    fit = clbart.fit(sets, **roles, **short, area_effects=True, intervals="clustered")
    fit.save(Path(folder) / "fit")
    tables = {
        "areas": fit.areas(),
        "area_curves": fit.area_curves(),
        "spread": fit.spread(),
        "timing": fit.timing(by="heart_disease"),
        "lowest": fit.lowest(by="heart_disease"),
        "scenarios": fit.scenarios({"warmer": {"tmean": {"add": 2}}}, by="age"),
        "burden": fit.burden(by="age"),
    }
    return {
        "tested": (test["term"] + " " + test["moderator"]).tolist(),
        "named": test["named"].tolist(),
        "intervals": [fit.intervals, clbart.load(Path(folder) / "fit", "model").intervals],
        "curve": dict(fit.predict_curve([25, 30], reference=20, by="heart_disease").sizes),
        "rows": {name: len(table) for name, table in tables.items()},
        "cases": tables["burden"]["cases"].tolist(),
        "columns": {name: list(table.columns) for name, table in tables.items()},
    }


if __name__ == "__main__":
    print(json.dumps(answers(sys.argv[1]), indent=1))
