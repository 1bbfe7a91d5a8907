"""What runs inside a Ray actor. It holds one chain at a time, and never touches the store."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from clbart._fitting import new_chain
from clbart._sampler.cache import source_digest
from clbart._sampler.chain import Chain
from clbart._sampler.draws import Draws, concatenate
from clbart._sets.fit_data import FitData
from clbart._settings import ModelSettings, SamplerSettings
from clbart._store.chains import Block, pack, unpack
from clbart._store.manifest import FitEntry
from clbart._version import __version__

IDLE_BYTES = 350_000_000
"""What a worker needs for Python, the libraries and the compiled sampler."""

_SLICE_SECONDS, _LONGEST_SLICE = 1.0, 5.0  # A stop waits for the slice under way.
_POLLS_A_SECOND = 100
"""What all workers together may ask of the driver, to show their progress."""


def identity() -> str:
    """Name this copy of the package. A worker's must be the driver's."""
    return f"{__version__} (sampler {source_digest()})"


def bytes_needed(fit: FitEntry, moderators: int) -> int:
    """Estimate the memory of a worker that holds a fit's data, and samples or reduces it."""
    size, entry = fit.size, fit.subgroup
    by_cell = (
        24 * size.confounders + 16 * size.terms + 5 * moderators + 120 + size.trees
    ) * size.terms
    laid_out = 8 * size.confounders * (size.patterns or size.rows) + size.rows * (
        8 * size.terms + 30
    )
    testing = 8 * entry.sets * (size.confounders + 50) + 30 * entry.rows
    return int(IDLE_BYTES + 2.5 * entry.bytes + laid_out + max(size.cells * by_cell, testing))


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
        vars(self).pop("_chain", None)
        held, self._data = self._data, None
        if not (
            held and held.fingerprint == data.fingerprint and np.array_equal(held.ids, data.ids)
        ):
            del held
            held = copy.deepcopy(data)
        self._data = held
        return held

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

    def advance(self, stopping: bool = False, workers: int = 1) -> Progress:
        """Run one slice; or, if the run is stopping, hand over what there is."""
        chain, interval, began = self._chain, self._job.checkpoint_seconds, time.monotonic()
        until = chain.iteration if stopping else None
        seconds = min(max(_SLICE_SECONDS, workers / _POLLS_A_SECOND), _LONGEST_SLICE, interval)
        self._pending.append(chain.advance(seconds, until))
        self._seconds += time.monotonic() - began
        if not (stopping or chain.finished or self._seconds >= interval):
            return Progress(chain.iteration, None)
        draws, checkpoint = concatenate(self._pending), pack(chain.checkpoint())
        block = Block(chain.iteration, draws, checkpoint, chain.tally(), self._seconds)
        self._pending, self._seconds = [], 0.0
        return Progress(chain.iteration, block)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, on writable copies so that numba needs no second compilation."""
        own = [self._own(x) if isinstance(x, FitData) else copy.deepcopy(x) for x in arguments]
        return function(*own)
