"""Compute the posteriors of tiny synthetic problems without MCMC, for the sampler's tests.

Draws from the prior are weighted by their likelihood. Nothing here comes from the package, so the
two can check each other. It writes each problem's sets and answers to tests/fixtures/exact.
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, stats
from scipy.spatial.distance import cdist

Array = NDArray[Any]

FOLDER = Path(__file__).parents[2] / "tests" / "fixtures" / "exact"
QUANTILES = [0.1, 0.5, 0.9]
BASE, POWER, MIN_LEAF, SPREAD = 0.95, 2.0, 5, 20.0
AREA_SCALE, MIX_SD = 0.1, 0.5
WIDE_TREES, WIDTHS = 3.0, (0.01, 2.0)
_BATCH = 500_000
_FRACTIONS = np.arange(1, 1000) / 1000


class Problem(NamedTuple):
    """A model, and how to make its data."""

    trees: int
    sparse: bool
    effects: dict[str, list[float]]  # each exposure's true τ in each cell
    sets: list[int]  # in each cell; one under MIN_LEAF cannot be a leaf alone
    confounded: bool = False
    separated: bool = False  # the case alone is exposed in every set of the last cell
    centred: bool = False
    adaptive: bool = False  # which is centred too
    unit: float = 1.0  # multiplies the exposures
    draws: int = 20_000_000
    w1: tuple[Any, ...] = (0, 1)  # its values: numbers are ordered, text is not, None is missing
    w2: tuple[Any, ...] = (0, 1, 2)
    areas: tuple[tuple[float, float], ...] = ()  # the place of each value of w2, which is an area
    spatial: bool = False

    @property
    def cells(self) -> pd.DataFrame:
        """Each combination of the moderators."""
        return pd.DataFrame(itertools.product(self.w1, self.w2), columns=["w1", "w2"])


PROBLEMS = {
    "one_tree": Problem(1, False, {"z": [-0.4, 0.3, 0.6, -0.4, 0.3, 0.6]}, [14, 12, 4, 12, 14, 12]),
    "confounded": Problem(3, True, {"z": [0.9, 0.9, 0, -0.3, -0.3, 0]}, [12] * 6, confounded=True),
    "separated": Problem(2, True, {"z": [0.5, -1, 1.5, 0.5, -1, 0]}, [12] * 6, separated=True),
    "centred": Problem(
        3,
        True,
        {"z": [1.2, 1.2, 0.8, 0.3, 0.3, 0.3]},
        [14] * 6,
        centred=True,
        unit=1000,
        draws=2_000_000,
    ),
    "adaptive": Problem(
        4,
        True,
        {"z": [0.2, 0.2, 0.2, 0.2, 0.2, 1.8]},
        [16] * 6,
        confounded=True,
        centred=True,
        adaptive=True,
        draws=6_000_000,
    ),
    "two_terms": Problem(
        2,
        True,
        {"z1": [0.8, 0.8, 0.8, 0, 0, 0], "z2": [-0.3, 0.2, 0.7] * 2},
        [16] * 6,
        centred=True,
        draws=5_000_000,
    ),
    "two_terms_paper": Problem(
        2, False, {"z1": [0.6] * 3 + [0] * 3, "z2": [0, 0, 0.6] * 2}, [10] * 6, draws=5_000_000
    ),
    "missing": Problem(
        2,
        True,
        {"z": [-0.2] * 4 + [-0.2, -0.2, -0.2, 0.3] + [0.5] * 4 + [0.5, 0.5, 0.5, 1.0]},
        [3, 2, 3, 5] * 4,
        draws=10_000_000,
        w1=(0, 1, 2, None),
        w2=("a", "b", "c", None),
    ),
    "areas": Problem(
        1,
        False,
        {"z1": [1.0, -0.2, 0.8, 0.0, 1.2, 0.0, 1.0, 0.2], "z2": [0, 0.5, 0.5, 0] * 2},
        [12] * 8,
        centred=True,
        draws=5_000_000,
        w2=(0, 1, 2, 3),
        areas=((0, 50), (1, 50), (4, 52), (6, 51)),
    ),
    "spatial": Problem(
        1,
        False,
        {"z": [1.0, 0.8, 0.2, -0.6, -0.8] * 2},
        [7] * 10,
        confounded=True,
        draws=40_000_000,
        w2=(0, 1, 2, 3, 4),
        areas=((0, 50), (1, 50), (3, 51), (6, 52), (6, 51)),
        spatial=True,
    ),
    "mixes": Problem(
        2,
        False,
        {"z": [-0.6, -0.2, 0.6, 1.2] * 2},
        [28, 22, 8, 2, 2, 8, 22, 28],
        centred=True,
        adaptive=True,
        draws=5_000_000,
        w2=(0, 1, 2, 3),
        areas=((0, 50), (4, 52), (1, 50), (6, 51)),
        spatial=True,
    ),
}


def make_sets(problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
    """Return sets of three rows."""
    cell = np.repeat(np.arange(len(problem.sets)), problem.sets)
    shared = rng.normal(size=(len(cell), 3))
    columns = {name: 0.7 * (shared + rng.normal(size=shared.shape)) for name in problem.effects}
    if problem.separated:
        columns["z"] = np.tile([1.0, 0.0, 0.0], (len(cell), 1))
    utility = rng.gumbel(size=shared.shape)
    for name, tau in problem.effects.items():
        utility += np.array(tau)[cell, None] * columns[name]
    if problem.confounded:
        columns["x1"] = 0.7 * (shared + rng.normal(size=shared.shape))
        utility += 0.5 * columns["x1"]
    if problem.separated:
        utility[cell == cell.max(), 0] = np.inf
    columns |= {name: problem.unit * columns[name] for name in problem.effects}
    columns["case"] = (utility == utility.max(axis=1, keepdims=True)).astype(int)
    people = problem.cells.iloc[cell].reset_index(drop=True).assign(set=np.arange(len(cell)) + 1)
    if problem.spatial:
        people[["lon", "lat"]] = np.array(problem.areas)[people["w2"]]
    rows = people.loc[people.index.repeat(3)].reset_index(drop=True)
    return rows.assign(**{name: values.ravel().round(3) for name, values in columns.items()})


def _rules(values: tuple[Any, ...]) -> Array:
    """Tabulate a moderator's prior: given the values that reach a node, which of them go left.

    Sets of values are bit masks. Returns cumulative chances, as (at the node, on the left).
    """
    chances = np.zeros((2 ** len(values), 2 ** len(values)))
    for reaching in range(len(chances)):
        bits = {1 << i: value for i, value in enumerate(values) if reaching >> i & 1}
        lacking = sum(bit for bit, value in bits.items() if value is None)
        below = list(itertools.accumulate(bit for bit in bits if bit != lacking))[:-1]
        ways = [below, [cut + lacking for cut in below], [lacking]] if lacking else [below]
        if isinstance(values[0], str):
            ways = [list(bits)]
        ways = [way for way in ways if way and len(bits) > 1]
        for way in ways:
            chances[reaching, way] = 1 / len(ways) / len(way)
    return chances.cumsum(axis=1)


@numba.njit
def _add_tree(
    sd: float,
    share: float,
    rules: tuple[Array, Array],
    cases: Array,
    tau: Array,
    splits: Array,
    nodes: Array,
    rng: np.random.Generator,
) -> bool:
    """Add a tree with normal leaves, and say whether its leaves are all large enough.

    ``share`` is s for w1. A node is its depth and the values of each moderator that reach it.
    """
    nodes[0] = (0, len(rules[0]) - 1, len(rules[1]) - 1)
    waiting = 1
    while waiting:
        waiting -= 1
        depth, values1, values2 = nodes[waiting]
        open1, open2 = rules[0][values1, -1] > 0, rules[1][values2, -1] > 0
        if (open1 or open2) and rng.random() < BASE * (1.0 + depth) ** -POWER:
            p = 0 if open1 and (not open2 or rng.random() < share) else 1
            reaching = nodes[waiting, 1 + p]
            left = np.searchsorted(
                rules[p][reaching], rng.random() * rules[p][reaching, -1], "right"
            )
            splits[p] += 1
            nodes[waiting, 0] += 1
            nodes[waiting + 1] = nodes[waiting]
            nodes[waiting, 1 + p], nodes[waiting + 1, 1 + p] = left, reaching - left
            waiting += 2
            continue
        value, held = sd * rng.standard_normal(), 0
        for i in range(cases.shape[0]):
            for j in range(cases.shape[1]):
                if values1 >> i & 1 and values2 >> j & 1:
                    tau[i * cases.shape[1] + j] += value
                    held += cases[i, j]
        if depth and held < MIN_LEAF:
            return False
    return True


@numba.njit
def _forests(
    shares: Array, widths: Array, rules: tuple[Array, Array], cases: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return the sums of the trees that have no width, at a σ_μ of 1, and of those that have."""
    tau, splits = np.zeros((2, len(shares), cases.size)), np.zeros((len(shares), 2))
    allowed, nodes = np.ones(len(shares), np.bool_), np.zeros((cases.size + 1, 3), np.int64)
    for i in range(len(shares)):
        for width in widths[i]:
            sd, own = (width, tau[1, i]) if width else (1.0, tau[0, i])
            allowed[i] &= _add_tree(sd, shares[i], rules, cases, own, splits[i], nodes, rng)
    return tau, splits, allowed


