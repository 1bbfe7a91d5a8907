"""The areas' mixes of people."""

import numpy as np
import pandas as pd

from clbart._data.mixes import mixes
from clbart._data.priors import model_of
from clbart._settings.model import ModelSettings
from tests.helpers import data_of, matched_sets

AREAS = {"area": ["town"], "area_effects": True, "keep_missing": True}


def test_they_are_the_shares_of_personal_groups():
    frame, rng = matched_sets(400), np.random.default_rng(0)
    people = pd.DataFrame({"town": np.arange(401) % 5, "year": np.arange(401) % 100})
    people["poor"] = (rng.random(401) < people["town"] / 5).mask(rng.random(401) < 0.1) * 1.0
    people = people.assign(green=people["town"] > 2, job=rng.choice([*"abc"], 401))
    frame = frame.join(people.astype({"poor": float}), on="set")
    data = data_of(frame, ["poor", "green", "job", "year"], None, "deaths", **AREAS)

    cases = frame[frame["case"] == 1]
    cases = cases.loc[cases.index.repeat(cases["deaths"])]
    fifths = np.quantile(cases["year"], [0.2, 0.4, 0.6, 0.8], method="inverted_cdf")
    groups = [cases["poor"] == 1, cases["poor"].isna(), *(cases["job"] == job for job in "abc")]
    groups += [cases["year"] > cut for cut in fifths]
    expected = [group.groupby(cases["town"]).mean() - group.mean() for group in groups]
    np.testing.assert_allclose(*(np.sort(x, axis=0) for x in (mixes(data), expected)), atol=1e-12)

    assert len(model_of(data, ModelSettings()).areas.field) == len(groups)
    assert not len(model_of(data, None).areas.field)
    assert not len(model_of(data.changed(earlier_model=True), ModelSettings()).areas.field)
