"""What the release with format 2 stored. The fixtures are never made again."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clbart
from clbart._report.display import to_csv
from tests.helpers import same_draws
from tests.promises.released import unpack
from tests.promises.test_format_1 import assert_lengthened
from tests.sampler.tools import disagreements, mean_and_error
from tests.studies import inline

CORRECTED = {"burden": ["attributable", "fraction", "lower"], "heterogeneity": ["ratio_allowed"]}
"""Columns whose values were wrong. All else must stay, but the summary tree and its groups."""


def assert_as_released(new, path):
    text = {"level": str, "reference": str} if path.stem in ("contrasts", "trends") else None
    old = pd.read_csv(path, dtype=text).drop(columns=CORRECTED.get(path.stem, []))
    if "group" in old:
        old = old[old["group"].isin(new["group"])].reset_index(drop=True)
        assert {"all"} < set(old["group"])
    new = pd.read_csv(io.BytesIO(to_csv(new)), dtype=text)
    pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-6, obj=path.name)


def with_the_models_intervals(run):
    assert inline("resume", run, "intervals=model")[::2] == (0, [])
    return clbart.open_run(run).tables()


@pytest.mark.slow
def test_it_gives_the_tables_that_it_gave_and_is_lengthened(tmp_path):
    folder = unpack(2, tmp_path)
    run = clbart.open_run(folder / "run")
    before, tables = dict(run.fits), with_the_models_intervals(folder / "run")
    stored = sorted((folder / "tables").iterdir())
    assert len(stored) == 5
    for path in stored:
        assert_as_released(tables[path.stem], path)
    status, _, begun = inline("resume", folder / "run", "sampler.draws=30")
    assert (status, [resumed for _, resumed in begun]) == (0, [True, True])
    assert_lengthened(folder / "run", before, 30)


def test_xarray_finds_each_terms_draws(tmp_path):
    run = unpack(2, tmp_path, "run")
    tree = xr.open_datatree(next(run.glob("draws/*.zarr")), engine="zarr", consolidated=False)
    node = next(child for child in tree.children.values() if child.attrs.get("name") == "trees=2")
    fit = clbart.open_run(run).fits["all/trees=2"]
    assert len(fit.terms) == 3
    for name, group in zip(fit.terms, ["posterior", "posterior_1", "posterior_2"], strict=True):
        assert node[group].attrs["term"] == name
        assert (node[group]["tau_bar"].to_numpy() == fit.term(name).posterior["tau_bar"]).all()


@pytest.mark.slow
def test_its_study_file_carries_it_on(tmp_path):
    folder = unpack(2, tmp_path)
    before = dict(clbart.open_run(folder / "run").fits)
    assert inline("run", folder / "study.yaml", "sampler.draws=30")[0] == 0
    assert_lengthened(folder / "run", before, 30)


@pytest.mark.slow
@pytest.mark.parametrize("command", [("resume", "run"), ("run", "study.yaml")])
def test_a_run_stopped_after_warm_up_carries_on_to_the_same_posterior(tmp_path, command):
    folder = unpack(2, tmp_path, "interrupted")
    run = clbart.open_run(folder / "run")
    before = dict(run.fits)
    assert not run.finished
    assert before["all/trees=2"].terms == ["ozone", "temperature:cold", "temperature:heat"]
    assert inline("report", folder / "run", publish=True)[0] == 0
    assert "Unfinished run" in (folder / "run" / "report.html").read_text()

    status, _, begun = inline(command[0], folder / command[1], "sampler.draws=3000", publish=True)
    assert (status, [resumed for _, resumed in begun]) == (0, [True, True])
    assert_lengthened(folder / "run", before, 3000)
    fits = clbart.open_run(folder / "run").fits
    comparisons = {
        (name, term): (mean_and_error(fits[name].term(term).posterior["tau_bar"]), reference)
        for name, terms in json.loads((folder / "finished.json").read_text()).items()
        for term, reference in terms.items()
    }
    assert not disagreements(comparisons)


@pytest.mark.slow
def test_a_grid_over_lags_gives_the_tables_that_it_gave(tmp_path):
    folder = unpack(2, tmp_path, "grid")
    assert inline("report", folder / "run", publish=True)[0] == 0
    tables = sorted((folder / "tables").iterdir())
    assert len(tables) == 19
    widened, new = (
        clbart.open_run(folder / "run").tables(),
        with_the_models_intervals(folder / "run"),
    )
    for path in (path for path in tables if path.stem != "cart"):
        assert_as_released(new[path.stem], path)
    assert widened["effects"]["odds_ratio"].equals(new["effects"]["odds_ratio"])
    assert (widened["effects"]["widened"] > 1).any() and (new["effects"]["widened"] == 1).all()
    assert set(widened["checks"]["check"]) == {"as specified"}  # It has one year, and no dates.


@pytest.mark.slow
def test_a_grid_over_lags_is_lengthened_and_grown(tmp_path):
    folder = unpack(2, tmp_path, "grid")
    before = dict(clbart.open_run(folder / "run").fits)
    assert inline("run", folder / "study.yaml")[::2] == (0, [])
    assert inline("resume", folder / "run", "sampler.draws=50")[0] == 0
    assert_lengthened(folder / "run", before, 50)
    more = ["sampler.draws=60", "grid.lag=[2,3,4]"]
    assert inline("run", folder / "study.yaml", *more, publish=True)[0] == 0
    assert_lengthened(folder / "run", before, 60)
    assert len(clbart.open_run(folder / "run").fits) == 6


def test_a_saved_fit_of_two_terms_opens_and_is_saved_again(tmp_path):
    folder = unpack(2, tmp_path, "saved")
    fit, expected = clbart.load(folder / "fit"), json.loads((folder / "expected.json").read_text())
    tau = fit.predict(pd.DataFrame(expected["people"])).mean(["chain", "draw"])
    np.testing.assert_allclose(tau, expected["tau"], rtol=1e-9)
    assert fit.waic().waic == pytest.approx(expected["waic"], rel=1e-9)
    for name, columns in expected["tables"].items():
        pd.testing.assert_frame_equal(getattr(fit, name)()[list(columns)], pd.DataFrame(columns))
    fit.save(tmp_path / "again")
    assert same_draws(clbart.load(tmp_path / "again"), fit)


@pytest.mark.slow
def test_it_still_features_the_simplest_of_the_models_that_tie(tmp_path):
    run = unpack(2, tmp_path, "grid") / "run"
    own = clbart.open_run(run)._manifest.study.model.trees
    assert own > 1 and inline("resume", run, f"model.trees=1,{own}")[0] == 0
    tied = clbart.open_run(run).tables()["waic"].dropna(subset="trees").query("tie")
    assert set(tied["trees"]) == {1, own} and set(tied.query("featured")["trees"]) == {1}