def _widths(problem: Problem, rng: np.random.Generator) -> Array:
    """Draw the scale of each wide tree's leaves for a typical range of 1, and 0 for the others."""
    widths = np.zeros((_BATCH, problem.trees))
    if problem.adaptive:
        later = widths[:, 1:]
        is_wide = rng.random(later.shape) < WIDE_TREES / (WIDE_TREES + problem.trees)
        later[:] = is_wide * np.exp(rng.uniform(np.log(WIDTHS[0]), np.log(WIDTHS[1]), later.shape))
    return widths


def _shares(sparse: bool, rng: np.random.Generator) -> Array:
    """Draw the first of two split probabilities, from gamma variables kept in logs."""
    if not sparse:
        return np.full(_BATCH, 0.5)
    fraction = rng.choice(_FRACTIONS, _BATCH, p=_FRACTIONS**-0.5 / (_FRACTIONS**-0.5).sum())
    shape = np.tile(fraction / (1 - fraction), (2, 1))  # a/P
    logs = np.log(rng.gamma(shape + 1)) - rng.exponential(1 / shape)
    return np.exp(logs[0] - np.logaddexp(*logs))


def _area_effects(problem: Problem, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw each cell's area's effect for a typical range of 1, and their standard deviations."""
    scales = AREA_SCALE * np.abs(rng.standard_cauchy((_BATCH, 1 + problem.spatial)))
    effects = scales[:, :1] * rng.standard_normal((_BATCH, len(problem.areas)))
    if problem.spatial:
        lon, lat = np.radians(problem.areas).T
        xyz = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        reach = np.sqrt(xyz.var(axis=0).sum())
        smooth = rng.multivariate_normal(0 * lon, np.exp(-cdist(xyz, xyz) / reach), _BATCH)
        effects += scales[:, 1:] * (smooth - smooth.mean(axis=1, keepdims=True))
    without, having = np.reshape(problem.sets, (2, -1))  # of w1
    if np.ptp(shares := having / (without + having)):
        mix = shares - having.sum() / sum(problem.sets)
        effects += MIX_SD * rng.standard_normal((_BATCH, 1)) * mix
    return np.tile(effects, len(problem.w1)), scales


@numba.njit
def _loglik(differences: Array, cell: Array, coefficients: Array) -> Array:
    """Sum over sets, from differences (sets, 2, columns) and draws (draws, columns, cells)."""
    total = np.zeros(len(coefficients))
    for draw in range(len(total)):
        for i in range(len(cell)):
            first = second = 0.0
            for j in range(differences.shape[2]):
                first += differences[i, 0, j] * coefficients[draw, j, cell[i]]
                second += differences[i, 1, j] * coefficients[draw, j, cell[i]]
            total[draw] -= np.log(1.0 + np.exp(first) + np.exp(second))
    return total


class _Weighting:
    """Draws a problem's parameters with their log weights."""

    def __init__(self, problem: Problem, sets: pd.DataFrame) -> None:
        self.problem = problem
        columns = [*problem.effects, *(["x1"] if problem.confounded else [])]
        ordered = sets.sort_values(["set", "case"], ascending=[True, False])
        values = ordered[columns].to_numpy().reshape(-1, 3, len(columns))
        self.differences = values[:, 1:] - values[:, :1]
        self.cell = np.repeat(np.arange(len(problem.sets)), problem.sets)
        self.ranges = np.sqrt((np.ptp(values, axis=1) ** 2).mean(axis=0))
        fit = optimize.minimize(self._minus_loglik, np.zeros(len(columns)))
        # The priors of β and θ are too wide to draw from, so they are drawn near their estimates
        # and reweighted.
        estimates = zip(
            fit.x / problem.unit, np.diag(fit.hess_inv) ** 0.5 / problem.unit, strict=True
        )
        self.near = [stats.t(5, estimate, 1.5 * error) for estimate, error in estimates]

    def _minus_loglik(self, theta: Array) -> float:
        everybody = np.tile(theta[None, :, None] / self.problem.unit, len(self.problem.sets))
        return -float(_loglik(self.differences, self.cell, everybody)[0])

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return (draws, terms, each cell's τ, the scales and the splits), and log weights."""
        problem, rules = self.problem, (_rules(self.problem.w1), _rules(self.problem.w2))
        cases = np.reshape(problem.sets, (len(problem.w1), -1))
        coefficients = np.zeros((_BATCH, len(self.near), cases.size))
        log_weight, kept = np.zeros(_BATCH), []
        for j, near in enumerate(self.near):
            has_forest = j < len(problem.effects)
            if has_forest:
                shares = _shares(problem.sparse, rng)
                widths = _widths(problem, rng) / self.ranges[j]
                (tau, wide), splits, allowed = _forests(shares, widths, rules, cases, rng)
                sigma = np.abs(rng.standard_cauchy(_BATCH)) / np.sqrt(problem.trees)
                sigma /= self.ranges[j] if problem.centred else 1.0
                coefficients[:, j] = sigma[:, None] * tau + wide
                log_weight[~allowed] = -np.inf
                scales = np.zeros((_BATCH, 0))
                if problem.areas:
                    effects, scales = (x / self.ranges[j] for x in _area_effects(problem, rng))
                    coefficients[:, j] += effects
            if problem.centred or not has_forest:
                mean = near.rvs(_BATCH, random_state=rng)
                constant = mean - coefficients[:, j].mean(axis=1)
                coefficients[:, j] += constant[:, None]
                log_weight += stats.norm.logpdf(constant, 0, SPREAD / self.ranges[j])
                log_weight -= near.logpdf(mean)
            if has_forest:
                kept.append(np.column_stack([coefficients[:, j], sigma, scales, splits]))
        log_weight += _loglik(self.differences, self.cell, coefficients)
        return np.stack(kept, axis=1), log_weight


def solve(problem: Problem, sets: pd.DataFrame, rng: np.random.Generator) -> Any:
    """Return the posterior's quantiles and mean split counts."""
    weighting, parts = _Weighting(problem, sets), []
    for _ in range(problem.draws // _BATCH):
        values, log_weight = weighting.draw(rng)
        matters = log_weight > log_weight.max() - 20
        parts.append((values[matters], log_weight[matters]))
    values, log_weight = map(np.concatenate, zip(*parts, strict=True))
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()

    def quantiles(column: Array) -> list[float]:
        found = np.quantile(column, QUANTILES, weights=weight, method="inverted_cdf")
        return [float(f"{value:.5g}") for value in found]

    terms = {
        name: {
            "sigma_mu": quantiles(own[:, len(problem.sets)]),
            "area_scale": list(map(quantiles, own[:, len(problem.sets) + 1 : -2].T)),
            "mean_split_count": dict(
                zip(["w1", "w2"], (weight @ own[:, -2:]).round(4), strict=True)
            ),
            "tau": [
                {"w1": w1, "w2": w2, "q": quantiles(own[:, c])}
                for c, (w1, w2) in enumerate(itertools.product(problem.w1, problem.w2))
            ],
        }
        for name, own in zip(problem.effects, values.swapaxes(0, 1), strict=True)
    }
    return {
        "trees": problem.trees,
        "sparse": problem.sparse,
        "prior": "adaptive" if problem.adaptive else "centred" if problem.centred else "paper",
        "areas": bool(problem.areas),
        "confounders": "x1" if problem.confounded else None,
        "effective_draws": int(1 / (weight**2).sum()),
        "quantiles": QUANTILES,
        "terms": terms,
    }


def main() -> None:
    """Make and solve the problems."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--folder", type=Path, default=FOLDER)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.problems:
        rng = np.random.default_rng(list(name.encode()))
        sets = make_sets(PROBLEMS[name], rng)
        answer = solve(PROBLEMS[name], sets, rng)
        sets.to_csv(arguments.folder / f"{name}.csv", index=False, lineterminator="\n")
        (arguments.folder / f"{name}.json").write_text(json.dumps(answer) + "\n")
        print(f"{name}: {answer['effective_draws']:,} effective draws", flush=True)


if __name__ == "__main__":
    main()
