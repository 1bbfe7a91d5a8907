"""What a release stored opens, whole, in every later one. The fixtures are never made again."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import clbart
from tests.helpers import same_draws
from tests.promises.released import unpack
from tests.sampler.tools import disagreements, mean_and_error
from tests.studies import inline

CORRECTED = {"comparison": ["evidence"], "waic": ["high_pareto_k"]}
"""A verdict and a count whose rules were corrected. All else must stay, but the summary tree."""


def assert_lengthened(run, before, draws):
    after = clbart.open_run(run)
    assert after.finished
    for name, fit in before.items():
        posterior = after.fits[name].posterior
        assert posterior.sizes["draw"] == draws
        kept = posterior.isel(draw=slice(fit.posterior.sizes["draw"]), chain=[0])
        xr.testing.assert_identical(kept, fit.posterior)


@pytest.mark.slow
def test_a_run_from_daily_counts_gives_the_tables_that_it_gave(tmp_path):
    folder = unpack(1, tmp_path, "counts")
    assert inline("report", folder / "run", publish=True)[0] == 0
    tables = sorted((folder / "tables").iterdir())
    assert len(tables) == 18
    for path in (path for path in tables if path.stem != "cart"):
        old = pd.read_csv(path).drop(columns=CORRECTED.get(path.stem, []))
        new = pd.read_csv(folder / "run" / "tables" / path.name)
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-6, obj=path.name)


@pytest.mark.slow
def test_a_run_from_daily_counts_is_lengthened_from_its_folder(tmp_path):
    run = unpack(1, tmp_path, "counts") / "run"
    before = dict(clbart.open_run(run).fits)
    status, _, begun = inline("resume", run, "sampler.draws=60")
    assert (status, [resumed for _, resumed in begun]) == (0, [True] * 4)
    assert_lengthened(run, before, 60)


@pytest.mark.slow
def test_its_study_file_finds_the_same_sets_and_grows_the_run(tmp_path):
    folder = unpack(1, tmp_path, "counts")
    before = dict(clbart.open_run(folder / "run").fits)
    assert inline("run", folder / "study.yaml")[::2] == (0, [])
    more = ["sampler.draws=50", "sampler.chains=2", "model.trees=3,4"]
    assert inline("run", folder / "study.yaml", *more, publish=True)[0] == 0
    assert_lengthened(folder / "run", before, 50)
    assert len(clbart.open_run(folder / "run").fits) == 6


@pytest.mark.slow
def test_a_run_interrupted_in_warm_up_carries_on_to_the_same_posterior(tmp_path):
    folder = unpack(1, tmp_path, "interrupted")
    run = folder / "run"
    assert not clbart.open_run(run).finished
    assert re.search(r"trees=3 +0 +314/4000 .* in warm-up", inline("status", run)[1])
    assert inline("report", run, publish=True)[0] == 0
    assert "Unfinished run" in (run / "report.html").read_text()

    status, _, begun = inline("resume", run, "cluster.checkpoint_seconds=20")
    assert (status, dict(begun)["all/trees=3 chain 0"]) == (0, True)
    before = dict(clbart.open_run(run).fits)
    assert (
        inline(
            "run",
            folder / "study.yaml",
            "sampler.draws=4000",
            "cluster.checkpoint_seconds=20",
            publish=True,
        )[0]
        == 0
    )
    assert_lengthened(run, before, 4000)
    # Another processor rounds differently, so only the distribution can be the release's.
    fits, expected = clbart.open_run(run).fits, json.loads((folder / "finished.json").read_text())
    comparisons = {
        (name, quantity): (mean_and_error(fits[name].posterior[quantity]), reference)
        for name, quantities in expected.items()
        for quantity, reference in quantities.items()
    }
    assert not disagreements(comparisons)


def test_a_saved_fit_opens_and_is_saved_again(tmp_path):
    folder = unpack(1, tmp_path, "saved")
    fit, expected = clbart.load(folder / "fit"), json.loads((folder / "expected.json").read_text())
    tau = fit.predict(pd.DataFrame(expected["people"])).mean(["chain", "draw"])
    np.testing.assert_allclose(tau, expected["tau"], rtol=1e-9)
    for name, mean in expected["posterior"].items():
        np.testing.assert_allclose(fit.posterior[name].mean(["chain", "draw"]), mean, rtol=1e-9)
    assert fit.waic().waic == pytest.approx(expected["waic"], rel=1e-9)
    assert list(fit.individual_effects()["set"][:3]) == expected["first_ids"]
    fit.save(tmp_path / "again")
    assert same_draws(clbart.load(tmp_path / "again"), fit)


def test_a_finished_run_opens_reports_and_resumes(tmp_path):
    run = unpack(1, tmp_path, "run-v1")
    expected = json.loads(unpack(1, tmp_path, "run-v1.json").read_text())
    before = dict(clbart.open_run(run).fits)
    assert list(before) == list(expected)
    for name, fit in before.items():
        assert fit.waic().waic == pytest.approx(expected[name]["waic"], rel=1e-9)
        assert float(fit.partial_average({"sex": "M"}).mean()) == pytest.approx(
            expected[name]["men"]
        )
    status, _, begun = inline("resume", run, "sampler.draws=30", publish=True)
    assert status == 0
    assert [resumed for _, resumed in begun] == [True] * len(before)
    for name, fit in clbart.open_run(run).fits.items():
        xr.testing.assert_identical(fit.posterior.isel(draw=slice(20)), before[name].posterior)
