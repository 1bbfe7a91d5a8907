"""The trend in the date and the checks, against plain regressions with every column written out."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from scipy.interpolate import BSpline
from scipy.signal import lfilter

import clbart
from clbart._data import layout, trend
from clbart._pipeline.prepare import prepare
from clbart._posterior.pointwise import DistinctCases
from clbart._sampler.derivatives import derivatives
from clbart._settings.compose import load_study
from tests.helpers import same_draws
from tests.sampler.tools import Z, mean_and_error
from tests.studies import inline, same_runs, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

TAU = 0.02
SETS = {"strata": "set", "outcome": "case", "weights": "weight"}


def seasonal(swing=0.5, steeper_for_the_old=0.0, seed=0):
    """Three years in three areas. Deaths and z both follow the season, and z's own τ is `TAU`."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2015-01-01", "2017-12-31")
    season, parts = np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 182.6), []
    for area in range(3):
        z = 6 * season + lfilter([0.8], [1, -0.6], rng.normal(size=len(dates)))
        day = pd.DataFrame({"area": area, "date": dates, "z": z, "rain": rng.random(len(z))})
        for old in (0, 1):
            rate = 60 * np.exp(TAU * z + (swing + steeper_for_the_old * old) * season)
            parts.append(day.assign(old=old, deaths=rng.poisson(rate)))
    return pd.concat(parts, ignore_index=True)


def study_of(folder, daily, **design):
    design = {"cases": {"path": "sets.csv"}, "by": "area", "count": "deaths"} | design
    return write_study(
        folder, daily, data=None, design=design, confounders="rain", moderators="old"
    )


def written_out(daily, per_year):
    """Return the sets with scipy's B-splines in the date, and the formula of a full-rank part."""
    sets = clbart.case_crossover(
        daily.drop(columns=["z", "rain"]),
        daily.query("old == 0").drop(columns=["old", "deaths"]),
        by="area",
        count="deaths",
    )
    day = (sets["date"] - sets["date"].min()).dt.days.to_numpy()
    knots = np.arange(-3, 3 * per_year + 4) * day.max() / (3 * per_year)
    basis = BSpline.design_matrix(day, knots, 3, extrapolate=True).toarray()
    names = [f"b{j}" for j in range(basis.shape[1])]
    return sets.join(pd.DataFrame(basis, columns=names)), " + ".join(["z", "rain", *names[1:]])


def sandwich_interval(sets, terms, name):
    sets = sets[sets.groupby("set")["case"].transform("any")]
    best = clbart.clogit(sets, **SETS, terms=terms)
    columns = sets[list(best.coef.index)]
    odds = np.exp(columns @ best.coef)
    residual = sets["weight"] * (sets["case"] - odds / odds.groupby(sets["set"]).transform("sum"))
    scores = columns.mul(residual, axis=0).groupby(sets["date"].dt.to_period("M")).sum()
    squares, count = (scores @ best.cov[name]) ** 2, len(scores)
    t = stats.t.ppf(0.975, min(3 * squares.sum() ** 2 / (squares**2).sum(), count - 1))
    half = max(t * np.sqrt(squares.sum()) * count / (count - 1), 1.96 * best.se[name])
    return best.coef[name], half


@pytest.fixture(scope="module")
def daily():
    return seasonal()


@pytest.mark.parametrize("months", [None, [6, 7, 8]])
def test_the_sparse_trend_has_the_likelihood_and_derivatives_of_its_columns(
    daily, tmp_path, months
):
    study = load_study(str(study_of(tmp_path, daily, trend=12, months=months)), [])
    (data,) = (each.data.with_mimics([]) for each in prepare(study).subgroups)
    columns = trend.as_matrix(data.windows.trend).toarray()[data.windows.trend.date].T
    assert columns.any(axis=1).all() and (
        len(columns) == 39 if months is None else len(columns) < 24
    )
    dense = data.windows._replace(
        confounders=np.vstack([data.windows.confounders, columns]), trend=None
    )
    rng = np.random.default_rng(0)
    beta, tau = rng.normal(size=len(dense.confounders)), 0.1 * rng.normal(size=(1, 2))
    arguments = data.sets.weight, data.grouping[1]
    loglik, expected = derivatives(layout.separately(data.rows, dense, *arguments), beta, tau)
    for arrange in (layout.merged, layout.separately):
        own, found = derivatives(arrange(data.rows, data.windows, *arguments), beta, tau)
        assert own == pytest.approx(loglik, rel=1e-12)
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-7)


