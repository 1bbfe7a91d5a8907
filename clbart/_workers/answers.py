"""Waiting for workers' answers with ``await``, so that calls that need each other read in order.

Nothing here runs by itself: a coroutine goes on when what it awaits is given. asyncio would need an
event loop of its own, which cannot be started in a notebook.
"""

import functools
import operator
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, TypeVar

from clbart._base.machine.garbage import hand_back_memory
from clbart._workers.pool import Arguments, Pool

Value = TypeVar("Value")


class Answer(Generic[Value]):
    """A value that may be yet to come."""

    value: Value

    def __init__(self) -> None:
        self._waiting: list[Callable[[], None]] = []

    def __await__(self) -> Generator[list[Callable[[], None]], None, Value]:
        if not hasattr(self, "value"):
            yield self._waiting
        return self.value

    def give(self, value: Value) -> None:
        """Set the value, and let the coroutines that await it go on."""
        self.value = value
        while self._waiting:
            self._waiting.pop(0)()


def _go_on(work: Coroutine[Any, None, Value], answer: Answer[Value]) -> None:
    try:
        work.send(None).append(functools.partial(_go_on, work, answer))
        return
    except StopIteration as end:
        value = end.value
    answer.give(value)


def start(work: Coroutine[Any, None, Value]) -> Answer[Value]:
    """Run a coroutine until it has to wait, and return the answer that it will give."""
    _go_on(work, answer := Answer[Value]())
    return answer


class Agenda:
    """Calls for a pool to make. An answer may lead to more."""

    def __init__(self) -> None:
        self._calls: list[tuple[str, Arguments]] = []
        self._answers: dict[int, Answer[Any]] = {}  # by the call's position, until it is made

    def ask(self, name: str, call: Arguments) -> Answer[Any]:
        """Queue a call. When its turn comes, ``call`` returns a function and its arguments."""
        answer = self._answers[len(self._calls)] = Answer[Any]()
        self._calls.append((name, call))
        return answer

    def work_through(self, pool: Pool) -> None:
        """Make the calls, until there are no more."""
        for position, value in pool.map(operator.call, self._calls):
            self._answers.pop(position).give(value)
            hand_back_memory()
