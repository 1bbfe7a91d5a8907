"""The tables, the findings and the page, on planted, null and real data."""

import csv
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

import clbart
from tests.helpers import ROOT, matched_sets, shared
from tests.studies import inline, write_study

MODEST = ["sampler.chains=2", "sampler.warmup=400", "sampler.draws=300", "sampler.thin=2"]
SCRIPT = '<script>document.title="ran"</script>'
FORMULA, PATH = '=HYPERLINK("x")', "../../$a^b$ [red] 東京"


def table(run, name):
    return pd.read_csv(run / "tables" / f"{name}.csv")


def finding(output, subgroup):
    return next(line for line in output.splitlines() if line.startswith(f"{subgroup}: In "))


@pytest.mark.slow
def test_the_example_finds_the_planted_effects_and_no_others(tmp_path):
    status, output, _ = inline(
        "run",
        f"output={tmp_path}",
        "model.trees=10",
        *MODEST,
        "sampler.max_draws=300",
        publish=True,
    )
    assert status == 0
    assert list(table(tmp_path, "comparison")["evidence"]) == ["clear"] * 3 + ["none"] * 2
    assert "is higher at Kidney disease = yes than at no" in finding(output, "Group=A")
    assert re.search(r"higher at Age above \d+ years than at Age up to", finding(output, "Group=B"))
    assert "is lower at Hypertension = yes than at no" in finding(output, "Group=C")
    contrasts = table(tmp_path, "contrasts").set_index(["subgroup", "moderator"])
    for key, truth in {("GROUP=A", "CKD"): 2, ("GROUP=C", "HT"): 0.5}.items():
        assert contrasts.loc[key, "lower"] < truth < contrasts.loc[key, "upper"]
    assert "Synthetic data" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_authors_example_has_every_subgroup_and_no_heterogeneity(tmp_path):
    study = write_study(
        tmp_path,
        data={
            "path": str(shared("data/authors_example.csv")),
            "strata": "ID",
            "outcome": "OUTCOME",
        },
        exposure="AVGHW",
        confounders="ns(AVG3DMA, 4) + ns(DP3DMA, 4) + HOLIDAY",
        moderators=["FEMALE", "AGE", "CHF", "CKD", "COPD", "DEPRESSION", "DIAB", "HT", "HYPERLIP"],
        subgroups={"by": ["RACE_ETH"], "pooled": True},
    )
    status, output, _ = inline("run", study, "model.trees=10,25", *MODEST, publish=True)
    assert status == 0
    assert output.count("There is no evidence of heterogeneity") == 6
    waic, effects, contrasts = (
        table(tmp_path / "run", name) for name in ("waic", "effects", "contrasts")
    )
    assert len(waic) == len(effects) == 18
    assert effects["cases"].min() == 36
    assert np.isfinite(waic[["waic", "se", "p_waic", "delta", "delta_se"]]).all(axis=None)
    assert (contrasts["lower"] <= 1).all() and (contrasts["upper"] >= 1).all()


