"""A Ray actor that answers while it works, so that a long call can be told from a frozen one."""

import pickle
import threading
import time
from concurrent import futures
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray

from clbart._base.version import __version__
from clbart._sampler.cache import source_digest
from clbart._workers.ray_start import USERS_HOME

_PULSES = 4  # in the time for which an actor may be still
_LONGEST_BEAT = 10.0


def identity() -> str:
    """Name this copy of the package. A worker's must be the driver's."""
    return f"{__version__} (sampler {source_digest()})"


class Pulse(NamedTuple):
    """A call has not yet ended."""

    working: bool


class Attendant:
    """Makes a worker's calls in a thread, and watches that thread's use of the CPU."""

    def __init__(self, worker: object) -> None:
        self._worker, self._thread = worker, futures.ThreadPoolExecutor(1)
        self._identity = self._thread.submit(threading.get_ident).result()

    def _cpu_seconds(self) -> float:
        if hasattr(time, "pthread_getcpuclockid"):
            return time.clock_gettime(time.pthread_getcpuclockid(self._identity))
        return time.process_time()  # Ray's own threads count too, so a deadlock may pass for work.

    def _make(self, call: tuple[Any, ...]) -> Any:
        # Unpickling is part of the work, for it may import large libraries.
        method, *arguments = (pickle.loads(x) if isinstance(x, bytes) else x for x in call)
        return getattr(self._worker, method)(*arguments)

    def call(self, beat: float, *call: Any) -> Any:
        """Begin a call, and `wait`."""
        self._result = self._thread.submit(self._make, call)
        return self.wait(beat)

    def wait(self, beat: float) -> Any:
        """Return the call's result, or a `Pulse` if there is none within ``beat`` seconds."""
        before = self._cpu_seconds()
        if futures.wait([self._result], beat).done:
            return self._result.result()
        return Pulse(self._cpu_seconds() > before)


def actor_class(module: str, worker: str) -> Any:
    """Define the actor here, so that Ray ships it whole and a node without clbart can say so."""

    class ChainActor:
        def greet(self, expected: str) -> tuple[str, str, int, str, str]:
            import importlib
            import os
            import socket
            import sys

            import ray

            if USERS_HOME in os.environ:
                os.environ["HOME"] = os.environ[USERS_HOME]
            node = ray.get_runtime_context().get_node_id()
            place = node, os.getpid(), socket.gethostname(), sys.executable
            try:
                from clbart._base.machine.garbage import collect_seldom

                collect_seldom()
                from clbart._workers.actor import Attendant, identity

                if identity() == expected:
                    self.attendant = Attendant(getattr(importlib.import_module(module), worker)())
            except Exception as error:
                return f"missing or broken ({error})", *place
            return identity(), *place

        def attend(self, method: str, *arguments: Any) -> Any:
            return getattr(self.attendant, method)(*arguments)

    return ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(ChainActor)


@dataclass(eq=False)
class Actor:
    """The driver's side of an actor. Each request returns a reference to its answer.

    Attributes:
        memory: the bytes that it reserves.
        still: the seconds for which it has shown no sign of work.
        patience: how many such seconds make it frozen.
    """

    handle: Any
    memory: int = 0
    node: str = ""
    pid: int = 0
    still: float = 0.0
    patience: float = 0.0
    answered_at: float = 0.0

    @property
    def place(self) -> str:
        """Where it runs."""
        return f"node {self.node[:8]}, pid {self.pid}"

    @property
    def _beat(self) -> float:
        return min(self.patience / _PULSES, _LONGEST_BEAT)

    def greet(self, patience: float) -> Any:
        """Ask for its version, node, process, host and Python."""
        self.still, self.patience = 0.0, patience
        return self.handle.greet.remote(identity())

    def call(self, call: tuple[Any, ...], patience: float) -> Any:
        """Call a method of its worker, by name."""
        self.still, self.patience = 0.0, patience
        packed = (x if isinstance(x, ray.ObjectRef) else ray.cloudpickle.dumps(x) for x in call)
        return self.handle.attend.remote("call", self._beat, *packed)

    def keep_waiting(self, pulse: Pulse) -> Any:
        """Ask again for the result of a call."""
        if pulse.working:
            self.still = 0.0
        return self.handle.attend.remote("wait", self._beat)
