"""Which prior a run's models have, and what they are called."""

import pytest

import clbart
from clbart._data.priors import prior_name
from tests.helpers import matched_sets
from tests.promises.released import unpack
from tests.studies import inline, write_study

pytestmark = pytest.mark.slow


def priors(folder):
    samples = {name: fit._sample for name, fit in clbart.open_run(folder).fits.items()}
    return {
        name.partition("/")[2].partition(",")[2]: prior_name(sample.data, sample.model)
        for name, sample in samples.items()
        if sample.model
    }


@pytest.mark.parametrize(
    ("first", "unnamed", "other"),
    [([], "adaptive", "centred"), (["model.prior=centred"], "centred", "adaptive")],
)
def test_a_model_keeps_its_prior_and_its_name_as_a_run_grows(tmp_path, first, unnamed, other):
    study = write_study(tmp_path, matched_sets(), exposure={"heat": "z"})
    assert inline("run", study, *first)[0] == 0
    assert priors(tmp_path / "run") == {"": unnamed}
    assert inline("run", study, f"model.prior={unnamed}")[::2] == (0, [])
    status, output, _ = inline("run", study, *[] if first else ["model.prior=centred"])
    assert status == 2 and f"is now '{other}'" in output
    assert inline("resume", tmp_path / "run", "grid.prior=[centred,adaptive]")[0] == 0
    assert priors(tmp_path / "run") == {"": unnamed, f"prior={other}": other}


def test_a_released_run_keeps_its_model_when_it_is_stored_anew(tmp_path):
    folder = unpack(3, tmp_path, "")
    for draws in (45, 50):
        assert inline("run", folder / "study.yaml", f"sampler.draws={draws}")[0] == 0
    assert priors(folder / "run") == {"": "centred"}
    assert not clbart.open_run(folder / "run").fits["all/trees=2"]._sample.data.coding.mimics
    assert inline("run", folder / "study.yaml", "model.prior=adaptive")[0] == 2
