"""The surrogate of large data: an exact linear term, and a quadratic one from a sample of cells.

It is the expansion at the mean of some warm-up states. Those states are all that a checkpoint keeps
of it, so a checkpoint is as small for ten million cases as for ten thousand.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._sampler.derivatives import Derivatives, among_terms, derivatives
from clbart._sampler.fast.surrogate import Surrogate
from clbart._sampler.large.likelihood import Exact, Point
from clbart._sampler.model import Model
from clbart._sampler.state import State


def point_of(state: State) -> Point:
    """Return a view of a state's trees, areas' effects and β."""
    return Point(state.forests.leaves, state.forests.size, state.areas, state.beta)


def copy_of(state: State) -> Point:
    """Copy a state's trees, areas' effects and β, with no more room than its largest tree needs."""
    point = point_of(state)
    in_use = np.arange(point.size.max()) < point.size[..., None]
    leaves = np.zeros(in_use.shape, point.leaves.dtype)
    leaves[in_use] = point.leaves[..., : in_use.shape[-1]][in_use]
    return Point(leaves, point.size.copy(), point.areas.copy(), point.beta.copy())


def pack_points(name: str, points: Sequence[Point]) -> dict[str, Array]:
    """Return some points as a checkpoint's arrays."""
    return {
        f"{name}_{i}_{field}": array
        for i, point in enumerate(points)
        for field, array in point._asdict().items()
    }


def unpack_points(name: str, checkpoint: Mapping[str, Array]) -> list[Point]:
    """Return the points that `pack_points` put in a checkpoint under a name."""
    points: list[Point] = []
    while f"{name}_{len(points)}_size" in checkpoint:
        points.append(Point._make(checkpoint[f"{name}_{len(points)}_{f}"] for f in Point._fields))
    return points


def _held_by_levels(found: Derivatives) -> Floats:
    """Return the information on β that is lost if the level of every τ is free."""
    levels = among_terms(found.tau_information.sum(axis=1), found.pair_information.sum(axis=1))
    scale = np.sqrt(np.maximum(np.diag(levels), 1e-300))
    cross = found.cross_information.sum(axis=2) / scale[:, None]
    inverse = np.linalg.pinv(levels / np.outer(scale, scale), 1e-12, hermitian=True)
    return np.einsum("ki,kl,lj->ij", cross, inverse, cross)


def expand_at(
    whole: Model, sample: Model, sampled: Ints, exact: Exact, points: Sequence[Point]
) -> tuple[Surrogate, Floats]:
    """Return the surrogate on a sample's cells, and the score of all the cells if it lacks that."""
    of_all, beta = exact.tau(points[0]), np.mean([point.beta for point in points], axis=0)
    for point in points[1:]:
        of_all += exact.tau(point)
    of_all /= len(points)
    tau, (score, beta_score) = of_all.take(sampled, axis=1), exact.scores(of_all, beta)
    found = derivatives(sample.sets, beta, tau)[1]._replace(beta_score=beta_score)
    if len(sampled) == score.shape[1]:
        return Surrogate(tau, beta, *found._replace(tau_score=score)), score[:, :0]

    # A sample knows little of a rare confounder, so β's information comes from the windows. What
    # the levels of τ share of it must be the sample's, since they trade against β at no cost.
    means = np.average(of_all, axis=1, weights=whole.cells.cases, keepdims=True)
    pooled = derivatives(whole.sets, beta, means)[1]
    information = pooled.beta_information - _held_by_levels(pooled) + _held_by_levels(found)
    found = found._replace(tau_score=np.zeros(tau.shape), beta_information=information)
    return Surrogate(tau, beta, *found), score
