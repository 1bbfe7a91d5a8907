"""The lower-dimensional summary: one regression tree fitted to people's posterior mean effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from clbart._base.arrays import Array
from clbart._data.fit_data import FitData
from clbart._data.moderators import LACKING
from clbart._posterior import effects
from clbart._posterior.groups import BINS, Group, Groups
from clbart._posterior.sample import Sample
from clbart._sampler.model import MISSING, group_into_cells

Path = dict[tuple[int, int, bool], str]
"""A node's conditions, by moderator, level (−1 if ordered) and whether they are a right side."""

LOW_R2 = 0.5
_OR_MISSING = " (or missing)"
_FEWEST_CASES = 10
_LEAST_GAIN = 0.01  # A split must explain this share of the variance, as in rpart.


@dataclass(frozen=True)
class CartSummary:
    """A small tree that approximates a fit.

    Attributes:
        r2: the share of the variance of people's posterior mean effects that it explains.
        leaves: each leaf's rule, cases, and partial average with its interval and Pr(τ̄ > 0).
        nodes: the whole tree, parents before children, for drawing.
    """

    r2: float
    leaves: pd.DataFrame
    nodes: pd.DataFrame
    _groups: dict[int, Group] = field(default_factory=dict, repr=False)  # by node

    @property
    def low_r2(self) -> bool:
        """Whether the summary misses most of the variation, and should not stand for the fit."""
        return not self.r2 >= LOW_R2


def _steps(data: FitData, p: int, min_count: int) -> Array:
    """Give each of a moderator's `BINS` its step. A level too small to name joins the next one.

    Those who lack an ordered moderator have the step NaN, which each split sends its own way.
    """
    moderator, steps = data.coding.moderators[p], BINS.astype(float)
    if moderator.unordered:
        return steps
    if moderator.levels is not None:
        named = np.flatnonzero(
            np.bincount(data.bins[p], data.sets.weight)[: moderator.n_bins] >= min_count
        )
        steps = np.append(named, named[-1:] if len(named) else 0.0)[np.searchsorted(named, BINS)]
    return np.where(moderator.missing & (BINS == moderator.missing_bin), np.nan, steps)


def _features(data: FitData, steps: dict[int, Array]) -> tuple[list[tuple[int, int]], Array]:
    """Return each feature's moderator and level (−1 if ordered), and values (sets, features)."""
    features = [
        (p, level)
        for p in steps
        for level in (
            np.unique(data.bins[p]).tolist() if data.coding.moderators[p].unordered else [-1]
        )
    ]
    columns = [
        steps[p][data.bins[p]] if level < 0 else data.bins[p] == level for p, level in features
    ]
    return features, np.array(columns or [np.zeros(len(data.sets.weight))], np.float32).T


def _conditions(
    data: FitData, p: int, level: int, threshold: float, on_left: Array
) -> tuple[str, str]:
    """Describe a split's left and right sides."""
    moderator = data.coding.moderators[p]
    name = moderator.name
    if level >= 0 or np.isinf(threshold):
        label = moderator.label(level) if 0 <= level < moderator.n_bins else LACKING
        return f"{name} != {label}", f"{name} = {label}"
    codes, left = data.sets.codes[p], on_left[data.bins[p]]
    below, above = moderator.label(np.nanmax(codes[left])), moderator.label(np.nanmin(codes[~left]))
    cut = below if moderator.levels is not None else f"{moderator.cuts[int(threshold)]:.6g}"
    sides = [f"{name} <= {cut}", f"{name} > {cut}"]
    if moderator.n_bins == 2:
        sides = [f"{name} = {below}", f"{name} = {above}"]
    if moderator.missing:
        sides[not on_left[moderator.missing_bin]] += _OR_MISSING
    return sides[0], sides[1]


def _narrowed(path: Path, key: tuple[int, int, bool], text: str) -> Path:
    """Add a condition to a rule, and drop those that it makes redundant."""
    p, level, is_right = key
    names_a_level = level >= 0 and is_right
    kept = {k: v for k, v in path.items() if k != key and not (names_a_level and k[0] == p)}
    return kept | {key: text}


def summarise(sample: Sample, names: Sequence[str], depth: int, increment: float) -> CartSummary:
    """Fit the tree to each set's posterior mean τ, on some moderators.

    A leaf's partial average gives everybody the leaf's values of the moderators on its path. If
    those are ranges, it averages over the values that the leaf's own cases have.
    """
    from sklearn.tree import DecisionTreeRegressor

    data, weight = sample.data, sample.data.sets.weight
    steps = {p: _steps(data, p, sample.min_count) for p in map(data.coding.position, names)}
    features, columns = _features(data, steps)
    mean_tau = effects.mean_tau(sample)
    centred = mean_tau - np.average(mean_tau, weights=weight)
    spread = np.sqrt(np.average(centred**2, weights=weight))
    varies = spread > 1e-12 * np.abs(mean_tau).max()
    target = centred / spread if varies else np.zeros(len(weight))
    fewest = max(_FEWEST_CASES, sample.min_count)
    regression = DecisionTreeRegressor(
        max_depth=depth,
        min_samples_split=2 if data.cases >= 2 * sample.min_count else len(weight) + 1,
        min_weight_fraction_leaf=min(fewest / data.cases, 0.5),
        min_impurity_decrease=_LEAST_GAIN,
        random_state=0,
    ).fit(columns, target, sample_weight=weight)
    tree, leaf_of_set = regression.tree_, regression.apply(columns)

    nodes, leaves, draws, groups = [], [], [], {}

    def visit(node: int, parent: int, path: Path, group: Group) -> None:
        groups[node], fixed = group, sorted(group)
        cases = int(tree.weighted_n_node_samples[node])
        nodes.append((node, parent, next(reversed(path.values()), "everybody"), cases))
        if tree.children_left[node] >= 0:
            p, level = features[tree.feature[node]]
            on_left = steps[p] <= tree.threshold[node] if level < 0 else BINS != level
            if level < 0 and tree.missing_go_to_left[node]:
                on_left |= np.isnan(steps[p])
            left, right = _conditions(data, p, level, tree.threshold[node], on_left)
            for child, is_right, text in (
                (tree.children_left, False, left),
                (tree.children_right, True, right),
            ):
                narrower = group | {p: group.get(p, True) & (on_left ^ is_right)}
                if not narrower[p][data.coding.moderators[p].missing_bin]:
                    text = text.removesuffix(_OR_MISSING)
                key = (p, MISSING if np.isinf(tree.threshold[node]) else level, is_right)
                visit(child[node], node, _narrowed(path, key, text), narrower)
            return
        members = leaf_of_set == node
        settings, which = group_into_cells(data.bins[fixed][:, members])
        shares = np.bincount(which, weight[members]).astype(float)
        draws.append(sample.partial_averages(fixed, settings, shares))
        leaves.append((node, " and ".join(path.values()) or "everybody", cases))

    visit(0, -1, {}, {})
    table = pd.DataFrame(leaves, columns=["node", "rule", "cases"])
    return CartSummary(
        r2=float(regression.score(columns, target, sample_weight=weight)) if varies else np.nan,
        leaves=table.join(sample.ratios(np.hstack(draws), increment=increment)),
        nodes=pd.DataFrame(nodes, columns=["node", "parent", "condition", "cases"]),
        _groups=groups,
    )


def leaf_groups(summary: CartSummary) -> Groups:
    """Return the leaves of a tree that has a split."""
    leaves = summary.leaves if len(summary.leaves) > 1 else summary.leaves[:0]
    return {row.rule: summary._groups[row.node] for row in leaves.itertuples()}
