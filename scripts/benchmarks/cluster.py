"""Scaling with workers, the cost of storage and scheduling, and the driver's memory."""

import functools
import itertools
import time
from pathlib import Path

from measuring import columns, measure_python, run_parts, timed_fit, write_study
from workloads import workload

from clbart._pipeline.chains import new_chain
from clbart._settings.model import ModelSettings, SamplerSettings
from clbart._store.chains import Block, ChainStore, pack
from clbart._store.fits import FitStore
from clbart._store.folder import LocalFolder
from clbart._store.manifest import read_manifest
from clbart._store.writer import Writer

ROUNDS = 5
"""One worker and two take turns, because a machine's speed drifts."""

# Runs a command, and then prints the seconds from its first chain's start to its last one's end,
# the driver's seconds in commits and their number, and its CPU seconds in all of that time, and
# its main thread's seconds on the workers' answers.
INSTRUMENTED = """
import time
from clbart._cli.main import main
from clbart._pipeline import commands, scheduler
from clbart._workers.ray_pool import RayPool
from clbart._store.chains import ChainStore

def timed(owner, name):
    calls, method = [], getattr(owner, name)
    def wrapper(*arguments):
        start, cpu = time.monotonic(), time.process_time()
        result = method(*arguments)
        calls.append((start, time.monotonic(), time.process_time() - cpu))
        return result
    setattr(owner, name, wrapper)
    return calls

starts, whole = timed(scheduler.ChainTask, "first_call"), timed(commands, "run_chains")
commits, answers = timed(ChainStore, "commit"), timed(RayPool, "_returned")
if not int(__import__("sys").argv.pop()):
    commands._publish = lambda *arguments: None
assert main() == 0
def total(calls):
    return sum(end - start for start, end, _ in calls)
print(whole[0][1] - starts[0][0], total(commits), len(commits), whole[0][2], total(answers))
"""


def chain_seconds(run: Path) -> float:
    """Total the time that a run's workers spent on its chains."""
    folder = LocalFolder(run)
    stores = [fit.store(folder) for fit in read_manifest(folder).fits()]
    return sum(s.record(chain).last.seconds for s in stores for chain in s.started_chains())


def scaling(folder: Path) -> None:
    """Run 24 default-length chains of CL-BART, and 4 homogeneous ones, on one worker and on two."""
    study = write_study(folder, workload("friedman"), grid={"trees": [25, 50], "k": [0.1, 0.5, 1]})
    spans, wholes = [], []
    for workers in (1, 2) * ROUNDS:
        usage = measure_python(
            INSTRUMENTED, "run", study, f"cluster.workers={workers}", "--overwrite", 0
        )
        span, committing, commits, cpu, _ = map(float, usage.output.splitlines()[-1].split())
        chains = chain_seconds(folder / "run")
        spans.append(span)
        wholes.append(usage.seconds)
        print(
            f"{workers} workers: {span:.1f} s of sampling, {usage.seconds:.1f} s with start-up; "
            f"workers off chains {workers * span / chains - 1:.1%} of chain time; "
            f"driver CPU {cpu / chains:.1%} of it; {1e3 * committing / commits:.0f} ms a commit",
            flush=True,
        )
    span, whole = (sum(times[::2]) / sum(times[1::2]) for times in (spans, wholes))
    print(f"speed-up: {span:.2f}, or {whole:.2f} with start-up")


def _commit_seconds(folder: Path, fits: int = 64, blocks: int = 5, draws: int = 500) -> float:
    """Hand a driver's writer real blocks of many fits as fast as it takes them."""
    frame = workload("friedman")
    data = timed_fit(frame, **columns(frame), chains=1, warmup=0, draws=1)[0]._sample.data
    model, sampler = ModelSettings(), SamplerSettings(warmup=100, thin=1)
    chain, made = new_chain(data, "all", model, sampler, 0, blocks * draws), list[Block]()
    chain.start(data.mode)
    while not chain.finished:
        new = chain.advance(until=sampler.warmup + (len(made) + 1) * draws)
        made.append(Block(chain.iteration, new, pack(chain.checkpoint()), chain.tally(), 0.0))
    stores = [FitStore(LocalFolder(folder), f"draws/{i}.zarr", model) for i in range(fits)]
    for store in stores:
        store.prepare(data, 1, blocks * draws)
    start = time.monotonic()
    with Writer() as writer:
        for block, store in itertools.product(made, stores):
            writer.submit(store.path, functools.partial(ChainStore(store, 0).commit, block))
    return (time.monotonic() - start) / (fits * blocks)


def feeding(folder: Path) -> None:
    """Work out how many workers would occupy a driver, from its costs for a commit and a call."""
    cluster = {"checkpoint_seconds": 0.5, "workers": 1}  # The driver has a core of its own.
    settings = {"sampler": {"chains": 1, "draws": 20_000}, "cluster": cluster}
    study = write_study(folder, workload("friedman"), **settings)
    usage = measure_python(INSTRUMENTED, "run", study, 0)
    _, committing, commits, _, answering = map(float, usage.output.splitlines()[-1].split())
    commit, call = _commit_seconds(folder / "replay"), answering / commits
    print(  # So many workers report every 5 s, and commit every 20.
        f"a commit lasts {1e3 * committing / commits:.1f} ms, and costs {1e3 * commit:.1f} ms "
        f"among others; a call costs {1e3 * call:.1f} ms: {20 / (commit + 4 * call):.0f} workers",
        flush=True,
    )


def memory(folder: Path) -> None:
    """Run and reduce 100 and 1,000 short chains."""
    sampler = {"chains": 10, "warmup": 20, "draws": 50, "thin": 1}
    for fits in (10, 100):
        grid = {"k": [1 + step / 100 for step in range(fits - 1)]}
        study = write_study(folder, workload("friedman", 0.1), sampler=sampler, grid=grid)
        usage = measure_python(INSTRUMENTED, "run", study, "--overwrite", 1)
        print(f"{10 * fits:,} chains: the driver peaks at {usage.megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, {"scaling": scaling, "feeding": feeding, "memory": memory})
