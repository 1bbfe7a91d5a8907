"""A whole forest's likelihood under the surrogate, with all its leaves integrated out together.

The leaves are the coefficients of a weighted ridge regression. With G the information that pairs
of leaves share and b their scores at τ = 0, let CCᵀ = I + σ_μ²G and z = C⁻¹b. The log evidence is
then σ_μ²·zᵀz/2 − log|C|, and the leaves' posterior is C⁻ᵀ(σ_μ²z + σ_μ·Normal(0, I)).
A leaf with a width of its own enters G and b multiplied by width/σ_μ, and so does its draw.
The weights of the areas' spatial patterns are the coefficients of such a regression too.
"""

import math
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._sampler.elementary import choose
from clbart._sampler.jit import step
from clbart._sampler.likelihood import dot
from clbart._sampler.state import metropolis
from clbart._sampler.trees import Forest, sum_in_leaf

_SCALE_STEP = 0.7  # the standard deviation of a proposed change in log σ_μ


class Regression(NamedTuple):
    """One forest's regression. Leaves are numbered tree after tree."""

    first: Ints  # each tree's first leaf, and last the number of leaves
    shared: Floats  # G
    score: Floats  # b
    width: Floats  # the prior standard deviation of each leaf that has its own, or else 0
    relative: Floats  # each leaf's over σ_μ, as `log_evidence` last had it
    root: Floats  # C, with z as a further row


def new_regression(trees: int, leaves: int) -> Regression:
    """Allocate a `Regression` for forests of up to ``leaves`` leaves in all."""
    return Regression(
        np.zeros(trees + 1, np.int64),
        np.zeros((leaves, leaves)),
        np.zeros(leaves),
        np.zeros(leaves),
        np.ones(leaves),
        np.zeros((leaves + 1, leaves)),
    )


@step
def number_leaves(size: Ints, width: Floats, regression: Regression) -> bool:
    """Number a forest's leaves, and say whether there is room for them."""
    first = regression.first
    for m in range(len(size)):
        first[m + 1] = first[m] + size[m]
        for i in range(first[m], min(first[m + 1], len(regression.width))):
            regression.width[i] = width[m]
    return bool(first[-1] <= len(regression.score))


@step
def _share_with_tree(forest: Forest, m: int, n: int, k: int, part: Floats, out: Regression) -> None:
    """Set what leaf k > 0 of tree m shares with tree n, and take it from what leaf 0 shares."""
    row, zero = out.shared[out.first[m] + k], out.shared[out.first[m]]
    start = out.first[n]
    row[start] = row[out.first[m] + k]
    for leaf in range(1, forest.size[n]):
        row[start + leaf] = sum_in_leaf(part, forest.label[n], leaf)
        row[start] -= row[start + leaf]
    for j in range(start, out.first[n + 1]):
        zero[j] -= row[j]


@step
def tabulate(
    forest: Forest,
    changed: Array,
    old: Regression,
    information: Floats,
    score: Floats,
    part: Floats,
    out: Regression,
) -> None:
    """Compute G and b for a numbered forest, taking from ``old`` what has not ``changed``."""
    trees, first, shared = len(forest.size), out.first, out.shared
    for m in range(trees):
        for k in range(forest.size[m]):
            i = first[m] + k
            if changed[m]:
                for j in range(first[m], first[m + 1]):
                    shared[i, j] = 0.0
                shared[i, i] = sum_in_leaf(information, forest.label[m], k)
                out.score[i] = sum_in_leaf(score, forest.label[m], k)
                continue
            was = old.first[m] + k
            out.score[i] = old.score[was]
            for n in range(trees):
                for leaf in range(0 if changed[n] else forest.size[n]):
                    shared[i, first[n] + leaf] = old.shared[was, old.first[n] + leaf]

    for m in range(trees):
        if not changed[m]:
            continue
        label = forest.label[m]
        for k in range(forest.size[m]):
            if k:
                for i in range(len(label)):
                    part[i] = choose(label[i] == np.uint8(k), information[i], 0.0)
            for n in range(trees):
                if changed[n] and n >= m:
                    continue
                if k:
                    _share_with_tree(forest, m, n, k, part, out)
                else:
                    for j in range(first[n], first[n + 1]):
                        shared[first[m], j] = shared[j, j]
        for n in range(trees):
            for j in range(first[n], first[n] if changed[n] and n >= m else first[n + 1]):
                for i in range(first[m], first[m + 1]):
                    shared[j, i] = shared[i, j]


@step
def log_evidence(regression: Regression, variance: float) -> float:
    """Put the Cholesky factor C and z in the regression's root, and return its log evidence."""
    leaves, root, relative = regression.first[-1], regression.root, regression.relative
    for j in range(leaves):
        relative[j] = regression.width[j] / math.sqrt(variance) if regression.width[j] else 1.0
    total = 0.0
    for j in range(leaves):
        known, shared, own = root[j, :j], regression.shared[j], variance * relative[j]
        # No pivot is below 1, except by rounding.
        pivot = math.sqrt(max(1.0 + own * relative[j] * shared[j] - dot(known, known), 1.0))
        root[j, j], inverse = pivot, 1.0 / pivot
        for i in range(j + 1, leaves):
            root[i, j] = (own * relative[i] * shared[i] - dot(known, root[i])) * inverse
        score = relative[j] * regression.score[j]
        root[leaves, j] = z = (score - dot(known, root[leaves])) * inverse
        total += 0.5 * variance * z * z - math.log(pivot)
    return total


@step
def try_scale(
    regression: Regression, sigma: float, scale: float, evidence: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Take a Metropolis step in log σ_μ, and return σ_μ with its log evidence."""
    factor = math.exp(_SCALE_STEP * rng.standard_normal())
    proposed = log_evidence(regression, (factor * sigma) ** 2)
    prior_ratio = factor * (scale**2 + sigma**2) / (scale**2 + (factor * sigma) ** 2)
    kept = metropolis(proposed - evidence + math.log(prior_ratio), rng)
    return (factor * sigma, proposed) if kept else (sigma, evidence)


@step
def draw_coefficients(regression: Regression, sigma: float, rng: np.random.Generator) -> None:
    """Replace z, the root's last row, by a draw from the coefficients' joint posterior."""
    root, count = regression.root, regression.first[-1]
    values = root[count, :count]
    for j in range(count):
        values[j] = sigma * (sigma * values[j] + rng.standard_normal())
    for i in range(count - 1, -1, -1):
        values[i] = value = values[i] / root[i, i]
        for j in range(i):
            values[j] -= root[i, j] * value
        values[i] *= regression.relative[i]


@step
def draw_leaves(
    regression: Regression, sigma: float, forest: Forest, rng: np.random.Generator
) -> None:
    """Draw every leaf from the joint posterior. This uses up z."""
    draw_coefficients(regression, sigma, rng)
    values = regression.root[regression.first[-1]]
    for m in range(len(forest.size)):
        for k in range(forest.size[m]):
            i, leaf = regression.first[m] + k, forest.leaves[m, k]
            leaf.value, leaf.information = values[i], regression.shared[i, i]
