"""Study files, overrides, and growing or changing a run."""

import pytest
import xarray as xr
import yaml

import clbart
from clbart._settings.compose import load_study
from clbart._settings.model import model_name
from tests.helpers import matched_sets
from tests.studies import inline, same_runs, write_study


def models(study, *overrides):
    return [model_name(model) for model in load_study(str(study), overrides).models()]


def test_grids_sweeps_and_config_groups(tmp_path):
    study = write_study(tmp_path, grid={"trees": [10, 25], "tree_prior": [[0.95, 2], [0.5, 3]]})
    cautious = ",base=0.5,power=3"
    assert models(study) == ["trees=10", f"trees=10{cautious}", "trees=25", f"trees=25{cautious}"]
    assert models(study, "model.trees=7") == ["trees=7", f"trees=7{cautious}"]
    assert models(study, "grid=null", "model.k=0.5,1") == ["trees=5,k=0.5", "trees=5"]
    assert models(study, "~grid.tree_prior", "model.trees=range(1,4)") == [
        "trees=1",
        "trees=2",
        "trees=3",
    ]
    assert len(models(study, "grid=paper")) == 36
    sampler = load_study(str(study), ["sampler.draws=9", "sampler=quick"]).sampler
    assert (sampler.warmup, sampler.draws) == (500, 9)


def test_paths_follow_the_file_and_overrides_the_working_directory(tmp_path, monkeypatch):
    study = write_study(tmp_path / "project")
    monkeypatch.chdir(tmp_path)
    loaded = load_study(str(study), ["output=my runs/a,b", "confounders=ns(x1, 3) + x2"])
    assert loaded.data.path == str(tmp_path / "project" / "sets.csv")
    assert loaded.output == str(tmp_path / "my runs" / "a,b")
    assert loaded.confounders == "ns(x1, 3) + x2"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_study_files_saved_on_windows(tmp_path, encoding):
    study = write_study(tmp_path)
    expected = load_study(str(study), [])
    study.write_text(study.read_text() + "grid:\n", encoding=encoding, newline="\r\n")
    assert load_study(str(study), []) == expected


@pytest.mark.parametrize(
    ("settings", "overrides", "message"),
    [
        ({"modle": {"trees": 3}}, [], "no setting 'modle'. Did you mean 'model'?"),
        ({"sampler": {"chain": 3}}, [], "no setting 'sampler.chain'. Did you mean 'chains'?"),
        ({}, ["model.tress=3,4"], "Did you mean 'trees'?"),
        ({}, ["sampler.draws=many"], "sampler.draws"),
        ({}, ["sampler.draws=0"], "sampler.draws must be a whole number"),
        ({}, ["sampler.seed=1,2"], "Only model settings can take several values"),
        ({}, ["sampler=quik"], "Did you mean 'quick'?"),
        ({}, ["model.trees=[1"], "Cannot read the override"),
        ({"model": 25}, [], "'model' must hold keys"),
        ({"grid": {"tree_prior": [0.5, 3]}}, [], "(base, power) pairs"),
        ({"grid": {"k": [1, -1]}}, [], "model.k must be a number above 0"),
        (
            {"grid": {"trees": list(range(1, 999)), "min_leaf": list(range(999))}},
            [],
            "the limit is 100,000",
        ),
        ({"moderators": None}, [], "needs 'moderators'"),
        ({"data": {"path": "sets.csv"}}, [], "needs 'data.strata'"),
        (
            {"data": {"path": "set.csv", "strata": "set", "outcome": "case"}},
            [],
            "Did you mean 'sets.csv'?",
        ),
        ({"design": {"cases": {"path": "sets.csv"}}}, [], "not both"),
        ({"report": {"cart_moderators": ["agee"]}}, [], "Did you mean 'age'?"),
        ({"report": {"partial_averages": [{"sex": "X"}]}}, [], "has not seen"),
        ({"output": "."}, [], "is not empty and is not a run"),
    ],
)
def test_mistakes_exit_with_2_before_anything_is_written(tmp_path, settings, overrides, message):
    status, output, _ = inline("run", write_study(tmp_path, **settings), *overrides)
    assert status == 2
    assert message in output
    assert {path.name for path in tmp_path.iterdir()} == {"sets.csv", "study.yaml"}


@pytest.mark.parametrize("text", ["", "- a\n", "just words", "a: [1\n", "a: 1\na: 2\n"])
def test_a_file_that_is_no_study(tmp_path, text):
    (tmp_path / "study.yaml").write_text(text)
    assert inline("check", tmp_path / "study.yaml")[0] == 2


