"""Every summary against a brute-force calculation from predictions."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from scipy.special import logsumexp

from clbart._posterior import criteria, sample
from clbart._settings.model import ModelSettings
from tests.helpers import data_of, matched_sets, pointwise_by_hand, quick_fit
from tests.sampler.test_windows import leave_one_out

FRAME = matched_sets(300, effect=1.2)
PEOPLE = FRAME.drop_duplicates("set")
WEIGHT = PEOPLE["deaths"].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return quick_fit(FRAME, weights="deaths", power=0.7, warmup=200, draws=150)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(sample, "_VALUES_AT_ONCE", 300 * 70)


def by_brute_force(fit, **setting):
    return np.average(fit.predict(PEOPLE.assign(**setting)), weights=WEIGHT, axis=-1)


def each_case(fit):
    return np.repeat(pointwise_by_hand(fit, FRAME).reshape(300, -1), WEIGHT, axis=1)


@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"sex": "M"},
        {"age": 71.3},
        {"region": "west", "age": 20},
        {"sex": "F", "region": "east", "age": 60},
    ],
)
def test_partial_averages_equal_brute_force(fit, setting):
    np.testing.assert_allclose(
        fit.partial_average(setting), by_brute_force(fit, **setting), atol=1e-12
    )


def test_tau_bar_and_loglik_are_weighted_over_sets(fit):
    np.testing.assert_allclose(fit.posterior["tau_bar"], by_brute_force(fit), atol=1e-12)
    np.testing.assert_allclose(fit.posterior["loglik"], pointwise_by_hand(fit, FRAME) @ WEIGHT)


def test_contrasts_are_ratios_of_partial_averages(fit):
    table = fit.contrasts(increment=3).set_index(["moderator", "level", "reference"])
    assert len(table) == 4
    difference = 3 * (by_brute_force(fit, region="south") - by_brute_force(fit, region="east"))
    row = table.loc["region", "south", "east"]
    expected = np.exp([difference.mean(), *np.quantile(difference, [0.025, 0.975])])
    np.testing.assert_allclose(row[["ratio", "lower", "upper"]], expected)
    assert row["prob_above_1"] == (difference > 1e-12).mean()
    assert row["prob_below_1"] == (difference < -1e-12).mean()


def test_curves_and_two_way_tables_equal_brute_force(fit):
    curve = fit.partial_dependence("age")
    assert len(curve) > 15
    for age, row in curve.iloc[::6].iterrows():
        assert row["odds_ratio"] == pytest.approx(np.exp(by_brute_force(fit, age=age).mean()))
    table = fit.partial_dependence(["region", "age"], values={"age": [55, 85]})
    assert len(table) == 8
    for (region, age), row in table.iterrows():
        expected = np.quantile(by_brute_force(fit, region=region, age=age), 0.975)
        assert row["upper"] == pytest.approx(np.exp(expected))


def test_individual_effects_and_descriptives(fit):
    table, tau = fit.individual_effects(), fit.predict(PEOPLE)
    assert list(table["set"]) == list(PEOPLE["set"])
    np.testing.assert_allclose(table["odds_ratio"], np.exp(tau.mean(["chain", "draw"])))
    np.testing.assert_allclose(table["lower"], np.exp(tau.quantile(0.025, ["chain", "draw"])))
    described = fit.descriptives().set_index("characteristic")
    assert described.loc["sex", "cases"].tolist() == PEOPLE.groupby("sex")["deaths"].sum().tolist()
    assert described.loc["age", "median"] == np.median(np.repeat(PEOPLE["age"], WEIGHT))


def test_importance_follows_the_split_counts(fit):
    counts, table = fit.posterior["split_count"], fit.importance()
    shares = (counts / counts.sum("moderator")).mean(["chain", "draw"])
    np.testing.assert_allclose(table["split_proportion"], shares)
    np.testing.assert_allclose(table["inclusion_probability"], (counts > 0).mean(["chain", "draw"]))


def test_the_cart_summary_finds_the_moderator_and_flags_a_poor_one(fit):
    tree = fit.cart_summary(depth=1)
    assert list(tree.leaves["rule"]) == ["sex = F", "sex = M"]
    expected = [np.exp(by_brute_force(fit, sex=sex).mean()) for sex in "FM"]
    np.testing.assert_allclose(tree.leaves["odds_ratio"], expected)
    mean = pd.Series(np.repeat(fit.predict(PEOPLE).mean(["chain", "draw"]).to_numpy(), WEIGHT))
    fitted = mean.groupby(np.repeat(PEOPLE["sex"].to_numpy(), WEIGHT)).transform("mean")
    assert tree.r2 == pytest.approx(fitted.var() / mean.var())
    assert not fit.cart_summary(depth=6).low_r2
    assert fit.cart_summary(["region"]).low_r2


def test_a_leaf_with_a_range_averages_over_its_own_cases_values(fit):
    leaf = fit.cart_summary(["age"], depth=1).leaves.iloc[0]
    ages = PEOPLE.query(leaf["rule"]).groupby("age")["deaths"].sum()
    assert leaf["cases"] == ages.sum() < WEIGHT.sum()
    expected = np.average([by_brute_force(fit, age=age).mean() for age in ages.index], weights=ages)
    assert leaf["odds_ratio"] == pytest.approx(np.exp(expected))


def test_waic_equals_the_direct_calculation_over_cases(fit):
    loglik, found = each_case(fit), fit.waic()
    lppd, penalty = logsumexp(loglik, axis=0) - np.log(300), loglik.var(axis=0, ddof=1)
    terms = -2 * (lppd - penalty)
    expected = [terms.sum(), np.sqrt(len(terms)) * terms.std(ddof=1), penalty.sum(), lppd.sum()]
    np.testing.assert_allclose(
        [found.waic, found.se, found.p_waic, found.lppd], expected, rtol=1e-10
    )


def test_loo_equals_arviz_on_the_full_matrix(fit):
    loglik = fit.to_datatree(log_likelihood=True)["log_likelihood"]["outcome"].to_numpy()
    np.testing.assert_allclose(loglik.reshape(300, -1), each_case(fit), atol=1e-10)
    elpd, pareto_k, p_loo = array_stats.loo(loglik, chain_axis=0, draw_axis=1)
    found = fit.loo()
    assert found.loo == pytest.approx(-2 * elpd.sum(), rel=1e-9)
    assert found.p_loo == pytest.approx(p_loo.sum(), rel=1e-7)
    assert found.max_pareto_k == pytest.approx(pareto_k.max(), abs=1e-7)


@pytest.mark.parametrize("draws", [40, 4000])
def test_psis_equals_arviz_for_heavy_tails_and_survives_flat_ones(draws):
    loglik = -np.random.default_rng(0).exponential(np.linspace(0.01, 2, 30), (draws, 30))
    elpd, pareto_k = leave_one_out(np.c_[loglik, np.full(draws, -1.5)].T.copy())
    expected = array_stats.loo(loglik[None], chain_axis=0, draw_axis=1)
    np.testing.assert_allclose([elpd[:-1], pareto_k[:-1]], expected[:2], atol=1e-8)
    assert elpd[-1] == -1.5


def ranking(gaps):
    """Compare models, given each one's WAIC, paired standard error and Monte Carlo error."""
    noise = np.random.default_rng(0).normal(size=400)
    noise = (noise - noise.mean()) / noise.std(ddof=1) / 20  # Its sum has a standard error of 1.
    candidates = {
        name: criteria.Candidate(
            criteria.Pointwise(-(gap / 400 + se * noise) / 2, *np.zeros((3, 400)), mc_se),
            None if name == "clr" else ModelSettings(trees=int(name[6:])),
            "clr",
        )
        for name, (gap, se, mc_se) in gaps.items()
    }
    return criteria.compare(candidates, data_of(matched_sets(400))).set_index("model")


