"""A Hydra user's habits: config groups, defaults lists, flags, sweeps, and their own program."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import clbart
from clbart._settings.compose import load_study
from clbart._settings.groups import Groups
from clbart._settings.sweeps import load_sweep
from tests.helpers import matched_sets
from tests.studies import inline, same_runs, write_study

BASE = "data: {path: v.csv, strata: set, outcome: case}\nexposure: z\nmoderators: [age]\n"
FILES = {
    "base.yaml": BASE,
    "listed.yaml": "defaults: [base, {grid: mine}, {subgroups: land}, _self_]\ngrid: {k: [2]}\n",
    "grid/mine.yaml": "trees: [3, 4]\nk: [1]\n",
    "conf/grid/paper.yaml": "trees: [7]\n",
    "conf/subgroups/land.yaml": "where:\n  north: land == 'NO'\n  010: age > 70\n",
    "conf/exposure/both.yaml": "NO: z\nsmog: x1\n",
    "conf/experiment/short.yaml": "# @package _global_\nsampler.draws: 9\nmoderators: [010, NO]\n",
    "elsewhere/grid/mine.yaml": "trees: [8]\n",
    "elsewhere/own.yaml": BASE,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def printed(*words):
    status, output, _ = inline("run", *words, "--cfg", "job")
    assert status == 0, output
    return list(yaml.safe_load_all(output))


def test_a_defaults_list_composes_files_and_groups_and_a_choice_replaces_its_own(folder):
    study = load_study("listed.yaml", [])
    assert (study.exposure, study.grid.trees, study.grid.k) == ("z", [3, 4], [2])
    assert list(study.subgroups.where) == ["north", "010"]
    other = load_study("listed.yaml", ["grid=trees", "subgroups=null"])
    assert other.grid.trees == [5, 10, 25, 50] and not other.subgroups.where
    assert not load_study("listed.yaml", ["subgroups=none"]).subgroups.where


def test_the_users_groups_come_before_ours_and_hold_what_was_typed(folder):
    study = load_study("base.yaml", ["grid=paper", "exposure=both", "+experiment=short"])
    assert study.grid.trees == [7] and study.exposure == {"NO": "z", "smog": "x1"}
    assert study.moderators == ["010", "NO"] and study.sampler.draws == 9
    assert load_study("base.yaml", ["exposure=x2"]).exposure == "x2"


def test_hydras_flags_find_the_study_and_print_one_that_means_the_same(folder):
    (settings,) = printed("--config-dir", "elsewhere", "--config-name", "own", "grid=mine")
    assert settings["grid"]["trees"] == [8] and settings["output"].endswith("runs/own")
    assert Path(settings["data"]["path"]) == folder / "elsewhere" / "v.csv"
    Path("again.yaml").write_text(inline("run", "listed.yaml", r"title=\${x}", "-c", "job")[1])
    assert load_study("again.yaml", []) == load_study("listed.yaml", [r"title=\${x}"])
    assert not Path("runs").exists() and not Path("outputs").exists()


def test_help_lists_the_groups(folder):
    output = inline("check", "base.yaml", "--help")[1]
    assert "--multirun" in output and "  grid: mine, paper, trees\n" in output
    assert "  subgroups: land, none, pooled\n" in output and "  experiment: short\n" in output


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("base.yaml grid=mien", "There is no grid config 'mien'. Did you mean"),
        ("base.yaml grid=mine,trees", "add --multirun"),
        ("base.yaml sampler.seed=1,2", "add --multirun"),
        ("base.yaml --config-dir nowhere", "There is no folder nowhere"),
        ("--config-name none", "There is no none.yaml here"),
        ("wrong.yaml", "Could not find 'grid/lost'"),
        ("base.yaml grid=broken", "broken.yaml is not valid YAML in line 2"),
        ("base.yaml grid=list", "must hold settings"),
        ("base.yaml -m cluster.workers=1,2", "one cluster"),
        ("base.yaml -m title=a/b,a:b", "would share the folder"),
        ("base.yaml -m sampler.seed=range(201)", "over 200 runs"),
        ("base.yaml -m grid=glob(x*)", "has no value to run"),
    ],
)
def test_a_mistake_is_named(folder, words, said):
    Path("wrong.yaml").write_text(f"defaults: [{{grid: lost}}]\n{BASE}")
    Path("grid/broken.yaml").write_text("trees: [1\nk: 2")
    Path("grid/list.yaml").write_text("[1, 2]")
    status, output, _ = inline("check", *words.split())
    assert status == 2 and said in output


def test_a_sweep_is_a_grid_where_one_can_hold_it_and_otherwise_runs(folder):
    words = ["model.trees=5,10", "confounders=ns(x1, 4),x2", "sampler.seed=range(1,3)"]
    words += ["subgroups=glob(*,exclude=p*)", "moderators=[age,sex]", "~title"]
    studies = load_sweep("base.yaml", words, Groups.beside("base.yaml"))
    assert [Path(each.output).relative_to(folder / "runs/base").name for each in studies] == [
        f"sampler.seed={seed},subgroups={name}" for seed in (1, 2) for name in ("land", "none")
    ]
    assert [each.sampler.seed for each in studies] == [1, 1, 2, 2]
    for each in studies:
        assert each.grid.trees == [5, 10] and each.moderators == ["age", "sex"]
        assert each.grid.confounders == ["ns(x1, 4)", "x2"]
    (one,) = printed("base.yaml", "--multirun", "model.trees=5,10")
    assert one["output"].endswith("runs/base")


@pytest.mark.slow
def test_each_run_of_a_sweep_is_the_run_that_it_would_be_alone(tmp_path):
    study = write_study(tmp_path)
    status, output, begun = inline("run", study, "-m", "sampler.seed=1,2", publish=True)
    assert status == 0 and len({name for name, _ in begun}) == 8, output
    assert inline("run", study, "sampler.seed=2", f"output={tmp_path}/alone")[0] == 0
    assert same_runs(tmp_path / "alone", tmp_path / "run/sampler.seed=2")
    assert not same_runs(tmp_path / "alone", tmp_path / "run/sampler.seed=1")
    assert len(list(tmp_path.glob("run/*/report.html"))) == 2
    assert len(inline("run", study, "-m", "sampler.seed=1,2,3")[2]) == 4
    assert len(inline("resume", tmp_path / "run/sampler.seed=3", "sampler.chains=3")[2]) == 2


PROGRAM = """
import hydra, clbart
from hydra.core.global_hydra import GlobalHydra

@hydra.main(version_base="1.2", config_path=".", config_name="config")
def main(config):
    before = GlobalHydra.instance().hydra
    assert clbart.run(config.study).finished
    assert GlobalHydra.instance().hydra is before and hydra.version.getbase().minor == 2
    assert hydra.compose("config").seed == 1

main()
"""


@pytest.mark.slow
def test_a_hydra_program_hands_over_its_config_and_keeps_its_hydra(tmp_path):
    study = yaml.safe_load(write_study(tmp_path, matched_sets(200)).read_text())
    study["sampler"]["seed"], study["output"] = "${seed}", "${hydra:runtime.output_dir}/fit"
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"seed": 1, "study": study}))
    (tmp_path / "app.py").write_text(PROGRAM)
    subprocess.run(
        [sys.executable, "app.py", "seed=5", "hydra.run.dir=out"], cwd=tmp_path, check=True
    )
    assert clbart.open_run(tmp_path / "out/fit").finished
    assert yaml.safe_load((tmp_path / "out/fit/settings.yaml").read_text())["sampler"]["seed"] == 5
