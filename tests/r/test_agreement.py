"""The same synthetic data are analysed here and in R, by survival::clogit and by gnm."""

import json

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.helpers import matched_sets, quick_fit
from tests.r.tools import run_script
from tests.studies import inline, write_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::clbart.DataWarning")]

FORMULAS = [
    "z + x1 + x2",
    "z + ns(x1, 4) + z:sex",
    "z:region + bs(x1, 4) + factor(x2)",
    "poly(z, 2) + I(x1 > 0.5) + offset(0.3 * x2)",
    "z * x2 + cut(x1, c(-Inf, -1, 0, 1, Inf))",
]
DRAWS = 4000
STRATA = 'daily$stratum <- factor(paste(daily$city, format(as.Date(daily$date), "%Y-%m-%u")))'


def in_r(folder, code, **tables):
    """Give R some tables, and return the value of the last line of some code."""
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    reading = "\n".join(f'{name} <- read.csv("{name}.csv")' for name in tables)
    libraries = "library(survival); library(splines); library(gnm)"
    writing = 'jsonlite::write_json(answer, "answer.json", digits = NA, auto_unbox = TRUE)'
    run_script(f"{libraries}\n{reading}\nanswer <- local({{\n{code}\n}})\n{writing}", folder)
    return json.loads((folder / "answer.json").read_text())


