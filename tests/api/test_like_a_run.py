"""`clbart.fit` on a design's sets gives what `clbart run` does on the design itself."""

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.helpers import matched_sets, quick_fit
from tests.posterior.test_impact import tables_of
from tests.sampler.tools import disagreements, mean_and_error
from tests.studies import inline, write_study

ROLES = {"weights": "weight", "confounders": None, "moderators": ["group"]}
SAMPLER = {"chains": 1, "warmup": 200, "draws": 400, "thin": 1}


def towns(widths=(2, 4, 6), seed=0):
    """A season that confounds, and an effect for each standard deviation of a town's own days."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2015-01-01", "2016-12-31")
    daily = pd.MultiIndex.from_product([range(len(widths)), dates], names=["town", "date"])
    daily = daily.to_frame(index=False)
    season, noise = np.cos(daily["date"].dt.day_of_year / 58.1), rng.normal(size=len(daily))
    daily["t"] = (10 * daily["town"] + np.take(widths, daily["town"]) * (noise - season)).round(2)
    rate = 10 * np.exp(0.1 * noise + 0.5 * season)
    return daily.assign(young=rng.poisson(rate), old=rng.poisson(rate))


def sets_of(daily, **more):
    return clbart.case_crossover(daily, daily, by="town", count=["young", "old"], **more)


def run_of(folder, daily, exposure, trend=None, **more):
    design = {
        "cases": {"path": "sets.csv"},
        "by": "town",
        "count": ["young", "old"],
        "trend": trend,
    }
    settings = {"confounders": None, "moderators": ["group"], "sampler": SAMPLER} | more
    return tables_of(
        write_study(folder, daily, data=None, design=design, exposure=exposure, **settings)
    )[0]


@pytest.mark.slow
def test_a_trend_and_the_checks(tmp_path):
    daily = towns()
    tables, fit = (
        run_of(tmp_path, daily, "t", 6),
        quick_fit(sets_of(daily), **ROLES, **SAMPLER, exposure="t", trend=6),
    )
    theirs = tables["checks"].query("check != 'lead'").drop(columns="subgroup")
    assert list(fit.checks()["check"]) == [
        "as specified",
        "trend=16",
        "own seasons",
        "without 2015",
        "without 2016",
    ]
    pd.testing.assert_frame_equal(fit.checks(), theirs.reset_index(drop=True), rtol=1e-6)
    stored = clbart.open_run(tmp_path / "run").fits["all/trees=5"]
    assert list(fit.posterior["confounder"]) == list(stored.posterior["confounder"])
    assert not disagreements({"τ": [mean_and_error(f.posterior["tau_bar"]) for f in (fit, stored)]})
    with pytest.raises(clbart.InputError, match="trend needs time-stratified sets with a column"):
        quick_fit(matched_sets(), trend=6)
    with pytest.raises(clbart.InputError, match="checks need sets with their dates"):
        quick_fit(matched_sets()).checks()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::clbart.DataWarning")
def test_a_relative_curve(tmp_path):
    daily, curve = towns(), {"curve": "t", "relative": True, "knots": [50], "centre": 10}
    tables = run_of(tmp_path, daily, {"t": curve}, area_effects=True)
    fit = quick_fit(sets_of(daily), **ROLES, **SAMPLER, exposure={"t": curve}, area_effects=True)
    theirs = tables["areas"].query("model != 'clr'")
    np.testing.assert_allclose(fit.areas()[["value", "reference"]], theirs[["value", "reference"]])
    own_high = fit.areas().query("term == 't:high'")["value"]
    np.testing.assert_allclose(own_high, daily.groupby("town")["t"].quantile(0.99), rtol=0.01)
    same = tables["checks"].query("check == 'as specified'")["odds_ratio"]
    np.testing.assert_allclose(
        fit.checks().query("check == 'as specified'")["odds_ratio"], same, 1e-6
    )
    with pytest.raises(clbart.InputError, match="name the areas' column"):
        quick_fit(matched_sets(), exposure={"t": curve | {"curve": "z", "centre": 0}})


@pytest.mark.slow
def test_a_relative_curve_of_lag_columns_in_a_study_of_ready_made_sets(tmp_path):
    daily = clbart.exposure_terms(towns(), {"t1": {"lag": "t", "days": 1}}, by="town")
    data = {
        "path": "sets.csv",
        "strata": "set",
        "outcome": "case",
        "weights": "weight",
        "area": "town",
    }
    curve = {"curve": ["t", "t1"], "relative": True, "linear": True}
    study = write_study(
        tmp_path,
        sets_of(daily),
        data=data,
        exposure={"t": curve},
        confounders=None,
        moderators=["group"],
    )
    effect = tables_of(study)[0]["effects"].iloc[0]
    assert effect.lower < np.exp(0.1 / 4) < effect.upper, "the average town's width is 4"


def test_sets_that_lose_their_areas_in_a_merge_say_so():
    sets, traits = sets_of(towns([3] * 12)), pd.DataFrame({"town": range(12), "green": range(12)})
    roles = {"strata": "set", "outcome": "case", "exposure": "t", "weights": "weight"}
    merged = sets.merge(traits, on="town")
    with pytest.warns(clbart.DataWarning, match="from several areas, and no column is named"):
        clbart.heterogeneity(merged, **roles, moderators="green")
    named = clbart.heterogeneity(merged, **roles, moderators="green", area="town")
    kept = clbart.heterogeneity(sets.assign(green=sets["town"]), **roles, moderators="green")
    pd.testing.assert_frame_equal(named, kept)


def test_sets_whose_unvarying_cases_were_left_out_show_that_without_attrs():
    daily = towns([3]).assign(hot=lambda days: 1 * (days["t"] > 5))
    for varying in ("hot", None):
        sets = sets_of(daily, varying=varying)
        sets.attrs.clear()
        data = quick_fit(sets, **ROLES, exposure="hot")._sample.data
        assert data.only_varying == bool(varying)


@pytest.mark.slow
def test_a_default_that_is_written_out_is_the_same_study(tmp_path):
    curve = {"curve": ["z", "x1", "x2"], "linear": True}
    study = write_study(tmp_path, exposure={"t": curve}, confounders=None)
    assert inline("run", study)[0] == 0
    assert inline("run", study, "exposure.t.lag=2", "exposure.t.relative=false")[::2] == (0, [])
    status, output, _ = inline("run", study, "exposure.t.lag=1")
    assert status == 2 and "cannot be mixed" in output
