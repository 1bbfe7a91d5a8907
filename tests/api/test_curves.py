"""Lagged curves and the burden, against plain calculations and R's dlnm."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from lagged_deaths import LAG, LAG_COLUMNS, TRUTHS, daily_deaths, matched_deaths
from scipy.interpolate import CubicSpline

import clbart
from clbart._design.sets.histories import on_common_scale
from clbart._pipeline.prepare import prepare
from clbart._posterior.pointwise import DistinctCases
from clbart._settings.compose import load_study
from tests.helpers import log_probability_of_case, matched_sets, quick_fit, shared
from tests.studies import inline

OPTIONS = {"weights": "weight", "confounders": None, "moderators": ["old", "female"]}


@pytest.fixture(scope="module")
def daily():
    return daily_deaths(TRUTHS["scaled"], np.random.default_rng(0), years=2, rate=60)


@pytest.fixture(scope="module")
def sets(daily):
    return matched_deaths(daily)


@pytest.fixture(scope="module")
def fit(sets):
    return quick_fit(sets, **OPTIONS, exposure={"t": {"curve": LAG_COLUMNS}}, warmup=300, draws=150)


def design(folder, daily, exposure, **settings):
    daily.drop(columns=LAG_COLUMNS).to_csv(folder / "deaths.csv", index=False)
    weather = daily.drop_duplicates(["area", "date"])[["area", "date", "t0"]]
    weather.dropna().to_csv(folder / "weather.csv", index=False)
    files = {"cases": {"path": "deaths.csv"}, "exposures": {"path": "weather.csv"}}
    study = {"design": files | {"by": "area", "count": "deaths"} | settings.pop("design", {})}
    study |= {"exposure": exposure, "moderators": ["old", "female"], "output": "run"} | settings
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return folder / "study.yaml"


def prepared(*arguments, **settings):
    return prepare(load_study(str(design(*arguments, **settings)), []))


def test_a_side_is_scaled_for_the_group_that_it_was_planted_in(fit):
    assert fit.terms == ["t:low", "t:high"]
    old = fit.contrasts().query("moderator == 'old'").set_index("term")
    assert old.loc["t:high", "lower"] > 1
    assert old.loc["t:low", "lower"] <= 1 <= old.loc["t:low", "upper"]


def test_curves_lags_and_effects_agree(fit, sets):
    curves, lags = fit.curves("old"), fit.lags("old")
    cases = sets[(sets["case"] == 1) & (sets["old"] == 1)]
    for term, percentile in (("t:low", 1), ("t:high", 99)):
        point = curves[curves["percentile"] == percentile].set_index("group")["odds_ratio"]
        by_lag = lags[lags["percentile"] == percentile].groupby("group")["odds_ratio"]
        assert list(by_lag.size()) == [LAG + 1] * 3
        np.testing.assert_allclose(by_lag.prod()[point.index], point)
        assert point["all"] == pytest.approx(fit.term(term).average_effect()["odds_ratio"][0])
        tau = fit.term(term).predict(cases).mean(["chain", "draw"])
        assert np.log(point["old = 1"]) == pytest.approx(np.average(tau, weights=cases["weight"]))


def test_the_pointwise_likelihood_is_the_samplers(fit):
    outcomes = DistinctCases(fit._sample)
    pieces = [outcomes.weight[piece] @ loglik for piece, loglik in outcomes.log_likelihoods()]
    np.testing.assert_allclose(sum(pieces), fit.posterior["loglik"].to_numpy().ravel(), rtol=1e-10)


def test_without_lags_the_curve_gives_the_likelihood_and_the_burden():
    """Every value is a whole percentile, so the table has each row's own odds ratio."""
    rng, frame = np.random.default_rng(0), matched_sets(3000)[["set", "sex"]]
    frame["z"] = rng.integers(-4, 5, len(frame))
    utility = frame["z"] ** 2 * np.where((frame["z"] > 0) & (frame["sex"] == "M"), 0.12, 0.05)
    utility += rng.gumbel(size=len(frame))
    frame["case"] = (utility == utility.groupby(frame["set"]).transform("max")).astype(int)
    exposure = {"t": {"curve": "z", "knots": [30, 70]}}
    fit = quick_fit(frame, exposure=exposure, confounders=None, moderators="sex", chains=1, draws=1)
    table = fit.curves("sex").drop_duplicates(["group", "value"]).set_index(["group", "value"])
    eta = np.log(table["odds_ratio"])[list(zip("sex = " + frame["sex"], frame["z"], strict=True))]
    loglik = log_probability_of_case(frame, eta.to_numpy()).sum()
    assert float(fit.posterior["loglik"][0, 0]) == pytest.approx(loglik)

    burden = fit.burden("sex").set_index(["term", "group"])
    cases = frame.assign(fraction=-np.expm1(-eta.to_numpy())).query("case == 1")
    above = cases["z"] > burden["reference"].iloc[0]
    for term, counts in (("t", True), ("t:high", above), ("t:low", ~above)):
        own = (cases["fraction"] * counts).groupby(cases["sex"]).sum()
        assert burden.loc[(term, "sex = M"), "attributable"] == pytest.approx(own["M"])
        assert burden.loc[(term, "all"), "fraction"] == pytest.approx(own.sum() / len(cases))


