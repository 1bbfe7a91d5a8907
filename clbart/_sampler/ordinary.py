"""Compiling through numba's public interface alone, which is slower but works on any release.

numba links a copy of each step into each of its callers, and a call goes to whichever copy the
process met first. So nothing here may fuse or reorder arithmetic: copies would round differently,
and a process that had compiled the sampler would not give the draws of one that had loaded it.
"""

import hashlib
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from clbart._sampler import cache


def cache_folder() -> Path | None:
    """Return a folder of numba's cache for this source code, software and kind of CPU.

    numba would not notice a change to a step in another file, and computers that compile into one
    folder at once can be left with each other's machine code.
    """
    cpu = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    software = platform.python_version(), numba.__version__
    return cache.closed_folder(hashlib.sha256(repr((cpu, software)).encode()).hexdigest()[:12])


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it if there is a safe place to."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if folder := cache_folder():
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder / function.__name__)
        try:
            compiled = numba.njit(cache=True, **options)(function)
        finally:
            config.CACHE_DIR = usual
        if Path(compiled.stats.cache_path).is_relative_to(folder):  # numba may choose otherwise.
            return compiled
    return numba.njit(**options)(function)


def step(function: Callable[..., Any], fastmath: set[str]) -> Any:
    """Compile a function that compiled code calls. It ignores ``fastmath``."""
    return numba.njit(error_model="numpy")(function)


def is_compiled(kernel: Any) -> bool:
    """Say whether a kernel is loaded or in the cache."""
    folder = kernel.stats.cache_path
    return bool(kernel.signatures or (folder and any(Path(folder).glob("*"))))


def for_one_signature(kernel: Any) -> Callable[..., None]:
    """Return the kernel itself, which finds the types of its arguments at every call."""
    return kernel
