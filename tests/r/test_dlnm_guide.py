"""The R code of "Coming from dlnm" runs on synthetic data, and agrees with dlnm where it says so.

If dlnm is in another R than the one on the PATH, CLBART_DLNM_R names the folder of its Rscript.
"""

import json
import os
import re

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.helpers import ROOT
from tests.r.tools import PACKAGE, call_r, run_script

pytestmark = pytest.mark.slow

GUIDE = ROOT / "docs" / "guides" / "from-dlnm.md"
PACKAGES = ("dlnm", "gnm", "jsonlite", "png", "processx")
LIBRARIES = "library(dlnm); library(gnm); library(clbart)"


def daily_deaths(rng):
    """Three years of overdispersed counts, with a steep U-shaped effect of temperature."""
    dates = pd.date_range("2010-01-01", "2012-12-31")
    tmean = 15 - 8 * np.cos(np.arange(len(dates)) / 58.1) + rng.normal(0, 3, len(dates))
    effect = np.convolve(0.006 * (tmean - 15) ** 2, 0.5 ** np.arange(1, 8))[: len(dates)]
    deaths = rng.poisson(60 * np.exp(effect + rng.normal(0, 0.1, len(dates))))
    ozone = rng.gamma(9, 5, len(dates))
    return pd.DataFrame({"date": dates, "deaths": deaths, "tmean": tmean, "ozone": ozone})


def code_under(heading):
    section = GUIDE.read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"(?ms)^```r\n(.*?)^```", section)


def follow(blocks, answer, folder, packages=PACKAGES, **tables):
    """Give R some tables, run blocks of the guide, and return the value of `answer`."""
    path = os.pathsep.join(filter(None, [os.environ.get("CLBART_DLNM_R"), os.environ["PATH"]]))
    r = {"folder": folder, "packages": packages, "PATH": path, "R_LIBS": folder}
    call_r("R", "CMD", "INSTALL", "--library", folder, PACKAGE, **r)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    lines = [
        *(f'{name} <- read.csv("{name}.csv")' for name in tables),
        "daily$date <- as.Date(daily$date)",
        *blocks,
        f'jsonlite::write_json({answer}, "answer.json", digits = NA, auto_unbox = TRUE)',
    ]
    run_script("\n".join(lines), **r)
    return json.loads((folder / "answer.json").read_text())


def test_one_citys_curve_is_dlnms(tmp_path):
    daily = daily_deaths(rng := np.random.default_rng(0))
    daily[["d0_74", "d75_84", "d85"]] = rng.multinomial(daily["deaths"], [0.3, 0.3, 0.4])
    theirs = follow(
        [*code_under("One city"), "check_study(by_age)"],
        """c(
          crosspred(cb, model, at = first$predvar, cen = mmt)[
            c("predvar", "cen", "allfit", "allse", "matfit", "matse")
          ],
          dispersion = summary(model)$dispersion
        )""",
        tmp_path,
        daily=daily,
    )
    fit = clbart.open_run(tmp_path / "runs/city").fits["all/clr"]
    assert fit.dispersion == pytest.approx(theirs["dispersion"], abs=1e-3)
    curve = fit.curves().set_index("percentile").loc[range(1, 100)]
    np.testing.assert_allclose(curve["value"], theirs["predvar"], rtol=1e-9)
    np.testing.assert_allclose(curve["reference"], theirs["cen"], rtol=1e-9)
    error = 4 / np.sqrt(fit.summary()["ess_bulk"].min())  # in posterior standard deviations
    for rows, value, se in (
        (curve, theirs["allfit"], theirs["allse"]),
        (fit.lags().query("percentile == 1"), theirs["matfit"][0], theirs["matse"][0]),
        (fit.lags().query("percentile == 99"), theirs["matfit"][-1], theirs["matse"][-1]),
    ):
        assert (abs(np.log(rows["odds_ratio"]) - value) <= error * np.array(se) + 1e-9).all()


def country():
    rng, names = np.random.default_rng(0), list("abcdef")
    cities = pd.DataFrame(rng.uniform(0, 9, (6, 3)), columns=["greenness", "lon", "lat"])
    daily = pd.concat(daily_deaths(rng).assign(city=name) for name in names)
    return {"daily": daily, "cities": cities.assign(city=names)}


def test_many_cities_are_reduced_and_fitted_together(tmp_path):
    first_stage, _, together = code_under("Many cities")
    briefly = "study <- function(...) clbart::study(..., sampler = c(warmup = 50, draws = 20))"
    blocks = [LIBRARIES, briefly, first_stage, together]
    shapes = follow(blocks, "list(dim(coefs), dim(vcovs[[6]]))", tmp_path, **country())
    assert shapes == [[6, 4], [4, 4]]
    areas = pd.read_csv(tmp_path / "runs/country/tables/areas.csv")
    assert set(areas["area"]) == set("abcdef")


def test_the_reduced_curves_are_pooled(tmp_path, monkeypatch):
    monkeypatch.delenv("CLBART_DLNM_R", raising=False)  # Debian and conda-forge lack mixmeta.
    blocks, packages = [LIBRARIES, *code_under("Many cities")[:2]], (*PACKAGES, "mixmeta")
    assert follow(blocks, "dim(blup(pooled))", tmp_path, packages, **country()) == [6, 4]
