"""The commands that fit and reduce: run, resume and report."""

import contextlib
import dataclasses
import gc
import importlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from clbart._base.console import Console
from clbart._base.errors import RunError, counted, listing, storage_errors
from clbart._base.interrupt import Interrupt
from clbart._base.machine.garbage import hand_back_memory
from clbart._base.machine.helper import Helper
from clbart._base.machine.resources import available_cores
from clbart._base.machine.shell import command
from clbart._pipeline import plan
from clbart._pipeline.compiling import Compilation
from clbart._pipeline.prepare import Prepared, prepare
from clbart._pipeline.scheduler import Scheduler, run_chains
from clbart._pipeline.summarise.whole_run import Reducer, check_featured
from clbart._pipeline.worker import Worker, bytes_needed
from clbart._report import findings
from clbart._report.screen import print_results
from clbart._sampler.chain import method_for
from clbart._settings.compose import amend_study
from clbart._settings.overrides import override_key
from clbart._settings.study import Study
from clbart._store import published
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.location import open_folder
from clbart._store.manifest import Manifest, read_manifest, remember_min_count, write_manifest
from clbart._workers.connection import LOCAL
from clbart._workers.opening import open_pool
from clbart._workers.pool import Caller, Pool
from clbart._workers.thread_pool import ThreadPool


def show_notes(study: Study, prepared: Prepared, console: Console) -> None:
    """Say what was read, and all that was left out."""
    if study.synthetic:
        console.say("The data are synthetic: they describe no real people.")
    read, analysed = prepared.account[0]["cases"], prepared.account[-1]["cases"]
    console.say(f"Read {counted(read, 'case')}, of which {analysed:,} can be analysed.")
    for note in prepared.notes:
        console.say(f"Note: {note}")
    for subgroup in prepared.subgroups:
        for note in subgroup.notes:
            console.say(f"Note: {f'{subgroup.name}: ' * (len(prepared.subgroups) > 1)}{note}")


@contextlib.contextmanager
def _writing(folder: Folder, again: str) -> Iterator[None]:
    """If the folder cannot be written, say so, and which command to give ``again``."""
    try:
        yield
    except storage_errors() as error:
        cause, earlier = getattr(error, "strerror", None) or error, ""
        with contextlib.suppress(*storage_errors()):
            if published.PAGE in folder.names():
                earlier = "The report there is an earlier one, which may show small counts. "
        raise RunError(
            f"Cannot write to {folder.location}: {cause}. What was committed is safe. {earlier}"
            f"Once that is put right: {again}"
        ) from error


@contextlib.contextmanager
def driving(folder: Folder, console: Console, resume: str) -> Iterator[None]:
    """Hold a folder's lock, and if stopped say which command carries on."""
    with folder.lock(), _writing(folder, resume):
        console.log_to(folder.log)
        try:
            yield
        except KeyboardInterrupt:
            console.say(f"Interrupted; the work so far is saved. To carry on: {resume}")
            raise


def worker_bytes(manifest: Manifest) -> int:
    """Estimate the memory of a worker that holds the run's largest chain."""
    return max(bytes_needed(fit, len(manifest.study.moderators)) for fit in manifest.fits())


def methods_of(manifest: Manifest) -> list[str]:
    """Name the methods that a run's chains need compiled."""
    named = manifest.study.sampler.method
    return ["fast", *(method_for(named, fit.size) for fit in manifest.fits() if fit.model)]


def _protect(folder: Folder, study: Study, overrides: Sequence[str], console: Console) -> None:
    """Warn if the folder is open, and keep a ``report.min_count`` that is among the overrides.

    With a minimum count the earlier report goes now, lest it pass for a new one that is never made.
    """
    if warning := folder.privacy_warning():
        console.warn(warning)
    is_given = any("min_count" in o and override_key(o).startswith("report") for o in overrides)
    if study.report.min_count > 1:
        published.withdraw(folder)
    if is_given:
        remember_min_count(folder, study.report.min_count)


def _resume_command(folder: Folder) -> str:
    return command("resume", folder.location)


def _import_libraries() -> None:
    """Load what reducing and drawing need, in the order in which they do. It takes seconds."""
    for name in ("arviz_stats.base", "sklearn.tree", "clbart._report.output"):
        importlib.import_module(name)


def _publish(
    folder: Folder,
    manifest: Manifest,
    stored: StoredData,
    pool: Pool,
    console: Console,
    painters: Pool | None = None,
) -> None:
    console.say("Computing WAIC, effects and figures.")
    results = Reducer(folder, manifest, stored).run(pool)
    hand_back_memory()

    from clbart._report.output import write_results
    from clbart._report.pictures import draw_all

    painters = painters or pool
    write_results(folder, results, draw_all(results, painters), painters)
    print_results(console.out, results)
    for name, problems in sorted(results.problems.items()):
        console.log(f"{name}: {' '.join(problems)}")
    if results.problems:
        remedy = findings.REMEDY.replace("clbart resume RUN", _resume_command(folder))
        fits = f"{counted(len(results.problems), 'fit')} ({listing(sorted(results.problems), 3)})"
        console.warn(f"{fits} cannot be relied on, as the report explains. {remedy}")
    elif "effects" in results.tables:
        console.say("Every fit has converged, by R-hat and effective sample size.")
    if results.unfinished:
        console.warn(
            f"The run is unfinished ({counted(len(results.unfinished), 'fit')}), so these results "
            f"are provisional. To finish it: {_resume_command(folder)}"
        )
    if results.min_count > 1 and (others := published.others(folder)):
        console.warn(
            f"This report did not write {listing(others)}, in {folder.location}. Before you share "
            "the tables or figures, remove such files or check them for small counts."
        )
    console.say(
        f"The report is {folder.location}/report.html, with tables/ and figures/ beside it."
    )