def test_init_writes_a_study_that_check_can_audit(tmp_path):
    assert inline("init", tmp_path)[0] == 0
    assert inline("init", tmp_path)[0] == 2
    clbart.simulate_heat_waves([100] * 5).to_csv(tmp_path / "visits.csv")
    status, output, _ = inline("check", tmp_path / "study.yaml")
    assert status == 0
    assert "Read 500 cases" in output
    assert "all/trees=25" in output
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_a_growing_run_reuses_its_work_and_equals_one_made_at_once(tmp_path):
    study, run = write_study(tmp_path / "grown"), tmp_path / "grown" / "run"
    assert len(inline("run", study)[2]) == 4
    assert inline("run", study)[2] == []
    assert {resumed for _, resumed in inline("resume", run, "sampler.draws=50")[2]} == {True}
    assert {name for name, _ in inline("resume", run, "sampler.chains=3")[2]} == {
        "all/clr chain 2",
        "all/trees=5 chain 2",
    }
    assert {name[:11] for name, _ in inline("resume", run, "model.trees=3,5")[2]} == {"all/trees=3"}
    larger = [
        "sampler.draws=50",
        "sampler.chains=3",
        "model.trees=5,3",
        "subgroups={by:site,pooled:true}",
    ]
    assert {name[:5] for name, _ in inline("run", study, *larger)[2]} == {"site="}
    inline("run", write_study(tmp_path / "whole"), *larger)
    assert same_runs(run, tmp_path / "whole" / "run")

    status, output, begun = inline("run", study)  # Asking for less takes nothing away.
    assert (status, begun) == (0, [])
    assert "will be kept" in output
    assert same_runs(run, tmp_path / "whole" / "run")


@pytest.mark.slow
def test_the_longest_chains_start_first(tmp_path):
    frame = matched_sets(2000).assign(site=lambda f: f["set"] % 20 == 0)
    begun = inline(
        "run",
        write_study(tmp_path, frame, subgroups={"by": "site"}),
        "model.trees=2,200",
        "sampler.chains=1",
    )[2]
    assert begun[0][0] == "site=0/trees=200 chain 0"
    assert begun[-1][0] == "site=1/clr chain 0"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.seed=1", "sampler.seed was 0 and is now 1"),
        ("sampler.thin=2", "sampler.thin was 1 and is now 2"),
        ("sampler.method=paper", "sampler.method was 'fast'"),
        ("model.k=2", "model.k was 1.0 and is now 2.0"),
        ("confounders=x1", "confounders was 'x1 + x2' and is now 'x1'"),
        ("data.weights=deaths", "the data of subgroup all differ"),
    ],
)
def test_a_change_that_would_mix_draws_is_refused_until_overwritten(tmp_path, override, message):
    study = write_study(tmp_path)
    inline("run", study)
    (tmp_path / "run" / "my notes.txt").write_text("mine")
    before = (tmp_path / "run" / "run.json").read_bytes()
    status, output, _ = inline("run", study, override)
    assert status == 2
    assert message in output
    assert inline("resume", tmp_path / "run", override)[0] == 2
    assert (tmp_path / "run" / "run.json").read_bytes() == before
    assert [resumed for _, resumed in inline("run", study, "--overwrite", override)[2]] == [
        False
    ] * 4
    assert (tmp_path / "run" / "my notes.txt").exists()


@pytest.mark.slow
def test_reordered_data_are_the_same_and_edited_data_are_not(tmp_path):
    frame = matched_sets()
    inline("run", write_study(tmp_path, frame))
    assert inline("run", write_study(tmp_path, frame[::-1]))[::2] == (0, [])
    frame.loc[3, "z"] += 0.001
    assert "differ (in their values)" in inline("run", write_study(tmp_path, frame))[1]


@pytest.mark.slow
def test_a_target_lengthens_only_the_fits_that_need_it_however_the_run_is_cut(tmp_path):
    # The paper's random walk for β needs several times the draws that the homogeneous model does.
    target = [f"sampler.{x}" for x in ("method=paper", "draws=100", "thin=4", "target_ess=50")]
    frame = matched_sets(300)
    inline("run", write_study(tmp_path / "whole", frame), *target)
    fits = clbart.open_run(tmp_path / "whole" / "run").fits
    assert fits["all/clr"].posterior.sizes["draw"] == 100
    inline("run", write_study(tmp_path / "cut", frame), *target, "sampler.max_draws=100")
    inline("resume", tmp_path / "cut" / "run", "sampler.max_draws=null")
    assert same_runs(tmp_path / "cut" / "run", tmp_path / "whole" / "run")
    assert fits["all/trees=5"].posterior.sizes["draw"] > 100
    assert fits["all/trees=5"].summary()["ess_bulk"].min() >= 50


@pytest.mark.slow
def test_the_saved_settings_are_a_study_file(tmp_path):
    inline("run", write_study(tmp_path), "model.trees=2,3")
    saved = tmp_path / "run" / "settings.yaml"
    assert yaml.safe_load(saved.read_text())["grid"]["trees"] == [2, 3]
    inline("run", saved, f"output={tmp_path / 'again'}")
    one, other = (clbart.open_run(tmp_path / name).fits["all/trees=2"] for name in ("run", "again"))
    xr.testing.assert_identical(one.posterior, other.posterior)
