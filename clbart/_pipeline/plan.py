"""Starting or growing a run without mixing unlike draws, and seeing how far it has got."""

import contextlib
import dataclasses
import hashlib
import os
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from clbart._base.errors import InputError, listing
from clbart._base.notes import About
from clbart._base.version import __version__
from clbart._data.fit_data import FitData
from clbart._design.sets.curves import Fitted
from clbart._design.sets.subgroups import Subgroup
from clbart._pipeline.alternatives import all_exposures
from clbart._pipeline.chains import lengths_for, schedule_for
from clbart._pipeline.prepare import Prepared
from clbart._sampler.chain import Schedule
from clbart._settings.grid import ALTERNATIVES, check_chain_count
from clbart._settings.model import ModelSettings, SamplerSettings, default_prior, model_name
from clbart._settings.study import Study
from clbart._store import older, published
from clbart._store.arrays import read_group
from clbart._store.chains import CHECKPOINTS
from clbart._store.data_group import describe, read_curves, read_data, write_data
from clbart._store.fits import Record
from clbart._store.folder import LOCK, LOG, Folder
from clbart._store.format import VERSION, VERSION_KEY, DamagedError
from clbart._store.manifest import (
    DRAWS,
    MANIFEST,
    SETTINGS,
    FitEntry,
    Manifest,
    SubgroupEntry,
    read_manifest,
    write_manifest,
)
from clbart._store.rounding import rounded_as

_FIXED_SAMPLER_KEYS = ("method", "warmup", "thin", "seed")
_DATA_KEYS = ("confounders", "moderators", "dispersion", "keep_missing", "area_effects")
_OVERWRITER = ".slurm-job"
_REMEDY = "Give another output, or pass --overwrite to 'clbart run' to discard the stored draws."


@dataclass
class FitStatus:
    """A fit's chains: what is asked of them, and what is committed."""

    fit: FitEntry
    schedule: Schedule
    records: list[Record]

    @property
    def finished(self) -> bool:
        """Whether every chain has all its draws."""
        return all(record.last.iteration >= self.schedule.iterations for record in self.records)

    @property
    def has_draws(self) -> bool:
        """Whether any chain has committed a draw."""
        return any(record.last.draws for record in self.records)

    @property
    def started(self) -> bool:
        """Whether any chain has committed anything."""
        return any(record.commits for record in self.records)


def fit_status(folder: Folder, fit: FitEntry, sampler: SamplerSettings) -> FitStatus:
    """Read a fit's records. It is never asked for fewer chains or draws than it already has."""
    store = fit.store(folder)
    records = [Record()] * max([sampler.chains, *(i + 1 for i in store.started_chains())])
    for chain in store.started_chains():
        try:
            records[chain] = store.record(chain)
        except DamagedError as error:
            records[chain] = Record(failure=str(error))
    longest = max(record.last.draws for record in records)
    draws = next((each for each in lengths_for(fit.size, sampler) if each >= longest), longest)
    return FitStatus(fit, schedule_for(fit.model, sampler, draws), records)


def versions() -> dict[str, str]:
    """Name the software in use."""
    packages = ("numba", "numpy", "formulaic", "arviz-stats", "scikit-learn", "zarr", "ray")
    found = {"clbart": __version__, "Python": platform.python_version()}
    return found | {package: metadata.version(package) for package in packages}


def _entry(subgroup: Subgroup) -> SubgroupEntry:
    data = subgroup.data
    return SubgroupEntry(
        name=subgroup.name,
        fingerprint=data.fingerprint,
        sets=len(data.sets.weight),
        cases=int(data.cases),
        rows=len(data.rows.control_pattern),
        cells=len(data.grouping[0].cases),
        confounders=len(data.coding.confounder_names),
        account=subgroup.account,
        notes=subgroup.notes,
        terms=len(data.coding.terms),
        dispersion=data.dispersion,
        variant=subgroup.variant,
        patterns=data.windows.exposures.shape[1],
        merged_rows=data.merged_rows,
        megabytes=round(data.nbytes / 1e6, 3),
        trend=data.trend_size,
        areas=len(data.areas.code) if data.areas and data.area_effects else 0,
    )


def _models(run: Manifest) -> list[ModelSettings]:
    """List the models that a run's study asks for, with the defaults and names of that run."""
    study, named = run.study, run.study.terms.named
    default = default_prior(named, not run.earlier_model)
    models = (
        dataclasses.replace(model, prior=model.prior or default).for_exposure(named, run.adaptive)
        for model in (study.grid.models(study.model) if study.moderators else ())
    )
    return list(dict.fromkeys(models))


