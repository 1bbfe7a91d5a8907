"""Large studies, with the limits lowered so that a small one is treated as one."""

import re
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import rich.progress
from lagged_deaths import TRUTHS, daily_deaths

import clbart
from clbart._base import console
from clbart._cli import inspection
from clbart._design import design as designs
from clbart._pipeline import commands
from clbart._pipeline.summarise.whole_run import Reducer
from clbart._pipeline.worker import Worker
from clbart._posterior import diagnostics, parts
from clbart._posterior.sizes import Sizes
from clbart._report import output as files
from clbart._sampler.large import method as large
from clbart._sampler.thresholds import Thresholds
from tests import studies
from tests.api.test_curves import design
from tests.helpers import matched_sets, quick_fit
from tests.studies import inline, same_runs, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

SAMPLER = {"chains": 2, "warmup": 60, "draws": 60, "thin": 1}


@pytest.fixture
def study(tmp_path):
    daily = daily_deaths(TRUTHS["scaled"], np.random.default_rng(0), years=2, rate=30)
    exposure, scenarios = {"t": {"curve": "t0", "lag": 3}}, {"warmer": {"t": {"add": 2}}}
    settings = {"sampler": SAMPLER, "model": {"trees": 5}, "report": {"scenarios": scenarios}}
    return design(tmp_path, daily, exposure, **settings)


def tables(run):
    return {path.stem: pd.read_csv(path) for path in (run / "tables").iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("few_draws", [False, True])
def test_a_fit_reduced_in_parts_has_the_tables_of_one_reduced_whole(study, few_draws, monkeypatch):
    sizes = (
        Sizes(many_cells=0, draws_of_many=50, many_sets=0, fewest_draws=40)
        if few_draws
        else Sizes()
    )
    monkeypatch.setattr(commands, "Reducer", partial(Reducer, sizes=sizes))
    run = study.parent / "run"
    assert inline("run", study, publish=True)[0] == 0
    whole, made, sets_of = tables(run), [], parts.sets_of
    # The parts go by cell, or by window. There are four cells, so some parts are empty.
    sizes = replace(sizes, sets_a_part=1, most_parts=6, sets_a_cell=np.inf if few_draws else 0)
    monkeypatch.setattr(commands, "Reducer", partial(Reducer, sizes=sizes))
    monkeypatch.setattr(files, "write_results", partial(files.write_results, at_once=700))
    monkeypatch.setattr(
        "clbart._pipeline.summarise.in_parts.sets_of",
        lambda *both: made.append(both) or sets_of(*both),
    )
    assert inline("report", run, publish=True)[0] == 0
    assert len(made) == 6 * 4, "a survey and a count of each fit"
    pieced = tables(run)
    assert set(pieced) == set(whole) >= {"burden", "ranges", "years", "scenarios", "people"}
    for name, table in whole.items():
        pd.testing.assert_frame_equal(pieced[name], table, rtol=1e-7, obj=name)


def test_fewer_draws_give_waic_and_loo_within_their_monte_carlo_error():
    def under(**sizes):
        return clbart.Fit(replace(fit._sample, sizes=Sizes(**sizes)), "all")

    fit = quick_fit(matched_sets(4000), warmup=300, draws=1000)
    waic, loo = fit.waic(), fit.loo()
    few, few_loo = under(many_sets=0).waic(), under(many_sets=0).loo()
    assert few.mc_se > waic.mc_se and 0 < abs(few.waic - waic.waic) < 4 * few.mc_se
    assert abs(few_loo.loo - loo.loo) < 4 * few.mc_se
    smoothed = under(many_sets=0, flat=0.0).loo()
    assert 0 < abs(smoothed.loo - few_loo.loo) < 0.2 * few.mc_se, "smoothing changes little"


@pytest.mark.slow
@pytest.mark.parametrize("began_large", [False, True])
def test_a_chain_carries_on_in_the_way_that_it_began(tmp_path, began_large, monkeypatch):
    def use_workers(many_rows):
        monkeypatch.setattr(studies, "Worker", partial(Worker, Thresholds(many_rows=many_rows)))

    study = write_study(tmp_path)
    use_workers(began_large)
    inline("run", study, f"output={tmp_path / 'whole'}")
    inline("run", study, "sampler.draws=20")
    use_workers(not began_large)
    inline("run", study)
    assert same_runs(tmp_path / "run", tmp_path / "whole")
    tallies = clbart.open_run(tmp_path / "run").fits["all/trees=5"]._sample.tallies
    assert (tallies[0]["beta"][0] == 0) == began_large


def test_check_says_what_all_the_processes_need_and_refuses_what_cannot_fit(study, monkeypatch):
    status, output, _ = inline("check", study)
    largest, in_all = re.search(r"([\d,]+) MB .* largest process, ([\d,]+) MB", output).groups()
    assert status == 0 and int(in_all.replace(",", "")) >= int(largest.replace(",", ""))
    monkeypatch.setattr(inspection, "available_memory", lambda: 1e8)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=0))
    status, output, _ = inline("check", study)
    assert status == 2 and "this study needs about 1.0 GB of memory, and 0.1 GB are free" in output
    monkeypatch.setattr(designs, "available_memory", lambda: 1000)
    status, output, _ = inline("run", study)
    assert status == 2 and re.search("Matching .* needs about .* on a larger machine", output)