def test_a_plain_terms_burden_is_against_its_reference():
    frame = matched_sets()
    fit, cases = quick_fit(frame, weights="deaths"), frame[frame["case"] == 1]
    fractions = -np.expm1(-fit.predict(cases).to_numpy() * (cases["z"].to_numpy() + 2))
    draws = np.average(fractions, axis=-1, weights=cases["deaths"])
    eta = fit.predict(cases).mean(["chain", "draw"]).to_numpy() * (cases["z"].to_numpy() + 2)
    estimate = np.average(-np.expm1(-eta), weights=cases["deaths"])
    found = fit.burden(reference=-2)[["fraction", "lower", "upper"]].iloc[0]
    np.testing.assert_allclose(found, [estimate, *np.quantile(draws, [0.025, 0.975])])


def test_a_linear_curve_is_a_distributed_lag(sets):
    exposure = {"t": {"curve": LAG_COLUMNS[:3], "linear": True, "lag_knots": 1}}
    fit = quick_fit(sets, **OPTIONS, exposure=exposure, homogeneous=True, draws=500)
    best = clbart.clogit(
        sets, strata="set", outcome="case", terms=LAG_COLUMNS[:3], weights="weight"
    )
    assert fit.terms == ["t"]
    lags = np.log(fit.lags(increment=10)["odds_ratio"].to_numpy()) / 10
    assert (abs(lags - best.coef) < 0.2 * best.se).all()
    assert float(fit.posterior["tau_bar"].mean()) == pytest.approx(lags.sum())


def test_a_design_takes_the_lags_that_the_columns_have_and_bridges_no_gap(tmp_path, daily):
    gap = (daily["area"] == 0) & (daily["date"] == "2012-07-10")
    with_gap = daily.assign(t0=daily["t0"].mask(gap))
    found = prepared(
        tmp_path, with_gap, {"t": {"curve": "t0", "lag": LAG}}, design={"months": [6, 7, 8]}
    )
    (data,) = (subgroup.data for subgroup in found.subgroups)
    summer = daily[daily["date"].dt.month.isin([6, 7, 8])]
    after_gap = (summer["area"] == 0) & summer["date"].between("2012-07-10", "2012-07-20")
    assert data.cases == summer.loc[~after_gap, "deaths"].sum()
    expected = summer.loc[~after_gap, LAG_COLUMNS].drop_duplicates()
    assert set(map(tuple, data.windows.histories.T)) == set(expected.itertuples(index=False))
    days = with_gap.loc[summer.index].drop_duplicates(["area", "date"])["t0"]
    np.testing.assert_allclose(data.coding.surfaces[0].knots, days.quantile([0.1, 0.75, 0.9]))


