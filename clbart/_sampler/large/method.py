"""Running large data: long blocks under the surrogate, each kept or undone by one exact pass."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from clbart._base.arrays import Array
from clbart._sampler.draws import Trace, record_state
from clbart._sampler.fast.forest_jump import jump_seconds, jumps_can_help
from clbart._sampler.fast.linear_steps import blank_axes, find_axes
from clbart._sampler.fast.surrogate import (
    blank_surrogate,
    curvature_error,
    expand,
    prepare,
    set_leaf_information,
)
from clbart._sampler.fast.turns import EXTRA_STEPS, Sweeping, new_space, sweep_seconds
from clbart._sampler.fast.warm_up import ROOT_ITERATIONS, ROOT_MOVES, plan_windows
from clbart._sampler.jit import for_one_signature
from clbart._sampler.large import block
from clbart._sampler.large.anchor import copy_of, expand_at, pack_points, point_of, unpack_points
from clbart._sampler.large.likelihood import Exact, Point
from clbart._sampler.large.loose_axes import slice_along
from clbart._sampler.large.sample import sample_of_cells
from clbart._sampler.method import Method
from clbart._sampler.model import Model, Size
from clbart._sampler.newton import Mode
from clbart._sampler.state import FOREST, blank_state
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._sampler.totals import new_totals, set_quantities
from clbart._sampler.trees import relabel_forests

_FEWEST_ROWS = 300_000
_MOST_AREAS, _MOST_CELLS_WITH_AREAS = 200, 131_072
_ROWS_A_SAMPLED_CELL, _LARGEST_SAMPLE = 4000, 16_384
"""As the data grow the posterior narrows, so the sample need only keep up with its finer splits."""
_SWEEPS, _SWEEPS_WITH_AREAS = (8, 24), 12
"""The range of each term's sweeps in an iteration, and their number if areas have effects."""
_SWEEPS_A_TURN, _MOVES = 2, 6
_LONGEST_SPAN = 8
"""The most iterations that one correction serves. A smaller ``thin`` shortens the span."""
_WARMING_SPAN, _WARMING_SWEEPS = 40, 10
"""Once a chain has settled, the iterations of warm-up in a span, and the span's fewest sweeps."""
_SETTLING = (1, 2, 4, 8, 16, 30)
"""Iterations after which the anchor jumps to the chain, which is still far from the posterior."""
_WINDOWS = ((0.04, 2), (0.12, 3), (0.4, 8), (0.85, 16))
"""Each window's end as a share of warm-up, and the states that its anchor averages."""
_EARLY = 0.12
"""Nothing is tuned in this share of warm-up, in which the anchor lags behind the chain."""
_JUMP_SHARE = 0.5
"""The most time that jumps may add to the sweeps."""
_FEWEST_TRIALS, _HOPELESS, _POOR, _GOOD = 10, 0.05, 0.4, 0.8
"""The blocks that tuning waits for, and three grades of their mean chance of being kept."""
_GROWTH = 3
_LARGEST_ERROR = 100.0
"""A block whose surrogate's gain is out by more than this may have lost digits, and is undone."""


