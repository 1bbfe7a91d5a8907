"""Naming a difference between a cluster's software and ours, with the command that mends it."""

import platform
import re
import shlex
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import psutil

from clbart._base.machine import libraries
from clbart._base.machine.shell import pip_install

OLDEST_RAY, OLDEST_PYTHON = "2.52", "3.11"

_RAYS_WORDS = re.compile(r"cluster was started with:\s+Ray: (\S+)\s+Python: (\S+)")


class _Software(NamedTuple):
    ray: str
    python: str

    def __str__(self) -> str:
        return f"Ray {self.ray} on Python {self.python}"


def _minor(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def _named_in(error: str) -> _Software | None:
    found = _RAYS_WORDS.search(error)
    return _Software(*found.groups()) if found else None


def _of_local_node(address: str) -> _Software | None:
    """See what the cluster's node on this computer was started from.

    An old Ray can fail to join a new one before it has come to compare their versions.
    """
    port = "" if address == "auto" else f":{address.rpartition(':')[2]}"
    for process in psutil.process_iter(["name", "cmdline"]):
        words = process.info["cmdline"] or []
        if process.info["name"] != "raylet" or not any(word.endswith(port) for word in words):
            continue
        python = re.search(r"/python(3\.\d+)/", words[0])
        for ray in metadata.distributions(name="ray", path=list(map(str, Path(words[0]).parents))):
            return _Software(ray.version, python[1] if python else platform.python_version())
    return None


def with_cluster(address: str, error: str) -> str | None:
    """Explain a failure to join a cluster, if its Ray or its Python is not ours."""
    ours = _Software(libraries.installed("ray"), platform.python_version())
    named = _named_in(error)
    theirs = named or _of_local_node(address)
    if theirs is None:
        return None
    difference = f"it runs {theirs}, and this is {ours}."
    if _minor(theirs.ray) < _minor(OLDEST_RAY) or _minor(theirs.python) < _minor(OLDEST_PYTHON):
        return (
            f"{difference} clbart needs at least Ray {OLDEST_RAY} and Python {OLDEST_PYTHON}, so "
            f"start the cluster again with Python {ours.python}, after this on every node: "
            f"pip install ray=={ours.ray}"
        )
    if _minor(theirs.python) != _minor(ours.python):
        program = "python{}.{}".format(*_minor(theirs.python))
        return (
            f"{difference} Install clbart for the cluster's Python, and run it from there. In "
            f"clbart's folder: {program} -m pip install . ray=={theirs.ray}"
        )
    if named or theirs.ray != ours.ray:
        return f"{difference} Install the cluster's Ray: {pip_install(f'ray=={theirs.ray}')}"
    return None


def with_worker(theirs: str, ours: str, host: str, python: str) -> str:
    """Explain the refusal of a worker, whose clbart is another than the driver's or is missing."""
    return (
        f"its clbart version is {theirs}, and the driver's is {ours}. Copy the driver's clbart "
        f"folder to {host}, and in it run: {shlex.quote(python)} -m pip install ."
    )