def assert_same_fit(found, answer):
    np.testing.assert_allclose(found.coef, answer["coef"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.se, answer["se"], rtol=0, atol=1e-6)


def test_clogit_is_survivals(tmp_path):
    frame = matched_sets(400)
    answers = in_r(
        tmp_path,
        f"""
        lapply(c({json.dumps(FORMULAS)[1:-1]}), function(terms) {{
          model <- coxph(  # which is what clogit calls, but takes weights without a sandwich
            as.formula(paste("Surv(rep(1, nrow(sets)), case) ~ strata(set) +", terms)), sets,
            weights = deaths, ties = "breslow", robust = FALSE, eps = 1e-11
          )
          plain <- clogit(as.formula(paste("case ~ strata(set) +", terms)), sets, eps = 1e-11)
          lapply(list(weighted = model, plain = plain), function(fit) list(
            coef = unname(na.omit(coef(fit))), loglik = fit$loglik[2],
            se = unname(sqrt(diag(vcov(fit)))[!is.na(coef(fit))])
          ))
        }})
        """,
        sets=frame,
    )
    # Breslow's likelihood takes a set of weight w as w tied cases among w times the rows.
    weight = frame.groupby("set")["deaths"].first()
    for terms, answer in zip(FORMULAS, answers, strict=True):
        for kind, weights, tied in (
            ("plain", None, 0),
            ("weighted", "deaths", weight @ np.log(weight)),
        ):
            found = clbart.clogit(frame, strata="set", outcome="case", terms=terms, weights=weights)
            assert_same_fit(found, answer[kind])
            assert found.loglik - tied == pytest.approx(answer[kind]["loglik"], abs=1e-6)


def daily_deaths(cities, noise):
    """Three years of counts, under a U-shaped effect of temperature that fades over a week."""
    rng, dates, tables = np.random.default_rng(0), pd.date_range("2010-01-01", "2012-12-31"), []
    for city in cities:
        t = 15 - 8 * np.cos(np.arange(len(dates)) / 58.1) + rng.normal(0, 3, len(dates))
        ozone = rng.gamma(9, 5, len(dates)) + t
        effect = np.convolve(0.002 * (t - 17) ** 2, 0.5 ** np.arange(1, 8))[: len(dates)]
        rate = 60 * np.exp(effect + 0.001 * ozone + rng.normal(0, noise, len(dates)))
        table = {"city": city, "date": dates, "t": t, "ozone": ozone, "deaths": rng.poisson(rate)}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def test_counts_and_their_dispersion_are_gnms(tmp_path):
    daily = daily_deaths(["a", "b"], noise=0.1).assign(everybody=1)
    answer = in_r(
        tmp_path,
        f"""
        {STRATA}
        model <- gnm(deaths ~ I(ozone / 10) + t + I(t^2), eliminate = stratum, data = daily,
          family = quasipoisson, tolerance = 1e-10)
        list(coef = as.vector(coef(model)), dispersion = summary(model)$dispersion,
          se = unname(sqrt(diag(vcov(model, dispersion = 1)))))
        """,
        daily=daily,
    )
    sets = clbart.case_crossover(
        daily, daily[["city", "date", "t", "ozone"]], by="city", count="deaths"
    )
    columns = {"strata": "set", "outcome": "case", "weights": "weight"}
    assert_same_fit(clbart.clogit(sets, **columns, terms="I(ozone / 10) + t + I(t^2)"), answer)

    model = {"exposure": "I(ozone / 10)", "confounders": "t + I(t^2)", "moderators": "everybody"}
    fit = quick_fit(sets, **columns, **model, dispersion="auto", homogeneous=True, draws=DRAWS)
    assert fit.dispersion == pytest.approx(answer["dispersion"], abs=1e-3)
    assert fit.dispersion > 1.3
    summary = fit.summary().loc["tau_bar"]
    error = 4 / np.sqrt(2 * summary["ess_bulk"])  # four Monte Carlo errors of a standard deviation
    assert summary["sd"] == pytest.approx(answer["se"][0] * fit.dispersion**0.5, rel=error)


def test_a_lagged_curve_and_its_burden_are_gnms(tmp_path):
    daily = daily_deaths(["a"], noise=0)
    answer = in_r(
        tmp_path,
        f"""
        {STRATA}
        at <- quantile(daily$t, 1:99 / 100, names = FALSE)
        across <- function(x) ns(x, knots = at[c(10, 75, 90)], Boundary.knots = range(daily$t))
        along <- ns(0:7, knots = exp((1 + log(7)) * 1:2 / 3 - 1), intercept = TRUE)
        at_lag <- function(x, lag) kronecker(across(x), t(along[lag + 1, ]))
        over_lags <- function(x) Reduce(`+`, lapply(0:7, function(lag) at_lag(x, lag)))
        days <- 8:nrow(daily)
        basis <- Reduce(`+`, lapply(0:7, function(lag) at_lag(daily$t[days - lag], lag)))
        model <- gnm(deaths ~ basis, eliminate = stratum, family = poisson, data = daily[days, ])
        centre <- at[which.min(over_lags(at) %*% coef(model))]
        estimate <- function(rows) list(value = drop(rows %*% coef(model)),
          se = sqrt(rowSums(rows %*% vcov(model) * rows)))
        against <- function(rows) sweep(rows, 2, over_lags(centre))
        by_lag <- t(sapply(0:7, function(lag) at_lag(at[99], lag) - at_lag(centre, lag)))
        eta <- drop(against(basis) %*% coef(model))
        list(at = at, centre = centre, curve = estimate(against(over_lags(at))),
          lags = estimate(by_lag), fraction = weighted.mean(1 - exp(-eta), daily$deaths[days]))
        """,
        daily=daily,
    )
    study = write_study(
        tmp_path,
        daily,
        data=None,
        design={"cases": {"path": "sets.csv"}, "count": "deaths"},
        exposure={"t": {"curve": "t", "lag": 7}},
        confounders=None,
        moderators=None,
        intervals="model",
        sampler={"chains": 1, "warmup": 100, "draws": DRAWS, "thin": 1},
    )
    assert inline("run", study)[0] == 0
    fit = clbart.open_run(tmp_path / "run").fits["all/clr"]
    error = 4 / np.sqrt(fit.summary()["ess_bulk"].min())  # in posterior standard deviations
    curve = fit.curves().set_index("percentile").loc[range(1, 100)]
    np.testing.assert_allclose(curve["value"], answer["at"], rtol=1e-9)
    np.testing.assert_allclose(curve["reference"], answer["centre"], rtol=1e-9)
    for rows, theirs in ((curve, "curve"), (fit.lags().query("percentile == 99"), "lags")):
        value, se = (np.array(answer[theirs][each]) for each in ("value", "se"))
        assert (abs(np.log(rows["odds_ratio"]) - value) <= error * se + 1e-9).all()
        width = np.log(rows["upper"] / rows["lower"])  # Its error is 3.8 times that of a mean.
        assert (abs(width - 3.92 * se) <= 3.8 * error * se + 1e-9).all()
    burden = fit.burden().set_index("term").loc["t"]
    se = (burden["upper"] - burden["lower"]) / 3.92
    assert burden["fraction"] == pytest.approx(answer["fraction"], abs=error * se)


def test_stratified_estimates_are_gnms_of_each_group(tmp_path):
    daily = daily_deaths(["a"], noise=0)
    winter = np.cos(2 * np.pi * daily["date"].dt.day_of_year / 365.25)
    daily["old"] = np.random.default_rng(1).poisson(daily["deaths"] ** 1.5 / 9 * 1.2**winter)
    answer = in_r(
        tmp_path,
        f"""
        {STRATA}
        at <- quantile(daily$t, c(1, 10, 75, 90, 99) / 100, names = FALSE)
        across <- function(x) ns(x, knots = at[2:4], Boundary.knots = range(daily$t))
        along <- ns(0:7, knots = exp((1 + log(7)) * 1:2 / 3 - 1), intercept = TRUE)
        at_lag <- function(x, lag) kronecker(across(x), t(along[lag + 1, ]))
        over_lags <- function(x) Reduce(`+`, lapply(0:7, function(lag) at_lag(x, lag)))
        days <- 8:nrow(daily)
        basis <- Reduce(`+`, lapply(0:7, function(lag) at_lag(daily$t[days - lag], lag)))
        season <- splineDesign(8 + (-3:15) * diff(range(days)) / 12, days, outer.ok = TRUE)[, -1]
        rows <- sweep(over_lags(at[c(1, 5)]), 2, over_lags(17))
        own <- seq_len(ncol(basis))
        lapply(c("deaths", "old"), function(group) {{
          y <- daily[days, group]
          model <- gnm(y ~ basis + ozone + season, eliminate = stratum, family = poisson,
            data = daily[days, ])
          list(value = drop(rows %*% coef(model)[own]),
            se = sqrt(rowSums(rows %*% vcov(model)[own, own] * rows)))
        }})
        """,
        daily=daily,
    )
    study = write_study(
        tmp_path,
        daily,
        data=None,
        design={"cases": {"path": "sets.csv"}, "count": ["deaths", "old"], "trend": 4},
        exposure={"t": {"curve": "t", "lag": 7, "centre": 17}},
        confounders="ozone",
        moderators="group",
        intervals="model",
    )
    assert inline("run", study, publish=True)[0] == 0
    table = pd.read_csv(tmp_path / "run" / "tables" / "stratified.csv")
    value, se = (np.array([each[key] for each in answer]).T.ravel() for key in ("value", "se"))
    assert (abs(np.log(table["odds_ratio"]) - value) < 0.02 * se).all()  # The priors are not flat.
    np.testing.assert_allclose(np.log(table["upper"] / table["lower"]) / 3.92, se, rtol=0.01)
    assert (abs(np.log(table["ratio"][1::2]) - np.diff(value)[::2]) < 0.03 * se[::2]).all()
