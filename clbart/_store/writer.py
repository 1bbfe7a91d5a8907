"""Writing in the background, so that a driver does not keep its workers waiting on storage."""

import contextlib
import threading
from collections.abc import Callable
from concurrent import futures

LANES = 8
_MOST_WAITING = 4 * LANES  # Each holds a block of draws and a checkpoint.


class Writer(contextlib.AbstractContextManager["Writer"]):
    """Makes each fit's writes in order, and different fits' at the same time.

    Once one fails no other begins, for it might build on what is missing. The next call raises the
    failure. Leaving the block waits for all that was asked.
    """

    def __init__(self) -> None:
        self._lanes = [futures.ThreadPoolExecutor(1) for _ in range(LANES)]
        self._latest: dict[str, futures.Future[None]] = {}
        self._lane_of: dict[str, futures.Executor] = {}
        self._room = threading.Semaphore(_MOST_WAITING)
        self._failure: BaseException | None = None

    def _make(self, write: Callable[[], object]) -> None:
        try:
            if self._failure is None:
                write()
        except BaseException as error:
            self._failure = self._failure or error
        finally:
            self._room.release()

    def check(self) -> None:
        """Raise what has gone wrong, if anything has."""
        if self._failure is not None:
            raise self._failure

    def submit(self, fit: str, write: Callable[[], object]) -> None:
        """Ask for a write. This waits only if storage has fallen behind."""
        self.check()
        self._room.acquire()
        lane = self._lane_of.setdefault(fit, self._lanes[len(self._lane_of) % LANES])
        self._latest[fit] = lane.submit(self._make, write)

    def wait_for(self, fit: str) -> None:
        """Return once a fit's store has all that was asked, and may be read."""
        if latest := self._latest.pop(fit, None):
            latest.result()
        self.check()

    def __exit__(self, *_: object) -> None:
        for lane in self._lanes:
            lane.shutdown()
        self.check()