def sample_size(size: Size, thresholds: Thresholds = USUAL) -> int:
    """Return the number of cells that trees are moved on."""
    wanted = min(max(size.rows // _ROWS_A_SAMPLED_CELL, thresholds.least_sample), _LARGEST_SAMPLE)
    return size.cells if size.areas else min(size.cells, wanted)


def has_many_rows(size: Size, thresholds: Thresholds = USUAL) -> bool:
    """Say whether passing over the data is most of the cost of a draw."""
    return size.rows >= _FEWEST_ROWS if thresholds.many_rows is None else thresholds.many_rows


def is_large(size: Size, thresholds: Thresholds = USUAL) -> bool:
    """Say whether `LargeMethod` suits a model. With area effects, it cannot sample the cells."""
    fits_areas = size.areas <= _MOST_AREAS and size.cells <= _MOST_CELLS_WITH_AREAS
    return bool(size.trees) and has_many_rows(size, thresholds) and (fits_areas or not size.areas)


def _rows(model: Model) -> int:
    """Count the control rows of all the groups."""
    assert model.groups
    so_far = np.cumsum(np.bincount(model.groups.window))
    return int(so_far[np.diff(model.sets.slot_start) - 1].sum())


def _pass_seconds(size: Size) -> float:
    """Estimate the time of an exact pass over the groups, with τ and xβ computed afresh."""
    by_pattern = 1e-9 * (size.confounders + 3) * (size.patterns or size.rows / 4)
    return size.rows * (1.5e-9 + 0.7e-9 * size.terms) + 4e-9 * size.terms * size.cells + by_pattern


def _plan_sweeps(size: Size, thresholds: Thresholds) -> tuple[int, float]:
    """Return an iteration's sweeps of all the terms, and the time of one.

    The forests get about the time of an exact pass in four iterations.
    """
    sweep = size.terms * sweep_seconds(size._replace(cells=sample_size(size, thresholds)))
    wanted = int(np.clip(_pass_seconds(size) / 4 // sweep, *_SWEEPS))
    return _SWEEPS_WITH_AREAS if size.areas else wanted, sweep


class LargeMethod(Method):
    """Runs and tunes a chain whose model has `Groups`.

    Attributes:
        model: a sample of that model's cells, which grows in warm-up if it proves too small.
        state: the chain's, on those cells.
    """

    kernel = block.run

    def __init__(self, model: Model, warmup: int, thresholds: Thresholds) -> None:
        super().__init__(model, warmup, thresholds)
        assert model.groups
        self._whole, self._exact = model, Exact(model)
        self._sweep = model.size.terms * (model.trees + EXTRA_STEPS)  # every term's steps in turn
        self._settled, self._plan = plan_windows(warmup, _SETTLING, _WINDOWS)
        self._anchor: list[Point] = []
        self._window: list[Point] = []
        self._blocks = np.array(1)  # in a span
        self._heavy_tails = np.array(False)
        self._is_lost = np.array(True)  # If so, warm-up keeps whatever raises the likelihood.
        self._chances = np.zeros(2)  # the blocks since the last tuning, and their total chance
        self._mean_gap = np.zeros(model.size.terms)  # τ̄ of all the cases, less the sample's
        self._run, self._trade = for_one_signature(block.run), for_one_signature(block.trade)
        size = model.size._replace(rows=_rows(model))
        self._sweeps = _plan_sweeps(size, thresholds)[0]
        self._take_sample(sample_size(size, thresholds))

    def _take_sample(self, count: int) -> None:
        """Allocate all that depends on the sample, with a blank state."""
        cells, self._count = self._whole.cells, np.array(count)
        self.model, self._sampled = sample_of_cells(self._whole, count)
        self.state, size = blank_state(self.model), self.model.size
        if size.cells == len(cells.cases):
            cells = cells._replace(bins=cells.bins[:, :0].copy(), cases=cells.cases[:0])
        self._totals = new_totals(cells, size.terms)
        jumps = jump_seconds(size) / (_JUMP_SHARE * self._sweeps * sweep_seconds(size))
        self._jump_every = math.ceil(jumps) if jumps_can_help(self.model) else 0
        self._space = new_space(self.model, bool(self._jump_every), self._totals)
        self._surrogate, self._axes = blank_surrogate(size), blank_axes(size)
        self._saved = [array.copy() for array in self._moving()]

    def _enlarge_sample(self, count: int) -> None:
        old = self.state
        self._take_sample(count)
        state = self.state
        for name in ("beta", "scalars", "areas", "tally"):
            getattr(state, name)[...] = getattr(old, name)
        for name in ("leaves", "size", "width"):
            getattr(state.forests, name)[...] = getattr(old.forests, name)
        state.weights.value[...], state.weights.log[...] = old.weights
        relabel_forests(state.forests, self.model.cells.bins)
        state.tau[...] = self._exact.tau(point_of(state))[:, self._sampled]
        self.log_likelihood()
        self._expand()
        set_leaf_information(self._surrogate, state)

    @staticmethod
    def seconds(size: Size) -> tuple[float, float]:
        """Estimate the time of an iteration in warm-up, and after it."""
        exact, (sweeps, sweep) = _pass_seconds(size), _plan_sweeps(size, USUAL)
        warming = (2 * exact + max(sweeps, _WARMING_SWEEPS) * sweep) / _WARMING_SPAN
        return warming, exact / 5 + sweeps * sweep

    def _moving(self) -> Iterator[Array]:
        """Yield all that a block may change."""
        state = self.state
        yield from (*state.forests, *state.weights, state.beta, state.scalars, state.areas)
        yield from (state.tau, self._mean_gap)

    def adaptation_points(self) -> list[int]:
        """List the iterations after which ``adapt`` is due, in order."""
        return sorted({self._warmup, *(point for window in self._plan for point in window)} - {0})

    def _expand(self) -> None:
        """Make the surrogate, and all that follows from it, at the anchor."""
        self._surrogate, score = expand_at(
            self._whole, self.model, self._sampled, self._exact, self._anchor
        )
        set_quantities(self._totals, score)
        prepare(self._surrogate, self._space.conditionals, self.model)
        find_axes(self._surrogate, self._whole, self._axes)

    def _move_anchor(self, points: list[Point]) -> None:
        self._anchor, self._window = points, []
        self._expand()
        set_leaf_information(self._surrogate, self.state)

    def log_likelihood(self) -> float:
        """Return the exact log-likelihood of the chain's state."""
        state, cases = self.state, self.model.cells.cases
        loglik, means = self._exact.log_likelihood(point_of(state))
        self._mean_gap[:] = means - np.einsum("kc,c->k", state.tau, cases) / cases.sum()
        return loglik

    def begin(self, mode: Mode) -> None:
        """Anchor the surrogate at the starting point."""
        self._move_anchor([copy_of(self.state)])

    def _tune(self, rate: float) -> None:
        """Meet a poor acceptance rate with a larger sample, or failing that with shorter blocks."""
        count, most = int(self._count), min(self._whole.size.cells, self._thresholds.largest_grown)
        if rate < _POOR and count < most:
            self._enlarge_sample(min(count * _GROWTH ** (2 if rate < _HOPELESS else 1), most))
        elif rate < _POOR:
            self._blocks[...] = min(2 * int(self._blocks), _WARMING_SWEEPS * self._sweep)
        elif rate > _GOOD:
            self._blocks[...] = max(int(self._blocks) // 2, 1)

    def adapt(self, iteration: int) -> None:
        """Add the current state to the next anchor, and tune."""
        if iteration <= _EARLY * self._warmup:
            self._chances[:] = 0
        elif self._chances[0] >= _FEWEST_TRIALS:
            rate, self._chances[:] = self._chances[1] / self._chances[0], 0
            self._tune(rate)
            self._is_lost[...] = rate < _POOR
            if self._is_lost and iteration < self._plan[-1][-1]:
                self._move_anchor([copy_of(self.state)])  # The states so far may all be astray.
        if window := next((window for window in self._plan if iteration in window), None):
            self._window.append(copy_of(self.state))
            if iteration in self._plan[-1][::3] and iteration > self._settled:
                error = curvature_error(self._surrogate, expand(self.model, self.state), self.state)
                self._heavy_tails |= error > self._thresholds.heavy_tails
            if iteration == window[-1]:
                self._move_anchor(self._window)

    def _take(self, steps: block.Block, rng: np.random.Generator) -> float:
        gain, model, space = np.zeros(1), self.model, self._space
        self._run(steps, model, self.state, self._surrogate, self._axes, space, gain, rng)
        return float(gain[0])

    def _try(self, steps: block.Block, settling: bool, rng: np.random.Generator) -> None:
        """Take a block's steps, and keep or undo them by the exact likelihood."""
        state = self.state
        for saved, array in zip(self._saved, self._moving(), strict=True):
            saved.view(np.uint8)[...] = array.view(np.uint8)
        with np.errstate(all="ignore"):
            surrogate_gain, loglik = self._take(steps, rng), self.log_likelihood()
        exact_gain = loglik - float(state.scalars["loglik"][0])
        error = exact_gain - surrogate_gain
        chance = math.exp(min(error, 0.0)) if abs(error) < _LARGEST_ERROR else 0.0
        kept = rng.random() < chance or (settling and 0 < exact_gain < math.inf)
        self._chances += 1, chance
        state.tally[FOREST] += 1, kept
        if kept:
            state.scalars["loglik"][0] = loglik
            return
        for saved, array in zip(self._saved, self._moving(), strict=True):
            array.view(np.uint8)[...] = saved.view(np.uint8)

    def _sweeping(self, done: int) -> Sweeping:
        sweep, areas = self.model.trees + EXTRA_STEPS, self.model.size.areas > 0
        if done >= self._settled:
            return Sweeping(_SWEEPS_A_TURN * sweep, _MOVES, sweep, False, areas)
        roots_only = done < ROOT_ITERATIONS
        return Sweeping(sweep, ROOT_MOVES if roots_only else 1, sweep, roots_only, areas)

    def _take_span(self, done: int, sweeps: int, jumps: bool, rng: np.random.Generator) -> None:
        model, state, space = self.model, self.state, self._space
        # Long blocks seldom reach a heavy tail and are then undone, which no acceptance rate shows.
        blocks = max(int(self._blocks), sweeps * model.size.terms * int(self._heavy_tails))
        edges = np.unique(np.arange(blocks + 1) * sweeps * self._sweep // blocks)
        for start, stop in zip(edges.tolist(), edges[1:].tolist(), strict=False):
            steps = block.Block(start, stop, jumps and not start, self._sweeping(done))
            self._try(steps, bool(self._is_lost) and done < self._warmup, rng)
        for axis in np.flatnonzero(self._axes.loose).tolist():
            slice_along(model, state, self._axes, axis, self.log_likelihood, rng)
        if model.size.areas:
            self._trade(model, state, space.areas.rows[0], space.scratch.tile, rng)

    def run(self, first: int, last: int, thin: int, trace: Trace, rng: np.random.Generator) -> None:
        """Run iterations ``first`` to ``last`` − 1, counted from the end of warm-up."""
        for iteration in range(first, last):
            done, span = iteration + self._warmup, min(thin, _LONGEST_SPAN)
            sweeps = span * self._sweeps
            if iteration < 0:
                span, sweeps = (1, 1) if done < self._settled else self._warming
            if iteration % span == 0:
                every = math.ceil(self._jump_every * self._sweeps / sweeps)  # spans
                jumps = done >= self._settled and every > 0 and iteration // span % every == 0
                self._take_span(done, sweeps, jumps, rng)
            if iteration >= 0 and (iteration + 1) % thin == 0:
                record_state(self.state, self.model.cells.cases, trace)
                trace.scalars[:, 0, trace.filled[-1] - 1] += self._mean_gap

    @property
    def _warming(self) -> tuple[int, int]:
        """A span's iterations and sweeps in warm-up. A short warm-up has shorter spans."""
        span = int(np.clip(self._warmup // 100, 1, _WARMING_SPAN))
        return span, max(self._sweeps, _WARMING_SWEEPS)

    def compile(self, trace: Trace, rng: np.random.Generator) -> None:
        """Compile or load the kernel of a block, which needs no starting point."""
        self._take(block.Block(0, 0, False, self._sweeping(0)), rng)

    def _adapted(self) -> Iterator[tuple[str, Array]]:
        yield "sample", self._count
        yield "blocks", self._blocks
        yield "heavy_tails", self._heavy_tails
        yield "is_lost", self._is_lost
        yield "chances", self._chances
        yield "mean_gap", self._mean_gap

    def checkpoint(self) -> dict[str, Array]:
        """Copy all that warm-up has adapted, with the states that the surrogate is made from."""
        points = pack_points("anchor", self._anchor) | pack_points("window", self._window)
        return super().checkpoint() | points

    def restore(self, checkpoint: Mapping[str, Array]) -> None:
        """Take back from a checkpoint all that warm-up had adapted, and remake the surrogate."""
        if checkpoint["sample"] != self._count:
            self._take_sample(int(checkpoint["sample"]))
        super().restore(checkpoint)
        self._anchor, self._window = (unpack_points(n, checkpoint) for n in ("anchor", "window"))
        self._expand()
