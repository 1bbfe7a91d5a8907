"""A pool of reused Ray actors, which follows the cluster as nodes come and go."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import ray

from clbart._cluster import worker
from clbart._errors import RunError
from clbart._terminal.interrupt import Interrupt

ATTEMPTS = 4
"""A task is given up after so many failures in a row."""

_POLL_SECONDS = 0.2
_CENSUS_SECONDS = 1.0
_GRACE_SECONDS = 10.0
_FAILED_STARTS = 8

Call = tuple[Any, ...]
"""A method of `Worker` by name, and its arguments."""


class Task(Protocol):
    """Work that holds one actor through a series of calls."""

    name: str
    failures: int
    failure: str | None

    def first_call(self) -> Call:
        """Start, or start again after a failure."""

    def next_call(self, result: Any, stopping: bool) -> Call | None:
        """Say what follows a call, if anything. This must be quick: the actor is waiting."""

    def receive(self, result: Any) -> None:
        """Take in a call's result, while the actor gets on with the next."""


def _actor_class() -> Any:
    # Defined in a function, so that Ray ships it whole and a node without clbart can say so.
    class ChainActor:
        def greet(self) -> tuple[str, str, int]:
            import os

            import ray

            place = ray.get_runtime_context().get_node_id(), os.getpid()
            try:
                from clbart._cluster.worker import Worker, identity
            except Exception as error:
                return f"missing or broken ({error})", *place
            self.worker = Worker()
            return identity(), *place

        def call(self, method: str, *arguments: Any) -> Any:
            return getattr(self.worker, method)(*arguments)

    return ray.remote(num_cpus=1, scheduling_strategy="SPREAD")(ChainActor)


@dataclass(eq=False)
class _Actor:
    handle: Any
    node: str = ""
    pid: int = 0
    task: Task | None = None

    @property
    def place(self) -> str:
        return f"node {self.node[:8]}, pid {self.pid}"


def _cause(error: Exception) -> str:
    if isinstance(error, ray.exceptions.RayTaskError):
        return f"{type(error.cause).__name__}: {error.cause}"
    return f"its worker was lost ({type(error).__name__})"


class Pool:
    """Runs tasks on one actor for each of the cluster's cores, up to a limit."""

    def __init__(
        self,
        limit: int | None,
        interrupt: Interrupt,
        log: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self._limit, self._interrupt, self._log, self._warn = limit, interrupt, log, warn
        self._class = _actor_class()
        self._calls: dict[Any, _Actor] = {}
        self._idle: list[_Actor] = []
        self._refused: list[_Actor] = []  # kept alive, so that no other actor gets their core
        self._refusal = ""
        self._failed_starts = 0
        self._cores, self._counted_at = -1, -_CENSUS_SECONDS
        self._queue: deque[Task] = deque()

    def share(self, value: object) -> Any:
        """Ship a value once. In a call, the reference stands for it."""
        return ray.put(value)

    def add(self, tasks: Iterable[Task]) -> None:
        """Queue tasks, which start in order."""
        self._queue.extend(tasks)

    def _take_census(self) -> None:
        nodes = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        cores = sum(int(resources.get("CPU", 0)) for resources in nodes.values())
        if cores == 0 != self._cores:
            self._warn("The cluster has no cores at present. Waiting for a node to join.")
        self._cores, self._counted_at = cores, time.monotonic()
        self._refused = [actor for actor in self._refused if actor.node in nodes]

    def _recruit(self) -> None:
        all_refused = self._refused and len(self._refused) >= self._cores
        if all_refused or time.monotonic() - self._counted_at >= _CENSUS_SECONDS:
            self._take_census()
        usable = self._cores - len(self._refused)
        if self._refused and usable <= 0:
            raise RunError(f"No worker can be used. {self._refusal}")
        busy = sum(actor.task is not None for actor in self._calls.values())
        wanted = min(usable, self._limit or usable, busy + len(self._queue))
        for _ in range(wanted - len(self._calls) - len(self._idle)):
            self._greet(_Actor(self._class.remote()))

    def _greet(self, actor: _Actor) -> None:
        self._calls[actor.handle.greet.remote()] = actor

    def _call_roll(self) -> None:
        """Hear from idle actors again, or each that went with a lost node would fail a task."""
        while self._idle:
            self._greet(self._idle.pop())

    def _send(self, actor: _Actor, task: Task, call: Call) -> None:
        actor.task = task
        self._calls[actor.handle.call.remote(*call)] = actor

    def _dispatch(self) -> None:
        while self._idle and self._queue and not self._interrupt.requested:
            task, actor = self._queue.popleft(), self._idle.pop()
            self._log(f"{task.name}: running on {actor.place}")
            self._send(actor, task, task.first_call())

    def _greeted(self, actor: _Actor, reference: Any) -> None:
        try:
            theirs, actor.node, actor.pid = ray.get(reference)
        except ray.exceptions.RayError as error:
            if actor.node:  # It did start, and has been lost since.
                return
            self._failed_starts += 1
            if self._failed_starts >= _FAILED_STARTS + self._cores:
                raise RunError(f"Workers keep dying as they start: {error}") from None
            return
        self._failed_starts = 0
        if theirs == worker.identity():
            self._idle.append(actor)
            return
        self._refused.append(actor)
        self._refusal = (
            f"Refused the worker on {actor.place}: its clbart version is {theirs}, and the "
            f"driver's is {worker.identity()}. Install the same version on every node."
        )
        self._warn(self._refusal)

    def _returned(self, actor: _Actor, task: Task, reference: Any) -> bool:
        """Handle the end of a call, and say whether that is the end of its task."""
        actor.task = None
        try:
            result = ray.get(reference)
        except ray.exceptions.RayError as error:
            if isinstance(error, ray.exceptions.RayTaskError):
                self._idle.insert(0, actor)  # The next attempt goes to another, if one is idle.
            else:  # It may only seem dead. Its late results are never read, and it has no store.
                ray.kill(actor.handle)
                self._call_roll()
            if self._interrupt.requested:
                return False
            task.failures += 1
            self._log(f"{task.name}: {error}")
            if task.failures >= ATTEMPTS:
                task.failure = _cause(error)
                return True
            self._warn(f"{task.name}: {_cause(error)}. It will carry on from its last commit.")
            self._queue.appendleft(task)
            return False
        call = task.next_call(result, self._interrupt.requested)
        if call is None:
            self._idle.append(actor)
            self._dispatch()
        else:
            self._send(actor, task, call)
        task.receive(result)
        return call is None

    def run(self) -> Iterator[Task]:
        """Yield each task as it ends, well or with a ``failure``. More may be added meanwhile.

        On an interrupt, running tasks get one last call and KeyboardInterrupt is raised.
        """
        with self._interrupt.deferred():
            deadline = float("inf")
            while time.monotonic() < deadline:
                if self._interrupt.requested:
                    deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
                    self._queue.clear()
                if not self._queue and not any(actor.task for actor in self._calls.values()):
                    break
                self._recruit()
                self._dispatch()
                if not self._calls:
                    time.sleep(_POLL_SECONDS)
                for reference in ray.wait(list(self._calls), timeout=_POLL_SECONDS)[0]:
                    actor = self._calls.pop(reference)
                    if (task := actor.task) is None:
                        self._greeted(actor, reference)
                    elif self._returned(actor, task, reference) and not self._interrupt.requested:
                        yield task
