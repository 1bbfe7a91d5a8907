"""What a pool of workers does, whether they are Ray's actors or threads."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

GRACE_SECONDS = 10.0
"""How long running tasks have, after an interrupt, to hand over their work."""

Call = tuple[Any, ...]
"""A method of `Worker` by name, and its arguments."""


class Task(Protocol):
    """Work that holds one worker through a series of calls."""

    name: str
    failures: int
    failure: str | None

    def first_call(self) -> Call:
        """Start, or start again after a failure."""

    def next_call(self, result: Any, stopping: bool) -> Call | None:
        """Say what follows a call, if anything. This must be quick: the worker is waiting."""

    def receive(self, result: Any) -> None:
        """Take in a call's result, while the worker gets on with the next."""


class TaskPool(Protocol):
    """Somewhere to run tasks."""

    def share(self, value: object) -> Any:
        """Ship a value once. In a call, what is returned stands for it."""

    def fetch(self, shared: Any) -> Any:
        """Return a shared value again, to be read only."""

    def add(self, tasks: Iterable[Task]) -> None:
        """Queue tasks, which start in order."""

    def busy(self) -> int:
        """Count the tasks under way."""

    def run(self) -> Iterator[Task]:
        """Yield each task as it ends, well or with a ``failure``. More may be added meanwhile.

        On an interrupt, running tasks get one last call and KeyboardInterrupt is raised.
        """
