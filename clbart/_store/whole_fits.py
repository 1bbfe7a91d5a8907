"""Whole fits: reading what is committed, and saving one on its own."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from clbart._base.errors import InputError, listing
from clbart._data.fit_data import FitData
from clbart._posterior.sample import Sample, Tally
from clbart._sampler.draws import Draws
from clbart._settings.model import ModelSettings, model_name
from clbart._store import arrays
from clbart._store.data_group import GROUP, read_data, write_data
from clbart._store.fits import Commit, FitStore, Record
from clbart._store.folder import LocalFolder
from clbart._store.format import VERSION_KEY, DamagedError, check_version
from clbart._store.location import open_folder


def common_length(commits: dict[int, Commit]) -> tuple[list[int], int]:
    """Choose the chains, and the length to cut them to, that keep the most draws."""
    lengths = {commit.draws for commit in commits.values()} - {0}
    options = [([i for i, c in commits.items() if c.draws >= n], n) for n in sorted(lengths)]
    return max(options, key=lambda option: len(option[0]) * option[1], default=([], 0))


def read_chains(store: FitStore) -> tuple[list[Draws], list[Tally]]:
    """Read a fit's committed draws, chain by chain, and their tallies."""
    try:
        commits = {chain: store.record(chain).last for chain in store.started_chains()}
        store.close()  # The arrays are opened after the records, so they are large enough.
        chains, length = common_length(commits)
        draws = [store.read_draws(chain, commits[chain]).between(0, length) for chain in chains]
    except DamagedError as error:
        raise DamagedError(f"{error} In a run, 'clbart resume' makes those draws again.") from None
    return draws, [commits[chain].tally for chain in chains]


def read_sample(store: FitStore, data: FitData) -> Sample | None:
    """Read a fit, if it has any draws."""
    draws, tallies = read_chains(store)
    return Sample.of_chains(data, store.model, draws, tallies) if draws else None


def save_sample(
    sample: Sample, labels: Mapping[str, object], path: str | os.PathLike[str], replace: bool
) -> None:
    """Write a fit as a Zarr hierarchy of its own, which appears all at once."""
    if "://" in os.fspath(path):
        raise InputError(f"A fit can be saved only to a local path, not to {path}.")
    target = Path(path).expanduser().absolute()
    occupied = target.exists() and (target.is_file() or any(target.iterdir()))
    if occupied and not replace:
        raise InputError(f"{path} exists. Choose another path, or pass overwrite=True.")
    if occupied and VERSION_KEY not in (arrays.read_group(LocalFolder(target), ".") or {}):
        raise InputError(
            f"{path} is not a saved fit, so it is not overwritten. Choose another path."
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".clbart-") as staging:
        folder = LocalFolder(staging)
        write_data(folder, "fit", labels, sample.data)
        store, length = FitStore(folder, "fit", sample.model), sample.draws.n_draws // sample.chains
        store.prepare(sample.data, sample.chains, length)
        for chain, tally in enumerate(sample.tallies):
            draws = sample.draws.between(chain * length, (chain + 1) * length)
            commit, files = store.encode(chain, Commit(), draws)
            store.write_record(chain, Record((dataclasses.replace(commit, tally=tally),)), files)
        with contextlib.suppress(OSError):  # A disk without modes gets the warning below.
            Path(staging, "fit").chmod(0o700)
        if target.exists():
            target.rename(Path(staging, "replaced"))
        Path(staging, "fit").rename(target)
    if warning := LocalFolder(path).privacy_warning():
        warnings.warn(warning, stacklevel=3)


def load_sample(path: str | os.PathLike[str]) -> tuple[Sample, dict[str, Any]]:
    """Read a saved fit, and the labels that it was saved with."""
    text = os.fspath(path)
    parent, root = text.rstrip("/").rsplit("/", 1) if "://" in text else os.path.split(_full(text))
    folder = open_folder(parent)
    metadata = arrays.read_group(folder, root)
    if metadata is None:
        raise InputError(f"There is no saved fit at {path}. For a run's folder, use open_run.")
    check_version(metadata, text)
    groups = [name for name in folder.names(root) if name not in (GROUP, "zarr.json")]
    found = [arrays.read_group(folder, f"{root}/{name}") for name in groups]
    models = [a["model"] and ModelSettings(**a["model"]) for a in found if a and "model" in a]
    if len(models) > 1:
        names = listing(map(model_name, models))
        raise InputError(f"{path} holds several fits ({names}). Use open_run on the run's folder.")
    data = read_data(folder, root)
    sample = read_sample(FitStore(folder, root, models[0]), data) if models else None
    if sample is None:
        raise DamagedError(f"{path} holds no draws.")
    return sample, metadata


def _full(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))
