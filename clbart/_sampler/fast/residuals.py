"""The passes over the cells that tree steps make: for the residuals, and for sums of them."""

from clbart._sampler.fast.surrogate import Working
from clbart._sampler.jit import step
from clbart._sampler.model import Bytes
from clbart._sampler.trees import Forest, Rule, in_range
from clbart._sampler.vectors import Lanes, over_cells

NO_TREE = -1


@over_cells(sums=2)
def _sum_left(
    residual: Lanes, information: Lanes, label: Lanes, bins: Lanes, *numbers: Lanes
) -> tuple[Lanes, ...]:
    left, right, low, high = numbers
    inside = (label.equals(left) | label.equals(right)) & in_range(bins, low, high)
    return inside.choose(residual), inside.choose(information)


@step
def left_sums(
    working: Working, label: Bytes, bins: Bytes, rule: Rule, left: int, right: int
) -> tuple[float, float]:
    """Return the score and information of those cells of two leaves that a rule sends left."""
    residual, information, column = working.residual, working.information, bins[rule.moderator]
    return _sum_left(residual, information, label, column, left, right, rule.low, rule.high)


@over_cells(sums=3)
def _exchange(
    residual: Lanes, information: Lanes, back: Lanes, out: Lanes, *numbers: Lanes
) -> tuple[Lanes, ...]:
    """Move two leaves of each of two trees, and total the residuals: in all, and in those out."""
    one, two, usual, back_one, back_two, out_one, out_two = numbers
    in_one, in_two = out.equals(one), out.equals(two)
    change = in_one.choose(out_one, in_two.choose(out_two, usual))
    change -= back.equals(one).choose(back_one, back.equals(two).choose(back_two))
    residual.store(updated := residual + information * change)
    return updated, in_one.choose(updated), in_two.choose(updated)


@step
def _above_root(forest: Forest, m: int, leaf: int) -> float:
    """Return how far a leaf's value is above leaf 0's; 0 if there is no such leaf."""
    if m == NO_TREE or leaf >= forest.size[m]:
        return 0.0
    return float(forest.leaves[m, leaf].value - forest.leaves[m, 0].value)


@step
def exchange(forest: Forest, back: int, out: int, working: Working) -> None:
    """Return one tree to the fit and take another out, totalling the residuals in its leaves.

    Either may be `NO_TREE`. Most need one pass, which deals with leaves 0, 1 and 2.
    """
    residual, information = working.residual, working.information
    shift, size, leaves = 0.0, 0, 2
    if back != NO_TREE:
        shift, leaves = -forest.leaves[back, 0].value, max(forest.size[back], leaves)
    if out != NO_TREE:
        shift, size = shift + forest.leaves[out, 0].value, forest.size[out]
    total = in_one = in_two = 0.0
    for leaf in range((max(leaves, size) - 2) | 1, 0, -2):
        usual = shift if leaf == 1 else 0.0
        total, in_one, in_two = _exchange(
            residual,
            information,
            forest.label[back],
            forest.label[out],
            leaf,
            leaf + 1,
            usual,
            _above_root(forest, back, leaf),
            _above_root(forest, back, leaf + 1),
            _above_root(forest, out, leaf) + usual,
            _above_root(forest, out, leaf + 1) + usual,
        )
    label = forest.label[out]
    for leaf in range(size - 1, -1, -1):
        score = total if leaf == 0 else in_one if leaf == 1 else in_two
        if leaf > 2:
            score = _sum_left(residual, information, label, label, leaf, leaf, leaf, leaf)[0]
        forest.leaves[out, leaf].score = score
        total -= score
