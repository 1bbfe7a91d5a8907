"""The paper's scenarios, and clbart simulate."""

import contextlib

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._cli import simulate as simulation
from clbart._cli.simulate import Simulation
from clbart._settings.compose import to_settings
from clbart._settings.groups import Groups
from clbart._workers.thread_pool import ThreadPool
from tests.studies import Driver, inline


@pytest.mark.parametrize("simulate", [clbart.simulate_cart, clbart.simulate_friedman])
def test_the_generators_plant_what_they_say(simulate):
    frame = simulate(40_000, seed=1)
    assert set(frame.groupby("set").size()) == {4, 5}
    assert 0.35 < frame["case"].sum() / 40_000 < 0.5
    fit = clbart.clogit(
        frame, strata="set", outcome="case", terms="I(z * true_tau) + z + x1 + x2 + x3 + x4 + x5"
    )
    truth = [1, 0, *np.log([0.5, 0.8, 1.0, 1.2, 2.0])]
    assert (np.abs(fit.coef - truth) < 4 * fit.se).all()
    pd.testing.assert_frame_equal(simulate(500, seed=2), simulate(500, seed=2))


def test_the_true_effects_are_the_papers_or_the_users():
    cart = clbart.simulate_cart(3000)
    odds = np.exp(cart.groupby(["w1", "w2", "w3"])["true_tau"].first())
    np.testing.assert_allclose(odds, [0.8, 0.8, 1.1, 1.1, 1.3, 1.5, 1.3, 1.5])
    assert clbart.simulate_friedman()["true_tau"].std() == pytest.approx(1 / 3, abs=0.03)
    own = clbart.simulate_friedman(500, tau=lambda w: 0.2 * w[:, 9])
    np.testing.assert_allclose(own["true_tau"], 0.2 * own["w10"])


def test_the_supplements_grid_is_one_config():
    tree, _ = Groups().compose({"defaults": ["simulate"]}, ["scenario=supplement"])
    settings = to_settings(Simulation, tree)
    assert settings.scenarios == ["cart", "friedman"]
    assert len(settings.grid.models(settings.model)) == 36


@pytest.mark.slow
def test_simulate_runs_on_ray_resumes_and_summarises(tmp_path, monkeypatch):
    command = [
        "simulate",
        "scenarios=[cart,friedman]",
        "people=2000",
        "model.trees=2,4",
        "replicates=3",
    ]
    command += [
        "sampler.warmup=100",
        "sampler.draws=100",
        "sampler.thin=1",
        f"output={tmp_path}/run",
    ]
    Driver(tmp_path, *command).finish()
    tables = tmp_path / "run" / "tables"
    first = {path.name: path.read_bytes() for path in tables.iterdir()}
    assert set(first) == {
        f"{name}.csv" for name in ("replicates", "tau", "beta", "waic", "splits", "dependence")
    }
    assert len(list((tmp_path / "run" / "figures").iterdir())) == 18

    by_fit = pd.read_csv(tables / "replicates.csv").groupby(["scenario", "model"])["rmse"]
    tau = pd.read_csv(tables / "tau.csv").set_index(["scenario", "model"]).sort_index()
    np.testing.assert_allclose(tau[["rmse", "rmse_se"]].T, [by_fit.mean(), by_fit.std() / 3**0.5])
    assert tau.loc[("friedman", "oracle"), "rmse"] < tau.loc[("friedman", "trees=4"), "rmse"] < 0.33
    curves = pd.read_csv(tables / "dependence.csv").query(
        "model == 'trees=4' and moderator == 'w4'"
    )
    np.testing.assert_allclose(np.diff(curves["truth"]), 0.1 * 10 / 15)

    next((tmp_path / "run").glob("fits/friedman/trees-4*/1.json")).unlink()
    monkeypatch.setattr(simulation, "open_pool", lambda *_: contextlib.nullcontext(ThreadPool()))
    monkeypatch.setattr(simulation.summary, "figures", lambda *_: {})
    assert "Running 1 fit of 18" in inline(*command)[1]
    assert first == {path.name: path.read_bytes() for path in tables.iterdir()}
    status, output, _ = inline(*command, "sampler.seed=5")
    assert status == 2
    assert "sampler.seed was 0 and is now 5" in output


@pytest.mark.slow
def test_the_traps_are_tested_and_tabulated(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "open_pool", lambda *_: contextlib.nullcontext(ThreadPool()))
    status, output, _ = inline(
        "simulate", "scenario=traps", "replicates=2", "people=1500", f"output={tmp_path}"
    )
    assert status == 0 and "Running 24 fits" in output
    table = pd.read_csv(tmp_path / "tables" / "traps.csv")
    assert len(table) == 12 and (table["replicates"] == 2).all()
    assert table["power"].mean() > 3 * table["false_weak"].mean()
