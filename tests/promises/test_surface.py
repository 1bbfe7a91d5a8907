"""A program written against a release works in every later one."""

import dataclasses
import hashlib
import json
import shutil

import pytest

from clbart._cli.simulate import Simulation
from clbart._settings.model import ModelSettings
from tests.promises import program_3
from tests.promises.released import DIGESTS, archive, unpack
from tests.promises.surface import surface
from tests.studies import inline

STUDIES = {1: "counts", 2: "surface", 3: "finished"}


@pytest.fixture(scope="module", params=STUDIES)
def surfaces(request, tmp_path_factory):
    """A release's surface, and that of today's package on a new run of the release's study."""
    release = unpack(request.param, tmp_path_factory.mktemp("release"))
    folder = release / STUDIES[request.param]
    shutil.rmtree(folder / "run", ignore_errors=True)
    assert inline("run", folder / "study.yaml")[0] == 0
    return json.loads((release / "surface.json").read_text()), surface(folder / "run")


def test_released_names_keys_and_flags_remain(surfaces):
    released, current = surfaces
    for kind, names in released["names"].items():
        public = {name for name in names if not name.startswith("_")}
        assert not public - set(current["names"][kind]), kind


def test_released_columns_keep_their_places(surfaces):
    released, current = surfaces
    for table, columns in released["columns"].items():
        assert current["columns"][table][: len(columns)] == columns, table


def test_released_calls_mean_the_same(surfaces):
    released, current = surfaces

    def positional(arguments):
        return [each for each in arguments if each["kind"].startswith("POSITIONAL")]

    for function, old in released["signatures"].items():
        new = current["signatures"][function]
        assert positional(new)[: len(positional(old))] == positional(old), function
        as_if_required = [each | {"default": "(required)"} for each in new]  # It may gain one.
        assert [each for each in old if each not in new + as_if_required] == [], function
        added = [each for each in new if each not in old]
        assert all(each["default"] != "(required)" for each in added), function


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::clbart.DataWarning")
def test_a_program_written_against_format_3_gets_its_answers(tmp_path):
    released = json.loads((unpack(3, tmp_path, "program") / "answers.json").read_text())
    answers = program_3.answers(tmp_path)
    for table, columns in released.pop("columns").items():
        assert answers["columns"][table][: len(columns)] == columns, table
    assert {key: answers[key] for key in released} == released


@pytest.mark.parametrize("version", DIGESTS)
def test_no_released_fixture_is_made_again(version):
    assert hashlib.sha256(archive(version).read_bytes()).hexdigest().startswith(DIGESTS[version])


def test_released_defaults_of_the_model_remain():
    released = {"trees": 25, "k": 1.0, "base": 0.95, "power": 2.0, "sparse": True, "min_leaf": 5}
    assert vars(ModelSettings()).items() >= released.items()


def test_released_keys_of_a_simulation_remain():
    released = "scenarios people replicates model grid sampler cluster output".split()
    assert {field.name for field in dataclasses.fields(Simulation)} >= set(released)
