"""What a run will cost, on a machine like the one of docs/explanation/performance.md."""

import sys

import psutil

from clbart._pipeline.chains import lengths_for, schedule_for
from clbart._pipeline.commands import methods_of, worker_bytes
from clbart._pipeline.compiling import uncompiled
from clbart._posterior.parts import parts_of
from clbart._posterior.sizes import USUAL_SIZES
from clbart._sampler import jit
from clbart._sampler.chain import LARGE, method_for
from clbart._sampler.large.method import sample_size
from clbart._store.manifest import FitEntry, Manifest
from clbart._workers.connection import RAY_BYTES
from clbart._workers.pool import IDLE_BYTES

_START_SECONDS = 10.0  # Ray, and the workers' libraries
_COMPILE_SECONDS = 20.0
_ORDINARY_SLOWNESS = 4  # of a sampler that numba has compiled in its ordinary way
_FIGURE_SECONDS = 2.5  # for a term


def _draws(fit: FitEntry, manifest: Manifest) -> int:
    return lengths_for(fit.size, manifest.study.sampler)[0]


def chain_seconds(fit: FitEntry, manifest: Manifest) -> float:
    """Estimate the time of one chain."""
    sampler = manifest.study.sampler
    schedule, size = schedule_for(fit.model, sampler, _draws(fit, manifest)), fit.size
    settling = size.rows * (size.confounders + 10) * (0.4e-6 if fit.model else 0.2e-6)
    if method_for(schedule.method, size) == LARGE:
        settling *= 0.2 + 0.4 * (size.cells == sample_size(size))
    seconds = 0.3 + settling + schedule.seconds(size, schedule.iterations)
    return seconds * (_ORDINARY_SLOWNESS if jit.IS_ORDINARY else 1)


def _reduction_seconds(fit: FitEntry, manifest: Manifest) -> list[float]:
    """Estimate the time of each part of a fit's reduction."""
    sampler, size, entry = manifest.study.sampler, fit.size, fit.subgroup
    draws, parts = sampler.chains * _draws(fit, manifest), len(parts_of(entry.sets))
    by_draw = size.rows * (1.5e-9 + 0.1e-9 * size.confounders) + 8e-9 * min(entry.sets, size.rows)
    seconds = 0.3 + USUAL_SIZES.criteria_draws(entry.sets, draws) * by_draw
    cells = size.cells * size.terms
    seconds += USUAL_SIZES.cell_draws(cells, draws) * cells * 40e-9
    seconds += min(entry.sets, size.rows) * size.terms * 5e-6  # its burden
    return [seconds / parts] * parts


def run_seconds(manifest: Manifest, workers: int, preparing: float) -> float:
    """Estimate the time from the files to the report, given that of reading them."""
    fits, study = list(manifest.fits()), manifest.study
    chains = [chain_seconds(fit, manifest) for fit in fits] * study.sampler.chains
    reductions = [seconds for fit in fits for seconds in _reduction_seconds(fit, manifest)]
    reports = [(_FIGURE_SECONDS + 10e-6 * each.sets) * each.terms for each in manifest.subgroups]
    stages = (max(sum(stage) / workers, *stage) for stage in (chains, reductions, reports))
    compiling = _COMPILE_SECONDS * len(uncompiled(methods_of(manifest)))
    return max(1.2 * preparing + _START_SECONDS, compiling) + sum(stages)


def local_bytes(manifest: Manifest, workers: int) -> float:
    """Estimate the memory of a run on this machine, over all its processes, once data are read."""
    data = max(entry.bytes for entry in manifest.subgroups)  # Ray can put the others' on the disk.
    driver = IDLE_BYTES + data
    return RAY_BYTES + driver + data + workers * worker_bytes(manifest)


def disk_megabytes(fit: FitEntry, manifest: Manifest) -> float:
    """Estimate what a fit's chains store."""
    size, study = fit.size, manifest.study
    by_draw = (
        25 * size.trees + 9 * len(study.moderators) + 4 * size.areas + 40
    ) * size.terms + 8 * size.coefficients
    checkpoint = 16 * size.cells * (size.coefficients + 4) * size.terms
    if method_for(study.sampler.method, size) == LARGE:  # It keeps a few states, and a sample's τ.
        checkpoint = 20 * by_draw + 16 * sample_size(size) * size.terms
    return study.sampler.chains * (_draws(fit, manifest) * by_draw + 2 * checkpoint) / 1e6


def own_peak_bytes() -> int:
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
