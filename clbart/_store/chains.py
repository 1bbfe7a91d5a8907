"""Committing a running chain with its checkpoint, and finding where it can carry on from."""

import dataclasses
import io
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from clbart._base.arrays import Array
from clbart._posterior.sample import Tally
from clbart._sampler.draws import Draws
from clbart._store.fits import Commit, FitStore, Record
from clbart._store.format import DamagedError

CHECKPOINTS = "checkpoints"


def pack(checkpoint: Mapping[str, Array]) -> bytes:
    """Encode a checkpoint as an .npz file of plain arrays."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **checkpoint)
    return buffer.getvalue()


def unpack(content: bytes) -> dict[str, Array]:
    """Decode a checkpoint."""
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        return dict(file)


class Block(NamedTuple):
    """What a chain has done since its last commit."""

    iteration: int
    draws: Draws
    checkpoint: bytes
    tally: Tally
    seconds: float


class ChainStore:
    """The driver's handle on one chain."""

    def __init__(self, fit: FitStore, index: int) -> None:
        self.fit, self.index = fit, index
        subgroup = fit.root.rsplit("/", 1)[-1].removesuffix(".zarr")
        self._checkpoints = f"{CHECKPOINTS}/{subgroup}/{fit.group}/chain_{index}"

    def checkpoint(self, commit: Commit) -> bytes:
        """Read and verify a commit's checkpoint."""
        name = f"{self._checkpoints}/{commit.iteration}.npz"
        content = self.fit.folder.read(name)
        if content is None or zlib.crc32(content) != commit.checkpoint_checksum:
            raise DamagedError(f"{self.fit.folder.location}/{name} is missing or damaged.")
        return content

    def commit(self, block: Block) -> Commit:
        """Store a block: its draws, its checkpoint, and last the record that makes them count."""
        folder, record = self.fit.folder, self.fit.record(self.index)
        commit, files = self.fit.encode(self.index, record.last, block.draws)
        commit = dataclasses.replace(
            commit,
            iteration=block.iteration,
            checkpoint_checksum=zlib.crc32(block.checkpoint),
            tally=block.tally,
            seconds=record.last.seconds + block.seconds,
        )
        files[f"{self._checkpoints}/{block.iteration}.npz"] = block.checkpoint
        # The latest checkpoint of warm-up is kept too: it survives any damage to the draws.
        in_warmup = [old for old in record.commits[:-1] if old.draws == 0]
        kept = (*(in_warmup[-1:] if record.last.draws else ()), *record.commits[-1:], commit)
        self.fit.write_record(self.index, Record(kept), files)
        for name in set(folder.names(self._checkpoints)) - {f"{c.iteration}.npz" for c in kept}:
            folder.delete(f"{self._checkpoints}/{name}")
        return commit

    def give_up(self, cause: str) -> None:
        """Record why the chain could not be finished."""
        self.fit.write_record(self.index, Record(self.fit.record(self.index).commits, cause))

    def recover(self, iterations: int, warn: Callable[[str], None]) -> Commit:
        """Return the latest commit that is intact, and forget any after it.

        A chain that has run all its ``iterations`` needs no checkpoint.
        """
        damage = None
        try:
            commits = self.fit.record(self.index).commits
        except DamagedError as error:
            commits, damage = (), error
        while commits:
            try:
                if commits[-1].draws:
                    self.fit.read_draws(self.index, commits[-1])
                if commits[-1].iteration < iterations:
                    self.checkpoint(commits[-1])
                break
            except DamagedError as error:
                commits, damage = commits[:-1], damage or error
        record = Record(commits)
        if damage:
            self.fit.write_record(self.index, record)
            warn(
                f"{damage} The chain goes back to iteration {record.last.iteration:,}, and will "
                "make the same draws again."
            )
        return record.last
