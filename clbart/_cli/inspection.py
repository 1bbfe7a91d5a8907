"""The commands that only look: check and status."""

import time

import pandas as pd
import psutil

from clbart._base.console import Console, duration
from clbart._base.errors import counted, listing
from clbart._base.machine.resources import available_cores, available_memory, too_little_memory
from clbart._base.machine.shell import command
from clbart._cli import estimates
from clbart._pipeline import plan
from clbart._pipeline.commands import show_notes, worker_bytes
from clbart._pipeline.prepare import Prepared, prepare
from clbart._pipeline.summarise.whole_run import case_flow, check_featured
from clbart._pipeline.worker import bytes_needed
from clbart._report.display import readable
from clbart._report.screen import print_table
from clbart._settings.study import Study
from clbart._store.fits import Record
from clbart._store.location import open_folder
from clbart._store.manifest import Manifest, read_manifest
from clbart._workers.connection import LOCAL, local_workers


def _show(console: Console, title: str, table: pd.DataFrame, **options: int | None) -> None:
    print_table(console.out, title, readable(table, " ".join(table.columns)), **options)


def _made_columns(prepared: Prepared) -> pd.DataFrame:
    """List the columns that the formulas made, with the subgroups that lack each."""
    holders: dict[tuple[str, str], set[str]] = {}
    for subgroup in prepared.subgroups:
        data = subgroup.data
        made = [("exposure", name) for name in data.coding.term_names]
        made += [("confounder", name) for name in data.coding.confounder_names]
        made += [] if data.windows.offset is None else [("offset", "the sum of the offset() terms")]
        made += [("trend", "a spline in the date")] * bool(data.windows.trend)
        for column in made:
            holders.setdefault(column, set()).add(subgroup.name)
    rows = [
        (*column, listing((s.name for s in prepared.subgroups if s.name not in found), 3))
        for column, found in holders.items()
    ]
    table = pd.DataFrame(rows, columns=["role", "column", "not_in"])
    return table if any(table["not_in"]) else table.drop(columns="not_in")


def _moderators(prepared: Prepared, names: list[str]) -> pd.DataFrame:
    """Say how each moderator is read, in the subgroup where it has most bins."""
    every = [m for subgroup in prepared.subgroups for m in subgroup.data.coding.moderators]
    widest, rows = {m.name: m for m in sorted(every, key=lambda m: m.n_bins)}, []
    for m in map(widest.__getitem__, names):
        ordered = "ordered categories" if m.levels else "continuous"
        kind = "categorical" if m.unordered else ordered if m.n_bins > 2 else "binary"
        rows.append((m.name, kind, m.n_bins))
    return pd.DataFrame(rows, columns=["moderator", "kind", "bins"])


def _refuse_what_cannot_fit(manifest: Manifest) -> None:
    needed, free = estimates.local_bytes(manifest, 1), available_memory()
    if needed > free + psutil.Process().memory_info().rss:
        raise too_little_memory("Even with one worker, this study", needed, free)


def check(study: Study, console: Console) -> None:
    """Audit a study's data and list its fits, without sampling or writing anything."""
    began, prepared = time.monotonic(), prepare(study)
    preparing = time.monotonic() - began
    manifest = plan.new_manifest(study, prepared)
    check_featured(manifest)
    show_notes(study, prepared, console)
    _show(console, "Cases", case_flow(manifest), most=None)
    _show(console, "Columns made by the formulas", _made_columns(prepared), most=None)
    _show(console, "Moderators", _moderators(prepared, study.moderators))

    fits, disk = [], sum(entry.bytes for entry in manifest.subgroups) / 1e6
    for fit in manifest.fits():
        seconds = duration(estimates.chain_seconds(fit, manifest))
        stored = estimates.disk_megabytes(fit, manifest)
        memory = bytes_needed(fit, len(study.moderators)) / 1e6
        fits.append(
            (fit.name, fit.subgroup.sets, seconds, f"{memory:,.0f} MB", f"{stored:,.1f} MB")
        )
        disk += stored
    columns = ["fit", "sets", "time_a_chain", "memory_a_chain", "disk"]
    _show(console, "Fits (estimates)", pd.DataFrame(fits, columns=columns))
    chains, workers = len(fits) * study.sampler.chains, study.cluster.workers or available_cores()
    if study.cluster.address == LOCAL:
        workers = local_workers(study.cluster, chains, worker_bytes(manifest), console.warn)
    whole = duration(estimates.run_seconds(manifest, workers, preparing))
    memory = max(worker_bytes(manifest), estimates.own_peak_bytes()) / 1e6
    in_all = ""
    if study.cluster.address == LOCAL:
        _refuse_what_cannot_fit(manifest)
        together = max(estimates.local_bytes(manifest, workers), estimates.own_peak_bytes())
        in_all = f", {together / 1e6:,.0f} MB of memory in all,"
    console.say(
        f"\n{counted(chains, 'chain')}: roughly {whole} to the report on "
        f"{counted(workers, 'core')}, with {memory:,.0f} MB of memory in the largest process"
        f"{in_all} and {disk:,.0f} MB of disk. Nothing was sampled."
    )


def _state(record: Record, iterations: int, warmup: int) -> str:
    if record.last.iteration >= iterations:
        return "finished"
    if record.failure:
        return f"failed: {record.failure}"
    if not record.commits:
        return "nothing saved yet"
    return "in warm-up" if record.last.iteration < warmup else "sampling"


def status(location: str, console: Console) -> int:
    """Show each chain's progress as of its last commit."""
    folder = open_folder(location)
    manifest, rows = read_manifest(folder), []
    for fit in manifest.fits():
        found = plan.fit_status(folder, fit, manifest.study.sampler)
        iterations, draws = found.schedule.iterations, found.schedule.draws
        for chain, record in enumerate(found.records):
            last, state = record.last, _state(record, iterations, found.schedule.warmup)
            progress = (f"{last.iteration}/{iterations}", f"{last.draws}/{draws}")
            rows.append((fit.name, chain, *progress, duration(last.seconds), state))
    table = pd.DataFrame(rows, columns=["fit", "chain", "iterations", "draws", "time", "state"])
    _show(console, "Chains", table, most=None)
    finished = int((table["state"] == "finished").sum())
    if folder.is_locked():
        interval = manifest.study.cluster.checkpoint_seconds
        outlook = f"The run is in progress; each running chain saves every {interval:g} s."
    elif finished < len(table):
        outlook = f"The run is stopped. To carry on: {command('resume', location)}"
    else:
        outlook = "The run is complete."
    console.say(f"\n{finished:,} of {counted(len(table), 'chain')} finished. {outlook}")
    return 0
