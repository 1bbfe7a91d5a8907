"""One chain: its schedule, and its whole state as plain arrays."""

import bisect
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from clbart._arrays import Array
from clbart._sampler.draws import Draws, Trace, concatenate, drain, new_trace
from clbart._sampler.fast.method import FastMethod
from clbart._sampler.likelihood import offsets
from clbart._sampler.model import MAX_LEAVES, Model, Size
from clbart._sampler.newton import Mode
from clbart._sampler.paper.method import PaperMethod
from clbart._sampler.start import disperse
from clbart._sampler.state import AREAS, MOVES, Scratch, State, blank_state, new_scratch
from clbart._sampler.trees import relabel_forests

_TRACE_CAPACITY = 64
_SECONDS_A_CALL = 0.1


class Method(Protocol):
    """A way to move a chain. What it adapts in warm-up depends on the iteration alone."""

    kernel: ClassVar[object]

    def __init__(self, model: Model, state: State, scratch: Scratch, warmup: int) -> None: ...

    @staticmethod
    def seconds(size: Size) -> tuple[float, float]:
        """Estimate the time of an iteration in warm-up, and after it."""

    def begin(self, mode: Mode) -> None:
        """Set up from the starting point."""

    def adaptation_points(self) -> list[int]:
        """List the iterations after which ``adapt`` is due, in order."""

    def adapt(self, iteration: int) -> None:
        """Tune, having finished this many iterations."""

    def run(self, first: int, last: int, thin: int, trace: Trace, rng: np.random.Generator) -> None:
        """Run iterations ``first`` to ``last`` − 1, counted from the end of warm-up."""

    def arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield the arrays that hold all that has been adapted."""


METHODS: dict[str, type[Method]] = {"fast": FastMethod, "paper": PaperMethod}


@dataclass(frozen=True)
class Schedule:
    """How a chain is run."""

    method: str
    warmup: int
    draws: int
    thin: int

    @property
    def iterations(self) -> int:
        """The chain's whole length."""
        return self.warmup + self.draws * self.thin

    def draws_after(self, iteration: int) -> int:
        """Return the number of draws kept by an iteration."""
        return max(iteration - self.warmup, 0) // self.thin

    def seconds(self, size: Size, iteration: int) -> float:
        """Estimate the time to reach an iteration on the reference machine."""
        warming, sampling = METHODS[self.method].seconds(size)
        return warming * min(iteration, self.warmup) + sampling * max(iteration - self.warmup, 0)


def _brief_copy(array: Array) -> Array:
    return array.copy() if array.ravel().view(np.uint8).any() else np.zeros((), array.dtype)


class Chain:
    """A Markov chain whose draws do not depend on where it is paused, saved or restored."""

    def __init__(self, model: Model, schedule: Schedule, seed: np.random.SeedSequence) -> None:
        """Allocate a chain; ``start`` or ``restore`` must follow."""
        self.model = model
        self.schedule = schedule
        self.iteration = 0
        self.state = blank_state(model)
        self._rng = np.random.Generator(np.random.SFC64(seed))
        self._method = METHODS[schedule.method](
            model, self.state, new_scratch(model), schedule.warmup
        )
        self._points = self._method.adaptation_points()
        self._trace = new_trace(model, _TRACE_CAPACITY)
        self._stride = 1

    @property
    def finished(self) -> bool:
        """Whether every draw has been made."""
        return self.iteration >= self.schedule.iterations

    def start(self, mode: Mode) -> None:
        """Draw a starting point around the homogeneous model's mode."""
        disperse(self.model, mode, self.state, self._rng)
        self._method.begin(mode)

    def advance(self, seconds: float = np.inf, until: int | None = None) -> Draws:
        """Run for about so long, to an iteration or to the end, and return the new draws."""
        warmup, thin, end = self.schedule.warmup, self.schedule.thin, self.schedule.iterations
        end = end if until is None else min(until, end)
        deadline = time.monotonic() + seconds
        blocks = [drain(self._trace, self.model)]
        while self.iteration < end:
            pause = min(
                self._points[bisect.bisect(self._points, self.iteration) :][:1], default=end
            )
            if self.iteration < warmup:
                pause = min(pause, warmup)
            stop = min(pause, end, self.iteration + min(self._stride, _TRACE_CAPACITY * thin))
            began = time.monotonic()
            self._method.run(self.iteration - warmup, stop - warmup, thin, self._trace, self._rng)
            pace = (time.monotonic() - began) / (stop - self.iteration)
            self._stride = int(_SECONDS_A_CALL / (pace + 1e-9)) + 1
            self.iteration = stop
            if stop in self._points:
                self._method.adapt(stop)
            if stop == warmup:
                self.state.tally[:] = 0
            if stop > warmup:
                blocks.append(drain(self._trace, self.model))
            if time.monotonic() >= deadline:
                break
        return concatenate(blocks)

    def compile(self) -> None:
        """Compile or load the method's kernel, which needs no starting point."""
        self._method.run(0, 0, 1, self._trace, self._rng)

    def tally(self) -> dict[str, list[int]]:
        """Return the proposals and acceptances of each kind of move since warm-up."""
        return dict(zip(MOVES, self.state.tally.tolist(), strict=True))

    def _arrays(self) -> Iterator[tuple[str, Array]]:
        state = self.state
        yield "size", state.forests.size
        yield "beta", state.beta
        yield "split_prob", state.weights.value
        yield "log_split_prob", state.weights.log
        yield "scalars", state.scalars
        yield "tau", state.tau
        yield "areas", state.areas
        yield "tally", state.tally[: None if state.areas.size else AREAS]  # as in earlier formats
        yield from self._method.arrays()

    def _leaves_in_use(self) -> Array:
        return np.arange(MAX_LEAVES) < self.state.forests.size[..., None]

    def checkpoint(self) -> dict[str, Array]:
        """Copy the whole state. One zero stands for an array of them, such as warm-up's sums."""
        return {name: _brief_copy(array) for name, array in self._arrays()} | {
            "iteration": np.array(self.iteration),
            "leaves": self.state.forests.leaves[self._leaves_in_use()],
            "generator": np.array(self._rng.bit_generator.state["state"]["state"]),
        }

    def restore(self, checkpoint: Mapping[str, Array]) -> None:
        """Return to a checkpoint."""
        forest = self.state.forests
        forest.size[:] = checkpoint["size"]
        forest.leaves[self._leaves_in_use()] = checkpoint["leaves"]
        relabel_forests(forest, self.model.cells.bins)
        for name, array in self._arrays():
            if array.size:  # Format 1 has neither an axis for the terms nor their pairs' arrays.
                array[...] = checkpoint[name]
        self.state.offset[:] = offsets(self.model.sets, self.state.beta)
        self.iteration = int(checkpoint["iteration"])
        bits = self._rng.bit_generator
        bits.state = {**bits.state, "state": {"state": checkpoint["generator"]}}
