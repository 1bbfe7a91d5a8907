"""A stored run with a plain term, a curve, an offset and a dispersion."""

import shutil

import pandas as pd
import xarray as xr

import clbart
from tests.helpers import FIXTURES
from tests.promises.test_format_1 import assert_lengthened
from tests.studies import inline


def test_it_gives_the_tables_that_it_gave_and_is_lengthened(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2", tmp_path / "copy")
    run = clbart.open_run(folder / "run")
    before, tables = dict(run.fits), run.tables()
    stored = sorted((folder / "tables").iterdir())
    assert len(stored) == 5
    for path in stored:
        old = pd.read_csv(
            path, dtype={"level": str, "reference": str} if path.stem == "contrasts" else None
        )
        pd.testing.assert_frame_equal(
            tables[path.stem][old.columns], old, check_dtype=False, rtol=1e-6
        )
    status, _, begun = inline("resume", folder / "run", "sampler.draws=30")
    assert (status, [resumed for _, resumed in begun]) == (0, [True, True])
    assert_lengthened(folder / "run", before, 30)


def test_xarray_finds_each_terms_draws():
    run = FIXTURES / "format-2" / "run"
    tree = xr.open_datatree(next(run.glob("draws/*.zarr")), engine="zarr", consolidated=False)
    node = next(child for child in tree.children.values() if child.attrs.get("name") == "trees=2")
    fit = clbart.open_run(run).fits["all/trees=2"]
    assert len(fit.terms) == 3
    for name, group in zip(fit.terms, ["posterior", "posterior_1", "posterior_2"], strict=True):
        assert node[group].attrs["term"] == name
        assert (node[group]["tau_bar"].to_numpy() == fit.term(name).posterior["tau_bar"]).all()
