"""`clbart.run`, on real Ray. It has a process of its own, as a notebook has."""

import subprocess
import sys

import pytest

from tests.helpers import matched_sets
from tests.studies import PATIENCE, inline, same_runs, write_study

NOTEBOOK = """
import os, pathlib, signal, clbart
before = dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
study = {
    "data": {"path": pathlib.Path("sets.csv"), "strata": "set", "outcome": "case"},
    "exposure": {"a": "z", "b": "x1"}, "moderators": ("age", "sex", "region"), "output": "notebook",
    "model": {"trees": 5}, "sampler": {"chains": 1, "warmup": 60, "draws": 40, "thin": 1},
}
assert clbart.run(study, "sampler.seed=7").fits["all/trees=5"].terms == ["a", "b"]
from clbart._report import pictures
pictures.draw_all = lambda *_: pictures.Pictures({}, {})  # Once is enough.
assert clbart.run("notebook/settings.yaml").finished
assert before[1:] == (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM))
assert before[0].items() <= dict(os.environ).items()
try:
    clbart.run(study | {"moderator": "age"})
except clbart.InputError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_notebook_runs_a_study_to_the_commands_draws(tmp_path):
    settings = {"exposure": {"a": "z", "b": "x1"}, "confounders": None}
    study = write_study(tmp_path, matched_sets(), **settings)
    done = subprocess.run(
        [sys.executable, "-c", NOTEBOOK],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    assert "Did you mean 'moderators'?" in done.stdout
    assert inline("run", study, "sampler.seed=7", "sampler.chains=1")[0] == 0
    assert same_runs(tmp_path / "run", tmp_path / "notebook")
