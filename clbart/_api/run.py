"""A stored run, as users handle it."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from clbart._api.fit import Fit
from clbart._base.errors import InputError, RunError, suggestion
from clbart._base.interrupt import Interrupt
from clbart._base.machine import shell
from clbart._pipeline import commands
from clbart._pipeline.compiling import Compilation
from clbart._pipeline.plan import fit_status
from clbart._pipeline.summarise.whole_run import Reducer
from clbart._posterior.clustered import with_intervals
from clbart._report.results import Results
from clbart._settings.compose import load_study
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.location import open_folder
from clbart._store.manifest import FitEntry, Manifest, read_manifest
from clbart._store.whole_fits import read_sample
from clbart._workers.thread_pool import ThreadPool

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Fits(Mapping[str, Fit]):
    """Reads each fit when it is asked for."""

    def __init__(self, folder: Folder, manifest: Manifest, entries: list[FitEntry]) -> None:
        self._folder, self._notes, self._stored = folder, manifest.notes, StoredData(folder)
        self._intervals = manifest.study.intervals
        self._entries = {fit.name: fit for fit in entries}

    def __getitem__(self, name: str) -> Fit:
        if name not in self._entries:
            raise KeyError(f"No fit '{name}' has draws. {suggestion(str(name), self._entries)}")
        fit = self._entries[name]
        sample = read_sample(fit.store(self._folder), self._stored.read(fit.subgroup.root))
        if sample is None:
            raise KeyError(f"The draws of '{name}' have been removed since the run was opened.")
        return Fit(
            with_intervals(sample, self._intervals),
            fit.subgroup.name,
            list(map(str, self._notes + fit.subgroup.notes)),
        )

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<fits {list(self._entries)}>"


class Run:
    """A study's stored results. You get one from `clbart.run` or `clbart.open_run`.

    Attributes:
        fits: each `Fit` that has draws, by "subgroup/model", such as "all/trees=25" or "all/clr".
        finished: whether every chain has all its draws. If not, a fit's chains are cut to one
            length.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder, self._manifest = folder, read_manifest(folder)
        sampler = self._manifest.study.sampler
        statuses = [fit_status(folder, fit, sampler) for fit in self._manifest.fits()]
        with_draws = [status.fit for status in statuses if status.has_draws]
        self.fits: Mapping[str, Fit] = _Fits(folder, self._manifest, with_draws)
        self.finished = all(status.finished for status in statuses)

    def __repr__(self) -> str:
        state = "finished" if self.finished else "unfinished"
        return f"<clbart.Run {self._folder.location}: {len(self.fits)} fits, {state}>"

    @cached_property
    def _results(self) -> Results:
        return Reducer(self._folder, self._manifest, StoredData(self._folder)).run(ThreadPool())

    def tables(self) -> dict[str, pd.DataFrame]:
        """Compute the tables that the run's `tables` folder holds, from its draws.

        Returns:
            A mapping from each table's name to a DataFrame.

        Examples:
            >>> heat_waves.tables()["effects"]["model"].tolist()
            ['clr', 'trees=10']
        """
        return {name: table.copy() for name, table in self._results.tables.items()}

    def plot(self, kind: str) -> "Figure":
        """Draw one of the report's figures of the whole run.

        Args:
            kind: "who" for the report's first figure; "effects" or "contrasts" across the
                subgroups; "waic"; "alternatives"; or "checks".

        Returns:
            A matplotlib figure.

        Examples:
            >>> heat_waves.plot("who").savefig("who.png")
        """
        from clbart._report.run_figures import available

        kinds = available(self._results)
        if kind not in kinds:
            raise InputError(f"This run has no figure '{kind}'. {suggestion(kind, kinds)}")
        return kinds[kind](self._results)


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a stored run, finished or not. Nothing in it is executed.

    Args:
        path: the run's folder, or its s3:// address.

    Returns:
        The `Run`.

    Examples:
        >>> list(clbart.open_run("runs/heat-waves").fits)
        ['all/clr', 'all/trees=10']
    """
    return Run(open_folder(path))


def run(
    study: str | os.PathLike[str] | Mapping[str, Any], *overrides: str, overwrite: bool = False
) -> Run:
    """Run a whole study and write its report, as the command `clbart run` does.

    This is the only function that starts Ray. Calling it again carries on after an interruption.

    Args:
        study: the path of a study file, or the same settings as a dict or as the config of your own
            `@hydra.main` program. In those, paths start from the working directory.
        *overrides: settings as on the command line, such as "sampler.seed=7".
        overwrite: whether to discard what the output folder has stored.

    Returns:
        The `Run`.

    Raises:
        InputError: if the data or settings are at fault.
        RuntimeError: if a chain could not be finished. The same call carries on.

    Examples:
        >>> clbart.simulate_heat_waves().query("GROUP == 'A'").to_csv("visits.csv", index=False)
        >>> study = {
        ...     "data": {"path": "visits.csv", "strata": "ID", "outcome": "OUTCOME"},
        ...     "exposure": "HEATWAVE",
        ...     "moderators": ["AGE", "CKD"],
        ...     "output": "runs/heat-waves",
        ... }
        >>> heat_waves = clbart.run(study, "model.trees=10", "sampler=quick")
        Read 2,500 cases, of which 2,500 can be analysed.
        ...
    """
    settings = load_study(study if isinstance(study, Mapping) else os.fspath(study), overrides)
    with Interrupt().installed() as interrupt, Compilation() as compilation:
        if commands.run([settings], overwrite, compilation, interrupt):
            status = shell.command("status", str(settings.output))
            raise RunError(f"Some chains failed. To see why: {status}")
    return open_run(str(settings.output))
