"""The launcher keeps, replaces or refuses an environment. It is run in a folder of its own."""

import importlib.util
import os
import sys
import venv
from types import SimpleNamespace

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="The other Pythons are shell scripts.")


@pytest.fixture
def launcher(tmp_path, monkeypatch):
    """The launcher, with an environment that holds a file called `old`."""
    spec = importlib.util.spec_from_file_location("launch", ROOT / "scripts" / "launch.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.VENV, module.python = tmp_path / ".venv", tmp_path / ".venv/bin/python"
    venv.create(module.VENV, symlinks=True)
    (module.VENV / "old").touch()
    call = module.subprocess.check_call
    monkeypatch.setattr(module.subprocess, "check_call", lambda w: call([*w, "--without-pip"]))
    return module


def made_by(launcher, version):
    launcher.python.unlink()
    if version is None:
        launcher.python.symlink_to("a Python that has been uninstalled")
    else:
        launcher.python.write_text(f"#!/bin/sh\necho {version}\n")
        launcher.python.chmod(0o700)


def is_kept(launcher):
    launcher._make_environment(str(launcher.python))
    return (launcher.VENV / "old").exists()


def test_an_environment_of_this_python_is_kept(launcher):
    assert is_kept(launcher)


@pytest.mark.parametrize("version", ["3 15", f"3 {11 + (sys.version_info[1] == 11)}", None])
def test_an_environment_of_another_python_is_made_again(launcher, version, capsys):
    made_by(launcher, version)
    assert not is_kept(launcher)
    assert launcher._version_of(str(launcher.python)) == sys.version_info[:2]
    assert "made by another Python" in capsys.readouterr().err


def test_a_python_that_is_too_new_destroys_nothing(launcher):
    launcher.sys = SimpleNamespace(version_info=(3, 15, 0), exit=sys.exit)
    assert is_kept(launcher)
    made_by(launcher, "3 15")
    with pytest.raises(SystemExit, match=r"no wheels for Python 3\.15\. Install .* 3\.11 to 3\.14"):
        is_kept(launcher)
    assert (launcher.VENV / "old").exists()
