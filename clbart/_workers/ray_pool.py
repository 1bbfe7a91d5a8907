"""A pool of reused Ray actors, which follows the cluster as nodes come and go."""

import copy
import time
from collections.abc import Callable, Iterator
from typing import Any

import ray

from clbart._base.errors import RunError
from clbart._base.interrupt import Interrupt
from clbart._settings.model import ClusterSettings
from clbart._workers import mismatch
from clbart._workers.actor import Actor, Pulse, actor_class, identity
from clbart._workers.connection import LOCAL
from clbart._workers.driver import ClusterError
from clbart._workers.pool import POLL_SECONDS, Call, Caller, Pool, Task

ATTEMPTS = 4
"""A task is given up after so many failures in a row."""

_CENSUS_SECONDS = 1.0
_FAILED_STARTS = 8
_START_SECONDS = 20.0
_LONGEST_TICK = 0.25
_MOST_AHEAD = 512  # actors beyond the cluster's present size


class RayPool(Pool):
    """An actor for each core that the cluster has memory for, each with one ``worker``.

    On an existing cluster it asks for an actor for every task. Those that have no place yet are
    the demand that an autoscaler answers, and Ray withdraws them if the driver dies. Idle ones go.
    """

    def __init__(
        self,
        settings: ClusterSettings,
        memory: int,
        interrupt: Interrupt,
        log: Callable[[str], None],
        warn: Callable[[str], None],
        worker: type = Caller,
        idle_seconds: float = 20.0,
    ) -> None:
        super().__init__(interrupt)
        self._limit, self._timeout = settings.workers, settings.timeout_seconds
        self._log, self._warn = log, warn
        self._is_elastic, self._idle_seconds = settings.address != LOCAL, idle_seconds
        self._class = actor_class(worker.__module__, worker.__name__)
        self._needed = self._memory = memory
        self._calls: dict[Any, Actor] = {}
        self._idle: list[Actor] = []
        self._refused: list[Actor] = []  # kept alive, so that no other actor gets their core
        self._refusal = ""
        self._failed_starts = 0
        self._start_seconds = max(self._timeout, _START_SECONDS)
        self._places, self._counted_at = -1, -_CENSUS_SECONDS
        self._watched_at = time.monotonic()

    def share(self, value: object) -> Any:
        """Ship a value once. In a call, the reference stands for it."""
        return ray.put(value)

    def fetch(self, shared: Any) -> Any:
        """Return a shared value again. Its arrays are the node's own copy, and read-only."""
        return ray.get(shared)

    def _writable(self, result: Any) -> Any:
        return copy.deepcopy(result)  # Ray's arrays are read-only.

    def _take_census(self) -> None:
        nodes = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        sizes = [(int(has["CPU"]), has.get("memory", 0)) for has in nodes.values() if "CPU" in has]
        # The need is an estimate, so where no node can meet it the largest has a try.
        self._memory = int(min(self._needed, max((memory for _, memory in sizes), default=0)))
        places = sum(
            min(cores, int(memory // self._memory)) if self._memory else cores
            for cores, memory in sizes
        )
        if places == 0 != self._places:
            self._warn("The cluster has no cores at present. Waiting for a node to join.")
        elif places != self._places and places < (cores := sum(cores for cores, _ in sizes)):
            self._warn(f"The cluster has memory for workers on {places} of its {cores} cores.")
        self._places, self._counted_at = places, time.monotonic()
        self._refused = [actor for actor in self._refused if actor.node in nodes]

    def _recruit(self) -> None:
        all_refused = self._refused and len(self._refused) >= self._places
        if all_refused or time.monotonic() - self._counted_at >= _CENSUS_SECONDS:
            self._take_census()
        usable = self._places - len(self._refused)
        if self._refused and usable <= 0:
            raise RunError(f"No worker can be used. {self._refusal}")
        most = usable + _MOST_AHEAD * self._is_elastic
        wanted = min(most, self._limit or most, len(self._tasks) + len(self._queue))
        if self._is_elastic:
            self._release(wanted)
        for place in range(len(self._calls) + len(self._idle), wanted):
            # With no node to measure, the first asks for no memory, lest the need fit no kind.
            memory = self._memory if self._places else self._needed * bool(place)
            self._greet(Actor(self._class.options(memory=memory or None).remote(), memory))

    def _unplaced(self) -> list[Any]:
        """List the greetings of the actors that must wait for a new node: the latest asked for."""
        unstarted = [reference for reference, actor in self._calls.items() if not actor.node]
        taken = len(self._calls) - len(unstarted) + len(self._idle) + len(self._refused)
        return unstarted[max(self._places - taken, 0) :]

    def _release(self, wanted: int) -> None:
        """Withdraw the requests that are not needed or cannot be met, and end actors long idle."""
        spare = max(len(self._calls) + len(self._idle) - wanted, 0)
        too_large = [
            reference
            for reference, actor in self._calls.items()
            if self._places and not actor.node and actor.memory > self._memory
        ]
        for reference in {*self._unplaced()[::-1][:spare], *too_large}:
            ray.kill(self._calls.pop(reference).handle)
        for actor in list(self._idle) if not self._queue else ():
            if time.monotonic() - actor.answered_at > self._idle_seconds:
                self._idle.remove(actor)
                ray.kill(actor.handle)

    def _greet(self, actor: Actor) -> None:
        self._calls[actor.greet(self._timeout if actor.node else self._start_seconds)] = actor

    def _call_roll(self) -> None:
        """Hear from idle actors again, or each that went with a lost node would fail a task."""
        while self._idle:
            self._greet(self._idle.pop())

    def _send(self, actor: Actor, task: Task, call: Call) -> None:
        self._tasks[actor] = task
        # If a step that holds the GIL was taken for a freeze, the next attempt has longer.
        self._calls[actor.call(call, self._timeout * 2**task.failures)] = actor

    def _dispatch(self) -> None:
        while self._idle and self._queue and not self._interrupt.requested:
            task, actor = self._queue.popleft(), self._idle.pop()
            self._log(f"{task.name}: running on {actor.place}")
            self._send(actor, task, task.first_call())

    def _greeted(self, actor: Actor, reference: Any) -> None:
        try:
            theirs, actor.node, actor.pid, host, python = ray.get(reference)
        except ray.exceptions.RayError as error:
            if actor.node:  # It did start, and has been lost since.
                return
            self._failed_starts += 1
            if self._failed_starts >= _FAILED_STARTS + self._places:
                raise ClusterError(f"Workers keep dying as they start: {error}") from None
            return
        self._failed_starts, self._start_seconds = 0, max(self._timeout, _START_SECONDS)
        if theirs == identity():
            self._idle.append(actor)
            return
        self._refused.append(actor)
        difference = mismatch.with_worker(theirs, identity(), host, python)
        self._refusal = f"Refused the worker on {actor.place}: {difference}"
        self._warn(self._refusal)

    def _failed(self, task: Task, cause: str) -> bool:
        """Queue a task again, or say that it is given up."""
        if self._interrupt.requested:
            return False
        task.failures += 1
        if task.failures >= ATTEMPTS:
            task.failure = cause
            return True
        self._warn(f"{task.name}: {cause}. It will carry on from its last commit.")
        self._queue.appendleft(task)
        return False

    def _dismiss(self, actor: Actor) -> None:
        """It may only seem dead. Its late results are never read, and it has no store."""
        ray.kill(actor.handle)
        self._call_roll()

    def _watch(self) -> Iterator[Task]:
        """Replace the actors that have been still for too long, and yield tasks given up."""
        # While the driver was itself asleep, suspended or busy, it could hear from nobody.
        before, self._watched_at = self._watched_at, time.monotonic()
        unplaced = set(self._unplaced())
        for reference, actor in [each for each in self._calls.items() if each[0] not in unplaced]:
            actor.still += min(self._watched_at - before, _LONGEST_TICK)
            if actor.still <= actor.patience:
                continue
            del self._calls[reference]
            self._dismiss(actor)
            cause = f"its worker was frozen for {actor.patience:g} s (cluster.timeout_seconds)"
            if not actor.node:  # It may only be slow, or waiting for a core that another job has.
                tell = (
                    self._log if self._tasks or actor.patience < self._start_seconds else self._warn
                )
                tell(f"A worker has not started in {actor.patience:g} s. Asking for another.")
                self._start_seconds = max(self._start_seconds, 2 * actor.patience)
            elif (task := self._tasks.pop(actor, None)) and self._failed(task, cause):
                yield task

    def _returned(self, actor: Actor, reference: Any) -> bool:
        """Handle an answer to a call, and say whether that is the end of its task."""
        task = self._tasks.pop(actor)
        try:
            result = ray.get(reference)
        except ray.exceptions.RayError as error:
            self._log(f"{task.name}: {error}")
            if isinstance(error, ray.exceptions.RayTaskError):
                self._idle.insert(0, actor)  # The next attempt goes to another, if one is idle.
                return self._failed(task, f"{type(error.cause).__name__}: {error.cause}")
            self._dismiss(actor)
            return self._failed(task, f"its worker was lost ({type(error).__name__})")
        if isinstance(result, Pulse):
            self._tasks[actor] = task
            self._calls[actor.keep_waiting(result)] = actor
            return False
        call = task.next_call(result, self._interrupt.requested)
        if call is None:
            self._idle.append(actor)
            self._dispatch()
        else:
            self._send(actor, task, call)
        task.receive(result)
        return call is None

    def _answers(self) -> list[Any]:
        """Wait a moment for an answer, and return all there are, lest one seem to be missing."""
        if not self._calls:
            time.sleep(POLL_SECONDS)
            return []
        ray.wait(list(self._calls), timeout=POLL_SECONDS)
        return list(ray.wait(list(self._calls), num_returns=len(self._calls), timeout=0)[0])

    def _step(self) -> Iterator[Task]:
        self._recruit()
        self._dispatch()
        for reference in self._answers():
            actor = self._calls.pop(reference)
            actor.answered_at = time.monotonic()
            if (task := self._tasks.get(actor)) is None:
                self._greeted(actor, reference)
            elif self._returned(actor, reference):
                yield task
        yield from self._watch()
