"""Garbage and freed memory, in the processes that are wholly ours."""

import atexit
import contextlib
import ctypes
import gc
import sys


def collect_seldom() -> None:
    """Spare the seconds that go on searching again and again among large libraries' objects."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def hand_back_memory() -> None:
    """Return to the system what large work has freed. Linux's allocator would keep much of it."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # Only GNU's C library has it.
            ctypes.CDLL(None).malloc_trim(0)