def test_the_simplest_setting_within_one_standard_error_is_featured():
    gaps = {"trees=50": (0, 0), "trees=25": (5, 6), "trees=5": (7, 6), "clr": (30, 10)}
    table = ranking({name: (*gap, 0) for name, gap in gaps.items()})
    np.testing.assert_allclose(table[["delta", "delta_se"]], list(gaps.values()), atol=1e-9)
    assert list(table.index[table["featured"]]) == ["trees=25"]
    np.testing.assert_allclose(
        table.loc["trees=25", ["vs_clr", "vs_clr_se"]].astype(float), [-25, 4]
    )


@pytest.mark.parametrize(("gap", "mc_se", "tie"), [(0.3, 0, True), (6, 0, False), (6, 1, True)])
def test_negligible_gaps_and_those_within_monte_carlo_error_are_ties(gap, mc_se, tie):
    table = ranking({"trees=25": (0, 0, mc_se), "trees=10": (gap, 0.1, mc_se)})
    assert table.loc["trees=10", ["tie", "featured", "within_one_se"]].tolist() == [tie, tie, False]


@pytest.mark.slow
def test_waics_monte_carlo_error_is_its_spread_over_seeds():
    frame, seeds = matched_sets(150), 40
    found = [quick_fit(frame, draws=200, seed=seed).waic() for seed in range(seeds)]
    spread = np.std([each.waic for each in found], ddof=1)
    stated = np.sqrt(np.mean([each.mc_se**2 for each in found]))
    assert abs(np.log(spread / stated)) < 4 / np.sqrt(2 * seeds)


@pytest.mark.parametrize(
    ("change", "se", "grade"),
    [(-27, 6, "clear"), (-9, 6, "weak"), (-5, 6, "none"), (-2, 0.1, "none"), (8, 1, "none")],
)
def test_evidence_needs_a_gain_that_is_both_sizeable_and_certain(change, se, grade):
    assert criteria.evidence(change, se) == grade


@pytest.mark.parametrize(
    "kind", ["density", "contrasts", "dependence", "cart", "importance", "traces"]
)
def test_figures_put_odds_ratios_on_a_log_axis(fit, kind):
    figure = fit.plot(kind)
    assert isinstance(figure, Figure)
    scales = {scale for axes in figure.axes for scale in (axes.get_xscale(), axes.get_yscale())}
    assert ("log" in scales) == (kind not in ("importance", "traces"))


def test_importance_is_given_with_its_monte_carlo_error():
    fit = quick_fit(FRAME, draws=200)
    table, posterior = fit.importance().set_index("moderator"), fit.posterior
    assert (table["concentration_ess"] == array_stats.ess(posterior["concentration"].values)).all()
    for name, error in table["mc_error"].items():
        counts = posterior["split_count"].sel(moderator=name)
        measures = [counts / posterior["split_count"].sum("moderator"), 1.0 * (counts > 0)]
        measures.append(posterior["split_prob"].sel(moderator=name))
        errors = [array_stats.mcse(each.values) for each in measures if each.std() > 0]
        assert error == pytest.approx(max(errors))
