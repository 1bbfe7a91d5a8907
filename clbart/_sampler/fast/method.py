"""The fast method's warm-up: where the surrogate is anchored, and how long blocks are."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array
from clbart._sampler.areas import AreaSteps
from clbart._sampler.draws import Trace
from clbart._sampler.fast import iteration
from clbart._sampler.fast.forest_jump import jump_seconds, jumps_can_help
from clbart._sampler.fast.iteration import Backup, Tuning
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
from clbart._sampler.method import Method
from clbart._sampler.model import Model, Size
from clbart._sampler.newton import Mode
from clbart._sampler.state import BETA, FOREST, SplitWeights, blank_state
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._sampler.trees import stumps

_MOVES = 6
"""Proposals for a tree in each of its steps, once warm-up is nearly over."""
_TERMS_A_SWEEP = 3
_POOR_EFFORT = 3
"""Multiplies the sweeps where the surrogate is so poor that even short blocks are rejected."""
_LONGEST_SPAN = 8
_SETTLING = (1, 2, 3, 5, 8, 12, 20, 30)
"""Iterations after which the anchor jumps to the chain, which is still far from the posterior."""
_EASED_FROM, _EASED_SWEEPS = 500, 2
"""The iteration by which a chain with long blocks has settled, and a block's sweeps after it."""
_WINDOWS = ((0.05, 4), (0.25, 6), (0.95, 16))
"""Each window's end as a share of warm-up, and the draws that its surrogate averages."""
_FINAL_TUNINGS = (0.965, 0.98, 1.0)
_JUMP_SHARE, _JUMP_EVERY = 0.33, (5, 40)
"""The most time that jumps may add, and the range of iterations between them."""
_MANY_AREAS = 200
"""With more areas, the surrogate's errors may add up to refuse their joint step."""


def _exact_seconds(size: Size) -> float:
    return size.rows * (1.5e-9 + 0.4e-9 * size.terms)


def _beta_seconds(size: Size) -> float:
    by_pattern = 2e-9 * size.rows if size.patterns else 0.0
    return (
        _exact_seconds(size) + by_pattern + 0.3e-9 * size.confounders * (size.patterns or size.rows)
    )