def new_manifest(study: Study, prepared: Prepared) -> Manifest:
    """Describe the run that a study asks for."""
    entries = [_entry(subgroup) for subgroup in prepared.subgroups]
    told = prepared.account, prepared.notes, versions(), prepared.labels
    coding = prepared.subgroups[0].data.coding
    run = Manifest(study, entries, [], *told, coding.earlier_model, coding.adaptive)
    return dataclasses.replace(run, models=_models(run))


def _changed(prefix: str, old: object, new: object, keys: Sequence[str]) -> list[str]:
    return [
        f"{prefix}{key} was {getattr(old, key)!r} and is now {getattr(new, key)!r}"
        for key in keys
        if getattr(old, key) != getattr(new, key)
    ]


def _lags(study: Study) -> dict[str, int]:
    """Return the lag at which each curve's sets were matched."""
    return {curve.name: curve.lag for curve in all_exposures(study).curves}


def _data_differences(old: Manifest, new: Manifest, kept: list[SubgroupEntry]) -> list[str]:
    keys = ["exposure"] * (old.study.terms != new.study.terms) + list(_DATA_KEYS)
    found = _changed("", old.study, new.study, keys)
    found += _changed("design.", old.study.design, new.study.design, ["trend", "fill"])
    now = {subgroup.label: subgroup for subgroup in new.subgroups}
    shared = [subgroup for subgroup in kept if subgroup.label in now]
    differing = [s for s in shared if s.fingerprint != now[s.label].fingerprint]
    if not differing:
        # The same numbers under other words are the same data; otherwise only the words can tell.
        return [] if shared else found
    first, sets = differing[0], now[differing[0].label].sets
    detail = f"{first.sets:,} sets then, {sets:,} now" if sets != first.sets else "in their values"
    if (now_used := now[first.label].dispersion) != first.dispersion and sets == first.sets:
        detail = f"their dispersion was {first.dispersion:g}, and is now {now_used:g}"
    return [*found, f"the data of subgroup {listing(s.label for s in differing)} differ ({detail})"]


def _read_otherwise(old: Manifest, new: Manifest, kept: list[SubgroupEntry]) -> str:
    """Explain how the same files and study can give other data than they gave an old run."""
    now = {subgroup.label: subgroup.fingerprint for subgroup in new.subgroups}
    same = all(now.get(s.label, s.fingerprint) == s.fingerprint for s in kept)
    if same or _changed("", old.study, new.study, ["dispersion", "terms"]):
        return ""
    seen = {*map(str, old.notes), *(str(note) for each in old.subgroups for note in each.notes)}
    notes = [str(note) for note in new.notes if str(note) not in seen]
    is_relative = any(curve.relative for curve in new.study.terms.curves)
    return older.why_data_differ(old.versions.get("clbart"), is_relative, notes)


def _model_differences(kept: list[ModelSettings], asked: list[ModelSettings]) -> list[str]:
    """A grid may gain points, or be asked for in part. To swap one for another is a change."""
    dropped = [model for model in kept if model not in asked]
    added = [model for model in asked if model not in kept]
    if not (dropped and added):
        return []
    changes = _changed("model.", dropped[0], added[0], list(vars(added[0])))
    return [f"{', '.join(changes)} (to add a grid point, list the old values too)"]


def _started(folder: Folder, manifest: Manifest) -> list[FitEntry]:
    fits, sampler = manifest.fits(), manifest.study.sampler
    return [fit for fit in fits if fit_status(folder, fit, sampler).started]


def grow(folder: Folder, old: Manifest, new: Manifest, say: Callable[[str], None]) -> Manifest:
    """Join what is asked for to all that a run has begun, or refuse if they are unlike."""
    if (new.models, _models(new)) != (old.models, _models(old)):
        new = dataclasses.replace(new, models=_models(new))
    if not (started := _started(folder, old)):
        return new
    subgroups = list({fit.subgroup.label: fit.subgroup for fit in started}.values())
    models = list({model_name(fit.model): fit.model for fit in started if fit.model}.values())
    differences = _data_differences(old, new, subgroups)
    differences += _model_differences(old.models, new.models) if models else []
    differences += _changed("sampler.", old.study.sampler, new.study.sampler, _FIXED_SAMPLER_KEYS)
    differences += _changed("grid.", old.study.grid, new.study.grid, ALTERNATIVES)
    if _lags(old.study) != _lags(new.study):
        differences.append("a curve's longest lag has changed, and with it the sets")
    if differences:
        raise InputError(
            f"{folder.location} holds draws that cannot be mixed with these: "
            f"{'; '.join(differences)}. {_read_otherwise(old, new, subgroups)}{_REMEDY}"
        )
    asked = {subgroup.label for subgroup in new.subgroups}
    subgroups = [subgroup for subgroup in subgroups if subgroup.label not in asked]
    models = [model for model in models if model not in new.models]
    if extra := [subgroup.label for subgroup in subgroups] + [model_name(m) for m in models]:
        say(f"The run also holds {listing(extra)}, which will be kept.")
    grown = dataclasses.replace(
        new, subgroups=new.subgroups + subgroups, models=new.models + models, versions=old.versions
    )
    check_chain_count(len(grown.subgroups) * (len(grown.models) + 1) * new.study.sampler.chains)
    return grown


