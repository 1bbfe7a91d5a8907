"""The hand-written numerics against plain calculations."""

import numba
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from clbart._sampler import elementary
from clbart._sampler.derivatives import derivatives
from clbart._sampler.fast import evidence, linear_steps
from clbart._sampler.likelihood import TILE_SHAPE, log_likelihood, offsets
from clbart._sampler.model import lay_out
from clbart._sampler.paper import laplace, node, rejection
from clbart._sampler.trees import stumps
from tests.sampler.tools import SCALE


def random_sets(sizes, scale=1.0, cells=1, seed=0, terms=1, by_pattern=False):
    """Return sets, and a plain function for their log-likelihoods. By day, they have an offset."""
    rng = np.random.default_rng(seed)
    controls = np.sort(sizes)[::-1]
    z, x = (scale * rng.normal(size=(columns, controls.sum())) for columns in (terms, 3))
    weight, cell = rng.integers(1, 4, len(controls)), rng.integers(0, cells, len(controls))
    sets, offset = lay_out(controls, z, x, weight, cell), 0.0
    if by_pattern:
        daily, offset = scale * rng.normal(size=(3, 50)), rng.normal(size=controls.sum())
        days = rng.integers(50, size=len(controls)), rng.integers(50, size=controls.sum())
        x = daily[:, days[1]] - np.repeat(daily[:, days[0]], controls, axis=1)
        sets = lay_out(controls, z, daily, weight, cell, offset, days)

    def plain(beta, tau):
        own = (np.repeat(tau[:, cell], controls, axis=1) * z).sum(axis=0)
        rows = np.split(beta @ x + own + offset, np.cumsum(controls)[:-1])
        return -np.array([special.logsumexp([0, *predictors]) for predictors in rows])

    return sets, plain


@numba.njit
def _total(sets, beta, offset, tau, scratch):
    return log_likelihood(sets, beta, offset, tau, scratch)


def total(sets, beta, tau):
    return _total(sets, beta, offsets(sets, beta), tau, np.zeros(TILE_SHAPE))


def test_exp_and_log_have_double_precision():
    @numba.njit
    def exp(x):
        r, scale = elementary.reduce_exponent(x)
        return elementary.exp_of_reduced(r) * scale

    @numba.njit
    def both(values, powers):
        return [(exp(values[i]), elementary.log(powers[i])) for i in range(len(values))]

    values = np.concatenate([np.linspace(-700, 700, 20_001), np.linspace(-1, 1, 5001)])
    powers = np.exp(values)  # Computed once: on some processors numba's last bit differs.
    exps, logs = np.array(both(values, powers)).T
    np.testing.assert_allclose(exps, powers, rtol=2e-14)
    np.testing.assert_allclose(logs, np.log(powers), rtol=2e-15, atol=1e-16)


@pytest.mark.parametrize("scale", [1e-6, 1, 40, 400, 1e7])
@pytest.mark.parametrize("sizes", [[1] * 3, [1, 2, 3, 4] * 300, [5000, 3000, 1]], ids=len)
@pytest.mark.parametrize(("terms", "by_pattern"), [(1, False), (3, True)])
def test_likelihood_is_log_sum_exp(sizes, scale, terms, by_pattern):
    sets, plain = random_sets(sizes, scale, cells=3, terms=terms, by_pattern=by_pattern)
    beta = np.array([0.5, -1.0, 0.2])
    tau = np.array([[0.3, -2.0, 1.0], [0.1, 0.4, -0.6], [1.1, 0.0, 0.2]])[:terms]
    for weight in (sets.weight, np.ones(len(sizes)), np.full(len(sizes), 0.7)):
        weighted, expected = sets._replace(weight=weight), plain(beta, tau) @ weight
        assert total(weighted, beta, tau) == pytest.approx(expected, rel=1e-11)
        assert derivatives(weighted, beta, tau)[0] == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "by_pattern"), [(1, False), (3, True)])
