"""What a chain needs of a sampling method, and what the methods have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from clbart._base.arrays import Array
from clbart._sampler.derivatives import derivatives
from clbart._sampler.draws import Trace
from clbart._sampler.model import Model, Size
from clbart._sampler.newton import Mode
from clbart._sampler.state import State, copy_in, copy_out
from clbart._sampler.thresholds import Thresholds


class Method(ABC):
    """A way to move a chain. What it adapts in warm-up depends on the iteration alone."""

    kernel: ClassVar[object]  # the one that takes long to compile
    state: State  # on the cells of ``model``

    def __init__(self, model: Model, warmup: int, thresholds: Thresholds) -> None:
        self.model, self._warmup, self._thresholds = model, warmup, thresholds

    @staticmethod
    @abstractmethod
    def seconds(size: Size) -> tuple[float, float]:
        """Estimate the time of an iteration in warm-up, and after it."""

    @abstractmethod
    def begin(self, mode: Mode) -> None:
        """Prepare to run from the chain's starting point."""

    @abstractmethod
    def adaptation_points(self) -> list[int]:
        """List the iterations after which ``adapt`` is due, in order."""

    @abstractmethod
    def adapt(self, iteration: int) -> None:
        """Tune the method, once ``iteration`` iterations are finished."""

    @abstractmethod
    def run(self, first: int, last: int, thin: int, trace: Trace, rng: np.random.Generator) -> None:
        """Run iterations ``first`` to ``last`` − 1, counted from the end of warm-up."""

    @abstractmethod
    def _adapted(self) -> Iterator[tuple[str, Array]]:
        """Yield each array that warm-up adapts, with its name in a checkpoint."""

    def compile(self, trace: Trace, rng: np.random.Generator) -> None:
        """Compile or load the method's kernel, which needs no starting point."""
        self.run(0, 0, 1, trace, rng)

    def log_likelihood(self) -> float:
        """Return the exact log-likelihood of the chain's state."""
        return derivatives(self.model.sets, self.state.beta, self.state.tau)[0]

    def checkpoint(self) -> dict[str, Array]:
        """Copy all that warm-up has adapted."""
        return copy_out(self._adapted())

    def restore(self, checkpoint: Mapping[str, Array]) -> None:
        """Take back from a checkpoint all that warm-up had adapted."""
        copy_in(checkpoint, self._adapted())
