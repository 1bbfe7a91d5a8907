"""Clustered intervals, against plain calculations."""

import runpy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import clbart
from clbart._posterior.widening import summaries
from tests.helpers import ROOT, log_probability_of_case, matched_sets, quick_fit
from tests.studies import inline, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

NOISE = runpy.run_path(str(ROOT / "scripts" / "validation" / "shared_noise.py"))
OPTIONS = NOISE["COLUMNS"] | {"confounders": None, "warmup": 200, "draws": 500}


@pytest.fixture(scope="module")
def daily():
    return NOISE["daily_counts"](36, 0.15, np.random.default_rng(0))


@pytest.fixture(scope="module")
def sets(daily):
    return NOISE["matched"](daily)


@pytest.fixture(scope="module")
def fits(sets):
    options = OPTIONS | {"exposure": {"z": {"curve": "z", "knots": [50], "centre": 0}}}
    return [
        quick_fit(sets, **options | {"dispersion": 1}, intervals=kind)
        for kind in ("clustered", "model")
    ]


def width(table):
    return np.log(table["upper"] / table["lower"])


@pytest.mark.parametrize("draws", [1000, 4000])
def test_the_homogeneous_error_is_the_sandwich_by_months(sets, draws):
    fit = quick_fit(sets, **OPTIONS | {"draws": draws // 2, "thin": 5}, homogeneous=True)
    error, freedom = NOISE["sandwich"](sets)
    expected = 2 * stats.t.ppf(0.975, freedom) * error * np.sqrt(36 / 35)
    # The variance of the draws enters whole, and the width of their quantiles adds a little.
    tolerance = 4 * np.sqrt(2.5 / draws)
    assert width(fit.average_effect())[0] == pytest.approx(expected, rel=tolerance)
    assert fit.average_effect()["widened"][0] > 2


def test_a_confounder_is_widened_as_an_exposure_is(sets):
    options = OPTIONS | {"exposure": "I(z^2)", "confounders": "z", "homogeneous": True}
    wide, narrow = (quick_fit(sets, **options, intervals=kind) for kind in ("clustered", "model"))
    assert width(wide.confounder_effects())[0] > 2 * width(narrow.confounder_effects())[0]


@pytest.mark.slow
def test_the_influences_are_those_of_the_exact_likelihood(sets):
    fit = quick_fit(sets, **OPTIONS | {"exposure": "z", "dispersion": 2, "draws": 200})
    people = sets.drop_duplicates(["old", "area"])
    place = sets.groupby(["old", "area"], sort=False).ngroup()
    tau = fit.predict(people).to_numpy().reshape(400, -1)[:, place]
    cases = sets[sets["case"] == 1].sort_values("set")
    loglik = log_probability_of_case(sets, tau * sets["z"].to_numpy()) * cases["weight"].to_numpy()
    by_month = pd.DataFrame(loglik.T / 2).groupby(cases["date"].dt.to_period("M").to_numpy()).sum()
    contrast = (fit.partial_average({"old": 1}) - fit.partial_average({"old": 0})).to_numpy()
    exact = np.cov(contrast.ravel(), by_month)[0, 1:]
    found = fit._sample.estimate(contrast.ravel()).influences.mean(axis=0)
    assert np.corrcoef(exact, found)[0, 1] > 0.99
    assert found.std() == pytest.approx(exact.std(), rel=0.05)


def test_every_interval_is_widened_and_no_estimate_or_draw_changes(fits):
    assert [fit.intervals for fit in fits] == ["clustered", "model"]
    xr.testing.assert_identical(*(fit.posterior for fit in fits))
    for tabulate in (
        lambda fit: fit.average_effect(),
        lambda fit: fit.contrasts(),
        lambda fit: fit.individual_effects(),
        lambda fit: fit.partial_dependence("area"),
        lambda fit: fit.curves("old"),
        lambda fit: fit.lags("old"),
        lambda fit: fit.burden("old"),
        lambda fit: fit.term("z:high").cart_summary().leaves,
    ):
        wide, narrow = map(tabulate, fits)
        moved = ["lower", "upper", "prob_above_1", "prob_below_1", "widened", "may_be_flat"]
        pd.testing.assert_frame_equal(
            *(t.drop(columns=moved, errors="ignore") for t in (wide, narrow))
        )
        gain = (wide["upper"] - wide["lower"]) / (narrow["upper"] - narrow["lower"])
        assert gain.min() >= 1 - 1e-9 and gain.max() > 1.2
    wide, narrow = (fit.average_effect() for fit in fits)
    np.testing.assert_allclose(width(wide) / width(narrow), wide["widened"])


def test_probabilities_are_those_of_the_stretched_draws_and_zeros_are_on_neither_side():
    draws = np.r_[np.zeros(300), np.random.default_rng(0).normal(1, 1, 700)][:, None]
    stretched = draws.mean() + 3 * (draws - draws.mean())
    expected = [draws.mean(), *np.quantile(stretched, [0.025, 0.975])]
    expected += [(stretched[300:] > 0).sum() / 1000, (stretched[300:] < 0).sum() / 1000, 3]
    np.testing.assert_allclose(summaries(draws, np.array([3.0]))[:, 0], expected)


def test_dates_or_clusters_give_the_months_and_without_either_it_is_the_models(sets):
    options = OPTIONS | {"draws": 50, "dispersion": 1}
    bare = sets.assign(month=sets["date"].dt.strftime("%Y-%m")).drop(columns="date")
    merged = sets.merge(pd.DataFrame({"area": range(6), "green": range(6)}))
    assert not merged.attrs
    by_dates = quick_fit(sets, **options).average_effect()
    for fit in (quick_fit(bare, **options, clusters="month"), quick_fit(merged, **options)):
        pd.testing.assert_frame_equal(fit.average_effect(), by_dates)
    assert quick_fit(bare, **options).intervals == "model"
    with pytest.warns(clbart.DataWarning, match="under 3 months or clusters"):
        assert quick_fit(matched_sets(), clusters="site").intervals == "model"
    with pytest.raises(clbart.InputError, match="Did you mean 'clustered'"):
        quick_fit(matched_sets(), intervals="cluster")


def test_a_saved_fit_keeps_its_kind_of_interval(fits, tmp_path):
    for fit in fits:
        fit.save(tmp_path / fit.intervals)
        loaded = clbart.load(tmp_path / fit.intervals)
        pd.testing.assert_frame_equal(loaded.contrasts(), fit.contrasts())
    assert clbart.load(tmp_path / "model", intervals="clustered").intervals == "clustered"


@pytest.mark.slow
def test_a_study_says_how_much_wider_and_clusters_its_differences_and_waic(daily, tmp_path):
    frame = daily.assign(north=daily["area"] < 3)
    settings = {"data": None, "confounders": None, "moderators": ["old"], "dispersion": 1}
    settings["design"] = {"cases": {"path": "sets.csv"}, "by": "area", "count": "deaths"}
    settings["sampler"] = {"chains": 1, "warmup": 200, "draws": 1000, "thin": 1}
    study = write_study(tmp_path, frame, **settings, subgroups={"by": "north"})
    status, output, _ = inline("run", study, publish=True)
    run = clbart.open_run(tmp_path / "run")
    tables = run.tables()
    factors = tables["effects"].query("model != 'clr'")["widened"]
    assert status == 0 and output.count("times as wide as the model's own") == 1
    assert "over the 36 months" in output and f"{factors.max():.1f} times as wide" in output

    # The epidemics strike both subgroups alike, so their difference is far surer than either.
    assert width(tables["differences"])[0] < 0.6 * width(tables["comparison"]).min()

    sets = NOISE["matched"](frame[frame["north"]])
    cases = sets[sets["case"] == 1].sort_values("set")

    def pointwise(model):
        people = pd.DataFrame({"old": [0, 1]})
        tau = run.fits[f"north=1/{model}"].predict(people).to_numpy()[0][:, sets["old"]]
        loglik = log_probability_of_case(sets, tau * sets["z"].to_numpy())
        return -2 * (np.log(np.exp(loglik).mean(axis=0)) - loglik.var(axis=0, ddof=1))

    gain = pointwise("trees=5") - pointwise("clr")
    centred = cases["weight"] * (gain - np.average(gain, weights=cases["weight"]))
    by_month = centred.groupby(cases["date"].dt.to_period("M")).sum()
    row = tables["waic"].query("subgroup == 'north=1' and model != 'clr'").iloc[0]
    assert row["vs_clr_se"] == pytest.approx(np.sqrt(36 * by_month.var()))

    output = inline("report", tmp_path / "run", "intervals=model", publish=True)[1]
    assert "Intervals are the model's own, as was asked" in output
    old = pd.read_csv(tmp_path / "run" / "tables" / "waic.csv")
    assert old["vs_clr_se"].max() < tables["waic"]["vs_clr_se"].max()
