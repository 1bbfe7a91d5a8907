"""The commands of the README and of the guide to grids do what those pages say."""

import os
import re
import shlex
import signal

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.helpers import ROOT
from tests.manual.test_pages import blocks
from tests.ray_cluster import RayCluster
from tests.studies import Driver, inline

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::clbart.DataWarning")]


def follow(page, folder):
    """Save a page's files, and return its clbart commands."""
    for block in blocks(page, "yaml"):
        if named := re.match(r"# (\S+\.yaml)\n", block):
            (folder / named[1]).parent.mkdir(exist_ok=True)
            (folder / named[1]).write_text(block, encoding="utf-8")
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("clbart ")]


def waic_table(text):
    rows = re.findall(r"(?m)^(sex=\w+) +(\S+) +([\d,.]+) +[\d.]+ ", text)
    return pd.Series({row[:2]: float(row[2].replace(",", "")) for row in rows}).sort_index()


@pytest.mark.skipif(os.name != "posix", reason="It interrupts by signal.")
def test_the_readmes_study_is_stopped_resumed_and_finished_on_a_cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, run, resume, on_cluster = follow(ROOT / "README.md", tmp_path)
    assert inline(*data)[0] == 0
    for command in (run, resume):
        with Driver(tmp_path, *command, pause_at="committed", log="runs/heat") as driver:
            driver.wait_for_log("committed")
            os.killpg(driver.process.pid, signal.SIGINT)
            driver.run_until(None)
            assert "To carry on" in driver.finish(130)
    with RayCluster() as ray:
        ray.add_node(cores=2)
        variables = ray.environment | {"RAY_ADDRESS": ray.address}
        with Driver(tmp_path, *on_cluster, environment=variables, log="runs/heat") as driver:
            found = waic_table(driver.finish())
    shown = waic_table((ROOT / "README.md").read_text(encoding="utf-8"))
    assert len(shown) == 6 and found.index.equals(shown.index)
    np.testing.assert_allclose(found, shown, atol=4 * 2**0.5 * 0.15)  # its Monte Carlo errors


def test_the_guides_commands_run_on_fewer_cases_and_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, *commands = follow(ROOT / "docs" / "guides" / "grids.md", tmp_path)
    assert inline(*data)[0] == 0
    pd.read_csv("deaths.csv")[::20].to_csv("deaths.csv", index=False)
    outputs = []
    for command in commands:
        short = ["sampler.warmup=20", "sampler.draws=20", "sampler.chains=1"] * (
            command[0] == "run"
        )
        status, output, _ = inline(*command, *short, publish=command[0] != "run")
        assert status == 0, (command, output)
        outputs.append(output)
    assert "592 chains" in outputs[0] and "title: Heat waves and deaths, by age" in outputs[-2]
    assert re.search(r"(?m)^old/trees=25 ", outputs[-3]) and "grid: definitions" in outputs[-1]
    waic = pd.read_csv("runs/paper/tables/waic.csv")
    assert len(waic) == 37 and waic.query("featured")["model"].item() == "trees=50,k=0.5"
    assert len(pd.read_csv("runs/definitions/tables/alternatives.csv")) == 6
    assert len(pd.read_csv("runs/definitions/tables/waic.csv")) == 18
    assert clbart.open_run("runs/heat/sampler.seed=1,keep_missing=true").finished
