"""What this process may use of the computer."""

import os

import psutil

from clbart._base.errors import InputError
from clbart._base.machine import cgroups


def available_cores() -> int:
    """Count the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(max(round(quota), 1) for quota in cgroups.cpu_quotas())])


def available_memory() -> int:
    """Count the bytes that this process and its children may yet take."""
    return min([psutil.virtual_memory().available, *cgroups.memory_left()])


def too_little_memory(subject: str, needed: float, free: float) -> InputError:
    """Return the error for work that cannot fit on this machine."""
    return InputError(
        f"{subject} needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free. "
        "Run it on a larger machine, or ask your batch system for more. Failing that, analyse "
        "fewer years at a time, or give daily counts by group in place of single cases."
    )