def test_relative_gives_each_area_the_mean_of_the_quantiles():
    values = np.array([3.0, 1, 2, 30, 20, 10, 0])
    found = on_common_scale(values, np.array([0, 0, 0, 1, 1, 1, 0]), values > 0)
    np.testing.assert_allclose(found, [16.5, 5.5, 11, 16.5, 11, 5.5, 4.5])


def test_monotone_and_flat_curves_say_what_was_done():
    frame = matched_sets(1500)
    with pytest.warns(clbart.DataWarning, match="no term 't:low'"):
        assert quick_fit(frame, exposure={"t": {"curve": "z", "knots": [50]}}).terms == ["t:high"]
    frame["flat"] = np.random.default_rng(0).normal(size=len(frame))
    with pytest.warns(clbart.DataWarning, match="within 3 standard errors of none"):
        fit = quick_fit(frame, exposure={"z": "z", "f": {"curve": "flat", "centre": 0}})
    assert fit.terms == ["z", "f:low", "f:high"]
    assert fit.average_effect()["upper"].max() < 10


def test_a_curve_that_is_only_adjusted_for_has_no_term():
    fit = quick_fit(
        matched_sets(), exposure={"z": "z", "x": {"curve": "x1", "varies": False}}, confounders=None
    )
    assert fit.terms == ["z"]
    assert set(fit.curves()["exposure"]) == {"x"}


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ({"lag": 3}, "list of the 4 lag columns"),
        ({"lags": 3}, "Did you mean 'lag'"),
        ({"relative": True}, "relative ranks"),
        ({"knots": 4}, "a list of percentiles"),
        ({"knots": [0.1, 0.75]}, "from 0 to 100"),
        ({"linear": True, "knots": [50]}, "has no knots"),
        ({"contrasts": {"warm": 90, "hot": 99}}, "at most one percentile below 50"),
        ({"centre": 99}, "runs from"),
        ({"varies": False}, "needs from 1 to 12"),
        ({"curve": "x2"}, "so many values tie"),
        ({"curve": "sex"}, "holds labels"),
        ({"curve": "x1"}, "cannot be estimated"),
    ],
)
def test_refusals(curve, message):
    with pytest.raises(clbart.InputError, match=message):
        quick_fit(matched_sets(), exposure={"t": {"curve": "z"} | curve})


@pytest.mark.slow
def test_a_grid_over_lags_is_compared_on_the_same_sets_and_grows(tmp_path, daily):
    study = design(
        tmp_path,
        daily[daily["area"] == 0],
        {"t": {"curve": "t0", "knots": [75], "lag_knots": 0}},
        model={"trees": 3},
        sampler={"chains": 1, "warmup": 100, "draws": 100, "thin": 1},
        subgroups={"by": "female"},
        dispersion="auto",
    )
    assert inline("run", study, "exposure.t.lag=0,10")[0] == 0
    status, _, begun = inline("run", study, "grid.lag=[0,2,10]", publish=True)
    assert (status, len(begun)) == (0, 4)
    run = clbart.open_run(tmp_path / "run")
    own = [fit for name, fit in run.fits.items() if name.startswith("female=0/")]
    assert len({(fit.dispersion, tuple(fit._sample.data.sets.ids)) for fit in own}) == 1
    waic = run.tables()["waic"].query("subgroup == 'female=0'").set_index("model")
    tied = waic.dropna(subset="trees").query("tie").index  # The study's own lag, 0, is far worse.
    assert len(waic) == 6 and set(tied) == {"trees=3,lag=2", "trees=3,lag=10"}
    assert waic.index[waic["featured"]].tolist() == ["trees=3,lag=2"]
    gain = waic.loc["trees=3,lag=2", "waic"] - waic.loc["clr,lag=2", "waic"]
    assert waic.loc["trees=3,lag=2", "vs_clr"] == pytest.approx(gain)
    status, output, _ = inline("run", study, "grid.lag=[14]")
    assert status == 2 and "longest lag has changed" in output


