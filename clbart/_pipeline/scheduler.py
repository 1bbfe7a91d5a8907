"""Running a run's unfinished chains on the pool, and committing what they return."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from clbart._base.console import Console, Meter, meter
from clbart._pipeline.chains import growing, lengths_for, schedule_for
from clbart._pipeline.plan import fit_status
from clbart._pipeline.worker import Job, Progress
from clbart._posterior.sample import Sample
from clbart._store.chains import Block, ChainStore
from clbart._store.data_group import StoredData
from clbart._store.fits import Commit
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest
from clbart._store.whole_fits import read_sample
from clbart._store.writer import Writer
from clbart._workers.pool import Call, Pool, Task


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


class ChainTask(Task):
    """One chain, from its last commit to its end."""

    def __init__(
        self, fit: FitEntry, store: ChainStore, job: Job, commit: Commit, context: _Context
    ) -> None:
        self.fit, self.store, self.name = fit, store, f"{fit.name} chain {job.index}"
        self._job, self._context = job, context
        self._schedule = schedule_for(job.model, job.sampler, job.draws)
        self._iteration = commit.iteration

    @property
    def remaining(self) -> float:
        """The estimated seconds to go."""
        seconds = functools.partial(self._schedule.seconds, self.fit.size)
        return seconds(self._schedule.iterations) - seconds(self._iteration)

    def first_call(self) -> Call:
        """Begin from the last good commit."""
        checkpoint = None
        if self._iteration:
            self._context.writer.wait_for(self.fit.name)
            commit = self.store.recover(self._schedule.iterations, self._context.console.warn)
            checkpoint = self.store.checkpoint(commit) if commit.iteration else None
        return "begin", self._job, self._context.stored.shared(self.fit.subgroup.root), checkpoint

    def next_call(self, result: Progress, stopping: bool) -> Call | None:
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
        self._rounds = {fit.name: self._rounds_of(fit) for fit in manifest.fits()}
        self.tasks = [task for rounds in self._rounds.values() for task in next(rounds, [])]
        self.tasks.sort(key=lambda task: -task.remaining)

    def _rounds_of(self, fit: FitEntry) -> Iterator[list[ChainTask]]:
        """Yield a fit's chains that are short and, each time that those have ended, any more."""
        sampler, context = self._study.sampler, self._context
        status, lengths = fit_status(self._folder, fit, sampler), lengths_for(fit.size, sampler)
        first, chains = status.schedule.draws, len(status.records)

        def sample(_: int) -> Sample | None:
            return read_sample(fit.store(self._folder), context.stored.read(fit.subgroup.root))

        for draws in growing([first, *(n for n in lengths if n > first)], sampler, sample):
            if draws > first:
                short = "misses the target" if sampler.has_target else "has not yet converged"
                context.console.say(f"{fit.name} {short}; going on to {draws:,} draws.")
            while tasks := self._unfinished(fit, chains, draws):
                context.unprepared[fit.name] = chains
                yield tasks
                if len(lengths) == 1:
                    return
                context.writer.wait_for(fit.name)

    def _unfinished(self, fit: FitEntry, chains: int, draws: int) -> list[ChainTask]:
        """List those of a fit's chains that are short of so many draws."""
        sampler, context, store = self._study.sampler, self._context, fit.store(self._folder)
        iterations, tasks = schedule_for(fit.model, sampler, draws).iterations, []
        for index in range(chains):
            chain = ChainStore(store, index)
            commit = chain.recover(iterations, context.console.warn)
            if commit.iteration < iterations:
                interval = self._study.cluster.checkpoint_seconds
                job = Job(fit.subgroup.name, fit.model, sampler, index, draws, interval)
                tasks.append(ChainTask(fit, chain, job, commit, context))
        store.close()
        return tasks

    def run(self, pool: Pool) -> list[str]:
        """Run the chains, longest first, and describe those that had to be given up."""
        running, failures = Counter[str](), []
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
                if cause := task.failure:
                    if isinstance(cause, BaseException):
                        cause = f"{type(cause).__name__}: {cause}"
                    writer.submit(task.fit.name, functools.partial(task.store.give_up, cause))
                    task.move_to(None)
                    failures.append(f"{task.name} failed: {cause}")
                    self._rounds[task.fit.name] = iter([])  # Its fit is not lengthened.
                running[task.fit.name] -= 1
                if not running[task.fit.name]:
                    writer.submit(task.fit.name, task.store.fit.close)
                    queue(next(self._rounds[task.fit.name], []))
        return failures
