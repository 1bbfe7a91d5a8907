"""The fast method's warm-up: where the surrogate is anchored, and how long blocks are."""

import math
from collections.abc import Iterator

import numpy as np

from clbart._sampler.draws import Trace
from clbart._sampler.fast import iteration
from clbart._sampler.fast.cut_shift import index_cells
from clbart._sampler.fast.forest_jump import jump_seconds, jumps_can_help, new_jumps
from clbart._sampler.fast.iteration import EXTRA_STEPS, Backup, Space, Tuning
from clbart._sampler.fast.linear_steps import blank_axes, find_axes
from clbart._sampler.fast.surrogate import (
    blank_surrogate,
    curvature_error,
    expand,
    new_conditionals,
    prepare,
)
from clbart._sampler.model import Array, Model, Size
from clbart._sampler.newton import Mode
from clbart._sampler.state import BETA, FOREST, Scratch, SplitWeights, State
from clbart._sampler.trees import stumps

_MOVES = 6
"""Proposals for a tree in each of its steps, once warm-up is nearly over."""
_MOST_SWEEPS = 8
_LONGEST_SPAN = 8
_SETTLING = (1, 2, 3, 5, 8, 12, 20, 30)
"""Iterations after which the anchor jumps to the chain, which is still far from the posterior."""
_ROOT_ITERATIONS, _ROOT_MOVES = 3, 50
"""No move can replace a split that has others below it, so the roots are given a head start."""
_WINDOWS = ((0.05, 4), (0.25, 6), (0.95, 16))
"""Each window's end as a share of warm-up, and the draws that its surrogate averages."""
_FINAL_TUNINGS = (0.965, 0.98)
_JUMP_SHARE, _JUMP_EVERY = 0.27, (5, 40)
"""The most time that jumps may add, and the range of iterations between them."""
_SMALL_ROWS = 2000
_HEAVY_TAILS = 2.0
"""A `curvature_error` that shows a leaf's likelihood to be far from normal, as when separated."""
_ACCEPTANCE = (0.6, 0.8)
"""Blocks are halved below the first rate and doubled above the second."""


def _exact_seconds(size: Size) -> float:
    return size.rows * (8e-9 + 0.2e-9 * size.confounders) if size.trees else 3e-9 * size.rows


def _sweep_seconds(size: Size) -> float:
    return size.trees * (3.5e-6 + 2.8e-9 * size.cells)