def test_score_and_information_match_finite_differences(terms, by_pattern):
    sets, plain = random_sets([1, 2, 4, 7] * 18, cells=2, terms=terms, by_pattern=by_pattern)
    theta, step = 0.5 * np.random.default_rng(1).normal(size=2 * terms + 3), 1e-4
    steps = step * np.eye(len(theta))

    def f(point):
        return plain(point[-3:], point[:-3].reshape(terms, 2)) @ sets.weight

    def score(point):
        return np.array([f(point + h) - f(point - h) for h in steps]) / (2 * step)

    information = np.array([score(theta - h) - score(theta + h) for h in steps]) / (2 * step)
    d = derivatives(sets, theta[-3:], theta[:-3].reshape(terms, 2))[1]
    np.testing.assert_allclose(np.r_[d.tau_score.ravel(), d.beta_score], score(theta), atol=1e-5)
    among = [[np.diag(own) for own in d.tau_information] for _ in range(terms)]
    for pair, (k, other) in zip(
        d.pair_information, np.transpose(np.tril_indices(terms, -1)), strict=True
    ):
        among[k][other] = among[other][k] = np.diag(pair)
    cross = np.hstack(list(d.cross_information))
    blocks = [[np.block(among), cross.T], [cross, d.beta_information]]
    np.testing.assert_allclose(np.block(blocks), information, atol=1e-4)


@numba.njit
def probe(sets, offset, rest, label, space, mu, sigma, hull, draws, rng):
    node.gather(sets, offset, rest, label, 1, space)
    at_zero = node.conditional(space, space, False, 0.0, sigma, True)
    sampled = np.empty(draws)
    for i in range(draws):
        sampled[i] = rejection.draw_leaf(space, mu, np.full(3, np.nan), sigma, hull, rng)
    return (
        node.likelihood(space, mu, True),
        laplace.laplace(space, space, False, sigma, at_zero),
        sampled,
    )


def leaf_of(sizes, scale, shift, mu, sigma, draws=0):
    """Probe a leaf that holds the sets of one cell of two; return its log-likelihood too."""
    sets, plain = random_sets(sizes, scale, cells=2, seed=5)
    beta, rest, label = (
        np.array([0.3, 0.1, -0.2]),
        np.array([9.0, shift]),
        np.array([0, 1], np.uint8),
    )
    found = probe(
        sets,
        beta @ sets.confounders,
        rest,
        label,
        node.new_node(sets),
        mu,
        sigma,
        np.zeros(rejection.HULL_SHAPE),
        draws,
        np.random.default_rng(6),
    )
    return *found, lambda value: plain(beta, rest[None] + value) @ (sets.weight * sets.cell)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 500.0])
def test_a_leafs_score_and_information_match_finite_differences(scale):
    terms, _, _, f = leaf_of([1, 2, 4] * 400, scale, 0.2, 0.3, 1.0)
    h = 1e-3 / scale
    assert terms.value == pytest.approx(f(0.3), rel=1e-12)
    assert terms.score == pytest.approx((f(0.3 + h) - f(0.3 - h)) / (2 * h), rel=1e-6)
    assert terms.information == pytest.approx(
        (2 * f(0.3) - f(0.3 + h) - f(0.3 - h)) / h**2, rel=1e-3
    )


# From a shift of 12, Fisher scoring swings from side to side, and Brent's method has to take over.
@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.5, 12.0, -30.0])
def test_laplace_proposal_sits_on_the_mode(shift):
    _, (mean, sd), _, f = leaf_of([1, 2, 4] * 10, 1.0, shift, 0.0, 10.0)
    best = optimize.minimize_scalar(lambda mu: mu**2 / 200 - f(mu), bounds=(-50, 50)).x
    curvature = (2 * f(best) - f(best + 1e-3) - f(best - 1e-3)) / 1e-6 + 1 / 100
    assert mean == pytest.approx(best, abs=0.01 * sd)
    assert sd == pytest.approx(curvature**-0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "sigma", "start"),
    [
        ([1, 2, 4] * 8, 1.0, 0.0),
        ([1, 2, 4] * 8, 0.01, 3.0),
        ([1, 1], 8.0, 0.0),
        ([3] * 9, 20.0, -60.0),
    ],
    ids=["usual", "tight prior", "skewed", "far start"],
)
def test_adaptive_rejection_sampling_matches_quadrature(sizes, sigma, start):
    _, _, draws, f = leaf_of(sizes, 1.0, 0.4, start, sigma, draws=20_000 * SCALE)
    grid = np.linspace(draws.min() - 3 * draws.std(), draws.max() + 3 * draws.std(), 600)
    log_density = np.array([f(mu) for mu in grid]) - 0.5 * (grid / sigma) ** 2
    cdf = integrate.cumulative_simpson(np.exp(log_density - log_density.max()), x=grid, initial=0)
    assert stats.kstest(draws, lambda mu: np.interp(mu, grid, cdf / cdf[-1])).pvalue > 1e-4