@pytest.mark.slow
def test_the_homogeneous_curve_is_rs(tmp_path):
    answer = json.loads(shared("data/dlnm_answers.json").read_text())["london_all"]
    daily = pd.read_csv(shared("data/london_age_daily.csv")).assign(one=1)
    lags = {f"t{lag}": {"lag": "tmean", "days": lag} for lag in range(22)}
    with pytest.warns(clbart.DataWarning):
        sets = clbart.case_crossover(daily, clbart.exposure_terms(daily, lags), count="all")
        exposure = {"t": {"curve": list(lags), "contrasts": {"cold": 1, "heat": 99}}}
        options = OPTIONS | {"exposure": exposure, "moderators": "one", "draws": 2000}
        fit = quick_fit(sets, **options, homogeneous=True)
    np.testing.assert_allclose(fit._sample.data.coding.surfaces[0].lag_knots, answer["lag_knots"])
    curve = fit.curves().set_index("percentile").loc[answer["percentiles"]]
    # R's percentiles include the first 21 days, which have no history and are in no set.
    np.testing.assert_allclose(curve["value"], answer["values"], atol=0.03)
    fractions = fit.burden().set_index("term")["fraction"][["t", "t:cold", "t:heat"]]
    np.testing.assert_allclose(
        fractions, list(answer["attributable_fraction"].values()), atol=0.002
    )

    study = {
        "design": {"cases": {"path": str(shared("data/london_age_daily.csv"))}, "count": ["all"]}
    }
    study |= {"exposure": {"t": {"curve": "tmean", "lag": 21}}, "moderators": "group"}
    study |= {"output": str(tmp_path), "model": {"trees": 1}}
    study["sampler"] = {"chains": 1, "warmup": 100, "draws": 2000, "thin": 1}
    (tmp_path / ".study.yaml").write_text(yaml.safe_dump(study))
    assert inline("run", tmp_path / ".study.yaml")[0] == 0
    fit = clbart.open_run(tmp_path).fits["all/clr"]
    (surface,) = fit._sample.data.coding.surfaces
    np.testing.assert_allclose(
        [*surface.knots, surface.centre], [*answer["knots"], answer["centre"]]
    )
    curve = np.log(fit.curves().set_index("percentile").loc[answer["percentiles"], "odds_ratio"])
    assert (abs(curve - answer["cumulative_log_ratio"]) < 0.2 * np.array(answer["se"])).all()
    for percentile, rows in fit.lags().groupby("percentile"):
        error = np.log(rows["upper"] / rows["lower"]) / 3.92
        difference = np.log(rows["odds_ratio"]) - answer[f"by_lag_at_{percentile:.0f}"]
        assert (abs(difference) < 0.2 * error).all()


@pytest.mark.parametrize("kind", ["curve", "lags"])
def test_figures_draw_the_tables_on_a_log_axis(fit, kind):
    axes = fit.plot(kind).axes[0]
    rows = fit.curves() if kind == "curve" else fit.lags().query("percentile == 1")
    assert axes.get_yscale() == "log"
    np.testing.assert_allclose(axes.lines[0].get_ydata(), rows["odds_ratio"])


def test_the_cross_basis_has_dlnms_names_and_surfaces(fit):
    (surface,) = fit._sample.data.coding.surfaces
    assert surface.column_names[:2] == ["t[v1.l1]", "t[v1.l2]"]

    def natural(x, knots):
        return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)

    ends, x = surface.percentiles[::100], np.array(surface.percentiles)
    across = natural(np.append(x, surface.centre), [ends[0], *surface.knots, ends[1]])
    along = natural(np.arange(surface.lag + 1), [0, *surface.lag_knots, surface.lag])
    theirs = np.kron(across[:-1] - across[-1], along)
    ours = np.vstack([surface.by_lag(value) for value in x])
    ranks = [
        np.linalg.matrix_rank(each, 1e-8) for each in (ours, theirs, np.hstack([ours, theirs]))
    ]
    assert ranks == [len(surface.column_names)] * 3