def _sweeps_an_iteration(size: Size, thresholds: Thresholds) -> int:
    """Count the sweeps that give a forest several times the work of an exact pass over the rows.

    Costs are those of one reference machine, never timed: draws must not depend on a clock.
    """
    if not size.trees:
        return 0
    budget = 14e-9 * max(size.rows, 35_000)
    return int(np.clip(budget // sweep_seconds(size), 1, thresholds.most_sweeps))


def _area_rounds(size: Size) -> int:
    """Count the rounds of an areas' step. Correlated terms with no sweeps get several, if cheap."""
    if not size.areas:
        return 0
    return 4 if size.terms > 1 and size.areas <= _MANY_AREAS and not size.trees else 1


def _area_steps(size: Size, wary: bool) -> AreaSteps:
    """Choose the areas' steps. The joint one mixes best; the local one helps a poor surrogate."""
    few = 0 < size.areas <= _MANY_AREAS
    return AreaSteps(joint=True, local=wary or not few, in_sweeps=few)


def _area_seconds(size: Size) -> float:
    passes = 1 + 2 * _area_steps(size, False).local
    moves = _area_rounds(size) * size.terms * (3e-5 + 3e-7 * size.areas)
    return moves + passes * _exact_seconds(size) + _beta_seconds(size) if size.areas else 0.0


class _Pace(NamedTuple):
    """The ``sweeps``, of ``moves`` proposals a tree, that serve a ``span`` of iterations."""

    sweeps: int
    moves: int
    span: int


class FastMethod(Method):
    """Runs and tunes surrogate transitions."""

    kernel = iteration.run

    def __init__(self, model: Model, warmup: int, thresholds: Thresholds) -> None:
        super().__init__(model, warmup, thresholds)
        self.state = state = blank_state(model)
        size = model.size
        self._surrogate, self._window_sum = blank_surrogate(size), blank_surrogate(size)
        self._axes = blank_axes(size)
        self._small = size.rows <= thresholds.small_rows
        self._heavy_tails = np.array(False)
        self._jump_every = self._plan_jumps()
        self._backup = Backup(
            stumps((size.terms, model.trees), 0),
            SplitWeights(state.weights.value.copy(), state.weights.log.copy()),
            state.scalars.copy(),
            state.areas.copy(),
            saved=np.zeros(size.terms, bool),
        )
        self._space = new_space(model, bool(self._jump_every))
        self._conditionals = self._space.conditionals
        self._sweeps = _sweeps_an_iteration(size, thresholds)
        if self._jump_every and self._sweeps > 2:
            self._sweeps -= 1  # Jumps do more than the sweep that pays for them.
        self._moves = _MOVES
        if self._sweeps == 1:  # s follows the splits once in a sweep, so two short ones do better.
            self._sweeps, self._moves = 2, _MOVES // 2
        self._beta_every = np.array(1)
        self._sweep = size.terms * (model.trees + EXTRA_STEPS)  # the steps of every term in turn
        self._block = np.array(min(self._sweep, self._longest_block))
        self._settled, self._windows = plan_windows(warmup, _SETTLING, _WINDOWS)
        self._is_ample = size.rows >= thresholds.ample_rows and not (size.trees or size.areas)
        if self._is_ample:
            self._windows = [[own[-1]] for own in self._windows if own[-1] >= self._settled]
        self._full_from = self._windows[-1][-1] if self._windows else 0
        self._run = for_one_signature(iteration.run)

    @staticmethod
    def seconds(size: Size) -> tuple[float, float]:
        """Estimate the time of an iteration in warm-up, and after it."""
        exact, sweep = _exact_seconds(size), size.terms * sweep_seconds(size)
        linear = (_beta_seconds(size) + exact * bool(size.trees) + _area_seconds(size)) / 5
        return linear + 0.3 * sweep, linear + 0.8 * sweep * _sweeps_an_iteration(size, USUAL)

    @property
    def _wary(self) -> bool:
        return bool(self._small or self._heavy_tails)

    @property
    def _short_block(self) -> int:
        return max((self.model.trees + EXTRA_STEPS) // 4, 2)

    @property
    def _longest_block(self) -> int:
        # Where the true tails are heavy, long blocks seldom reach them and are then nearly always
        # rejected, which the mean acceptance rate does not show. In small data, take no chances.
        longest = max(self._sweeps, _LONGEST_SPAN) * self._sweep
        if self._heavy_tails:
            longest = self._short_block
        return min(longest, 1 + self.model.size.rows // 100) if self._small else longest

    def _plan_jumps(self) -> int:
        """Return the iterations between jumps of many trees, or 0 if they are not worth it."""
        if not jumps_can_help(self.model):
            return 0
        size = self.model.size._replace(terms=1)
        exact = _exact_seconds(size)
        sweeps = sweep_seconds(size) * _sweeps_an_iteration(size, self._thresholds) + exact
        every = math.ceil((jump_seconds(size) + exact) / (_JUMP_SHARE * sweeps))
        return 0 if every > _JUMP_EVERY[1] else max(every, 1 if self._small else _JUMP_EVERY[0])

    def adaptation_points(self) -> list[int]:
        """List the iterations after which ``adapt`` is due, in order."""
        final = [int(share * self._warmup) for share in _FINAL_TUNINGS]
        final.append(min(_EASED_FROM, self._warmup))
        return sorted({*final, *(point for window in self._windows for point in window)} - {0})

    def begin(self, mode: Mode) -> None:
        """Anchor the surrogate at the starting point."""
        for total, term in zip(self._window_sum, expand(self.model, self.state), strict=True):
            total += term
        self._close_window(1)

    def _close_window(self, count: int) -> None:
        for mean, total in zip(self._surrogate, self._window_sum, strict=True):
            mean[...] = total / count
            total[...] = 0.0
        prepare(self._surrogate, self._conditionals, self.model)
        set_leaf_information(self._surrogate, self.state)
        find_axes(self._surrogate, self.model, self._axes)

    def adapt(self, iteration: int) -> None:
        """Add the current state to the next surrogate, and resize the blocks."""
        window = next((window for window in self._windows if iteration in window), None)
        if window is not None:
            expansion = expand(self.model, self.state)
            for total, term in zip(self._window_sum, expansion, strict=True):
                total[...] = term if iteration == window[0] else total + term
            if window is self._windows[-1] and iteration > self._settled:
                error = curvature_error(self._surrogate, expansion, self.state)
                self._heavy_tails |= error > self._thresholds.heavy_tails
            if iteration == window[-1]:
                self._close_window(len(window))
        tally = self.state.tally[BETA]
        if tally[0] >= 20:  # Draws of β that are nearly independent are not needed every time.
            self._beta_every[...] = 5 if tally[1] > 0.9 * tally[0] else 1
            tally[:] = 0
        tally, rate = self.state.tally[FOREST], np.nan
        if tally[0] >= 20:
            rate = tally[1] / tally[0]
            tally[:] = 0
        block, steps = int(self._block), self._sweep * self._pace(iteration - 1, 1).sweeps
        if iteration == self._warmup:
            spans = rate >= self._thresholds.spanning and block >= steps
            block = _LONGEST_SPAN * steps if spans else min(block, steps)
        elif rate < self._thresholds.acceptance[0]:
            block = max(min(block, steps) // 2, 1)
        elif rate > self._thresholds.acceptance[1]:
            block *= 2
        is_final = iteration == self._warmup and not self._wary
        self._block[...] = block if is_final else min(block, self._longest_block)

    def _pace(self, iteration: int, thin: int) -> _Pace:
        """Plan the work of an iteration's phase. Most of warm-up needs, and gets, very little."""
        block, light = int(self._block), min(self._sweeps, 1)
        if iteration >= self._warmup:
            is_poor = not self._small and block < self._short_block
            sweeps = self._sweeps * (_POOR_EFFORT if is_poor else 1)
            span = int(np.clip(block // max(sweeps * self._sweep, 1), 1, min(thin, _LONGEST_SPAN)))
            return _Pace(sweeps * span, self._moves, span)
        if iteration >= self._full_from:
            return _Pace(self._sweeps, self._moves, 1)
        if iteration < self._settled:
            return _Pace(light, ROOT_MOVES if iteration < ROOT_ITERATIONS else 1, 1)
        turns = min(block // (self.model.trees + EXTRA_STEPS), _LONGEST_SPAN)  # of any one term
        if iteration >= _EASED_FROM and turns > 1:
            return _Pace(light * _EASED_SWEEPS, _MOVES // _EASED_SWEEPS, 2 * turns)
        span = int(np.clip(block // max(light * self._sweep, 1), 1, _LONGEST_SPAN))
        return _Pace(light * span, 1, span)

    def _sweeps_a_turn(self, pace: _Pace) -> int:
        """Count the sweeps in a term's turn. With many terms, handing over to the next is dear."""
        for_moves = max(_MOVES // pace.moves, 1) if pace.moves > 1 else 1
        choices = range(max(for_moves, len(self.state.tau) // _TERMS_A_SWEEP), pace.sweeps)
        return next((n for n in choices if pace.sweeps % n == 0), max(pace.sweeps, 1))

    def _sweeps_a_stretch(self, pace: _Pace) -> int:
        """Count the sweeps between stretches of σ_μ. Correlated terms need two stretches a turn."""
        if len(self.state.tau) > 1 and pace.moves > 1:
            return max(self._sweeps_a_turn(pace) // 2, 1)
        return max(_MOVES // pace.moves, 1)

    def run(self, first: int, last: int, thin: int, trace: Trace, rng: np.random.Generator) -> None:
        """Run iterations ``first`` to ``last`` − 1, counted from the end of warm-up."""
        done, wary, one = first + self._warmup, self._wary, self.model.trees + EXTRA_STEPS
        pace, settling = self._pace(done, thin), done < self._settled
        beta_every = 1 if wary else int(self._beta_every)
        beta_waits = first < 0 and min(pace.span, beta_every) > 1
        area_steps = self._thresholds.area_steps or _area_steps(self.model.size, wary)
        tuning = Tuning(
            steps=pace.sweeps * self._sweep,
            sweeping=Sweeping(
                turn=one * self._sweeps_a_turn(pace),
                moves=pace.moves,
                stretch_gap=one * self._sweeps_a_stretch(pace),
                roots_only=done < min(self._settled, ROOT_ITERATIONS),
                areas=area_steps.in_sweeps,
            ),
            span=pace.span,
            block=int(self._block),
            jump_every=self._jump_every if done >= self._full_from else 0,
            beta_every=pace.span if beta_waits else min(beta_every, thin),
            area_rounds=_area_rounds(self.model.size),
            area_steps=area_steps,
            slice_every=1 if wary or (settling and not self._is_ample) else 400,
            exact_stretch=bool(wary and self._sweeps and not settling),
            settling=settling,
        )
        self._run(
            self.model,
            self.state,
            self._surrogate,
            self._axes,
            tuning,
            self._space,
            self._backup,
            first,
            last,
            thin,
            trace,
            rng,
        )

    def _adapted(self) -> Iterator[tuple[str, Array]]:
        for prefix, group in (
            ("surrogate", self._surrogate),
            ("window", self._window_sum),
            ("axes", self._axes),
        ):
            for name, array in group._asdict().items():
                yield f"{prefix}_{name}", array
        yield "information", self._conditionals.information
        yield "pair_information", self._conditionals.pair_information
        yield "certain", self._conditionals.certain
        yield "heavy_tails", self._heavy_tails
        yield "block", self._block
        yield "beta_every", self._beta_every
