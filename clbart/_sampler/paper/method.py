"""The paper's warm-up, which tunes only the random walk for β."""

from collections.abc import Iterator

import numpy as np

from clbart._base.arrays import Array
from clbart._sampler.draws import Trace
from clbart._sampler.method import Method
from clbart._sampler.model import Model, Size
from clbart._sampler.newton import Mode, covariance_root
from clbart._sampler.paper import iteration
from clbart._sampler.paper.node import new_node
from clbart._sampler.paper.rejection import HULL_SHAPE
from clbart._sampler.state import BETA, blank_state, new_scratch
from clbart._sampler.thresholds import Thresholds

_BATCH = 25


class PaperMethod(Method):
    """Runs and tunes Algorithm 1."""

    kernel = iteration.run

    def __init__(self, model: Model, warmup: int, thresholds: Thresholds) -> None:
        super().__init__(model, warmup, thresholds)
        self.state = state = blank_state(model)
        self._beta_root = np.zeros((len(state.beta), len(state.beta)))  # of σ_β²·V_β
        self._space = iteration.Space(
            new_scratch(model),
            left=new_node(model.sets),
            right=new_node(model.sets),
            hull=np.zeros(HULL_SHAPE),
            trial=np.zeros(model.size.cells, np.uint8),
            proposed=np.zeros(2),
            known=np.full((3, 2, 3), np.nan),
        )

    @staticmethod
    def seconds(size: Size) -> tuple[float, float]:
        """Estimate the time of an iteration in warm-up, and after it."""
        seconds = size.trees * (10e-6 + 50e-9 * size.rows)
        return seconds, seconds

    def begin(self, mode: Mode) -> None:
        """Take V_β from the homogeneous fit, with σ_β = 1. A θ is one more β."""
        readout, own = self.model.readout, list(range(1, len(mode.coefficients)))
        if readout.has_theta[0]:
            own.insert(len(own) - readout.trend, 0)
        units = np.where(own, 1.0, readout.unit[0])
        self._beta_root[:] = units[:, None] * covariance_root(mode.covariance[np.ix_(own, own)])

    def adaptation_points(self) -> list[int]:
        """List the iterations after which ``adapt`` is due, in order."""
        return list(range(_BATCH, self._warmup + 1, _BATCH)) if len(self._beta_root) else []

    def adapt(self, iteration: int) -> None:
        """Move σ_β, by ever smaller steps, towards the optimal acceptance rate."""
        tally = self.state.tally[BETA]
        optimal = 0.44 if len(self._beta_root) == 1 else 0.234
        self._beta_root *= np.exp(2 * (tally[1] / tally[0] - optimal) * np.sqrt(_BATCH / iteration))
        tally[:] = 0

    def run(self, first: int, last: int, thin: int, trace: Trace, rng: np.random.Generator) -> None:
        """Run iterations ``first`` to ``last`` − 1, counted from the end of warm-up."""
        model, state = self.model, self.state
        iteration.run(model, state, self._beta_root, self._space, first, last, thin, trace, rng)

    def _adapted(self) -> Iterator[tuple[str, Array]]:
        yield "beta_root", self._beta_root
