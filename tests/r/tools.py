"""Calling R, and installing the R package."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "scripts" / "R"
_NEEDED = ("gnm", "jsonlite", "png", "processx", "survival", "testthat")


@functools.cache
def _is_at_hand():
    code = f"quit(status = !all(c{_NEEDED} %in% .packages(all.available = TRUE)))"
    return shutil.which("Rscript") and not subprocess.call(["Rscript", "-e", code])


def call_r(*command, folder, **variables):
    """Run a command of R's in a folder, and return its output. Without R, skip the test."""
    if not _is_at_hand():
        assert not os.environ.get("CLBART_NEEDS_R"), "R or one of its packages is not installed"
        pytest.skip(f"this needs R, with {', '.join(_NEEDED)}")
    own = {"CLBART_COMMAND": Path(sys.executable).with_name("clbart"), "LC_ALL": "C.UTF-8"}
    done = subprocess.run(
        list(map(str, command)),
        cwd=folder,
        env=os.environ | {name: str(value) for name, value in (own | variables).items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def run_script(code, folder, **variables):
    (folder / "script.R").write_text(code, encoding="utf-8")
    return call_r("Rscript", "--vanilla", "script.R", folder=folder, **variables)