def test_a_slow_start_is_not_taken_for_the_pace_of_a_whole_run(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(console, "time", clock)
    now, bars = 0.0, rich.progress.Progress(disable=True)
    meter = console.Meter(console.Console(), bars, "chains", lambda: 2)
    for _ in range(4):
        meter.expect(450.0)
    meter.advance("one", 0.1, 0.0001)
    now = 20.0
    meter.advance("one", 1.0, 0.002)
    assert "about 18 min remaining" in capsys.readouterr().err
    now = 1800.0  # The machine is four times slower than was thought, and half the work is done.
    meter.advance("one", 899.0, 0.9)
    assert "about 26 min remaining" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fewest_rows", "good_ess", "draws"), [(0, 0, 500), (0, 10**6, 1000), (10**9, 0, 1000)]
)
def test_large_data_stop_early_only_if_they_have_converged(
    tmp_path, monkeypatch, fewest_rows, good_ess, draws
):
    monkeypatch.setattr(large, "_FEWEST_ROWS", fewest_rows)
    monkeypatch.setattr(diagnostics, "GOOD_ESS", good_ess)
    monkeypatch.setattr(diagnostics, "GOOD_RHAT", np.inf)
    sampler = {"chains": 1, "warmup": 60, "thin": 1}
    study = write_study(tmp_path, sampler=sampler)
    status, output, _ = inline("run", study)
    said = re.findall(r"all/trees=5 has not yet converged; going on to (\S+) draws\.", output)
    assert status == 0 and said == (["750", "1,000"] if good_ess else [])
    assert quick_fit(matched_sets(), **sampler, draws=None).posterior.sizes["draw"] == draws
    run = clbart.open_run(tmp_path / "run")
    assert run.finished
    assert [fit.posterior.sizes["draw"] for fit in run.fits.values()] == [draws] * 2
    inline("run", study, f"sampler.draws={draws}", f"output={tmp_path / 'told'}")
    assert same_runs(tmp_path / "run", tmp_path / "told")
    assert inline("run", study, "sampler.draws=1100")[0] == 0
    run = clbart.open_run(tmp_path / "run")
    assert run.finished
    assert [fit.posterior.sizes["draw"] for fit in run.fits.values()] == [1100] * 2


@pytest.mark.slow
def test_large_data_keep_as_many_draws_as_they_are_told(tmp_path, monkeypatch):
    monkeypatch.setattr(large, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(diagnostics, "GOOD_ESS", 10**6)
    inline("run", write_study(tmp_path), "sampler.draws=500", "sampler.chains=1")
    fits = clbart.open_run(tmp_path / "run").fits
    assert [fit.posterior.sizes["draw"] for fit in fits.values()] == [500] * 2
