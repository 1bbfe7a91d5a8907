"""What the user sees while a command works, and the run's log."""

import contextlib
import datetime
import threading
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress
from rich.text import Text

_SECONDS_A_LINE = 15
_MOST_BARS = 12
_TRUSTED_SHARE = 0.1
"""The estimates count as so much work done at their pace, since a job's start says little of it."""


def duration(seconds: float) -> str:
    """Write a length of time roughly."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Console:
    """Prints plain text, never markup, and copies it to the log once there is a folder."""

    def __init__(self) -> None:
        self.out = rich.console.Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self.err = rich.console.Console(
            markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True
        )
        if not self.out.is_terminal:
            self.out.width = 160
        self._write: Callable[[str], None] | None = None
        self._backlog: list[str] = []
        self._logging = threading.Lock()

    def log_to(self, write: Callable[[str], None]) -> None:
        """Start writing the log, with all that has been said so far."""
        self._write = write

    def log(self, message: str) -> None:
        """Write to the log alone, from any thread."""
        now = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        with self._logging:
            self._backlog.append(f"{now} {message}")
            if self._write is not None:
                with contextlib.suppress(OSError):  # A full disk is reported by the next commit.
                    self._write("\n".join(self._backlog))
                self._backlog.clear()

    def say(self, message: str) -> None:
        """Tell the user."""
        self.out.print(message)
        self.log(message)

    def warn(self, message: str) -> None:
        """Warn the user."""
        self.err.print(Text.assemble(("Warning: ", "bold yellow"), message))
        self.log(f"Warning: {message}")


class Meter:
    """Progress over jobs of unequal cost: bars on a terminal, and a line now and then elsewhere."""

    def __init__(
        self, console: Console, bars: rich.progress.Progress, noun: str, workers: Callable[[], int]
    ) -> None:
        """If ``workers`` counts the jobs under way, their costs are taken to be in seconds."""
        self._console, self._bars, self._noun = console, bars, noun
        self._workers, self._most_at_once = workers, 0
        self._overall = bars.add_task("", total=1.0)
        self._running: dict[str, rich.progress.TaskID] = {}
        self._jobs = self._ended = 0
        self._cost = self._done = self._done_at_start = 0.0
        self._started: float | None = None
        self._last_line = time.monotonic()

    def expect(self, cost: float) -> None:
        """Add a job."""
        self._jobs += 1
        self._cost += cost

    def advance(self, job: str, cost: float, fraction: float) -> None:
        """Note that some of a job's cost is behind us; at a fraction of 1 it has ended."""
        self._done += cost
        if fraction >= 1:
            self._ended += 1
            if job in self._running:
                self._bars.remove_task(self._running.pop(job))
        elif job in self._running:
            self._bars.update(self._running[job], completed=fraction)
        elif len(self._running) < _MOST_BARS:
            self._running[job] = self._bars.add_task(job, total=1.0)

        now, share = time.monotonic(), min(self._done / max(self._cost, 1e-12), 1.0)
        if self._started is None:
            self._started, self._done_at_start = now, self._done
        text = f"{self._ended:,} of {self._jobs:,} {self._noun} done"
        self._most_at_once = max(self._most_at_once, self._workers())
        if now - self._started > 2 and self._done > self._done_at_start:
            trusted = _TRUSTED_SHARE * self._cost if self._most_at_once else 0.0
            seconds = now - self._started + trusted / max(self._most_at_once, 1)
            pace = seconds / (self._done - self._done_at_start + trusted)
            text += f", about {duration(pace * max(self._cost - self._done, 0))} remaining"
        self._bars.update(self._overall, completed=share, description=text)
        if self._bars.disable and now - self._last_line >= _SECONDS_A_LINE:
            self._last_line = now
            self._console.err.print(f"{share:4.0%}  {text}")


@contextlib.contextmanager
def meter(console: Console, noun: str, workers: Callable[[], int] = int) -> Iterator[Meter]:
    """Show progress for the length of a block."""
    with rich.progress.Progress(
        rich.progress.BarColumn(bar_width=24),
        rich.progress.TaskProgressColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        console=console.err,
        transient=True,
        refresh_per_second=2,
        disable=not console.err.is_terminal,
    ) as bars:
        yield Meter(console, bars, noun, workers)
