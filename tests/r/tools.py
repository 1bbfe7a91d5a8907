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
def _is_at_hand(packages, path):
    code = f"quit(status = !all(c{packages} %in% .packages(all.available = TRUE)))"
    program = shutil.which("Rscript", path=path)
    return program and not subprocess.call([program, "-e", code])


def call_r(*command, folder, packages=_NEEDED, **variables):
    """Run a command of R's in a folder, and return its output. Without R, skip the test."""
    if not _is_at_hand(packages, variables.get("PATH")):
        reason = f"this needs R, with {', '.join(packages)}"
        promise = "CLBART_DLNM_R" if "dlnm" in packages else "CLBART_NEEDS_R"
        assert not os.environ.get(promise), reason
        pytest.skip(reason)
    own = {"CLBART_COMMAND": Path(sys.executable).with_name("clbart"), "LC_ALL": "C.UTF-8"}
    own["R_USER_DATA_DIR"] = folder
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
