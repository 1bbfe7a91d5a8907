"""What is said, and what is promised, about the releases of Ray, numba and Python."""

import ast
import os
import platform
import re
import shutil
import subprocess
import tomllib

import pytest
from packaging.requirements import Requirement

from clbart._base.errors import InputError
from clbart._base.machine import libraries
from clbart._workers import mismatch
from tests.helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
ALLOWED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


def test_the_extra_installs_the_tested_releases_and_later_ones_are_allowed():
    tested = {name: x for packages in libraries.TESTED.values() for name, x in packages.items()}
    assert set(PROJECT["optional-dependencies"]["tested"]) == {
        f"{n}=={x}" for n, x in tested.items()
    }
    assert all("99" in ALLOWED[name] for name in tested)
    assert str(ALLOWED["ray"]) == f">={mismatch.OLDEST_RAY}"
    assert PROJECT["requires-python"] == f">={mismatch.OLDEST_PYTHON}"


def test_no_pyarrow_is_allowed_that_cannot_read_polars_categories():
    assert "22.0.0" not in ALLOWED["pyarrow"]


@pytest.mark.parametrize(
    ("other", "tested"),
    [
        ({}, {"ray", "numba"}),
        ({"ray": "2.61.99"}, {"numba"}),
        ({"numba": "0.1.0"}, {"ray"}),
        ({"llvmlite": ""}, {"ray"}),
    ],
)
def test_private_parts_are_used_on_the_tested_releases_alone(monkeypatch, other, tested):
    versions = libraries.TESTED["ray"] | libraries.TESTED["numba"] | other
    monkeypatch.setattr(libraries, "installed", versions.get)
    monkeypatch.delenv(libraries.PUBLIC_ONLY_VARIABLE, raising=False)
    assert set(filter(libraries.is_tested, libraries.TESTED)) == tested


def test_a_misspelt_library_is_named(monkeypatch):
    monkeypatch.setenv(libraries.PUBLIC_ONLY_VARIABLE, "ray,nunba")
    with pytest.raises(InputError, match="names 'nunba'"):
        libraries.is_tested("ray")


def dotted_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("private", "module"),
    [(r"ray(\.\w+)*\._[a-z]", "_workers"), (r"numba\.core|(numba|llvmlite)\._[a-z]", "_sampler")],
)
def test_what_is_private_to_a_library_is_in_one_module(private, module):
    users = {
        path
        for path in (ROOT / "clbart").rglob("*.py")
        if any(re.match(private, name) for name in dotted_names(path))
    }
    assert users == {ROOT / "clbart" / module / "internals.py"}


@pytest.mark.parametrize(
    ("ray", "python", "command"),
    [
        ("2.53.0", "3.12.1", "pip install ray==2.53.0"),
        ("2.53.0", "3.13.4", "python3.13 -m pip install . ray==2.53.0"),
        ("2.9.3", "3.12.8", "on every node: pip install ray==2.60.0"),
        ("2.60.0", "3.9.18", "again with Python 3.12.8"),
    ],
)
def test_each_kind_of_mismatch_has_its_remedy(monkeypatch, ray, python, command):
    monkeypatch.setattr(libraries, "installed", lambda _: "2.60.0")
    monkeypatch.setattr(platform, "python_version", lambda: "3.12.8")
    monkeypatch.setattr(mismatch, "pip_install", lambda wanted: f"pip install {wanted}")
    refusal = f"Version mismatch: The cluster was started with:\n  Ray: {ray}\n  Python: {python}\n"
    said = mismatch.with_cluster("head:6379", refusal)
    assert f"it runs Ray {ray} on Python {python}, and this is Ray 2.60.0 on Python 3.12.8" in said
    assert command in said


@pytest.mark.skipif(os.name != "posix", reason="it needs a POSIX system")
def test_a_mismatch_that_ray_does_not_name_is_found_from_the_node_here(tmp_path):
    packages = tmp_path / "python{}.{}".format(*platform.python_version_tuple()) / "site-packages"
    record, raylet = packages / "ray-2.99.0.dist-info" / "METADATA", packages / "ray" / "raylet"
    for path in (record, raylet):
        path.parent.mkdir(parents=True)
    shutil.copy("/bin/sh", raylet)
    command = [raylet, "-c", "echo; read line", "--gcs-address=192.0.2.1:7"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as node:
        node.stdout.readline()
        record.write_text("Name: ray\nVersion: 2.99.0\n")
        assert mismatch.with_cluster("head:7", "it did not answer").endswith(" ray==2.99.0")
        assert mismatch.with_cluster("head:8", "it did not answer") is None
        record.write_text(f"Name: ray\nVersion: {libraries.installed('ray')}\n")
        assert mismatch.with_cluster("head:7", "the token is wrong") is None
