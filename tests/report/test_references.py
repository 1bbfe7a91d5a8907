"""What is said of a curve's lowest point, and of a burden that is counted from it."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clbart
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.helpers import shared
from tests.posterior.test_impact import tables_of
from tests.studies import inline, write_study

CURVE = {"curve": "t", "contrasts": {"heat": 99}}


def study_of(folder, log_rate, mean=20, years=3, curve=CURVE, seed=0, **settings):
    rng, dates = np.random.default_rng(seed), pd.date_range("2011-01-01", f"{2010 + years}-12-31")
    daily = pd.DataFrame({"date": dates, "t": rng.normal(15, 6, len(dates)).round(1)})
    daily["n"] = rng.poisson(mean * np.exp(log_rate(daily["t"])))
    design = {"cases": {"path": "sets.csv"}, "count": "n"}
    sampler = {"chains": 1, "warmup": 100, "draws": 400, "thin": 1}
    roles = {"exposure": {"t": curve}, "confounders": None, "moderators": None, "sampler": sampler}
    return write_study(folder, daily, data=None, design=design, **roles | settings)


def page_of(folder):
    page = (folder / "run" / "report.html").read_text()
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())


def test_a_curve_that_only_rises_has_no_lowest_point(tmp_path):
    study = study_of(tmp_path, lambda t: 0.08 * (t - 15))
    tables, _ = tables_of(study)
    page, edge = page_of(tmp_path), f"{tables['lowest']['centre'][0]:.1f}"
    assert "Risk is lowest" not in page
    assert f"No lowest point was found within the data: risk falls all the way to {edge}" in page
    assert "The reference for t is only the edge of the data" in page
    assert f"attributable to t:heat (against t = {edge} on the days above that)" in page
    assert "as exposure.t.centre" in " ".join(inline("check", study)[1].split())
    with pytest.warns(clbart.DataWarning, match="only the edge of the data"):
        clbart.open_run(tmp_path / "run").fits["all/clr"].burden()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lowest", "centre", "is_doubtful"), [(7, None, True), (7, 15, False), (16, None, False)]
)
def test_heat_from_a_cold_lowest_point_has_a_caution(tmp_path, lowest, centre, is_doubtful):
    curve = CURVE | {"centre": centre, "knots": [10, 50, 90]}
    tables, _ = tables_of(study_of(tmp_path, lambda t: 0.003 * (t - lowest) ** 2, curve=curve))
    said = re.search(r"which is so low that (\d+)% of the days are above it", page_of(tmp_path))
    assert bool(said) == is_doubtful
    if said:
        above = (pd.read_csv(tmp_path / "sets.csv")["t"] > tables["lowest"]["centre"][0]).mean()
        assert int(said[1]) == pytest.approx(100 * above, abs=1)


def test_one_seasons_cool_days_are_a_natural_reference(tmp_path):
    curve = CURVE | {"knots": [10, 50, 90]}
    study = study_of(tmp_path, lambda t: 0.003 * (t - 8) ** 2, 2000, curve=curve)
    assert "so low that" in " ".join(inline("check", study)[1].split())
    daily = pd.read_csv(tmp_path / "sets.csv", parse_dates=["date"])
    daily[daily["date"].dt.month.between(5, 9)].to_csv(tmp_path / "sets.csv", index=False)
    (surface,) = prepare(load_study(str(study), [])).subgroups[0].data.coding.surfaces
    assert surface.percentiles[1] < surface.centre < surface.percentiles[25]
    assert "as exposure.t.centre" not in " ".join(inline("check", study)[1].split())


@pytest.mark.slow
def test_a_side_with_a_clear_odds_ratio_is_never_said_to_be_flat(tmp_path):
    """Only the hottest days matter, so the ordinary ones leave the fraction itself uncertain."""
    uncertain = 0
    for seed in range(6):
        folder, curve = tmp_path / str(seed), CURVE | {"knots": [25, 50, 75, 95]}
        study = study_of(folder, lambda t: 0.08 * np.maximum(t - 24, 0), 10, curve=curve, seed=seed)
        tables, text = tables_of(study)
        effect, burden = tables["effects"].iloc[0], tables["burden"].iloc[0]
        log_ratio, error = np.log(effect.odds_ratio), np.log(effect.upper / effect.lower) / 3.92
        if log_ratio > 3.3 * error:
            assert not burden.may_be_flat and "may be flat" not in text
            assert f"cases, {burden.fraction:.1%} (" in text
            uncertain += burden.fraction < 2.6 * (burden.upper - burden.lower) / 3.92
    assert uncertain, "no study here had a clear odds ratio beside an uncertain fraction"


@pytest.mark.slow
def test_sonoras_heat_has_a_burden_whatever_the_seed():
    deaths = pd.read_csv(shared("data/sonora_deaths.csv.gz"), usecols=["date"])
    counts = deaths[deaths["date"] < "2020"].groupby("date").size().rename("n").reset_index()
    weather = pd.read_csv(shared("data/sonora_weather.csv.gz"), usecols=["date", "tmean"])
    lags = {f"t{days}": {"lag": "tmean", "days": days} for days in range(15)}
    sets = clbart.case_crossover(counts, clbart.exposure_terms(weather, lags), count="n")
    roles = {"strata": "set", "outcome": "case", "weights": "weight", "trend": 8}
    exposure = {"t": {"curve": list(lags), "contrasts": {"cold": 1, "heat": 99}}}
    for seed in range(3):
        fit = clbart.fit(sets, **roles, exposure=exposure, chains=1, draws=500, thin=1, seed=seed)
        assert (fit.average_effect()["lower"] > 1.05).all()
        assert not fit.burden()["may_be_flat"].any()


@pytest.mark.slow
def test_a_difference_between_subgroups_names_its_lags(tmp_path):
    rng, lags = np.random.default_rng(0), ["t0", "t1", "t2"]
    frame = pd.DataFrame({"set": np.arange(6000) // 3, "g": np.arange(6000) // 3000})
    frame[lags] = rng.normal(size=(6000, 3))
    utility = 0.3 * frame["t0"] + 0.6 * frame["g"] * frame["t2"] + rng.gumbel(size=6000)
    frame["case"] = 1 * (utility == utility.groupby(frame["set"]).transform("max"))
    roles = {"exposure": {"t": {"curve": lags, "lag": 0, "linear": True}}, "confounders": None}
    settings = {"moderators": None, "grid": {"lag": [0, 2]}, "subgroups": {"by": "g"}}
    tables, _ = tables_of(write_study(tmp_path, frame, **roles, **settings))
    (row,) = tables["differences"].itertuples()
    assert list(tables["comparison"]["model"]) == ["clr,lag=0", "clr,lag=2"]
    assert row.model == row.other_model == "clr,lag=0"
    ratios = tables["effects"].query("model == 'clr,lag=0'")["odds_ratio"].to_numpy()
    assert row.ratio == pytest.approx(ratios[0] / ratios[1])
    assert "Other: g=1; Model: clr,lag=0" in page_of(tmp_path)


def test_xarray_opens_a_run_with_every_kind_of_array(tmp_path):
    pd.DataFrame({"population": [10**6]}).to_csv(tmp_path / "people.csv", index=False)
    study = study_of(tmp_path, lambda t: 0.003 * (t - 16) ** 2, years=1, curve=CURVE | {"lag": 3})
    more = ["design.trend=3", f"design.population.path={tmp_path / 'people.csv'}"]
    assert inline("run", study, *more)[0] == 0
    path = next(tmp_path.glob("run/draws/*.zarr"))
    sizes = xr.open_datatree(path, engine="zarr", consolidated=False)["data"].sizes
    assert sizes["term"] > sizes["reported_term"] and sizes["year"] == 1