def check_output(folder: Folder) -> None:
    """Refuse a folder that holds somebody's other files."""
    names = [name for name in folder.names() if not name.startswith(".")]
    if names and not {MANIFEST, LOCK, LOG} & set(names):
        raise InputError(
            f"The output folder {folder.location} is not empty and is not a run. "
            "Choose a new or empty one."
        )


def stored_curves(folder: Folder, study: Study) -> dict[str, Fitted]:
    """Return the curves that a run of the same exposure was begun with, by point of the grid.

    A run keeps them, whatever the defaults for new curves have become.
    """
    if folder.read(MANIFEST) is None:
        return {}
    old, found = read_manifest(folder), {}
    is_same = old.study.terms == study.terms and old.study.grid.exposure == study.grid.exposure
    for fit in _started(folder, old) if is_same else []:
        entry = fit.subgroup
        if entry.variant not in found and (curves := read_curves(folder, entry.root)) and curves[0]:
            own = [n for n in old.notes if (n.about, n.variant) == (About.CURVE, entry.variant)]
            found[entry.variant] = Fitted(*curves, [note.at("") for note in own])
    return found


def _is_stored(folder: Folder, root: str, data: FitData) -> bool:
    try:
        stored = read_data(folder, root)
    except DamagedError:
        return False
    is_current = (read_group(folder, root) or {}).get(VERSION_KEY) == VERSION
    return is_current and describe(stored) == describe(data)


def _adopt(folder: Folder, old: Manifest, prepared: Prepared) -> None:
    """Give the prepared subgroups the run's model, and its numbers where only rounding differs."""
    stored = {(entry.name, entry.variant): entry for entry in old.subgroups}
    kept = {"earlier_model": old.earlier_model, "adaptive": old.adaptive}
    is_begun = _started(folder, old)
    for subgroup in prepared.subgroups:
        if is_begun and any(getattr(subgroup.data.coding, k) != v for k, v in kept.items()):
            data = subgroup.data.changed(**kept)
            subgroup.data = data.with_mimics([]) if old.earlier_model else data
        own = stored.get((subgroup.name, subgroup.variant))
        if own and own.fingerprint != subgroup.data.fingerprint:
            with contextlib.suppress(DamagedError):
                subgroup.data = rounded_as(read_data(folder, own.root), subgroup.data)


def discard(
    folder: Folder, names: Sequence[str], settings: Any, say: Callable[[str], None]
) -> None:
    """Carry out --overwrite, but not again when Slurm requeues a job and so repeats its script."""
    asked = repr(dataclasses.asdict(settings) | {"cluster": None})
    job = os.environ.get("SLURM_JOB_ID")
    record = f"{job} {hashlib.sha256(asked.encode()).hexdigest()}".encode()
    if os.environ.get("SLURM_RESTART_COUNT", "0") != "0" and folder.read(_OVERWRITER) == record:
        say(f"Slurm has requeued job {job}, which has done its --overwrite and now carries on.")
        return
    published.withdraw(folder)
    for name in (_OVERWRITER, *names):
        folder.delete(name)
    if job:
        folder.write(_OVERWRITER, record)


def open_for_study(
    folder: Folder, study: Study, prepared: Prepared, overwrite: bool, say: Callable[[str], None]
) -> Manifest:
    """Make a locked folder hold a study's run, keeping all finished work unless told not to."""
    manifest = new_manifest(study, prepared)
    if overwrite:
        discard(folder, (CHECKPOINTS, DRAWS, MANIFEST, SETTINGS), study, say)
    stored: set[tuple[str, str]] = set()
    if folder.read(MANIFEST) is not None:
        old = read_manifest(folder)
        _adopt(folder, old, prepared)
        manifest = grow(folder, old, new_manifest(study, prepared), say)
        stored = {(subgroup.label, subgroup.fingerprint) for subgroup in old.subgroups}
    elif folder.names(CHECKPOINTS):
        raise InputError(f"{folder.location} holds draws but has lost its {MANIFEST}. {_REMEDY}")
    for subgroup, entry in zip(prepared.subgroups, manifest.subgroups, strict=False):
        if (entry.label, entry.fingerprint) not in stored:
            folder.delete(entry.root)  # `grow` has seen to it that there are no draws in it.
        if not _is_stored(folder, entry.root, subgroup.data):
            labels = {"subgroup": entry.name, "notes": list(map(str, prepared.notes + entry.notes))}
            write_data(folder, entry.root, labels, subgroup.data)
    write_manifest(folder, manifest)
    return manifest
