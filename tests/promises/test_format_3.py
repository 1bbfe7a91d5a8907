"""A run in format 3, with a curve's directions, a missing moderator, area effects and a trend."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._report.display import to_csv
from tests.helpers import FIXTURES
from tests.promises.test_format_1 import assert_lengthened
from tests.studies import inline

STORED = FIXTURES / "format-3"


def test_it_gives_the_tables_that_it_gave():
    tables, stored = clbart.open_run(STORED / "run").tables(), list((STORED / "tables").iterdir())
    assert len(stored) == 8
    for path in stored:
        old, new = pd.read_csv(path), pd.read_csv(io.BytesIO(to_csv(tables[path.stem])))
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-5, obj=path.name)


def test_it_has_all_that_the_format_added():
    fit = clbart.open_run(STORED / "run").fits["all/trees=2"]
    assert fit.terms == ["temperature:cold", "temperature:heat"]
    assert len(fit._sample.data.terms) == 5 and fit.posterior["area_effect"].std() > 0
    assert np.isfinite(fit.predict(pd.DataFrame({"group": ["old"], "green": [np.nan]}))).all()


@pytest.mark.parametrize("command", [("resume", "run"), ("run", "study.yaml")])
def test_it_is_lengthened(tmp_path, command):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    before = dict(clbart.open_run(folder / "run").fits)
    status, _, begun = inline(command[0], folder / command[1], "sampler.draws=30")
    assert (status, [resumed for _, resumed in begun]) == (0, [True, True])
    assert_lengthened(folder / "run", before, 30)