@pytest.mark.slow
def test_the_worked_example_finds_heat_effects_rising_with_age(tmp_path):
    text = (ROOT / "docs" / "guides" / "worked-examples.md").read_text()
    study = yaml.safe_load(text.split("```yaml")[1].split("```")[0])
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    daily = pd.read_csv(shared("data/london_age_daily.csv"), parse_dates=["date"])
    daily.to_csv(tmp_path / "lndn_obs.csv", index=False, date_format="%d/%m/%Y")  # as published
    status, output, _ = inline("run", tmp_path / "study.yaml", *MODEST, publish=True)
    assert status == 0
    assert "dispersion of the daily counts" in output
    run = tmp_path / study["output"]
    assert table(run, "partial_averages")["odds_ratio"].is_monotonic_increasing
    assert table(run, "comparison").loc[0, ["cases", "evidence"]].tolist() == [305_765, "clear"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A run whose labels are markup, formulas and paths."""
    folder = tmp_path_factory.mktemp("awkward")
    frame = matched_sets(300).replace({"a": SCRIPT, "b": PATH, "north": FORMULA, "south": "-1"})
    frame = frame.rename(columns={"age": "@age $"}).assign(
        set="patient-" + frame["set"].astype(str)
    )
    study = write_study(
        folder,
        frame,
        moderators=["@age $", "sex", "region"],
        subgroups={"by": "site", "pooled": True},
        report={
            "increment": 10,
            "partial_averages": [{"sex": "M", "@age $": 80}],
            "two_way": [["sex", "region"]],
        },
    )
    status, output, _ = inline("run", study, "model.trees=3,5", publish=True, figures=True)
    assert status == 0
    assert PATH in output
    assert "cannot be relied on" in output
    return folder / "run"


@pytest.mark.slow
def test_labels_stay_text_and_the_page_holds_no_record(awkward):
    page = (awkward / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "patient-" not in page
    cells = {
        cell for path in awkward.glob("tables/*") for row in csv.reader(path.open()) for cell in row
    }
    assert {f"'{FORMULA}", "'@age $", "-1"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]
    assert {path.name for path in awkward.parent.iterdir()} == {"run", "sets.csv", "study.yaml"}
    pictures = {path.stem for path in awkward.glob("figures/*.png")}
    assert pictures == {path.stem for path in awkward.glob("figures/*.pdf")}
    assert len(pictures) == 4 + 3 * 6


@pytest.mark.slow
def test_tables_follow_from_the_fits_and_the_increment(awkward):
    run = clbart.open_run(awkward)
    tables = run.tables()
    assert set(tables) == {path.stem for path in awkward.glob("tables/*")}
    np.testing.assert_allclose(tables["waic"]["waic"], table(awkward, "waic")["waic"])
    fits = {
        row.subgroup: run.fits[f"{row.subgroup}/{row.model}"]
        for row in tables["comparison"].itertuples()
    }
    effect = {name: 10 * float(fit.posterior["tau_bar"].mean()) for name, fit in fits.items()}
    np.testing.assert_allclose(np.log(tables["comparison"]["odds_ratio"]), list(effect.values()))
    setting = 10 * fits["all"].partial_average({"sex": "M", "@age $": 80}).mean()
    assert tables["settings"]["odds_ratio"].iloc[-1] == pytest.approx(float(np.exp(setting)))
    assert len(tables["two_way"]) == 3 * 8

    (difference,) = tables["differences"].itertuples()  # "all" overlaps both of the others.
    assert np.log(difference.ratio) == pytest.approx(
        effect[difference.subgroup] - effect[difference.other]
    )
    assert "2 pairs of subgroups that overlap" in (awkward / "report.html").read_text()
    assert run.plot("effects").axes[0].get_xscale() == "log"


@pytest.mark.slow
def test_a_browser_loads_the_page_with_no_error_or_request(awkward):
    from playwright.sync_api import sync_playwright

    names = [os.environ.get("CLBART_BROWSER", ""), "chromium", "chromium-browser", "google-chrome"]
    browser_path = next(filter(None, map(shutil.which, names)), None)
    if browser_path is None:
        pytest.skip("no Chromium is on the PATH or in CLBART_BROWSER")
    address, requests, errors = (awkward / "report.html").as_uri(), [], []
    offline = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path, args=offline).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(address)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        headings = page.locator("h2").all_text_contents()
        assert SCRIPT in page.inner_text("body")
        page.set_viewport_size({"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        page.emulate_media(media="print")
        assert page.evaluate("[...document.images].every(image => image.checkVisibility())")
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert not errors
    assert len(widths) == len(re.findall("<img", (awkward / "report.html").read_text())) > 14
    assert min(widths) > 0
    assert (headings[:2], headings[-1]) == (["Findings", "Cases"], "Methods")


@pytest.mark.slow
def test_an_unfinished_run_is_reported_and_marked(tmp_path):
    study = write_study(tmp_path)
    inline("run", study)
    shutil.rmtree(next(tmp_path.glob("run/draws/*/trees*/chain_1")))
    status, output, _ = inline("report", tmp_path / "run", publish=True)
    assert status == 0
    assert "The run is unfinished" in output
    assert "Unfinished run" in (tmp_path / "run" / "report.html").read_text()
    assert table(tmp_path / "run", "effects")[["chains", "finished"]].to_numpy().tolist() == [
        [2, True],
        [1, False],
    ]

    for chain in list(tmp_path.glob("run/draws/*/*/chain_*")):
        shutil.rmtree(chain)
    assert inline("report", tmp_path / "run", publish=True)[0] == 0
    assert not list(tmp_path.glob("run/figures/*"))
