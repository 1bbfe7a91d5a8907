"""What runs inside a Ray actor. It holds one chain at a time, and never touches the store."""

import copy
import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from clbart._base.machine.garbage import hand_back_memory
from clbart._data.fit_data import FitData
from clbart._pipeline.chains import new_chain
from clbart._sampler.chain import Chain
from clbart._sampler.draws import Draws, concatenate
from clbart._sampler.large.method import is_large
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._sampler.totals import table_bytes
from clbart._settings.model import ModelSettings, SamplerSettings
from clbart._store.chains import Block, pack, unpack
from clbart._store.manifest import FitEntry
from clbart._workers.pool import IDLE_BYTES

_SLICE_SECONDS, _LONGEST_SLICE = 1.0, 5.0  # A stop waits for the slice under way.
_LARGE_BYTES = 50_000_000  # of data, whose calls leave enough garbage to be worth a search
_POLLS_A_SECOND = 100
"""What all workers together may ask of the driver, to show their progress."""


def bytes_needed(fit: FitEntry, moderators: int) -> int:
    """Estimate the memory of a worker that samples or reduces a fit, beside its node's data."""
    size, entry = fit.size, fit.subgroup
    by_cell = 24 * size.confounders + 16 * size.terms + 5 * moderators + 120 + size.trees
    by_row, columns = 8 * size.terms + 30, 8 * size.confounders * (size.patterns or size.rows)
    sampling = size.cells * by_cell * size.terms + size.rows * by_row + columns
    if is_large(size):
        sampling = size.cells * 50 * size.terms + int(entry.bytes) // 2 + table_bytes(size.cells)
    testing = 8 * entry.sets * (size.confounders + 30) + 30 * entry.rows
    return int(IDLE_BYTES + entry.bytes / 2 + max(sampling, testing))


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

    def __init__(self, thresholds: Thresholds = USUAL) -> None:
        self._thresholds = thresholds
        self._data: FitData | None = None
        self._fingerprint = ""
        self._pending: list[Draws] = []
        self._seconds = 0.0

    def _own(self, data: FitData) -> FitData:
        """Return the data with all that has been derived from them here.

        Their arrays stay in Ray's read-only memory, where a node has one copy for all its workers.
        Only the trend reaches a kernel as it is, which would compile again for a read-only array.
        """
        has_garbage = hasattr(self, "_chain")
        if has_garbage:
            del self._chain
        held, self._data = self._data, None
        is_same = self._fingerprint == data.fingerprint
        if not (held and is_same and np.array_equal(held.sets.ids, data.sets.ids)):
            del held
            gc.unfreeze()
            trend, rows = copy.deepcopy(data.windows.trend), copy.copy(data.rows)
            held, has_garbage = data.changed(trend=trend, rows=rows), True
        self._data, self._fingerprint = held, data.fingerprint
        if has_garbage:
            self._tidy()
        return held

    def _tidy(self) -> None:
        if self._data and self._data.nbytes > _LARGE_BYTES:
            gc.collect()
            gc.freeze()  # What is left lasts as long as the data, and need not be searched again.
            hand_back_memory()

    def begin(self, job: Job, data: FitData, checkpoint: bytes | None) -> Progress:
        """Take up a chain, from its start or from a checkpoint."""
        began = time.monotonic()
        data = self._own(data)
        self._job = job
        saved = None if checkpoint is None else unpack(checkpoint)
        which = job.subgroup, job.model, job.sampler, job.index, job.draws
        self._chain = new_chain(data, *which, checkpoint=saved, thresholds=self._thresholds)
        if saved is None:
            self._chain.start(data.mode)
        else:
            self._chain.restore(saved)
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
        result = function(*own)
        self._tidy()
        return result
