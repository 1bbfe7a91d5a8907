"""A second Python process, for work that holds the interpreter's lock.

It is only ever a shortcut: whatever it fails to do, its caller does. The standard library's process
pools would not serve: they run a user's script again in each new process, unless it is guarded.
"""

import contextlib
import importlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from clbart._base.machine.garbage import collect_seldom


class Helper(contextlib.AbstractContextManager["Helper"]):
    """Imports a module and perhaps calls one of its functions, and then takes calls."""

    def __init__(self, module: str, function: str = "", *arguments: str) -> None:
        program = (
            f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; "
            f"from {__name__} import _serve; _serve(*{(module, function, *arguments)!a})"
        )
        self._process: Any = None
        with contextlib.suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-c", program],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # It then hears no Ctrl-C, and gets a core's fair share.
            )

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call there, or else here. One thread at a time may do this."""
        try:
            self._process.stdin.write(pickle.dumps((function, arguments)))
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except Exception:  # If the fault is the call's own, it is about to show.
            self.__exit__()
        return function(*arguments)

    def wait(self) -> None:
        """Let it finish what it began with, and end."""
        if self._process:
            self._process.stdin.close()
            self._process.wait()

    def __exit__(self, *_: object) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()


def _serve(module: str, function: str, *arguments: str) -> None:
    collect_seldom()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Nothing that a library prints may pass for an answer.
    try:
        loaded = importlib.import_module(module)
        if function:
            getattr(loaded, function)(*arguments)
        while True:
            call, given = pickle.load(sys.stdin.buffer)
            answers.write(pickle.dumps(call(*given)))
            answers.flush()
    finally:
        os._exit(0)
