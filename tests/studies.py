"""Writing study files, and running them: as a user does, or in this process without Ray."""

import contextlib
import io
import os
import re
import subprocess
import sys
import time
from unittest import mock

import psutil
import yaml

import clbart
from clbart._base.interrupt import Interrupt
from clbart._cli.main import main
from clbart._pipeline import commands
from clbart._pipeline.worker import Worker
from clbart._report.axes import Picture
from clbart._store import writer
from clbart._workers.pool import Pool
from clbart._workers.thread_pool import ThreadPool
from tests.helpers import MODERATORS, ROOT, matched_sets, same_draws

PATIENCE = 240
"""Seconds to wait for anything. It is a guard against hanging, not a test of speed."""


def write_study(folder, frame=None, **settings):
    folder.mkdir(parents=True, exist_ok=True)
    (matched_sets() if frame is None else frame).to_csv(folder / "sets.csv", index=False)
    study = {
        "data": {"path": "sets.csv", "strata": "set", "outcome": "case"},
        "exposure": "z",
        "confounders": "x1 + x2",
        "moderators": MODERATORS,
        "model": {"trees": 5},
        "sampler": {"chains": 2, "warmup": 60, "draws": 40, "thin": 1},
        "output": "run",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study | settings, sort_keys=False))
    return folder / "study.yaml"


class InlineActors(Pool):
    """Takes the place of Ray where the subject is the store or the plan. The worker is real."""

    def __init__(self):
        super().__init__()
        self.begun, self.map = [], ThreadPool().map

    def run(self):
        while self._queue:
            task, worker = self._queue.popleft(), Worker()
            call = task.first_call()
            self.begun.append((task.name, call[3] is not None))
            while call:
                result = getattr(worker, call[0])(*call[1:])
                call = task.next_call(result, False)
                task.receive(result)
            yield task


def inline(*arguments, publish=False, figures=False):
    """Run a command here. Returns its status, its output and the (chain, resumed) that it ran."""
    executor, output = InlineActors(), io.StringIO()
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            mock.patch.object(commands, "open_pool", lambda *_: contextlib.nullcontext(executor))
        )
        stack.enter_context(mock.patch.object(Interrupt, "install"))
        stack.enter_context(mock.patch.object(writer, "LANES", 1))  # Writes then have one order.
        if not publish:
            stack.enter_context(mock.patch.object(commands, "_publish"))
        if not figures:  # Rendering is most of a small run's time.
            blank = mock.patch("clbart._report.pictures.render", lambda _: Picture(b"", b""))
            stack.enter_context(blank)
        stack.enter_context(contextlib.redirect_stdout(output))
        stack.enter_context(contextlib.redirect_stderr(output))
        status = main([str(argument) for argument in arguments])
    return status, output.getvalue(), executor.begun


def same_runs(one, other):
    one, other = clbart.open_run(one), clbart.open_run(other)
    return (
        one.finished
        and set(one.fits) == set(other.fits)
        and all(same_draws(one.fits[name], other.fits[name]) for name in one.fits)
    )


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Driver:
    """A real clbart process, in a process group of its own as at a terminal."""

    def __init__(
        self,
        folder,
        *arguments,
        environment=None,
        prefix=(),
        pause_at=None,
        figures=False,
        log="run",
    ):
        program, self._pause = ["-m", "clbart"], folder / "pause-at"
        if not figures:
            program = ["-P", ROOT / "tests" / "pausing.py", self._pause]
            self.run_until(pause_at)
        self._output, self._log = (
            folder / f"output-{time.monotonic_ns()}",
            folder / log / "clbart.log",
        )
        self._logged_before = len(self._log.read_text()) if self._log.exists() else 0
        with self._output.open("w") as output:
            self.process = subprocess.Popen(
                [*prefix, sys.executable, *map(str, [*program, *arguments])],
                cwd=folder,
                env=environment or os.environ,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.process.terminate()
            self.run_until(None)
            self.process.wait(PATIENCE)

    def run_until(self, pattern):
        """Let a driver that was started with ``pause_at`` go on to another line, or to its end."""
        aside = self._pause.with_suffix(".new")
        aside.write_text(pattern or "(?!)")
        aside.replace(self._pause)

    @property
    def output(self):
        return self._output.read_text()

    @property
    def log(self):
        return self._log.read_text()[self._logged_before :] if self._log.exists() else ""

    def wait_for_log(self, pattern):
        def logged():
            running, found = self.process.poll() is None, re.search(pattern, self.log)
            assert found or running, self.output
            return found

        return wait_for(logged, pattern)

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def finish(self, status=0):
        assert self.process.wait(PATIENCE) == status, self.output
        assert "Traceback" not in self.output
        return self.output
