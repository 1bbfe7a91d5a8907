"""Overdispersion: its estimate, and its part in the posterior and in WAIC."""

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.helpers import matched_sets, quick_fit
from tests.sampler.tools import Z, mean_and_error

COUNTS = {"weights": "weight", "confounders": None, "moderators": "group"}


def counts(noise, seed=0):
    """Three years of counts in two groups that share their noise."""
    rng, days = np.random.default_rng(seed), pd.date_range("2015-01-01", "2017-12-31")
    z = rng.normal(size=len(days))
    mean = 15 * np.exp(0.1 * z + noise * rng.normal(size=len(days)))
    return pd.DataFrame({"date": days, "z": z, "a": rng.poisson(mean), "b": rng.poisson(mean)})


def sd_and_error(draws):
    variance, error = mean_and_error((draws - draws.mean()) ** 2)
    return variance**0.5, error / (2 * variance**0.5)


def test_auto_is_pearsons_statistic_of_the_daily_totals_for_counts_and_lists():
    daily = counts(0.2)
    sets = clbart.case_crossover(daily, daily, count=["a", "b"])
    slope = clbart.clogit(sets, strata="set", outcome="case", terms="z", weights="weight").coef["z"]
    total, rate = daily["a"] + daily["b"], np.exp(slope * daily["z"])
    window = [daily["date"].dt.to_period("M"), daily["date"].dt.day_of_week]
    expected = rate * total.groupby(window).transform("sum") / rate.groupby(window).transform("sum")
    pearson = ((total - expected) ** 2 / expected).sum() / (len(daily) - 36 * 7 - 1)
    assert pearson > 2
    assert quick_fit(sets, **COUNTS, dispersion="auto").dispersion == pytest.approx(
        pearson, abs=1e-3
    )
    listed = sets.loc[sets.index.repeat(sets["weight"])]
    listed = listed.assign(set=1000 * listed["set"] + listed.groupby(level=0).cumcount(), weight=1)
    fit = quick_fit(listed.reset_index(drop=True), **COUNTS, dispersion="auto", homogeneous=True)
    assert fit.dispersion == pytest.approx(pearson, abs=1e-3)


def test_a_dispersion_widens_the_posterior_and_divides_the_deviance():
    daily = counts(0)
    sets = clbart.case_crossover(daily, daily, count=["a", "b"])
    best = clbart.clogit(sets, strata="set", outcome="case", terms="z", weights="weight")
    fit = quick_fit(sets, **COUNTS, dispersion=4, homogeneous=True, draws=2000)
    sd, error = sd_and_error(fit.posterior["tau_bar"].to_numpy())
    assert abs(sd - 2 * best.se["z"]) < Z * error
    waic = fit.waic()  # One parameter, whatever the dispersion: this is QAIC.
    assert waic.waic == pytest.approx(-2 * best.loglik / 4 + 2, abs=Z * waic.mc_se + 0.05)
    assert fit.loo().loo == pytest.approx(waic.waic, abs=0.05)


def test_sets_that_share_no_days_keep_a_dispersion_of_1():
    fit = quick_fit(matched_sets(), dispersion="auto")
    assert fit.dispersion == 1
    assert any("too few cases are known to share" in note for note in fit.notes)


@pytest.mark.parametrize("value", [0.5, "yes", True, float("nan")])
def test_a_bad_dispersion_is_refused(value):
    with pytest.raises(clbart.InputError, match="dispersion must be auto, or a number from 1"):
        quick_fit(matched_sets(), dispersion=value)
