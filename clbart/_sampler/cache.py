"""Compiled kernels on disk, safe to share between computers and to find damaged."""

import contextlib
import hashlib
import pickle
import sys
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

_CHECKSUM_BYTES = 32


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _digest(key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:20]


class KernelCache(caching.NullCache):
    """One file for each signature and kind of CPU, in the first folder that can be written.

    numba's own cache numbers its files in an index that is written apart from them, so computers
    that compile at once can be left with each other's machine code. Here a file's name says all
    that it was compiled for, and its checksum covers that name. One that fails is compiled again.
    """

    def __init__(self, name: str, folders: Sequence[Path]) -> None:
        self._name, self._folders = name, folders

    def _prefix(self, codegen: Any) -> str:
        config: Any = numba.config
        software = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        options = (int(config.OPT), config.BOUNDSCHECK)
        machine = _digest((self._name, codegen.magic_tuple(), software, options))
        return f"{self._name.rpartition('.')[2]}-{machine}-"

    def _paths(self, signature: Sequence[Any], codegen: Any) -> list[Path]:
        name = self._prefix(codegen) + _digest(list(map(str, signature)))
        return [folder / name for folder in self._folders]

    def has_any(self, codegen: Any) -> bool:
        """Say whether the kernel seems to have been compiled for this computer."""
        return any(any(folder.glob(f"{self._prefix(codegen)}*")) for folder in self._folders)

    def load_overload(self, sig: Sequence[Any], target_context: Any) -> Any:
        """Return the compiled kernel, or None if there is no sound copy."""
        rtsys.initialize(target_context)  # All else that numba would load is for compiling.
        for path in self._paths(sig, target_context.codegen()):
            try:
                content = path.read_bytes()
            except OSError:
                continue
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                with contextlib.suppress(Exception):  # Another build of a library pickled it.
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Sequence[Any], cres: Any) -> None:
        """Keep a compiled kernel. With nowhere to write, each process compiles for itself."""
        if cres.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        payload = serialize.dumps(cres._reduce())
        for path in self._paths(sig, cres.codegen):
            partial = path.with_name(uuid.uuid4().hex)
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(_checksum(path, payload) + payload)
                partial.replace(path)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()
