"""Synthetic weather and visits, and studies made from frames."""

import warnings

import numpy as np
import pandas as pd
import yaml

from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study

DAYS = pd.date_range("2015-01-01", "2016-12-31")
RNG = np.random.default_rng(0)
WEATHER = pd.concat(
    pd.DataFrame({"zip": area, "date": DAYS, "t": RNG.normal(mean, 4, len(DAYS)).round(1)})
    for area, mean in (("02134", 15), ("90011", 25))
).reset_index(drop=True)
VISITS = (
    WEATHER[["zip", "date"]]
    .sample(400, random_state=0, ignore_index=True)
    .assign(age=RNG.integers(60, 99, 400))
)


def prepared(folder, files, **study):
    for name, frame in files.items():
        frame.to_csv(folder / name, index=False)
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return prepare(load_study(str(folder / "study.yaml"), []))


def from_files(folder, visits=VISITS, weather=WEATHER, study=None, **design):
    design = {"cases": {"path": "v.csv"}, "exposures": {"path": "w.csv"}, "by": "zip"} | design
    study = {"exposure": "t", "moderators": ["age"]} | (study or {})
    return prepared(folder, {"v.csv": visits, "w.csv": weather}, design=design, **study)


def with_notes(call, *arguments, **options):
    """Return a call's result and its warnings, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, " ".join(str(each.message) for each in caught)


def fingerprint(found):
    return found.subgroups[0].data.fingerprint
