"""Several terms, the centred prior and offsets, from Python."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clbart
from tests.helpers import log_probability_of_case, matched_sets, quick_fit, same_draws
from tests.sampler.tools import disagreements, mean_and_error

TWO = {"exposure": {"a": "z", "b": "x1"}, "confounders": "x2"}


@pytest.fixture(scope="module")
def frame():
    return matched_sets(600)


@pytest.fixture(scope="module")
def fit(frame):
    return quick_fit(frame, **TWO, warmup=300, draws=200)


def test_each_term_is_a_fit_of_its_own(frame, fit):
    assert fit.terms == ["a", "b"]
    assert fit.posterior["split_count"].dims == ("chain", "draw", "moderator", "term")
    assert list(fit.posterior["confounder"]) == ["x2"]
    for name in fit.terms:
        term = fit.term(name)
        xr.testing.assert_equal(term.posterior, fit.posterior.sel(term=name, drop=True))
        xr.testing.assert_equal(term.predict(frame), fit.predict(frame).sel(term=name, drop=True))
        people = term.predict(frame.drop_duplicates("set"))
        np.testing.assert_allclose(people.mean("row"), term.posterior["tau_bar"])
        rows = fit.contrasts({"b": 10}).query("term == @name").drop(columns="term")
        pd.testing.assert_frame_equal(rows.reset_index(drop=True), term.contrasts({"b": 10}))
        assert (
            term.summary().loc["tau_bar", "mean"] == fit.summary().loc[f"tau_bar[{name}]", "mean"]
        )
    with pytest.raises(clbart.InputError, match=r"Use fit.term\('a'\)"):
        fit.cart_summary()
    with pytest.raises(clbart.InputError, match="'c' is not a term"):
        fit.term("c")


def test_the_likelihood_is_that_of_the_reported_effects(frame, fit):
    tau = fit.predict(frame).to_numpy()
    predictor = (tau * frame[["z", "x1"]].to_numpy()).sum(axis=-1)
    predictor += fit.posterior["beta"].to_numpy() * frame["x2"].to_numpy()
    by_hand = log_probability_of_case(frame, predictor)
    np.testing.assert_allclose(fit.posterior["loglik"], by_hand.sum(axis=-1), rtol=1e-9)
    np.testing.assert_allclose(
        fit.to_datatree(True)["log_likelihood"]["outcome"], by_hand, atol=1e-9
    )


def test_a_difference_is_credited_to_its_own_term(fit):
    sex = fit.contrasts().query("moderator == 'sex'").set_index("term")
    assert sex.loc["a", "lower"] > 1
    assert sex.loc["b", "lower"] <= 1 <= sex.loc["b", "upper"]


def test_several_terms_are_saved_and_loaded(fit, tmp_path):
    fit.term("b").save(tmp_path / "fit")
    loaded = clbart.load(tmp_path / "fit")
    assert loaded.terms == fit.terms and same_draws(loaded, fit)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_under_the_centred_prior_a_unit_changes_nothing(frame, unit):
    found = []
    for factor in (1, unit):
        fit = quick_fit(
            frame.assign(z=frame["z"] * factor), prior="centred", warmup=300, draws=1500
        )
        contrast = fit.partial_average({"sex": "M"}) - fit.partial_average({"sex": "F"})
        draws = [fit.posterior["tau_bar"], fit.posterior["sigma_mu"], contrast]
        found.append([mean_and_error((factor * x) ** power) for x in draws for power in (1, 2)])
    assert not disagreements(dict(enumerate(zip(*found, strict=True))))


def test_the_centred_prior_leaves_a_small_studys_average_alone():
    frame = matched_sets(250, effect=0).assign(z=lambda f: f["z"] / 10)
    best = clbart.clogit(frame, strata="set", outcome="case", terms="z + x1 + x2")
    with pytest.warns(clbart.DataWarning, match="shrinks this effect"):
        paper = quick_fit(frame, k=0.1, warmup=300, draws=1000).posterior["tau_bar"]
    centred = quick_fit(frame, k=0.1, warmup=300, draws=1000, prior="centred").posterior["tau_bar"]
    assert float(centred.mean()) == pytest.approx(best.coef["z"], abs=0.2 * best.se["z"])
    assert float(paper.mean()) < best.coef["z"] - 0.4 * best.se["z"]


def test_a_separated_confounder_is_named(frame):
    with pytest.warns(clbart.DataWarning, match="coefficient of s is separated"):
        quick_fit(frame.assign(s=frame["case"] * (frame["set"] < 6)), confounders="s")


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_an_offset_is_a_term_whose_coefficient_is_1(frame, method):
    keys = {"strata": "set", "outcome": "case"}
    free = clbart.clogit(frame, **keys, terms="z + x1")
    frame = frame.assign(known=free.coef["x1"] * frame["x1"])
    fixed = clbart.clogit(frame, **keys, terms="z + offset(known)")
    assert (fixed.coef["z"], fixed.loglik) == pytest.approx((free.coef["z"], free.loglik))
    fit = quick_fit(frame, confounders="offset(known)", method=method)
    predictor = fit.predict(frame).to_numpy() * frame["z"].to_numpy() + frame["known"].to_numpy()
    by_hand = log_probability_of_case(frame, predictor).sum(axis=-1)
    np.testing.assert_allclose(fit.posterior["loglik"], by_hand, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": {"a": "z", "b": "I(2 * z)"}}, "'b' is collinear within sets with a"),
        ({"exposure": {"a": "z", "b": "age"}}, "'b' never varies within a set"),
        ({"exposure": {"a": "z", "b": "x1"}}, "'x1' is collinear within sets with b"),
        ({"exposure": {f"t{k}": f"I(z**{k})" for k in range(13)}}, "from 1 to 12"),
        ({"exposure": {"a": "ns(z, 2)"}}, "exposure.a must be one column"),
        ({"exposure": {"curve": "z"}}, "Give the curve a name"),
        (TWO | {"method": "paper"}, "use fast"),
        ({"prior": "flat"}, "model.prior cannot be 'flat'"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(clbart.InputError, match=message):
        quick_fit(frame, **options)