@pytest.mark.slow
def test_the_checks_are_plain_regressions_and_their_line_mends_the_estimate(daily, tmp_path):
    study = study_of(tmp_path, daily)
    output = inline("run", study, publish=True)[1]
    checks = pd.read_csv(tmp_path / "run" / "tables" / "checks.csv").set_index("check")
    assert list(checks.columns) == ["subgroup", "term", "odds_ratio", "lower", "upper"]
    later = daily.query("old == 0").groupby("area")["z"]
    later = pd.concat([later.shift(-days) for days in range(2, 8)], axis=1).mean(axis=1)
    sets, with_4 = written_out(daily, 4)
    later = daily.loc[later.index, ["area", "date"]].assign(later=later).dropna()
    expected = {
        "as specified": sandwich_interval(sets, "z + rain", "z"),
        "trend=4": sandwich_interval(sets, with_4, "z"),
        "trend=8": sandwich_interval(*written_out(daily, 8), "z"),
        "lead": sandwich_interval(sets.merge(later), "z + rain + later", "later"),
    }
    for year in (2015, 2016, 2017):
        rest = sets[sets["date"].dt.year != year]
        expected[f"without {year}"] = sandwich_interval(rest, "z + rain", "z")
    assert list(checks.index) == list(expected)
    for check, (estimate, half) in expected.items():
        found = np.log(checks.loc[check, ["odds_ratio", "lower", "upper"]].to_numpy(float))
        # Only the priors are not in the plain regressions.
        np.testing.assert_allclose(found, estimate + half * np.array([0, -1, 1]), atol=0.03 * half)

    assert np.log(checks.loc["as specified", "lower"]) > TAU
    moved = re.search(r"trend of 8 degrees .* moves from (\S+) .* to (\S+) \(", output)
    assert [float(x) for x in moved.groups()] == pytest.approx(
        checks.loc[["as specified", "trend=8"], "odds_ratio"].tolist(), abs=0.001
    )
    assert "2 to 7 days later" in output and "One year matters" not in output
    (line,) = re.findall(r"^    (\S+: .*)$", output, re.M)
    study.write_text(f"{study.read_text()}{line}\n")
    assert "design.trend was None and is now 8" in inline("run", study)[1]
    status, output, _ = inline("run", study, "--overwrite", "sampler.draws=400", publish=True)
    assert status == 0 and "The season matters" not in output and "leak" not in output
    run = clbart.open_run(tmp_path / "run")
    tables, fit = run.tables(), run.fits["all/clr"]
    mean, error = mean_and_error(fit.posterior["tau_bar"])
    assert abs(mean - np.log(checks.loc["trend=8", "odds_ratio"])) < Z * error
    assert (np.log(tables["effects"]["lower"]) < TAU).all()
    assert set(tables["confounders"]["confounder"]) == {"rain"}
    page = (tmp_path / "run" / "report.html").read_text()
    assert "(trend)" not in page and "spline in the date with 8 degrees of freedom" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    "exposure", ["z", "I(z / 2)", {"z": "z", "r": {"curve": "rain", "linear": True}}]
)
def test_a_run_with_a_trend_is_resumed_and_saved_and_has_its_own_likelihood(
    daily, tmp_path, exposure
):
    overrides = [f"exposure={yaml.safe_dump(exposure, default_flow_style=True).splitlines()[0]}"]
    overrides.append("confounders=offset(rain^2)")
    overrides += ["sampler.method=paper"] * (exposure == "I(z / 2)")
    for name, draws in (("once", 60), ("twice", 30)):
        study = study_of(tmp_path / name, daily.sample(frac=1, random_state=draws), trend=4)
        assert inline("run", study, *overrides, f"sampler.draws={draws}")[0] == 0
    assert inline("resume", tmp_path / "twice" / "run", "sampler.draws=60")[0] == 0
    assert same_runs(tmp_path / "once" / "run", tmp_path / "twice" / "run")
    fit = clbart.open_run(tmp_path / "once" / "run").fits["all/trees=5"]
    cases = DistinctCases(fit._sample)
    loglik = sum(cases.weight[piece] @ own for piece, own in cases.log_likelihoods())
    np.testing.assert_allclose(loglik, fit.posterior["loglik"].to_numpy().ravel(), rtol=1e-10)
    fit.save(tmp_path / "saved")
    assert same_draws(clbart.load(tmp_path / "saved"), fit)


@pytest.mark.slow
def test_with_a_trend_a_steeper_season_for_the_old_is_no_difference_in_the_effect(tmp_path):
    daily, p = seasonal(0.2, steeper_for_the_old=0.5), {}
    for per_year in (None, 8):
        study = study_of(tmp_path / str(per_year), daily, trend=per_year)
        assert inline("run", study)[0] == 0
        p[per_year] = clbart.open_run(study.parent / "run").tables()["heterogeneity"]["p"][0]
    assert p[None] <= 0.005 < p[8]


@pytest.mark.slow
def test_a_year_that_decides_the_estimate_is_named(tmp_path):
    daily = seasonal(0.0)
    years = [daily.assign(date=daily["date"] + pd.Timedelta(days=1096 * i)) for i in range(3)]
    daily = pd.concat(years, ignore_index=True)
    odd = daily["date"].dt.year == 2019
    daily.loc[odd, "deaths"] = np.random.default_rng(0).poisson(60 * np.exp(0.15 * daily["z"][odd]))
    output = inline("run", study_of(tmp_path, daily), publish=True)[1]
    moved = re.search(r"One year matters: without 2019, .* to (\S+) \(\S+ to", output)
    assert np.log(float(moved[1])) == pytest.approx(TAU, abs=0.005)


def test_the_lead_of_a_moving_average_begins_after_the_day(tmp_path):
    terms = {"week": {"moving_average": "z", "days": 7}, "before": {"lag": "week", "days": 2}}
    daily = seasonal().query("area == 0")
    study = load_study(str(study_of(tmp_path, daily, terms=terms)), ["exposure=before"])
    days = prepare(study).subgroups[0].data.days
    z = daily.query("old == 0").set_index("date")["z"]
    expected = z.rolling(7).mean().rolling(6).mean().shift(-13)  # from days 2 to 8, to 7 to 13
    found = pd.Series(days.later[0], days.date.astype("datetime64[D]")).sort_index()[:-20]
    np.testing.assert_allclose(found, expected[found.index])
