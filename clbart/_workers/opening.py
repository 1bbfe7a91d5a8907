"""Opening the pool that a study's ``cluster`` settings ask for."""

import contextlib
from collections.abc import Iterator

from clbart._base.console import Console
from clbart._base.interrupt import Interrupt
from clbart._base.machine import libraries
from clbart._settings.model import ClusterSettings
from clbart._workers import connection
from clbart._workers.pool import IDLE_BYTES, Caller, Pool
from clbart._workers.thread_pool import ThreadPool


@contextlib.contextmanager
def open_pool(
    settings: ClusterSettings,
    tasks: int,
    interrupt: Interrupt,
    console: Console,
    memory: int = IDLE_BYTES,
    worker: type = Caller,
) -> Iterator[Pool]:
    """Connect to the study's cluster for about so many tasks, the largest of so many bytes."""

    def warn(message: str) -> None:
        if interrupt.requested:  # There is no call to try again.
            raise KeyboardInterrupt
        console.warn(message)

    if settings.address == connection.LOCAL and not libraries.is_tested("ray"):
        # Nobody can say what a later Ray will contact, but one that is never imported cannot.
        console.say(
            f"With Ray {libraries.installed('ray')}, a local run uses threads. For worker "
            f"processes, which make the report sooner: {libraries.remedy('ray')}"
        )
        workers = connection.local_workers(settings, tasks, memory, warn)
        yield ThreadPool([worker() for _ in range(workers)], interrupt, console.log)
        return
    with contextlib.ExitStack() as stack:
        with interrupt.deferred():
            stack.enter_context(connection.connect(settings, tasks, memory, warn))
        from clbart._workers.ray_pool import RayPool  # Ray is slow to import.

        yield RayPool(settings, memory, interrupt, console.log, console.warn, worker)
