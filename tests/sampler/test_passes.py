"""The passes over the cells against numpy, at lengths about those of a vector and of a run."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from clbart._sampler.fast import residuals
from clbart._sampler.fast.surrogate import Working
from clbart._sampler.trees import Rule, divide, stumps
from tests.helpers import ROOT

LENGTHS = [1, 31, 64, 65, 4096, 4097, 9000]


@numba.njit
def exchange(*arguments):
    residuals.exchange(*arguments)


@numba.njit
def sum_and_divide(working, *arguments):
    sums = residuals.left_sums(working, *arguments)
    divide(*arguments)
    return sums


def guarded(values):
    """Return a copy, and the array that holds it and 64 sevens after it."""
    room = np.append(values, np.full(64, 7, values.dtype))
    return room[: len(values)], room


def regression(cells, rng):
    residual, room = guarded(rng.normal(size=cells).astype(np.float32))
    information, unused = guarded(rng.random(cells, np.float32))[0], np.zeros(0)
    return Working(unused, unused, unused, residual, information, unused), room


@pytest.mark.parametrize("cells", LENGTHS)
def test_a_rule_sums_and_divides_the_cells_of_two_leaves(cells):
    rng = np.random.default_rng(cells)
    working, _ = regression(cells, rng)
    bins = rng.integers(256, size=(2, cells), dtype=np.uint8)
    for low, high in [(0, 200), (130, 130), (0, 0)]:
        label, room = guarded(rng.choice([0, 7, 254], cells).astype(np.uint8))
        inside, on_left = label != 0, (bins[1] >= low) & (bins[1] <= high)
        expected = np.where(inside, np.where(on_left, 254, 7), 0)
        sums = sum_and_divide(working, label, bins, Rule(1, low, high), 254, 7)
        plain = [x[inside & on_left].sum(dtype=float) for x in working[3:5]]
        np.testing.assert_allclose(sums, plain, atol=2e-7 * cells)
        np.testing.assert_array_equal(room, np.append(expected, np.full(64, 7)))


@pytest.mark.parametrize("cells", LENGTHS)
def test_one_tree_takes_anothers_place_outside_the_fit(cells):
    rng, forest = np.random.default_rng(cells), stumps((6,), cells)
    forest.size[:] = [1, 2, 3, 4, 7, 2]
    forest.label[:] = rng.integers(0, forest.size[:, None], forest.label.shape)
    forest.leaves["value"] = rng.normal(size=forest.leaves.shape)
    fits = [*np.take_along_axis(forest.leaves["value"], forest.label.astype(int), 1), 0.0]
    for back in range(residuals.NO_TREE, 6):
        for out in range(residuals.NO_TREE, 6):
            working, room = regression(cells, rng)
            expected = working.residual + working.information * (fits[out] - fits[back])
            exchange(forest, back, out, working)
            np.testing.assert_allclose(room, np.append(expected, np.full(64, 7)), atol=3e-6)
            if out != residuals.NO_TREE:
                sums = np.bincount(forest.label[out], expected, forest.size[out])
                found = forest.leaves["score"][out, : len(sums)]
                np.testing.assert_allclose(found, sums, atol=3e-6 * cells)


def test_a_processor_with_no_wide_vectors_gets_the_same():
    program = f"""if True:
        from {__name__} import *
        for cells in LENGTHS:
            {test_a_rule_sums_and_divides_the_cells_of_two_leaves.__name__}(cells)
            {test_one_tree_takes_anothers_place_outside_the_fit.__name__}(cells)
    """
    plainest = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=plainest).returncode == 0
