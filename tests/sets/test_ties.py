"""Areas whose values tie, under ``relative``. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest

from clbart._base.errors import InputError
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.helpers import without_examples
from tests.studies import write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

DATES = pd.date_range("2015-01-01", "2015-12-31")


def prepared(folder, series, relative=True, **design):
    daily = pd.concat(
        pd.DataFrame({"city": city, "date": DATES, "x": x, "n": 2}) for city, x in series.items()
    )
    design = {"cases": {"path": "sets.csv"}, "by": "city", "count": "n"} | design
    exposure = {"x": {"curve": "x", "linear": True, "relative": relative}}
    settings = {"data": None, "design": design, "confounders": None, "moderators": "city"}
    study = write_study(folder, daily, exposure=exposure, **settings)
    return prepare(load_study(str(study), [])).subgroups[0].data


def temperatures(share=0.0, value=15.0, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(np.arange(len(DATES)) < share * len(DATES), value, rng.normal(15, 3, 365))


def rain(dry, seed=0):
    rng = np.random.default_rng(seed)
    return rng.exponential(5, 365).round(1) * (rng.permutation(365) >= dry * 365)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faulty", "sound", "months"),
    [
        (temperatures(1.0), temperatures, None),
        (temperatures(0.6), temperatures, None),
        (temperatures(0.6, value=0.0), temperatures, None),
        (temperatures(0.25), temperatures, [1, 2, 3]),
        (rain(1.0), lambda seed: rain(0.7, seed), None),
    ],
    ids=["constant", "mostly", "filled with 0", "in the season", "never any rain"],
)
def test_a_stuck_area_is_refused_by_name(tmp_path, faulty, sound, months):
    series = {"Ayr": sound(seed=1), "Bath": faulty, "Cork": sound(seed=2)}
    with pytest.raises(InputError, match=r"in 1 area .* same value .* relative: false") as error:
        prepared(tmp_path, series, months=months)
    assert str(error.value).endswith(": city Bath.")
    assert "Bath" not in without_examples(str(error.value))
    assert len(prepared(tmp_path, series, relative=False, months=months).areas.code) == 3


@pytest.mark.parametrize(
    "series",
    [
        [rain(0.95), rain(0.7, 1), rain(0.6, 2)],
        [rain(0.9), rain(0.02, 1)],
        [np.random.default_rng(0).choice(3, 365, p=p) for p in ([0.2, 0.7, 0.1], [0.4, 0.3, 0.3])],
    ],
    ids=["rain", "a desert and a rain forest", "an index"],
)
def test_ties_that_are_in_the_nature_of_the_measure_are_kept(tmp_path, series):
    assert prepared(tmp_path, dict(enumerate(series))).cases == 2 * 365 * len(series)
