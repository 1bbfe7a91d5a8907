"""Workers in this process's threads.

The kernels release the GIL, so chains still run side by side. A thread cannot be killed or lost,
so no task is tried twice.
"""

import queue
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from clbart._base.interrupt import Interrupt
from clbart._base.machine.resources import available_cores
from clbart._workers.pool import POLL_SECONDS, Call, Caller, Pool, Task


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
        super().__init__(interrupt)
        self._log, self._meanwhile = log, meanwhile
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

    def _step(self) -> Iterator[Task]:
        while self._idle and self._queue:
            task = self._queue.popleft()
            self._log(f"{task.name}: running on a thread of the driver")
            self._send(self._idle.pop(0), task, task.first_call())
        self._meanwhile()
        try:
            worker, result = self._answers.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return
        task, call = self._tasks.pop(worker), None
        if isinstance(result, BaseException):
            self._log(f"{task.name}: {''.join(traceback.format_exception(result))}")
            task.failure = result
        else:
            if call := task.next_call(result, self._interrupt.requested):
                self._send(worker, task, call)
            task.receive(result)
        if not call:
            self._idle.append(worker)
            yield task
