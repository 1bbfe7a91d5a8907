"""clbart.fit, clbart.clogit and the fitted object."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import clbart
from tests.helpers import (
    COLUMNS,
    MODERATORS,
    SHORT,
    log_probability_of_case,
    matched_sets,
    quick_fit,
    same_draws,
)


@pytest.fixture(scope="module")
def frame():
    return matched_sets()


@pytest.fixture(scope="module")
def fit(frame):
    return quick_fit(frame)


def test_clogit_maximises_the_weighted_likelihood(frame):
    weight, columns = frame.groupby("set")["deaths"].first(), frame[["z", "x1"]].to_numpy()
    best = optimize.minimize(
        lambda b: -log_probability_of_case(frame, columns @ b) @ weight, [0, 0]
    )
    found = clbart.clogit(frame, strata="set", outcome="case", terms="z + x1", weights="deaths")
    np.testing.assert_allclose(found.coef, best.x, atol=1e-5)
    assert found.loglik == pytest.approx(-best.fun)


def test_separation_warns_in_clogit_and_stays_finite_in_a_fit(frame):
    separated = frame.assign(rare=((frame["set"] < 4) & (frame["case"] == 1)).astype(int))
    with pytest.warns(clbart.ConvergenceWarning, match="for rare is infinite"):
        clbart.clogit(separated, strata="set", outcome="case", terms="z + rare")
    fit = quick_fit(separated, confounders="rare", warmup=300, draws=1500)
    rare = fit.summary().loc["beta[rare]"]
    # Past a few units the likelihood is flat, leaving the upper half of the Normal(0, 20²) prior.
    assert rare["mean"] == pytest.approx(20 * np.sqrt(2 / np.pi) + 1.3, abs=1.5)
    assert rare["ess_bulk"] > 400


def test_the_bayesian_homogeneous_model_agrees_with_maximum_likelihood():
    frame = matched_sets(1500, effect=0)
    ml = clbart.clogit(frame, strata="set", outcome="case", terms="z + x1 + x2")
    fit = quick_fit(frame, homogeneous=True, draws=3000, thin=4)
    found = fit.summary().loc[["tau_bar", "beta[x1]", "beta[x2]"]]
    np.testing.assert_allclose((found["mean"].to_numpy() - ml.coef) / ml.se, 0, atol=0.1)
    np.testing.assert_allclose(found["sd"], ml.se, rtol=0.05)
    assert np.ptp(fit.predict(frame.head(40)).to_numpy(), axis=-1).max() == 0


def test_posterior_has_the_documented_variables(fit):
    posterior = fit.posterior
    assert dict(posterior.sizes) == {"chain": 2, "draw": 40, "confounder": 2, "moderator": 3}
    assert {"tau_bar", "sigma_mu", "loglik", "mean_nodes"} < set(posterior)
    assert list(posterior["moderator"]) == MODERATORS
    np.testing.assert_allclose(posterior["split_prob"].sum("moderator"), 1)
    np.testing.assert_allclose(
        posterior["mean_nodes"], 1 + 2 * posterior["split_count"].sum("moderator") / 5
    )


def test_a_planted_effect_is_found():
    fit = quick_fit(matched_sets(1500, effect=0.8), trees=10, warmup=500, draws=300)
    sex = fit.contrasts().set_index("moderator").loc["sex"]
    assert (sex["level"], sex["reference"]) == ("M", "F")
    assert 1.5 < sex["lower"] < np.exp(0.8) < sex["upper"]


def test_draws_depend_on_the_seed_and_not_on_workers_or_other_chains(frame, fit):
    assert same_draws(fit, quick_fit(frame, workers=1))
    more = quick_fit(frame, chains=3, draws=50).posterior.isel(chain=[0, 1], draw=slice(40))
    xr.testing.assert_identical(more, fit.posterior)
    assert not same_draws(fit, quick_fit(frame, seed=1))


def test_row_order_and_the_type_of_id_change_no_draw(frame, fit):
    shuffled = frame.sample(frac=1, random_state=0)
    assert same_draws(
        fit, quick_fit(shuffled.assign(set="id-" + (999 - shuffled["set"]).astype(str)))
    )
    two_columns = shuffled.assign(a=shuffled["set"] % 7, b=shuffled["set"] // 7 + 0.5)
    assert same_draws(fit, quick_fit(two_columns, strata=["a", "b"]))


def test_a_confounders_units_change_nothing(frame, fit):
    rescaled = quick_fit(frame.assign(x1=frame["x1"] * 1024)).posterior
    np.testing.assert_allclose(rescaled["tau_bar"], fit.posterior["tau_bar"], atol=1e-4)
    np.testing.assert_allclose(rescaled["beta"] * [1024, 1], fit.posterior["beta"], atol=1e-4)


def test_a_model_may_have_no_confounders_and_a_binary_exposure(frame, tmp_path):
    fit = quick_fit(frame, confounders=None, exposure="I(z > 0)")
    fit.save(tmp_path / "fit")
    assert clbart.load(tmp_path / "fit").posterior["beta"].shape == (2, 40, 0)
    assert fit.posterior["tau_bar"].mean() > 0


def test_short_chains_warn_and_a_target_lengthens_them(frame):
    options = COLUMNS | SHORT | {"moderators": MODERATORS}
    with pytest.warns(clbart.ConvergenceWarning, match="have not converged"):
        clbart.fit(frame, **options)
    fit = quick_fit(frame, target_ess=150)
    assert fit.posterior.sizes["draw"] in (80, 160, 320, 640)
    assert fit.summary()["ess_bulk"].min() >= 150
    assert quick_fit(frame, target_ess=10**6, max_draws=100).posterior.sizes["draw"] == 100


def test_prediction_names_an_unseen_level_and_a_missing_value(fit):
    people = pd.DataFrame({"age": [20, 200], "sex": ["f ", "M"], "region": ["north", "moon"]})
    with pytest.raises(clbart.InputError, match=r"'moon' in row 1.*not seen.*east, north"):
        fit.predict(people)
    with pytest.raises(clbart.InputError, match=r"'age'.*needs a value"):
        fit.predict(people.assign(age=np.nan))
    assert fit.predict(people.assign(region="west")).dims == ("chain", "draw", "row")


def test_a_saved_fit_comes_back_whole_and_is_not_overwritten_unasked(frame, fit, tmp_path):
    path = tmp_path / "fit.zarr"
    fit.save(path)
    loaded = clbart.load(path)
    assert same_draws(fit, loaded)
    xr.testing.assert_identical(loaded.predict(frame), fit.predict(frame))
    assert loaded.waic() == fit.waic()
    assert path.stat().st_mode & 0o077 == 0
    with pytest.raises(clbart.InputError, match="overwrite=True"):
        fit.save(path)
    quick_fit(frame, trees=2).save(path, overwrite=True)
    assert not same_draws(fit, clbart.load(path))
    with pytest.raises(clbart.InputError, match="not a saved fit"):
        fit.save(tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tress": 5}, "Did you mean 'trees'"),
        ({"trees": 0}, "model.trees must be a whole number from 1"),
        ({"base": 1.0}, "model.base must be a number above 0 and below 1"),
        ({"method": "slow"}, "fast, paper"),
        ({"moderators": []}, "at least one moderator"),
    ],
)
def test_bad_settings_are_named(frame, options, message):
    with pytest.raises(clbart.InputError, match=message):
        quick_fit(frame, **options)


@pytest.mark.slow
def test_fitting_imports_no_ray_and_help_imports_no_numpy():
    program = """
import sys, clbart, clbart._cli.main
assert "numpy" not in sys.modules
for name in clbart.__all__:
    getattr(clbart, name)
frame = clbart.simulate_cart(300)
clbart.fit(frame, strata="set", outcome="case", exposure="z", moderators="w1", warmup=5, draws=5)
assert "ray" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", program]).returncode == 0
