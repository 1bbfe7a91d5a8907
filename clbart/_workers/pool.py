"""What a pool of workers does, whether they are Ray's actors or threads."""

import abc
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from clbart._base.errors import RunError
from clbart._base.interrupt import Interrupt

IDLE_BYTES = 350_000_000
"""What a worker needs for Python, the libraries and the compiled sampler."""

POLL_SECONDS = 0.2

_GRACE_SECONDS = 10.0
"""How long running tasks have, after an interrupt, to hand over their work."""

Call = tuple[Any, ...]
"""A worker's method by name, and its arguments."""

Arguments = Callable[[], tuple[Any, ...]]
"""Loads one call's arguments when its turn comes, so that few are in memory at once."""


class Caller:
    """The simplest worker, which keeps nothing between calls. Every worker has its one method."""

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function."""
        return function(*arguments)


class Task(abc.ABC):
    """Work that holds one worker through a series of calls."""

    name: str
    failures = 0
    failure: str | BaseException | None = None  # A thread's is the exception itself.

    @abc.abstractmethod
    def first_call(self) -> Call:
        """Start, or start again after a failure."""

    def next_call(self, result: Any, stopping: bool) -> Call | None:
        """Say what follows a call, if anything. This must be quick: the worker is waiting."""
        return None

    @abc.abstractmethod
    def receive(self, result: Any) -> None:
        """Take in a call's result, while the worker gets on with the next."""


@dataclass
class _CallTask(Task):
    position: int
    function: Callable[..., Any]
    name: str
    arguments: Arguments
    result: Any = None

    def first_call(self) -> Call:
        return "apply", self.function, *self.arguments()

    def receive(self, result: Any) -> None:
        self.result = result


class Pool:
    """Somewhere to run tasks. Its workers share this process's memory, unless it says otherwise."""

    def __init__(self, interrupt: Interrupt | None = None) -> None:
        self._interrupt = interrupt or Interrupt()
        self._queue: deque[Task] = deque()
        self._tasks: dict[Any, Task] = {}  # by worker

    def share(self, value: object) -> Any:
        """Ship a value once. In a call, what is returned stands for it."""
        return value

    def fetch(self, shared: Any) -> Any:
        """Return a shared value again, to be read only."""
        return shared

    def _writable(self, result: Any) -> Any:
        return result

    def add(self, tasks: Iterable[Task]) -> None:
        """Queue tasks, which start in order."""
        self._queue.extend(tasks)

    def busy(self) -> int:
        """Count the tasks under way."""
        return len(self._tasks)

    def _step(self) -> Iterator[Task]:
        """Start queued tasks on idle workers, wait a moment, and yield the tasks that end."""
        raise NotImplementedError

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
                if not self._queue and not self._tasks:
                    break
                yield from (task for task in self._step() if not self._interrupt.requested)

    def map(
        self, function: Callable[..., Any], calls: Sequence[tuple[str, Arguments]]
    ) -> Iterator[tuple[int, Any]]:
        """Start the named calls in order, and yield each one's position and result as it ends.

        More may be appended to ``calls`` on receiving a result.
        """

        def queue(first: int) -> int:
            self.add(_CallTask(i, function, *calls[i]) for i in range(first, len(calls)))
            return len(calls)

        queued, failures = queue(0), []
        for task in self.run():
            assert isinstance(task, _CallTask)
            if isinstance(task.failure, BaseException):
                raise task.failure
            if task.failure:
                failures.append(f"{task.name} failed: {task.failure}")
            else:
                yield task.position, self._writable(task.result)
                queued = queue(queued)
        if failures:
            raise RunError("\n".join(failures))
