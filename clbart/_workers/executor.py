"""Calling a function on many inputs, on the cluster if there is one and otherwise in threads."""

import concurrent.futures as futures
import contextlib
import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from clbart._base.console import Console
from clbart._base.errors import RunError
from clbart._base.interrupt import Interrupt
from clbart._base.machine import libraries
from clbart._base.machine.resources import available_cores
from clbart._pipeline.worker import IDLE_BYTES
from clbart._settings.model import ClusterSettings
from clbart._workers import connection
from clbart._workers.tasks import TaskPool
from clbart._workers.thread_pool import ThreadPool

Arguments = Callable[[], tuple[Any, ...]]
"""Loads one call's arguments when its turn comes, so that few are in memory at once."""


class Executor(Protocol):
    """Somewhere to call functions."""

    def map(
        self, function: Callable[..., Any], calls: Sequence[tuple[str, Arguments]]
    ) -> Iterator[tuple[int, Any]]:
        """Start the named calls in order, and yield each one's position and result as it ends.

        More may be appended to ``calls`` on receiving a result.
        """


class Threads:
    """An `Executor` in this process; the kernels release the GIL.

    Each of its ``callers`` makes one call at a time. By default there is one for each core.
    Whenever this thread is about to wait for them, it first calls ``meanwhile``.
    """

    def __init__(
        self, callers: Sequence[Callable[..., Any]] = (), meanwhile: Callable[[], object] = tuple
    ) -> None:
        self._meanwhile = meanwhile
        self._callers = callers or [operator.call] * available_cores()

    def map(
        self, function: Callable[..., Any], calls: Sequence[tuple[str, Arguments]]
    ) -> Iterator[tuple[int, Any]]:
        """Start the named calls in order, and yield each one's position and result as it ends."""
        idle, started = list(self._callers), 0
        running: dict[futures.Future[Any], tuple[int, Callable[..., Any]]] = {}
        with futures.ThreadPoolExecutor(len(idle)) as threads:
            while running or started < len(calls):
                while idle and started < len(calls):
                    caller, arguments = idle.pop(0), calls[started][1]()
                    running[threads.submit(caller, function, *arguments)] = started, caller
                    started += 1
                self._meanwhile()
                for done in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    position, caller = running.pop(done)
                    idle.append(caller)
                    yield position, done.result()


class _CallTask:
    def __init__(
        self, position: int, function: Callable[..., Any], name: str, arguments: Arguments
    ) -> None:
        self.position, self.name = position, name
        self.failures = 0
        self.failure: str | None = None
        self.result: Any = None
        self._function, self._arguments = function, arguments

    def first_call(self) -> tuple[Any, ...]:
        return ("apply", self._function, *self._arguments())

    def next_call(self, result: Any, stopping: bool) -> None:
        return None

    def receive(self, result: Any) -> None:
        self.result = copy.deepcopy(result)  # Ray's arrays are read-only, unlike a thread's.


class Actors:
    """An `Executor` on a pool of workers."""

    def __init__(self, pool: TaskPool) -> None:
        self.pool = pool

    def map(
        self, function: Callable[..., Any], calls: Sequence[tuple[str, Arguments]]
    ) -> Iterator[tuple[int, Any]]:
        """Start the named calls in order, and yield each one's position and result as it ends."""

        def queue(first: int) -> int:
            self.pool.add(_CallTask(i, function, *calls[i]) for i in range(first, len(calls)))
            return len(calls)

        queued, failures = queue(0), []
        for task in self.pool.run():
            assert isinstance(task, _CallTask)
            if task.failure:
                failures.append(f"{task.name} failed: {task.failure}")
            else:
                yield task.position, task.result
                queued = queue(queued)
        if failures:
            raise RunError("\n".join(failures))


@contextlib.contextmanager
def actors(
    settings: ClusterSettings,
    tasks: int,
    interrupt: Interrupt,
    console: Console,
    memory: int = IDLE_BYTES,
) -> Iterator[Actors]:
    """Connect to the study's cluster for about so many tasks, the largest of so many bytes."""

    def warn(message: str) -> None:
        if interrupt.requested:  # There is no call to try again.
            raise KeyboardInterrupt
        console.warn(message)

    if settings.address == connection.LOCAL and not libraries.is_tested("ray"):
        console.say(
            f"With Ray {libraries.installed('ray')}, a local run uses threads. For worker "
            f"processes, which make the report sooner: {libraries.remedy('ray')}"
        )
        workers = connection.local_workers(settings, tasks, memory, warn)
        yield Actors(ThreadPool(workers, interrupt, console.log))
        return
    with contextlib.ExitStack() as stack:
        with interrupt.deferred():
            stack.enter_context(connection.connect(settings, tasks, memory, warn))
        from clbart._workers.pool import Pool  # Ray is slow to import.

        yield Actors(Pool(settings, memory, interrupt, console.log, console.warn))