def _sweeps_an_iteration(size: Size) -> int:
    """Give the forest about five times the work of an exact pass over the rows.

    Costs are those of one reference machine, never timed: draws must not depend on a clock.
    """
    if not size.trees:
        return 0
    budget = 32e-9 * max(size.rows, 15_000)
    return int(np.clip(budget // _sweep_seconds(size), 1, _MOST_SWEEPS))


class FastMethod:
    """Runs and tunes surrogate transitions."""

    def __init__(self, model: Model, state: State, scratch: Scratch, warmup: int) -> None:
        self._model, self._state, self._warmup = model, state, warmup
        size = model.size
        self._surrogate, self._window_sum = blank_surrogate(size), blank_surrogate(size)
        self._conditionals, self._axes = new_conditionals(size), blank_axes(size)
        self._small = model.size.rows <= _SMALL_ROWS
        self._heavy_tails = np.array(False)
        self._jump_every = self._plan_jumps()
        backup = Backup(
            stumps((size.terms, model.trees), 0),
            SplitWeights(state.weights.value.copy(), state.weights.log.copy()),
            state.scalars.copy(),
            saved=np.zeros(size.terms, bool),
            moved=np.zeros((size.terms, model.trees), bool),
        )
        self._space = Space(
            scratch,
            self._conditionals,
            index_cells(model.cells),
            new_jumps(model.trees if self._jump_every else 0, model.cells),
            backup,
            beta=np.zeros(size.confounders),
            tau=np.zeros(size.cells),
            distances=np.zeros(size.terms + size.confounders),
        )
        self._sweeps = _sweeps_an_iteration(model.size)
        if self._jump_every and self._sweeps > 2:
            self._sweeps -= 1  # Jumps do more than the sweep that pays for them.
        self._beta_every = np.array(1)
        self._sweep = size.terms * (model.trees + EXTRA_STEPS)  # the steps of every term in turn
        self._block = np.array(min(self._sweep, self._longest_block))
        self._windows = self._plan_windows()

    @staticmethod
    def seconds(size: Size) -> tuple[float, float]:
        """Estimate the time of an iteration in warm-up, and after it."""
        exact, sweep = _exact_seconds(size), size.terms * _sweep_seconds(size)
        return 0.5 * (exact + sweep), exact + sweep * _sweeps_an_iteration(size)

    @property
    def _longest_block(self) -> int:
        # Where the true tails are heavy, long blocks seldom reach them and are then nearly always
        # rejected, which the mean acceptance rate does not show. In small data, take no chances.
        longest = max(self._sweeps, _LONGEST_SPAN) * self._sweep
        if self._heavy_tails:
            longest = max((self._model.trees + EXTRA_STEPS) // 4, 2)
        return min(longest, 1 + self._model.size.rows // 100) if self._small else longest

    def _plan_jumps(self) -> int:
        """Return the iterations between jumps of many trees, or 0 if they are not worth it."""
        if not jumps_can_help(self._model):
            return 0
        size = self._model.size._replace(terms=1)
        cost = jump_seconds(size) + _exact_seconds(size)
        every = math.ceil(cost / (_JUMP_SHARE * self.seconds(size)[1]))
        return 0 if every > _JUMP_EVERY[1] else max(every, 1 if self._small else _JUMP_EVERY[0])

    def _plan_windows(self) -> list[list[int]]:
        """List the iterations whose expansions are averaged into each successive surrogate."""
        windows = [[point] for point in _SETTLING if point <= self._warmup // 2]
        self._settled = previous = windows[-1][0] if windows else 0
        for share, count in _WINDOWS:
            end = int(share * self._warmup)
            if end > previous:
                points = np.linspace(previous, end, count + 1)[1:]
                windows.append(sorted({int(np.ceil(point)) for point in points}))
                previous = end
        self._full_from = previous
        return windows

    def adaptation_points(self) -> list[int]:
        """List the iterations after which ``adapt`` is due, in order."""
        final = (int(share * self._warmup) for share in _FINAL_TUNINGS)
        return sorted({*final, *(point for window in self._windows for point in window)} - {0})

    def begin(self, mode: Mode) -> None:
        """Anchor the surrogate at the starting point."""
        for total, term in zip(self._window_sum, expand(self._model, self._state), strict=True):
            total += term
        self._close_window(1)

    def _close_window(self, count: int) -> None:
        for mean, total in zip(self._surrogate, self._window_sum, strict=True):
            mean[...] = total / count
            total[...] = 0.0
        prepare(self._surrogate, self._conditionals, self._model, self._state)
        find_axes(self._surrogate, self._model, self._axes)

    def adapt(self, iteration: int) -> None:
        """Add the current state to the next surrogate, and resize the blocks."""
        window = next((window for window in self._windows if iteration in window), None)
        if window is not None:
            expansion = expand(self._model, self._state)
            for total, term in zip(self._window_sum, expansion, strict=True):
                total += term
            if window is self._windows[-1] and iteration > self._settled:
                error = curvature_error(self._surrogate, expansion, self._state)
                self._heavy_tails |= error > _HEAVY_TAILS
            if iteration == window[-1]:
                self._close_window(len(window))
        tally = self._state.tally[BETA]
        if tally[0] >= 20:  # Draws of β that are nearly independent are not needed every time.
            self._beta_every[...] = 5 if tally[1] > 0.9 * tally[0] else 1
            tally[:] = 0
        tally = self._state.tally[FOREST]
        if tally[0] >= 20:
            rate = tally[1] / tally[0]
            tally[:] = 0
            if rate < _ACCEPTANCE[0]:
                self._block[...] = max(
                    min(int(self._block), self._steps(iteration - 1) * self._span(iteration - 1))
                    // 2,
                    1,
                )
            elif rate > _ACCEPTANCE[1]:
                self._block *= 2
        self._block[...] = min(int(self._block), self._longest_block)

    def _steps(self, iteration: int) -> int:
        """Return an iteration's length. Most of warm-up needs, and gets, a single sweep."""
        return self._sweep * (
            self._sweeps if iteration >= self._full_from else min(self._sweeps, 1)
        )

    def _span(self, iteration: int) -> int:
        """Return the iterations in a block. That is more than one only where none is kept."""
        if not self._settled <= iteration < self._full_from:
            return 1
        return min(max(int(self._block) // self._sweep, 1), _LONGEST_SPAN)

    def run(self, first: int, last: int, thin: int, trace: Trace, rng: np.random.Generator) -> None:
        """Run iterations ``first`` to ``last`` − 1, counted from the end of warm-up."""
        done = first + self._warmup
        settling, roots_only = done < self._settled, done < min(self._settled, _ROOT_ITERATIONS)
        wary = self._small or self._heavy_tails
        span, beta_every = self._span(done), 1 if wary else int(self._beta_every)
        tuning = Tuning(
            steps=self._steps(done),
            span=span,
            block=int(self._block),
            moves=_ROOT_MOVES if roots_only else _MOVES if done >= self._full_from else 1,
            roots_only=roots_only,
            jump_every=self._jump_every if done >= self._full_from else 0,
            beta_every=span if span > 1 and beta_every > 1 else min(beta_every, thin),
            slice_every=1 if wary or settling else 400,
            exact_stretch=bool(wary and self._sweeps and not settling),
            settling=settling,
        )
        iteration.run(
            self._model,
            self._state,
            self._surrogate,
            self._axes,
            tuning,
            self._space,
            first,
            last,
            thin,
            trace,
            rng,
        )

    def arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield the arrays that hold all that has been adapted."""
        for prefix, group in (
            ("surrogate", self._surrogate),
            ("window", self._window_sum),
            ("axes", self._axes),
        ):
            for name, array in group._asdict().items():
                yield f"{prefix}_{name}", array
        yield "information", self._conditionals.information
        yield "certain", self._conditionals.certain
        yield "heavy_tails", self._heavy_tails
        yield "block", self._block
        yield "beta_every", self._beta_every