@numba.njit
def forest_evidence(forest, changed, old, information, score, sigma, out, rng):
    evidence.number_leaves(forest.size, forest.width, out)
    evidence.tabulate(forest, changed, old, information, score, np.zeros(len(score)), out)
    found = evidence.log_evidence(out, sigma**2)
    evidence.draw_leaves(out, sigma, forest, rng)
    return found


@pytest.mark.slow
def test_a_forests_evidence_and_leaves_are_those_of_a_normal_regression():
    rng, trees, cells, sigma = np.random.default_rng(0), 6, 40, 0.7
    information, observed = rng.gamma(2, size=cells), rng.normal(size=cells)
    forest, changed = stumps((trees,), cells), np.ones(trees, bool)
    old, new = (evidence.new_regression(trees, 30) for _ in range(2))
    for seed in range(20):
        forest.width[:] = rng.choice([0, 0, 0.1, 3], trees)
        for m in np.flatnonzero(changed):
            forest.size[m] = rng.integers(1, 6)
            forest.label[m] = rng.integers(0, forest.size[m], cells)
        arguments = (information, information * observed, sigma, new, np.random.default_rng(seed))
        found = forest_evidence(forest, changed, old, *arguments)

        in_leaf = np.vstack([np.eye(n)[:, label] for _, n, label, _ in zip(*forest, strict=True)])
        noise = np.diag(1 / information)
        variance = np.repeat(np.where(forest.width, forest.width, sigma), forest.size) ** 2
        with_trees = stats.multivariate_normal(cov=noise + variance * in_leaf.T @ in_leaf)
        without = stats.multivariate_normal(cov=noise)
        assert found == pytest.approx(with_trees.logpdf(observed) - without.logpdf(observed))

        precision = np.diag(1 / variance) + in_leaf * information @ in_leaf.T
        mean = np.linalg.solve(precision, in_leaf @ (information * observed))
        leaves = np.concatenate([tree["value"][:n] for tree, n, *_ in zip(*forest, strict=True)])
        np.testing.assert_allclose(
            np.linalg.cholesky(precision).T @ (leaves - mean),
            np.random.default_rng(seed).standard_normal(len(leaves)),
            atol=1e-9,
        )
        old, new, changed = new, old, rng.random(trees) < 0.4


@numba.njit
def draw_along(axes, prior_precision, t, rng):
    return linear_steps._draw_along(axes, prior_precision, t, np.zeros((12, 12)), rng)


@pytest.mark.parametrize("loose", [[], [1], [0, 4]])
def test_the_terms_levels_are_drawn_together_from_their_normal(loose):
    """In the tiny exact problems these axes are loose, and so never drawn this way."""
    rng, terms = np.random.default_rng(0), 4
    levels, prior = np.cov(rng.normal(size=(terms, 7)) + rng.normal(size=7)), rng.random(terms)
    precision, slope = np.eye(terms + 2), rng.normal(size=terms + 2)
    precision[:terms, :terms] = levels + np.diag(prior)
    tight = ~np.isin(np.arange(terms + 2), loose)
    axes = linear_steps.Axes(
        np.zeros((terms + 2, 2)),
        np.r_[np.diag(levels), 1, 1],
        ~tight,
        levels[np.tril_indices(terms, -1)],
    )
    t = slope.copy()
    gain = draw_along(axes, prior, t, np.random.default_rng(1))
    assert not t[~tight].any()
    assert gain == pytest.approx(t @ slope - 0.5 * t @ precision @ t)
    own = precision[np.ix_(tight, tight)]
    noise = np.linalg.cholesky(own).T @ (t[tight] - np.linalg.solve(own, slope[tight]))
    np.testing.assert_allclose(noise[::-1], np.random.default_rng(1).standard_normal(len(own)))
