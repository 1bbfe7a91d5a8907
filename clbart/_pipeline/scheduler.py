"""Running a run's unfinished chains on the pool, and committing what they return."""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from clbart._base.console import Console, Meter, meter
from clbart._pipeline.chains import lengths_for, schedule_for
from clbart._pipeline.plan import fit_status
from clbart._pipeline.worker import Job, Progress
from clbart._posterior.diagnostics import is_long_enough
from clbart._store.chains import Block, ChainStore
from clbart._store.data_group import StoredData
from clbart._store.fits import Commit
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest
from clbart._store.whole_fits import read_sample
from clbart._store.writer import Writer
from clbart._workers.pool import Pool


@dataclass
class _Context:
    stored: StoredData
    console: Console
    writer: Writer = field(default_factory=Writer)
    meter: Meter | None = None
    workers: Callable[[], int] = int
    # The number of chains of each fit whose arrays are yet to be created or lengthened. That waits
    # for its first block, so that a large grid starts at once.
    unprepared: dict[str, int] = field(default_factory=dict)


class ChainTask:
    """One chain, from its last commit to its end."""

    def __init__(
        self, fit: FitEntry, store: ChainStore, job: Job, commit: Commit, context: _Context
    ) -> None:
        self.fit, self.store, self.name = fit, store, f"{fit.name} chain {job.index}"
        self.failures = 0
        self.failure: str | BaseException | None = None
        self._job, self._context = job, context
        self._schedule = schedule_for(job.model, job.sampler, job.draws)
        self._iteration = commit.iteration

    @property
    def remaining(self) -> float:
        """The estimated seconds to go."""
        seconds = functools.partial(self._schedule.seconds, self.fit.size)
        return seconds(self._schedule.iterations) - seconds(self._iteration)

    def first_call(self) -> tuple[Any, ...]:
        """Begin from the last good commit."""
        checkpoint = None
        if self._iteration:
            self._context.writer.wait_for(self.fit.name)
            commit = self.store.recover(self._schedule.iterations, self._context.console.warn)
            checkpoint = self.store.checkpoint(commit) if commit.iteration else None
        return "begin", self._job, self._context.stored.shared(self.fit.subgroup.root), checkpoint

    def next_call(self, result: Progress, stopping: bool) -> tuple[Any, ...] | None:
        """Go on until the chain is finished, or has handed over its last block."""
        if result.iteration >= self._schedule.iterations or (stopping and result.block):
            return None
        return "advance", stopping, self._context.workers()

    def receive(self, result: Progress) -> None:
        """Have a block committed if there is one."""
        context = self._context
        context.writer.check()
        if result.block:
            if chains := context.unprepared.pop(self.fit.name, None):
                data = context.stored.read(self.fit.subgroup.root)
                prepare = functools.partial(self.store.fit.prepare, data, chains, self._job.draws)
                context.writer.submit(self.fit.name, prepare)
            context.writer.submit(self.fit.name, functools.partial(self._commit, result.block))
            self.failures = 0
        self.move_to(result.iteration)

    def _commit(self, block: Block) -> None:
        commit = self.store.commit(block)
        self._context.console.log(
            f"{self.name}: committed iteration {commit.iteration}, {commit.draws} draws"
        )

    def move_to(self, iteration: int | None) -> None:
        """Show the chain at an iteration, or as over."""
        before, end = self.remaining, self._schedule.iterations
        self._iteration = end if iteration is None else iteration
        if self._context.meter:
            self._context.meter.advance(self.name, before - self.remaining, self._iteration / end)


class Scheduler:
    """Finds the chains that a run still needs, and runs them."""

    def __init__(
        self, folder: Folder, manifest: Manifest, stored: StoredData, console: Console
    ) -> None:
        self._folder, self._study = folder, manifest.study
        self._context = _Context(stored, console)
        self.tasks = [task for fit in manifest.fits() for task in self._unfinished(fit)]
        self.tasks.sort(key=lambda task: -task.remaining)

    def _unfinished(self, fit: FitEntry, draws: int | None = None) -> list[ChainTask]:
        """List a fit's chains that are short, first lengthening the fit if it needs that."""
        sampler, context, store = self._study.sampler, self._context, fit.store(self._folder)
        status = fit_status(self._folder, fit, sampler)
        schedule = schedule_for(fit.model, sampler, draws or status.schedule.draws)
        tasks = []
        for index in range(len(status.records)):
            chain = ChainStore(store, index)
            commit = chain.recover(schedule.iterations, context.console.warn)
            if commit.iteration < schedule.iterations:
                interval = self._study.cluster.checkpoint_seconds
                job = Job(fit.subgroup.name, fit.model, sampler, index, schedule.draws, interval)
                tasks.append(ChainTask(fit, chain, job, commit, context))
        longer = next(
            (each for each in lengths_for(fit.size, sampler) if each > schedule.draws), None
        )
        if tasks:
            context.unprepared[fit.name] = len(status.records)
        elif longer:
            sample = read_sample(store, context.stored.read(fit.subgroup.root))
            if sample is not None and not is_long_enough(sample, sampler):
                short = "misses the target" if sampler.has_target else "has not yet converged"
                context.console.say(f"{fit.name} {short}; going on to {longer:,} draws.")
                return self._unfinished(fit, longer)
        store.close()
        return tasks

    def run(self, pool: Pool) -> list[str]:
        """Run the chains, longest first, and describe those that had to be given up."""
        running, failures, failed_fits = Counter[str](), [], set()
        with (
            self._context.writer as writer,
            meter(self._context.console, "chains", pool.busy) as display,
        ):
            self._context.meter, self._context.workers = display, pool.busy

            def queue(tasks: list[ChainTask]) -> None:
                for task in tasks:
                    display.expect(task.remaining)
                    running[task.fit.name] += 1
                pool.add(tasks)

            queue(self.tasks)
            self.tasks = []
            for task in pool.run():
                assert isinstance(task, ChainTask)
                if failure := task.failure:
                    cause = (
                        failure
                        if isinstance(failure, str)
                        else f"{type(failure).__name__}: {failure}"
                    )
                    writer.submit(task.fit.name, functools.partial(task.store.give_up, cause))
                    task.move_to(None)
                    failures.append(f"{task.name} failed: {cause}")
                    failed_fits.add(task.fit.name)
                running[task.fit.name] -= 1
                if not running[task.fit.name]:
                    writer.submit(task.fit.name, task.store.fit.close)
                    may_grow = len(lengths_for(task.fit.size, self._study.sampler)) > 1
                    if may_grow and task.fit.name not in failed_fits:
                        writer.wait_for(task.fit.name)
                        queue(self._unfinished(task.fit))
        return failures
