"""Running a run's unfinished chains on the pool, and committing what they return."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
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
    scheduler: "Scheduler"
    prefix: str  # of its chains' names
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
        self.fit, self.store, self.scheduler = fit, store, context.scheduler
        self.name = f"{context.prefix}{fit.name} chain {job.index}"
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
    """Finds the chains that a run still needs.

    Attributes:
        tasks: those that are short at the start.
        failures: what is to be said of each that has been given up.
    """

    def __init__(
        self, folder: Folder, manifest: Manifest, stored: StoredData, console: Console, prefix: str
    ) -> None:
        """In a sweep, a ``prefix`` tells its chains' names from those of the other runs."""
        self._folder, self._study = folder, manifest.study
        self._context = _Context(self, prefix, stored, console)
        self._running, self.failures = Counter[str](), list[str]()
        self._rounds = {fit.name: self._rounds_of(fit) for fit in manifest.fits()}
        self.tasks = [task for rounds in self._rounds.values() for task in next(rounds, [])]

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
                name = context.prefix + fit.name
                context.console.say(f"{name} {short}; going on to {draws:,} draws.")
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

    def queue(self, tasks: list[ChainTask], pool: Pool) -> None:
        """Hand some of its chains to a pool."""
        for task in tasks:
            assert self._context.meter
            self._context.meter.expect(task.remaining)
            self._running[task.fit.name] += 1
        pool.add(tasks)

    @contextlib.contextmanager
    def committing(self, display: Meter, pool: Pool) -> Iterator[None]:
        """Commit what its chains return, for the length of a block."""
        self._context.meter, self._context.workers = display, pool.busy
        with self._context.writer:
            yield

    def ended(self, task: ChainTask, pool: Pool) -> None:
        """Record any failure of a chain. After a fit's last, lengthen it if it needs that."""
        name, writer = task.fit.name, self._context.writer
        if cause := task.failure:
            if isinstance(cause, BaseException):
                cause = f"{type(cause).__name__}: {cause}"
            writer.submit(name, functools.partial(task.store.give_up, cause))
            task.move_to(None)
            self.failures.append(f"{task.name} failed: {cause}")
            self._rounds[name] = iter([])  # Its fit is not lengthened.
        self._running[name] -= 1
        if not self._running[name]:
            writer.submit(name, task.store.fit.close)
            self.queue(next(self._rounds[name], []), pool)


def run_chains(schedulers: Sequence[Scheduler], pool: Pool, console: Console) -> None:
    """Run the chains of some runs together, longest first."""
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(meter(console, "chains", pool.busy))
        for scheduler in schedulers:
            stack.enter_context(scheduler.committing(display, pool))
        waiting = (task for scheduler in schedulers for task in scheduler.tasks)
        for first in sorted(waiting, key=lambda task: -task.remaining):
            first.scheduler.queue([first], pool)
        for task in pool.run():
            assert isinstance(task, ChainTask)
            task.scheduler.ended(task, pool)
