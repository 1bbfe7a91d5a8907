"""Ctrl-C and SIGTERM: at once where nothing can be lost, and after a checkpoint elsewhere."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Interrupt:
    """Turns both signals into KeyboardInterrupt."""

    def __init__(self) -> None:
        self.requested = False
        self._deferring = False

    def install(self) -> None:
        """Handle the signals."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._handle)

    @contextlib.contextmanager
    def installed(self) -> Iterator["Interrupt"]:
        """Handle the signals for the length of a block, and then leave them as they were."""
        before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        self.install()
        try:
            yield self
        finally:
            for number, handler in before.items():
                if handler is not None and signal.getsignal(number) is not handler:
                    signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        first, self.requested = not self.requested, True
        if first and not self._deferring:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Only note a signal, and raise KeyboardInterrupt at the end of the block."""
        before, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = before
        if self.requested:
            raise KeyboardInterrupt
