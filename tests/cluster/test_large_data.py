"""A study that is large by the real limits, on real Ray, with a real kill."""

import signal

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.studies import Driver, inline, same_runs, write_study

pytestmark = pytest.mark.slow

SETS, ROWS = 126_000, 4


def test_it_is_killed_and_resumed_to_the_same_draws_and_its_reduction_is_shared(tmp_path):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(60, size=(SETS, 3)), columns=["u", "v", "w"])
    frame = people.loc[people.index.repeat(ROWS)].rename_axis("set").reset_index()
    frame["z"] = rng.normal(size=len(frame)).round(2)
    utility = (0.1 + 0.1 * (frame["u"] > 30)) * frame["z"] + rng.gumbel(size=len(frame))
    frame["case"] = 1 * (utility == utility.groupby(frame["set"]).transform("max"))
    settings = {"moderators": ["u", "v", "w"], "confounders": None, "report": {"people": False}}
    sampler = {"chains": 1, "warmup": 100, "draws": 150, "thin": 1}
    study = write_study(tmp_path, frame, **settings, sampler=sampler)
    assert inline("run", study, f"output={tmp_path / 'undisturbed'}")[0] == 0

    often, sampling = "cluster.checkpoint_seconds=0.05", r"trees=5 .* \d+, [1-9]\d* draws"
    with Driver(tmp_path, "run", study, often, pause_at=sampling) as driver:
        driver.wait_for_log(sampling)
        driver.process.kill()
        driver.finish(-signal.SIGKILL)
    assert not clbart.open_run(tmp_path / "run").finished
    with Driver(tmp_path, "resume", "run") as driver:
        driver.finish()
        assert "Surveying all/trees=5, part 2 of 2: running on" in driver.log
        assert "The odds ratio is higher at u" in driver.output
    assert same_runs(tmp_path / "run", tmp_path / "undisturbed")
    sizes = [path.stat().st_size for path in tmp_path.glob("run/checkpoints/*/trees*/*/*.npz")]
    assert max(sizes) < 2 * SETS, "a checkpoint holds nothing for each case"
