"""Workers in this process's threads, for a local run on a release of Ray that is untested.

Nobody can say what a later Ray will contact, but a run that never imports it contacts nothing.
The kernels release the GIL, so chains still run side by side. A thread cannot be killed or lost,
so no task is tried twice.
"""

import queue
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from clbart._base.interrupt import Interrupt
from clbart._pipeline.worker import Worker
from clbart._workers.tasks import GRACE_SECONDS, Call, Task

_POLL_SECONDS = 0.2


class ThreadPool:
    """A `TaskPool` of so many workers."""

    def __init__(self, workers: int, interrupt: Interrupt, log: Callable[[str], None]) -> None:
        self._interrupt, self._log = interrupt, log
        self._idle = [Worker() for _ in range(workers)]
        self._tasks: dict[Worker, Task] = {}
        self._queue: deque[Task] = deque()
        self._answers: queue.SimpleQueue[tuple[Worker, Any]] = queue.SimpleQueue()

    def share(self, value: object) -> Any:
        """Return the value itself, which every thread can see."""
        return value

    def fetch(self, shared: Any) -> Any:
        """Return the value itself."""
        return shared

    def add(self, tasks: Iterable[Task]) -> None:
        """Queue tasks, which start in order."""
        self._queue.extend(tasks)

    def busy(self) -> int:
        """Count the tasks under way."""
        return len(self._tasks)

    def _send(self, worker: Worker, task: Task, call: Call) -> None:
        def answer() -> None:
            try:
                result = getattr(worker, call[0])(*call[1:])
            except BaseException as error:
                result = error
            self._answers.put((worker, result))

        self._tasks[worker] = task
        # The threads of concurrent.futures would make Ctrl-C wait for the end of a long reduction.
        threading.Thread(target=answer, daemon=True).start()

    def _returned(self, worker: Worker, result: Any) -> Task | None:
        """Handle an answer to a call, and return its task if that has ended."""
        task = self._tasks.pop(worker)
        if isinstance(result, BaseException):
            self._log(f"{task.name}: {''.join(traceback.format_exception(result))}")
            task.failure = f"{type(result).__name__}: {result}"
            self._idle.append(worker)
            return task
        call = task.next_call(result, self._interrupt.requested)
        if call is None:
            self._idle.append(worker)
        else:
            self._send(worker, task, call)
        task.receive(result)
        return task if call is None else None

    def run(self) -> Iterator[Task]:
        """Yield each task as it ends, well or with a ``failure``. More may be added meanwhile.

        On an interrupt, running tasks get one last call and KeyboardInterrupt is raised.
        """
        with self._interrupt.deferred():
            deadline = float("inf")
            while (self._queue or self._tasks) and time.monotonic() < deadline:
                if self._interrupt.requested:
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
                    self._queue.clear()
                while self._idle and self._queue:
                    task = self._queue.popleft()
                    self._log(f"{task.name}: running on a thread of the driver")
                    self._send(self._idle.pop(), task, task.first_call())
                try:
                    answer = self._answers.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                if (ended := self._returned(*answer)) and not self._interrupt.requested:
                    yield ended
