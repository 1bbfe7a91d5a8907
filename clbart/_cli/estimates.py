"""What a run will cost, on a machine like the one of docs/performance.md."""

import sys

import psutil

from clbart._compiling import uncompiled
from clbart._fitting import schedule_for
from clbart._store.manifest import FitEntry, Manifest

_START_SECONDS = 10.0  # Ray, and the workers' libraries
_COMPILE_SECONDS = 20.0
_FIGURE_SECONDS = 2.5  # for a term


def chain_seconds(fit: FitEntry, manifest: Manifest) -> float:
    """Estimate the time of one chain."""
    sampler = manifest.study.sampler
    schedule, size = schedule_for(fit.model, sampler, sampler.draws), fit.size
    settling = size.rows * (size.confounders + 10) * (0.4e-6 if fit.model else 0.2e-6)
    return 0.3 + settling + schedule.seconds(size, schedule.iterations)


def _reduction_seconds(fit: FitEntry, manifest: Manifest) -> float:
    sampler, size, entry = manifest.study.sampler, fit.size, fit.subgroup
    by_draw = size.rows * (1.5e-9 + 0.1e-9 * size.confounders) + 8e-9 * min(entry.sets, size.rows)
    return 0.3 + sampler.chains * sampler.draws * by_draw


def run_seconds(manifest: Manifest, workers: int, preparing: float) -> float:
    """Estimate the time from the files to the report, given that of reading them."""
    fits, study = list(manifest.fits()), manifest.study
    chains = [chain_seconds(fit, manifest) for fit in fits] * study.sampler.chains
    reductions = [_reduction_seconds(fit, manifest) for fit in fits]
    reports = [(_FIGURE_SECONDS + 20e-6 * each.sets) * each.terms for each in manifest.subgroups]
    stages = (max(sum(stage) / workers, *stage) for stage in (chains, reductions, reports))
    compiling = _COMPILE_SECONDS * len(uncompiled(["fast", study.sampler.method]))
    return max(1.2 * preparing + _START_SECONDS, compiling) + sum(stages)


def disk_megabytes(fit: FitEntry, manifest: Manifest) -> float:
    """Estimate what a fit's chains store."""
    size, study = fit.size, manifest.study
    by_draw = (
        25 * size.trees + 9 * len(study.moderators) + 4 * size.areas + 40
    ) * size.terms + 8 * size.coefficients
    checkpoint = 16 * size.cells * (size.coefficients + 4) * size.terms
    return study.sampler.chains * (study.sampler.draws * by_draw + 2 * checkpoint) / 1e6


def own_peak_bytes() -> int:
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
