"""The R package passes R's own check, which runs its tests against the real command."""

import re

import pytest
import yaml

import clbart
from tests.helpers import ROOT
from tests.r.tools import PACKAGE, call_r


@pytest.mark.slow
def test_r_cmd_check_finds_nothing(tmp_path):
    call_r("R", "CMD", "build", PACKAGE, folder=tmp_path)
    (archive,) = tmp_path.glob("clbart_*.tar.gz")
    # Left to itself, the check asks CRAN for its list of packages.
    (tmp_path / "empty/src/contrib").mkdir(parents=True)
    (tmp_path / "empty/src/contrib/PACKAGES").touch()
    (tmp_path / "profile.R").write_text(f'options(repos = c(CRAN = "{tmp_path.as_uri()}/empty"))\n')
    check = ("R", "CMD", "check", "--no-manual", archive)
    packages = ("jsonlite", "png", "processx", "sf", "testthat")
    profile = tmp_path / "profile.R"
    output = call_r(*check, folder=tmp_path, packages=packages, R_PROFILE_USER=profile)
    assert "Status: OK" in output, output
    results = (tmp_path / "clbart.Rcheck/tests/testthat.Rout").read_text()
    assert re.search(r"FAIL 0 \| WARN 0 \| SKIP 0 \| PASS [1-9]", results), results


def test_the_package_and_the_citation_have_the_commands_version():
    assert f"Version: {clbart.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == clbart.__version__
