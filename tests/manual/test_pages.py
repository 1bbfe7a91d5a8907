"""The manual's pages are up to date, their settings exist, and their links lead somewhere."""

import re
import subprocess
import sys

import pytest
from update import DOCS, up_to_date

from clbart._settings.as_typed import read_yaml
from clbart._settings.compose import to_settings
from clbart._settings.exposure import Exposure
from clbart._settings.study import Study
from tests.helpers import ROOT

PAGES = sorted(DOCS.rglob("*.md"))


def blocks(page, language):
    """Return the code that a page shows in one language."""
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def test_the_generated_parts_are_up_to_date():
    stale = [page.name for page in PAGES if up_to_date(page) != page.read_text(encoding="utf-8")]
    assert not stale, "Run: python scripts/docs/update.py"


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "yaml")], ids=lambda p: p.name)
def test_the_settings_that_a_page_shows_are_accepted(page):
    for block in blocks(page, "yaml"):
        if re.match(r"# \w+/|.*\ndefaults:", block):  # A config group is run by test_commands.
            continue
        Exposure(to_settings(Study, read_yaml(block, page.name)).exposure)


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link_and_needs_no_other_host(tmp_path):
    build = [
        sys.executable,
        "-m",
        "sphinx",
        "--fail-on-warning",
        "--nitpicky",
        "-q",
        DOCS,
        tmp_path,
    ]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "mixmeta" in (tmp_path / "searchindex.js").read_text(encoding="utf-8")
    for page in tmp_path.rglob("*.html"):
        html = page.read_text(encoding="utf-8")
        assert not re.findall(r"<(?:script|link|img)[^>]*=\"https?:[^>]*>", html), page
    for link in re.findall(r"\]\(([^)]*)\)", (ROOT / "README.md").read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        assert (ROOT / path).exists(), link
        if anchor:
            built = (tmp_path / path.removeprefix("docs/")).with_suffix(".html")
            assert f'id="{anchor}"' in built.read_text(encoding="utf-8"), link
