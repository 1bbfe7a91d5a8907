"""The parts of the method for large data, each against a plain calculation."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clbart._data import trend
from clbart._data.priors import model_of
from clbart._sampler import totals
from clbart._sampler.chain import LARGE, Chain, Schedule
from clbart._sampler.derivatives import derivatives
from clbart._sampler.large import sample
from clbart._sampler.large.likelihood import Exact, Point
from clbart._sampler.model import BATCH, Cells
from clbart._sampler.thresholds import Thresholds
from clbart._sampler.trees import LEAF, Rule
from clbart._settings.model import ModelSettings
from tests.helpers import data_of, matched_sets
from tests.sampler.test_windows import FRAME, X
from tests.sampler.tools import predict

N_BINS, UNORDERED = np.array([9, 2, 4, 6, 3, 2]), np.arange(6) == 2
LACKING = np.isin(np.arange(6), [0, 1])


@numba.njit
def leaf_total(table, quantity, tree, leaf, rule):
    return totals.leaf_total(table, quantity, tree, leaf, rule)


def random_rule(rng):
    p = rng.integers(6)
    high = rng.integers(-int(LACKING[p]), N_BINS[p])
    low = high if UNORDERED[p] or high < 0 else -rng.integers(1 + LACKING[p])
    return Rule(int(p), int(low), int(high))


@pytest.mark.slow
@given(seed=st.integers(0, 999), leaves=st.integers(1, 12))
def test_a_leafs_total_is_its_cells_sum_to_the_bit_whether_or_not_it_has_a_table(seed, leaves):
    rng = np.random.default_rng(seed)
    bins = rng.integers(-1 * LACKING, N_BINS, (5000, 6)).T
    bins = bins[:, np.lexsort(bins[rng.permutation(6)[:2]])]  # so that rules exclude whole tiles
    cells = Cells(bins.astype(np.uint8, order="C"), np.ones(5000), N_BINS, UNORDERED, LACKING)
    table, values = totals.new_totals(cells, 2), rng.normal(size=(2, 5000))
    totals.set_quantities(table, values)
    assert np.ptp(table.cells.extent, axis=1).tolist() == [5000, 18, 72, 108, 180]

    def on_left(rule):
        return (rule.low <= bins[rule.moderator]) & (bins[rule.moderator] <= rule.high)

    tree, label, further = np.zeros(leaves, LEAF), np.zeros(5000, int), random_rule(rng)
    for k in range(1, leaves):
        parent, rule = rng.integers(k), random_rule(rng)
        tree[["parent", "moderator", "low", "high"]][k] = parent, *rule
        label[(label == parent) & ~on_left(rule)] = k
    for leaf in range(leaves):
        (found,) = {leaf_total(table, 1, tree, leaf, totals.NO_RULE) for _ in range(30)}
        assert found == pytest.approx(values[1, label == leaf].sum(), abs=5000 * table.unit[1] / 2)
        (found,) = {leaf_total(table, totals.CASES, tree, leaf, further) for _ in range(30)}
        assert found == ((label == leaf) & on_left(further)).sum()
    assert table.used[0] > 0 or leaves > 4, "a table was made"


@pytest.mark.parametrize("spread", [1, 500], ids=["usual", "overflowing"])
@pytest.mark.parametrize("layout", ["by row", "by day", "trend"])
def test_the_exact_pass_has_the_likelihood_and_score_of_the_plain_one(layout, spread):
    formula = " + ".join([*X[: 1 if layout == "by row" else None], "offset(o)"])
    data, rng = (
        data_of(FRAME, ["kind"], formula, "deaths", {"z": "z", "y": "y"}),
        np.random.default_rng(0),
    )
    if layout == "trend":
        data = data.changed(
            trend=trend.spline_in_date(np.arange(data.windows.exposures.shape[1]), 30)
        )
    plain, large = (model_of(data, ModelSettings(trees=1), name) for name in ("fast", LARGE))
    beta, tau = rng.normal(size=plain.size.coefficients), spread * rng.normal(size=(2, 4))
    leaves = np.zeros((2, 1, 4), LEAF)  # Split k takes the kinds from k on out of leaf k − 1.
    leaves["parent"] = leaves["high"] = np.arange(4) - 1
    leaves["value"][:, 0], exact = tau, Exact(large)
    loglik, found = derivatives(plain.sets, beta, tau)
    ours, means = exact.log_likelihood(Point(leaves, np.full((2, 1), 4), np.zeros((2, 0)), beta))
    assert [ours, *means] == pytest.approx([loglik, *tau @ plain.cells.cases / data.cases], 1e-11)
    theirs = found.tau_score, found.beta_score
    for one, other in zip(exact.scores(tau, beta), theirs, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


def test_so_it_has_with_several_batches_of_cells_in_several_areas():
    frame = matched_sets(40_000)
    frame["age"] += frame["set"] % 200 / 200
    frame["income"] = frame["set"] * 7 % 53
    data = data_of(frame, ["age", "region", "income"], area=["site"])
    plain, large = (model_of(data, ModelSettings(trees=3), name) for name in ("fast", LARGE))
    assert large.size.cells > BATCH and not np.array_equal(plain.cells.bins, large.cells.bins)
    chain = Chain(large, Schedule("fast", 20, 3, 1), np.random.SeedSequence(0))
    chain.start(data.mode)
    loglik, beta, (forest,) = chain.advance()
    tau = predict(forest, plain.cells.bins)
    assert loglik[-1] == pytest.approx(derivatives(plain.sets, beta[-1], tau[-1:])[0], rel=1e-12)


def test_cells_are_sampled_in_proportion_to_their_importance():
    importance = np.random.default_rng(0).pareto(1.0, 20_000)
    chosen, chance = sample.choose(importance, 500)
    assert len(chosen) == 500 and set(np.argsort(importance)[-10:]) <= set(chosen[chance == 1])
    assert (importance[chosen] / chance).sum() == pytest.approx(importance.sum(), rel=0.003)


def test_draws_describe_all_the_cases_and_no_leaf_has_too_few():
    data, settings = data_of(matched_sets(3000)), ModelSettings(trees=4, min_leaf=150, power=0.5)
    plain = model_of(data, settings)
    schedule = Schedule("fast", 100, 60, 1, Thresholds(least_sample=40, largest_grown=0))
    chain = Chain(model_of(data, settings, LARGE), schedule, np.random.SeedSequence(0))
    chain.start(data.mode)
    draws, cells = chain.advance(), plain.cells
    (forest,) = draws.forests
    assert chain.state.tau.shape[1] == 40 < len(cells.cases) and forest.leaves.max() > 3
    tau = predict(forest, cells.bins)
    np.testing.assert_allclose(forest.tau_bar, tau @ cells.cases / data.cases)
    for loglik, beta, own in zip(draws.loglik, draws.beta, tau, strict=True):
        assert loglik == pytest.approx(derivatives(plain.sets, beta, own[None])[0])
    numbered = np.arange(len(forest.values)) * 1.0
    one_by_one = forest._replace(leaves=forest.leaves.reshape(-1, 1), values=numbered)
    leaf = predict(one_by_one, cells.bins).astype(int)
    assert np.bincount(leaf.ravel(), np.tile(cells.cases, len(leaf))).min() >= 150


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_recovers_from_a_sample_that_is_far_too_small(seed):
    data = data_of(matched_sets(3000))
    model = model_of(data, ModelSettings(trees=4), LARGE)
    schedule = Schedule("fast", 200, 100, 1, Thresholds(least_sample=3))
    chain = Chain(model, schedule, np.random.SeedSequence(seed))
    chain.start(data.mode)
    assert chain.state.tau.shape[1] < 10
    gain = chain.advance().loglik - data.mode.loglik
    tried, kept = chain.tally()["forest"]
    assert chain.state.tau.shape[1] > 50 and tried <= 200 and kept > 0.6 * tried
    assert gain.min() > 70, "the planted difference is worth about 90"
