"""One chain: its schedule, and its whole state as plain arrays."""

import bisect
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from clbart._base.arrays import Array
from clbart._sampler.draws import Draws, concatenate, drain, new_trace
from clbart._sampler.fast.method import FastMethod
from clbart._sampler.large.method import LargeMethod, is_large
from clbart._sampler.likelihood import offsets
from clbart._sampler.method import Method
from clbart._sampler.model import MAX_LEAVES, Model, Size
from clbart._sampler.newton import Mode
from clbart._sampler.paper.method import PaperMethod
from clbart._sampler.start import disperse
from clbart._sampler.state import AREAS, MOVES, State, copy_in, copy_out
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._sampler.trees import relabel_forests

_TRACE_CAPACITY = 64
_SECONDS_A_CALL = 0.1

LARGE = "large"
"""The form that the fast method takes for large data. No user chooses it."""

METHODS: dict[str, type[Method]] = {"fast": FastMethod, "paper": PaperMethod, LARGE: LargeMethod}


def method_for(name: str, size: Size, thresholds: Thresholds = USUAL) -> str:
    """Name what runs a new chain of this size, given the method that its study names."""
    return LARGE if name == "fast" and is_large(size, thresholds) else name


def is_of_large_data(checkpoint: Mapping[str, Array]) -> bool:
    """Say whether a checkpoint is `LARGE`'s. A chain carries on in the way that it began."""
    return "sample" in checkpoint


@dataclass(frozen=True)
class Schedule:
    """How a chain is run."""

    method: str
    warmup: int
    draws: int
    thin: int
    thresholds: Thresholds = USUAL

    @property
    def iterations(self) -> int:
        """The chain's whole length."""
        return self.warmup + self.draws * self.thin

    def seconds(self, size: Size, iteration: int) -> float:
        """Estimate the time to reach an iteration on the reference machine."""
        warming, sampling = METHODS[method_for(self.method, size, self.thresholds)].seconds(size)
        return warming * min(iteration, self.warmup) + sampling * max(iteration - self.warmup, 0)


class Chain:
    """A Markov chain whose draws do not depend on where it is paused, saved or restored."""

    def __init__(self, model: Model, schedule: Schedule, seed: np.random.SeedSequence) -> None:
        """Allocate a chain; ``start`` or ``restore`` must follow."""
        self.model = model
        self.schedule = schedule
        self.iteration = 0
        self._rng = np.random.Generator(np.random.SFC64(seed))
        method = METHODS[LARGE if model.groups else schedule.method]
        self._method = method(model, schedule.warmup, schedule.thresholds)
        self._points = self._method.adaptation_points()
        self._trace = new_trace(model, _TRACE_CAPACITY)
        self._stride = 1

    @property
    def state(self) -> State:
        """The chain's current parameters."""
        return self._method.state

    @property
    def finished(self) -> bool:
        """Whether every draw has been made."""
        return self.iteration >= self.schedule.iterations

    def start(self, mode: Mode) -> None:
        """Draw a starting point around the homogeneous model's mode."""
        disperse(self._method.model, mode, self.state, self._method.log_likelihood, self._rng)
        self._method.begin(mode)

    def advance(self, seconds: float = np.inf, until: int | None = None) -> Draws:
        """Run for about ``seconds``, ``until`` an iteration or to the end; return the new draws."""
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
            # Some iterations do the work of those that follow them, so a quick one says little.
            self._stride = min(int(_SECONDS_A_CALL / (pace + 1e-9)) + 1, 4 * self._stride)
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
        self._method.compile(self._trace, self._rng)

    def tally(self) -> dict[str, list[int]]:
        """Return the proposals and acceptances of each kind of move since warm-up."""
        return dict(zip(MOVES, self.state.tally.tolist(), strict=True))

    def _arrays(self) -> Iterator[tuple[str, Array]]:
        state = self.state
        yield "size", state.forests.size
        if self.model.prior.widest:
            yield "width", state.forests.width
        yield "beta", state.beta
        yield "split_prob", state.weights.value
        yield "log_split_prob", state.weights.log
        yield "scalars", state.scalars
        yield "tau", state.tau
        yield "areas", state.areas
        yield "tally", state.tally[: None if state.areas.size else AREAS]  # as in earlier formats

    def _leaves_in_use(self) -> Array:
        return np.arange(MAX_LEAVES) < self.state.forests.size[..., None]

    def checkpoint(self) -> dict[str, Array]:
        """Copy the chain's parameters, its method's tuning and its random generator."""
        return (
            copy_out(self._arrays())
            | self._method.checkpoint()
            | {
                "iteration": np.array(self.iteration),
                "leaves": self.state.forests.leaves[self._leaves_in_use()],
                "generator": np.array(self._rng.bit_generator.state["state"]["state"]),
            }
        )

    def restore(self, checkpoint: Mapping[str, Array]) -> None:
        """Return to a checkpoint."""
        self._method.restore(checkpoint)
        model, forest = self._method.model, self.state.forests
        forest.size[:] = checkpoint["size"]
        forest.leaves[self._leaves_in_use()] = checkpoint["leaves"]
        relabel_forests(forest, model.cells.bins)
        copy_in(checkpoint, self._arrays())
        self.state.offset[:] = offsets(model.sets, self.state.beta)
        self.iteration = int(checkpoint["iteration"])
        bits = self._rng.bit_generator
        bits.state = {**bits.state, "state": {"state": checkpoint["generator"]}}
