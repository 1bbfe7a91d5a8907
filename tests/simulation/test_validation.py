"""Short seeded forms of the validation scripts."""

import runpy
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from clbart._sampler.thresholds import Thresholds
from clbart._settings.model import ModelSettings, SamplerSettings
from tests.helpers import ROOT, data_of, matched_sets
from tests.sampler.tools import Z

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / "validation" / f"{name}.py"))


@pytest.mark.slow
def test_a_scaled_side_is_found_and_estimated():
    rows, p = script("curves")["replicate"]("scaled", 0)
    assert p["t:high"] <= 0.05 < p.drop("t:high").min()
    assert len(rows) == 2 * 2 * 4
    assert (
        abs(rows["estimate"] - rows["truth"]) < Z * (rows["upper"] - rows["lower"]) / 3.92
    ).all()


def test_averages_are_estimated_and_a_dispersion_widens_them():
    averages = script("averages")
    errors = dict([*averages["small"](0), *averages["shocks"](0)])
    for name in ("prior centred", "dispersion auto"):
        assert abs(errors[name].mean()) < Z * errors[name].std()
    assert np.std(errors["dispersion auto"]) > 1.3 * np.std(errors["dispersion 1.0"])


@pytest.mark.slow
def test_heat_that_differs_only_lag_by_lag_is_not_called_a_difference_in_cold():
    """Without the guard, half of these studies have p ≤ 0.05 and a third p ≤ 0.005."""
    replicate = script("curves")["replicate"]
    p = [replicate("displaced_more", seed, fitted=False)[1]["t:low"] for seed in range(12)]
    assert stats.binom.sf(sum(each <= 0.05 for each in p) - 1, len(p), 0.05) > 0.001


@pytest.mark.slow
def test_sham_weather_misleads_only_the_models_intervals():
    daily = script("shared_noise")["daily_counts"](30, 0.15, np.random.default_rng(0))
    daily = daily.pivot(index=["area", "date", "z"], columns="old", values="deaths")
    daily = daily.set_axis(["young", "old"], axis=1).reset_index().rename(columns={"z": "x"})
    study = script("sham_weather")["study"]
    rows = pd.concat([study(daily, [4], 24, 0), study(daily, [7], 8, 3)])
    false = rows.query("quantity == 'average'").groupby("intervals")["excludes_1"].sum()
    chance = stats.binom.sf(false - 1, 32, 0.05)
    assert (
        chance[list(false.index).index("clustered")]
        > 0.001
        > chance[list(false.index).index("model")]
    )


@pytest.mark.slow
def test_clustered_intervals_cover_where_noise_is_shared():
    replicate = script("shared_noise")["replicate"]
    rows = [row for seed in range(12) for row in replicate("20", seed)]
    missed = Counter(
        kind for quantity, kind, covers, _ in rows if quantity == "average" and not covers
    )
    assert stats.binom.sf(missed["clustered"] - 1, 12, 0.05) > 0.001
    assert stats.binom.sf(missed["model"] - 1, 12, 0.05) < 0.05


@pytest.mark.slow
def test_stand_ins_are_related_to_the_effect_but_seldom_named():
    named = pd.DataFrame(
        [script("stand_ins")["replicate"]("cart", seed) for seed in range(8)]
    ).sum()
    assert named["w1"] == 8 and named["another, each alone"] >= 6
    assert stats.binom.sf(named["another"] - 1, 8, 0.05) > 0.001


def test_areas_own_estimates_cover_and_gain_from_their_neighbours():
    rows = pd.DataFrame([script("areas")["estimate"](87, "spatial", seed) for seed in range(5)])
    assert rows["coverage"].mean() > 0.95 - Z * rows["coverage"].sem()
    assert (rows["ours"] < rows["two-stage"]).all()


@pytest.mark.slow
def test_made_up_traits_are_seldom_named():
    frame = script("areas")["Study"](40, "spatial", 0.0, 0).sets()
    data = data_of(frame, [], None, "weight", area=["area"], coordinates=["lon", "lat"])
    named = pd.DataFrame(script("made_up_traits")["named"](data, 400, 20))["z"]
    assert stats.binom.sf(named.sum() - 1, 20, 0.05) > 0.001


@pytest.mark.slow
def test_keeping_the_missing_costs_the_rest_nothing():
    rows = pd.DataFrame([script("missing")["replicate"]("age", seed) for seed in range(4)])
    loss = rows["kept"] - rows["left out"]
    assert loss.mean() < Z * loss.sem() and rows["found"].all()


def test_the_method_of_large_data_agrees_with_the_plain_one():
    thresholds = Thresholds(least_sample=100)  # of 320 cells
    sampler = SamplerSettings(chains=2, warmup=500, draws=600, thin=2)
    table = script("large_data")["compare"](
        data_of(matched_sets(3000)), ModelSettings(trees=5), sampler, thresholds
    )
    assert {"WAIC", "LOO", "sigma_mu"} < set(table.index) and table["z"].abs().max() < Z


@pytest.mark.slow
def test_the_adaptive_prior_keeps_more_of_a_rare_levels_difference():
    replicate = script("priors")["replicate"]
    gain = pd.Series(
        replicate("level", seed, "adaptive")["kept"] - replicate("level", seed, "centred")["kept"]
        for seed in range(10)
    )
    assert stats.ttest_1samp(gain, 0, alternative="greater").pvalue < 0.05


@pytest.mark.slow
def test_an_areas_mix_is_no_personal_effect():
    mixes = script("mixes")
    true, replicate = mixes["PERSONAL"], mixes["replicate"]
    rows = pd.DataFrame([row for seed in range(6) for row in replicate(400, true, seed)])
    means = rows.groupby("earlier")[["estimate", "width"]].mean()
    z = (means["estimate"] - true) / (means["width"] / 3.92 / 6**0.5)
    assert abs(z[False]) < Z < z[True]


@pytest.mark.slow
def test_a_season_of_one_group_leaves_the_contrast_alone():
    own, rng = script("own_seasons"), np.random.default_rng(0)
    date = pd.date_range("2010-01-01", "2015-12-31")
    winter = np.cos(2 * np.pi * (date.day_of_year.to_numpy() - 15) / 365.25)
    t = pd.Series(13 - 9 * winter + signal.lfilter([2.1], [1, -0.7], rng.normal(size=len(date))))
    days = pd.DataFrame({name: t.shift(lag).bfill() for lag, name in enumerate(own["LAGS"])})
    rate = 300 * np.exp(0.002 * ((days - 16) ** 2).mean(axis=1))
    days = days.assign(date=date, a=rng.poisson(rate), b=rng.poisson(rate * np.exp(winter)))
    rows = pd.DataFrame(
        own["replicate"](days, own["truths"](days, "one surface"), 0, (True, False))
    )
    z = (rows["estimate"].abs() / (rows["width"] / 3.92)).groupby(rows["mimics"]).max()
    assert not rows["truth"].any() and z[True] < Z and z[True] < z[False]
