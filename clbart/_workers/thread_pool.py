"""Workers in this process's threads.

The kernels release the GIL, so chains still run side by side. A thread cannot be killed or lost,
so no task is tried twice.
"""

import queue
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from clbart._base.interrupt import Interrupt
from clbart._base.machine.resources import available_cores
from clbart._workers.pool import GRACE_SECONDS, Call, Caller, Pool, Task

_POLL_SECONDS = 0.2


class ThreadPool(Pool):
    """A thread for each of some ``workers``, or by default for a `Caller` on each core.

    Whenever this thread is about to wait for them, it first calls ``meanwhile``.
    """

    def __init__(
        self,
        workers: Sequence[Any] = (),
        interrupt: Interrupt | None = None,
        log: Callable[[str], object] = len,
        meanwhile: Callable[[], object] = tuple,
    ) -> None:
        super().__init__()
        self._interrupt, self._log, self._meanwhile = interrupt or Interrupt(), log, meanwhile
        self._idle = list(workers) or [Caller() for _ in range(available_cores())]
        self._answers: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()

    def _send(self, worker: Any, task: Task, call: Call) -> None:
        def answer() -> None:
            try:
                result = getattr(worker, call[0])(*call[1:])
            except BaseException as error:
                result = error
            self._answers.put((worker, result))

        self._tasks[worker] = task
        # The threads of concurrent.futures would make Ctrl-C wait for the end of a long reduction.
        threading.Thread(target=answer, daemon=True).start()

    def _returned(self, worker: Any, result: Any) -> Task | None:
        """Handle an answer to a call, and return its task if that has ended."""
        task = self._tasks.pop(worker)
        if isinstance(result, BaseException):
            self._log(f"{task.name}: {''.join(traceback.format_exception(result))}")
            task.failure = result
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
        """Yield each task as it ends."""
        with self._interrupt.deferred():
            deadline = float("inf")
            while (self._queue or self._tasks) and time.monotonic() < deadline:
                if self._interrupt.requested:
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
                    self._queue.clear()
                while self._idle and self._queue:
                    task = self._queue.popleft()
                    self._log(f"{task.name}: running on a thread of the driver")
                    self._send(self._idle.pop(0), task, task.first_call())
                self._meanwhile()
                try:
                    answer = self._answers.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    continue
                if (ended := self._returned(*answer)) and not self._interrupt.requested:
                    yield ended
