"""Following the tutorial, from an empty folder and an installed wheel, gives what it shows."""

import html
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._simulation.summer_deaths import log_odds_of_heat
from tests.helpers import ROOT
from tests.manual.test_pages import blocks
from tests.r.tools import PACKAGE, call_r, run_script
from tests.studies import inline, same_runs

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="The commands are a POSIX shell's.")

TUTORIAL = ROOT / "docs" / "tutorial.md"
NUMBER = r"\d(?:[\d,.]*\d)?"
INTERVAL = rf"({NUMBER})(?:%| °C)? \((?:95% interval )?({NUMBER})%? to ({NUMBER})%?\)"


def steps(language):
    return "\n".join(b for b in blocks(TUTORIAL, language) if not b.startswith("# Once only"))


def install_wheel(folder):
    """Install a wheel in a new environment that borrows only this one's libraries."""
    source = folder / "source"
    for name in ("clbart", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-index"]
    subprocess.check_call([*pip, "wheel", *offline, "--no-build-isolation", "-w", folder, source])
    venv.create(folder / "python", symlinks=True)
    target = ["--python", folder / "python/bin/python"]
    subprocess.check_call([*pip, *target, "install", *offline, *folder.glob("*.whl")])
    (libraries,) = folder.glob("python/lib/*/site-packages")
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "python/bin"


def margins(text):
    """Return a text's numbers, and how far Monte Carlo error and rounding may move each.

    With an effective size of 400, four errors of the difference between two runs' ends of an
    interval are a fifth of its width. What has no interval is a count, a share or a p.
    """

    def value(found):
        return float(found.replace(",", ""))

    of_interval = {}
    for found in re.finditer(INTERVAL, text):
        width = value(found[3]) - value(found[2])
        of_interval |= {found.start(group): 0.2 * width for group in (1, 2, 3)}
    numbers = list(re.finditer(NUMBER, text))
    rounding = np.array([10.0 ** -len(each[0].partition(".")[2]) for each in numbers])
    error = [of_interval.get(each.start(), 0.04 * value(each[0])) for each in numbers]
    return np.array([value(each[0]) for each in numbers]), 1.01 * rounding + error


def assert_has_the_quotations(text):
    """Every paragraph that the tutorial quotes is in some text, but for Monte Carlo error."""
    text, quoted = " ".join(text.split()), re.findall(r"(?m)^> (.+)", TUTORIAL.read_text("utf-8"))
    assert len(quoted) > 5
    for quotation in (re.sub(r"^\*\*\w+\*\* ", "", each) for each in quoted):
        found = re.search(NUMBER.join(map(re.escape, re.split(NUMBER, quotation))), text)
        assert found, f"{quotation}\n\nis not in\n\n{text}"
        shown, margin = margins(quotation)
        assert (abs(margins(found[0])[0] - shown) <= margin).all(), (quotation, found[0])


@pytest.mark.slow
def test_both_forms_give_the_report_that_is_shown(tmp_path):
    programs, by_hand, from_r = install_wheel(tmp_path), tmp_path / "shell", tmp_path / "r"
    by_hand.mkdir()
    (by_hand / "heat.yaml").write_text(steps("yaml"), encoding="utf-8")
    variables = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", steps("sh")], cwd=by_hand, env=variables, check=True)
    page = (by_hand / "runs/heat/report.html").read_text(encoding="utf-8")
    assert_has_the_quotations(html.unescape(re.sub(r"<[^>]*>", " ", page)))

    # The planted effect of heart disease is within the interval.
    ill, well = log_odds_of_heat(pd.DataFrame({"age": 80, "heart_disease": [1, 0]}))
    contrasts = pd.read_csv(by_hand / "runs/heat/tables/contrasts.csv").set_index("moderator")
    assert contrasts.loc["heart_disease", "lower"] < np.exp(ill - well)
    assert contrasts.loc["heart_disease", "upper"] > np.exp(ill - well)

    # R is given those draws, to save time. It can use them only if its data are exactly the same.
    shutil.copytree(
        by_hand / "runs", from_r / "runs", ignore=shutil.ignore_patterns("results.json")
    )
    call_r("R", "CMD", "INSTALL", "--library", from_r, PACKAGE, folder=from_r)
    output = run_script(steps("r"), from_r, R_LIBS=from_r, CLBART_COMMAND=programs / "clbart")
    assert "Every chain is already finished" in output
    assert same_runs(from_r / "runs/heat", by_hand / "runs/heat")
    assert (from_r / "runs/heat/report.html").read_text(encoding="utf-8") == page
    assert blocks(TUTORIAL, "text")[0] in output
    assert "Who: The effect of Heat depends on Heart disease" in output


def test_the_tutorials_data_replace_no_file(tmp_path):
    (tmp_path / "weather.csv").write_text("mine")
    status, output, _ = inline("tutorial", tmp_path)
    assert status == 2 and "weather.csv exists and is left as it is" in output
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_tutorials_data_have_the_effects_that_are_claimed():
    deaths, weather = clbart.simulate_summer_deaths(100_000)
    squared = ((weather["tmean"] - 20).clip(0) / 9) ** 2
    weather["heat"] = sum(w * squared.shift(n) for n, w in enumerate([0.5, 0.3, 0.15, 0.05]))
    sets = clbart.case_crossover(deaths.query("age <= 65"), weather, by="city")
    terms = "heat + heat:heart_disease + heat:diabetes + ozone"
    found = clbart.clogit(sets, strata="set", outcome="case", terms=terms)
    truth = {"heat": 0, "heat:heart_disease": np.log(2), "heat:diabetes": 0}
    for name, value in truth.items():
        assert found.coef[name] == pytest.approx(value, abs=3 * found.se[name])