class _Run(NamedTuple):
    """A locked folder that is ready for its chains, and the console that writes its log."""

    folder: Folder
    manifest: Manifest
    stored: StoredData
    console: Console


def _complete(runs: Sequence[_Run], compilation: Compilation, interrupt: Interrupt) -> int:
    """Run the chains that are short, on one cluster, then reduce. Returns the exit status."""
    for run in runs:
        check_featured(run.manifest)
    schedulers = [Scheduler(*run, f"{run.folder.location}: " * (len(runs) > 1)) for run in runs]
    for (folder, manifest, stored, console), scheduler in zip(runs, schedulers, strict=True):
        for subgroup in manifest.subgroups if scheduler.tasks else ():
            stored.read(subgroup.root)  # Damage shows now, not hours later.
        running = f"Running {counted(len(scheduler.tasks), 'chain')} for {folder.location}."
        console.say(running if scheduler.tasks else "Every chain is already finished.")
    if not (chains := sum(len(scheduler.tasks) for scheduler in schedulers)):
        for folder, manifest, stored, console in runs:
            _publish(folder, manifest, stored, ThreadPool(meanwhile=_import_libraries), console)
        return 0
    manifests, console = [run.manifest for run in runs], runs[0].console
    cluster, memory = manifests[0].study.cluster, max(map(worker_bytes, manifests))
    tasks = max(chains, *(len([*manifest.fits()]) for manifest in manifests))
    with open_pool(cluster, tasks, interrupt, console, memory, Worker) as pool:
        for run in runs:
            run.stored.pool = pool
        is_local = cluster.address == LOCAL  # Other nodes compile for their own processors.
        if is_local and compilation.is_needed:
            calls = [("Starting a worker", tuple)] * min(tasks, available_cores())
            list(pool.map(_import_libraries, calls))
        methods = [method for manifest in manifests for method in methods_of(manifest)]
        compilation.finish(methods * is_local, console.say, summaries=True)
        with interrupt.deferred():  # until the last commit is made
            run_chains(schedulers, pool, console)
        for (folder, manifest, stored, console), scheduler in zip(runs, schedulers, strict=True):
            try:
                _publish(folder, manifest, stored, pool, console)
            finally:
                for failure in scheduler.failures:
                    console.warn(failure)
    return int(any(scheduler.failures for scheduler in schedulers))


def _open(
    study: Study, overwrite: bool, interrupt: Interrupt, stack: contextlib.ExitStack, in_sweep: bool
) -> _Run:
    """Prepare a study's data, and store them in its folder, which stays locked with the stack."""
    folder, console = open_folder(str(study.output)), Console()
    plan.check_output(folder)
    if in_sweep:
        console.say(f"Preparing {folder.location}.")
    prepared = prepare(study, {} if overwrite else plan.stored_curves(folder, study))
    show_notes(study, prepared, console)
    stack.enter_context(driving(folder, console, _resume_command(folder)))
    with interrupt.deferred():
        manifest = plan.open_for_study(folder, study, prepared, overwrite, console.say)
    _protect(folder, study, [], console)
    return _Run(folder, manifest, StoredData(folder), console)


def run(
    studies: Sequence[Study], overwrite: bool, compilation: Compilation, interrupt: Interrupt
) -> int:
    """Fit a study, or those of a sweep, carrying on from whatever their outputs already hold."""
    with contextlib.ExitStack() as stack:
        runs = [_open(study, overwrite, interrupt, stack, len(studies) > 1) for study in studies]
        gc.collect()
        hand_back_memory()
        return _complete(runs, compilation, interrupt)


def resume(
    location: str,
    overrides: Sequence[str],
    compilation: Compilation,
    interrupt: Interrupt,
    console: Console,
) -> int:
    """Carry on from a run's folder alone."""
    folder = open_folder(location)
    read_manifest(folder)  # No lock file is left in a folder that is not a run.
    with driving(folder, console, _resume_command(folder)):
        old = read_manifest(folder)
        study = amend_study(
            old.study,
            overrides,
            ["sampler", "model", "grid", "cluster", "report", "intervals", "labels"],
        )
        study = dataclasses.replace(study, output=folder.location)
        models = old.models if study.models() == old.study.models() else study.models()
        asked = dataclasses.replace(old, study=study, models=models)
        manifest = plan.grow(folder, old, asked, console.say)
        write_manifest(folder, manifest)
        _protect(folder, study, overrides, console)
        return _complete(
            [_Run(folder, manifest, StoredData(folder), console)], compilation, interrupt
        )


def report(
    location: str,
    overrides: Sequence[str],
    helpers: Sequence[Helper],
    interrupt: Interrupt,
    console: Console,
) -> int:
    """Reduce and report from the stored draws; on a cluster only if one is named here."""
    folder = open_folder(location)
    manifest = read_manifest(folder)
    manifest.study = amend_study(
        manifest.study,
        [f"cluster.address={LOCAL}", *overrides],
        ["report", "cluster", "title", "intervals", "labels"],
    )
    stored, cluster = StoredData(folder), manifest.study.cluster
    with _writing(folder, command("report", folder.location, *overrides)):
        _protect(folder, manifest.study, overrides, console)
        if cluster.address == LOCAL:
            threads = ThreadPool(meanwhile=_import_libraries)
            painters = ThreadPool([Caller(), *helpers])
            _publish(folder, manifest, stored, threads, console, painters)
        else:
            with open_pool(
                cluster, 0, interrupt, console, worker_bytes(manifest), Worker
            ) as remote:
                stored.pool = remote
                _publish(folder, manifest, stored, remote, console)
    return 0
