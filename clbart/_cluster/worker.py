"""What runs inside a Ray actor. It holds one chain at a time, and never touches the store."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from clbart._fitting import new_chain
from clbart._sampler import jit
from clbart._sampler.chain import Chain
from clbart._sampler.draws import Draws, concatenate
from clbart._sampler.model import Size
from clbart._sets.fit_data import FitData
from clbart._settings import ModelSettings, SamplerSettings
from clbart._store.chains import Block, pack, unpack
from clbart._version import __version__

IDLE_BYTES = 350_000_000
"""What a worker needs for Python, the libraries and the compiled sampler."""

_SLICE_SECONDS = 1.0


def identity() -> str:
    """Name this copy of the package. A worker's must be the driver's."""
    return f"{__version__} (sampler {jit.source_digest()})"


def bytes_needed(size: Size, moderators: int) -> int:
    """Estimate the memory of a worker that holds a chain."""
    by_row, by_cell = 40 * (size.confounders + 2), 24 * size.confounders + 5 * moderators + 120
    return IDLE_BYTES + size.rows * by_row + size.cells * (by_cell + size.trees) * size.terms


@dataclass(frozen=True)
class Job:
    """One chain."""

    subgroup: str
    model: ModelSettings | None
    sampler: SamplerSettings
    index: int
    draws: int
    checkpoint_seconds: float


class Progress(NamedTuple):
    """Where a chain is, with a block for the driver to commit if one is due."""

    iteration: int
    block: Block | None


class Worker:
    """Runs a chain in slices of about a second, so that the driver can watch it and stop it."""

    _chain: Chain
    _job: Job

    def __init__(self) -> None:
        self._data: FitData | None = None
        self._pending: list[Draws] = []
        self._seconds = 0.0

    def _own(self, data: FitData) -> FitData:
        """Copy the data out of Ray's read-only memory, unless they are already at hand."""
        if self._data is None or self._data.fingerprint != data.fingerprint:
            self._data = copy.deepcopy(data)
        return self._data

    def begin(self, job: Job, data: FitData, checkpoint: bytes | None) -> Progress:
        """Take up a chain, from its start or from a checkpoint."""
        began = time.monotonic()
        data = self._own(data)
        self._job = job
        self._chain = new_chain(data, job.subgroup, job.model, job.sampler, job.index, job.draws)
        if checkpoint is None:
            self._chain.start(data.mode)
        else:
            self._chain.restore(unpack(checkpoint))
        self._pending, self._seconds = [], time.monotonic() - began
        return self.advance()

    def advance(self, stopping: bool = False) -> Progress:
        """Run one slice; or, if the run is stopping, hand over what there is."""
        chain, interval, began = self._chain, self._job.checkpoint_seconds, time.monotonic()
        until = chain.iteration if stopping else None
        self._pending.append(chain.advance(min(_SLICE_SECONDS, interval), until))
        self._seconds += time.monotonic() - began
        if not (stopping or chain.finished or self._seconds >= interval):
            return Progress(chain.iteration, None)
        draws, checkpoint = concatenate(self._pending), pack(chain.checkpoint())
        block = Block(chain.iteration, draws, checkpoint, chain.tally(), self._seconds)
        self._pending, self._seconds = [], 0.0
        return Progress(chain.iteration, block)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, on writable copies so that numba needs no second compilation."""
        return function(*copy.deepcopy(arguments))
