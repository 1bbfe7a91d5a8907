"""What the release with format 3 stored: area effects, a trend, missing moderators, large data."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._report.display import to_csv
from clbart._sampler.chain import is_of_large_data
from tests.helpers import same_draws
from tests.promises.released import unpack
from tests.promises.test_format_1 import assert_lengthened
from tests.sampler.tools import disagreements, mean_and_error
from tests.studies import inline

REPLACED = ["trend=4", "own seasons"]
OF_THE_TEST = {  # It sees more than it did.
    "heterogeneity": ["p", "ratio_allowed", "named", "p_given"],
    "shapes": ["p", "named", "p_given"],
    "comparison": ["evidence", "p"],
    "cart": [],
}


@pytest.mark.parametrize(("part", "count"), [("", 8), ("finished", 31)])
def test_it_gives_the_tables_that_it_gave(tmp_path, part, count):
    folder = unpack(3, tmp_path, part)
    tables, stored = clbart.open_run(folder / "run").tables(), list((folder / "tables").iterdir())
    assert len(stored) == count
    for path in stored:
        old, new = pd.read_csv(path), pd.read_csv(io.BytesIO(to_csv(tables[path.stem])))
        if path.stem == "checks":  # A trend no finer than the study's own was no check.
            old, new = (each[~each["check"].isin(REPLACED)] for each in (old, new))
            old, new = old.reset_index(drop=True), new.reset_index(drop=True)
        if path.stem in OF_THE_TEST:
            assert list(new.columns[: len(old.columns)]) == list(old.columns)
            old = old.drop(columns=OF_THE_TEST[path.stem])
        if path.stem == "cart":  # It splits on the moderators that the test names.
            continue
        if "group" in old:  # So do the groups of other tables, which may be more.
            new = new[new["group"].isin(old["group"])]
            if len(new) > len(old):
                new = new.merge(old[["term", "group"]].drop_duplicates())
            new = new.reset_index(drop=True)
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-5, obj=path.name)


def test_it_has_all_that_the_format_added(tmp_path):
    fit = clbart.open_run(unpack(3, tmp_path, "run")).fits["all/trees=2"]
    assert fit.terms == ["temperature:cold", "temperature:heat"]
    assert len(fit._sample.data.coding.terms) == 5 and fit.posterior["area_effect"].std() > 0
    assert np.isfinite(fit.predict(pd.DataFrame({"group": ["old"], "green": [np.nan]}))).all()


def test_it_cannot_code_new_rows_without_its_formulas(tmp_path):
    fit = clbart.open_run(unpack(3, tmp_path, "run")).fits["all/trees=2"]
    with pytest.raises(clbart.InputError, match="stored without its formulas"):
        fit._sample.data.coding.apply(pd.DataFrame({"temperature": [20.0]}))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["", "finished"])
@pytest.mark.parametrize("command", [("resume", "run"), ("run", "study.yaml")])
def test_it_is_lengthened(tmp_path, part, command):
    folder = unpack(3, tmp_path, part)
    before = dict(clbart.open_run(folder / "run").fits)
    status, _, begun = inline(command[0], folder / command[1], "sampler.draws=50")
    assert (status, [resumed for _, resumed in begun]) == (0, [True, True])
    assert_lengthened(folder / "run", before, 50)


@pytest.mark.slow
@pytest.mark.parametrize("command", [("resume", "run"), ("run", "study.yaml")])
def test_a_large_chain_that_was_killed_carries_on_to_the_same_posterior(tmp_path, command):
    folder = unpack(3, tmp_path, "large")
    run = clbart.open_run(folder / "run")
    before = dict(run.fits)
    assert not run.finished and before["all/trees=3"].posterior.sizes["draw"] == 64
    assert is_of_large_data(np.load(next(folder.glob("run/checkpoints/*/trees*/*/364.npz"))))

    status, _, begun = inline(command[0], folder / command[1])
    assert (status, begun) == (0, [("all/trees=3 chain 0", True)])
    assert_lengthened(folder / "run", before, 400)
    fits = clbart.open_run(folder / "run").fits
    comparisons = {
        name: (mean_and_error(fits[name].posterior["tau_bar"]), reference)
        for name, reference in json.loads((folder / "finished.json").read_text()).items()
    }
    assert not disagreements(comparisons)


def test_a_saved_fit_with_area_effects_opens_and_is_saved_again(tmp_path):
    folder = unpack(3, tmp_path, "program")
    fit, expected = clbart.load(folder / "fit"), json.loads((folder / "expected.json").read_text())
    assert fit.waic().waic == pytest.approx(expected["waic"], rel=1e-9)
    for name, columns in expected["tables"].items():
        pd.testing.assert_frame_equal(getattr(fit, name)()[list(columns)], pd.DataFrame(columns))
    fit.save(tmp_path / "again")
    assert same_draws(clbart.load(tmp_path / "again"), fit)
