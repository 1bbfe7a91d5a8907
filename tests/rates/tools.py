"""Synthetic towns with cases and populations, and the person-time that a study makes of them."""

import numpy as np
import pandas as pd
import yaml

from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study


def weather(towns, first="2015-01-01", last="2016-12-31", seed=0):
    index = pd.MultiIndex.from_product([list(towns), pd.date_range(first, last)])
    days = index.to_frame(index=False, name=["town", "date"])
    return days.assign(t=np.random.default_rng(seed).normal(13, 4, len(days)).round(1))


def cases_in(days, mean=1.0, seed=1):
    rng = np.random.default_rng(seed)
    cases = days.loc[days.index.repeat(rng.poisson(mean * np.exp(0.05 * (days["t"] - 13))))]
    return (
        cases[["town", "date"]]
        .reset_index(drop=True)
        .assign(age=rng.integers(40, 100, len(cases)), sex=rng.choice(["F", "M"], len(cases)))
    )


def write(folder, cases, days, people, population=(), design=(), **settings):
    """Write a study. ``people`` is a table, or the text of a file."""
    cases.to_csv(folder / "cases.csv", index=False)
    days.to_csv(folder / "weather.csv", index=False)
    text = people if isinstance(people, str) else people.to_csv(index=False)
    (folder / "people.csv").write_text(text, encoding="utf-8")
    files = {"cases": {"path": "cases.csv"}, "exposures": {"path": "weather.csv"}, "by": "town"}
    study = {
        "design": files | {"population": {"path": "people.csv", **dict(population)}} | dict(design),
        "exposure": "t",
        "moderators": ["age", "sex"],
        "model": {"trees": 3},
        "sampler": {"chains": 1, "warmup": 60, "draws": 60, "thin": 1},
        "report": {"reference": 0},
        "output": "run",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study | settings))
    return folder / "study.yaml"


def prepared(*arguments, **settings):
    return prepare(load_study(str(write(*arguments, **settings)), []))


def everybody(subgroup):
    """Return a subgroup's person-years, NaN if it has no rate, and its cases."""
    time = subgroup.data.person_time
    at_risk = time.in_years(time.of_groups([{}]))
    return np.where(at_risk.is_known, at_risk.person_years, np.nan)[0], at_risk.cases[0]


def by_area(subgroup):
    time = subgroup.data.person_time
    return dict(zip(time.area, time.in_years(time.of_areas(time.area)).person_years, strict=True))
