"""From a run's stored draws to its results, holding one subgroup's pointwise terms at a time."""

import functools
import itertools
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from clbart._cluster.executor import Executor
from clbart._errors import counted, listing
from clbart._posterior import criteria, effects
from clbart._posterior.sample import ratios
from clbart._reducer.one_fit import Reduction, describe_fit, reduce_fit
from clbart._reducer.results import Results
from clbart._sampler.model import Floats
from clbart._settings import BASELINE, model_name
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest
from clbart._store.plan import fit_status
from clbart._store.whole_fits import read_chains

_MOST_SUBGROUPS_COMPARED = 60
_ALL_READ = "(all records)"


def case_flow(manifest: Manifest) -> pd.DataFrame:
    """Tabulate what became of every case: in the whole input, and in each subgroup."""
    accounts = {subgroup.name: subgroup.account for subgroup in manifest.subgroups}
    if manifest.account not in accounts.values():
        accounts = {_ALL_READ: manifest.account} | accounts
    return pd.DataFrame([{"subgroup": n} | step for n, steps in accounts.items() for step in steps])


class Reducer:
    """Reduces every fit that has draws, then describes each subgroup's featured fit."""

    def __init__(self, folder: Folder, manifest: Manifest, stored: StoredData) -> None:
        self._folder, self._manifest, self._stored = folder, manifest, stored
        self._results = Results(manifest)
        self._parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self._featured: list[tuple[FitEntry, Floats]] = []

    def run(self, executor: Executor) -> Results:
        """Reduce the run."""
        fits, results = [], self._results
        for fit in self._manifest.fits():
            status = fit_status(self._folder, fit, self._manifest.study.sampler)
            if not status.finished:
                results.unfinished.append(fit.name)
            if status.has_draws:
                fits.append(fit)
        self._reduce(executor, fits)
        self._assemble()
        self._describe(executor)
        for subgroup in self._manifest.subgroups:
            data = self._stored.read(subgroup.root)
            results.binary_exposure &= bool(np.isin(data.ranges(data.exposure), (0, 1)).all())
            table = effects.descriptives(data)
            table.insert(0, "subgroup", subgroup.name)
            self._parts["descriptives"].append(table)
        self._assemble()
        results.tables["case_flow"] = case_flow(self._manifest)
        if self._featured:
            results.tables["comparison"] = self._comparison()
            self._differences()
        return results

    def _load(self, fit: FitEntry) -> tuple[Any, ...]:
        data, chains = (
            self._stored.shared(fit.subgroup.root),
            read_chains(fit.store(self._folder)),
        )
        return data, fit.model, *chains, self._manifest.study.report

    def _collect(self, fits: list[tuple[FitEntry, dict[str, pd.DataFrame]]]) -> None:
        by_name = defaultdict(list)
        for fit, tables in fits:
            for name, table in tables.items():
                table.insert(0, "subgroup", fit.subgroup.name)
                table.insert(1, "model", model_name(fit.model))
                by_name[name].append(table)
        for name, parts in by_name.items():
            self._parts[name].append(pd.concat(parts))

    def _assemble(self) -> None:
        """Join the tables' parts, which arrive in any order, in the order of the subgroups."""
        order = {subgroup.name: i for i, subgroup in enumerate(self._manifest.subgroups)}
        for name, parts in self._parts.items():
            table = pd.concat([part for part in parts if len(part)] or parts)
            self._results.tables[name] = table.sort_values(
                "subgroup", key=lambda names: names.map(order), kind="stable", ignore_index=True
            )
        self._parts.clear()
        self._featured.sort(key=lambda featured: order[featured[0].subgroup.name])

    def _reduce(self, executor: Executor, fits: list[FitEntry]) -> None:
        expected = Counter(fit.subgroup.name for fit in fits)
        arrived: dict[str, dict[int, Reduction]] = defaultdict(dict)
        calls = [(f"Reducing {fit.name}", functools.partial(self._load, fit)) for fit in fits]
        for position, reduction in executor.map(reduce_fit, calls):
            name = fits[position].subgroup.name
            arrived[name][position] = reduction
            if len(arrived[name]) == expected[name]:
                self._compare([(fits[i], each) for i, each in sorted(arrived.pop(name).items())])

    def _compare(self, reduced: list[tuple[FitEntry, Reduction]]) -> None:
        subgroup, unfinished = reduced[0][0].subgroup, self._results.unfinished
        ranking = criteria.compare(
            {model_name(fit.model): reduction.terms for fit, reduction in reduced},
            {model_name(fit.model): fit.model for fit, _ in reduced},
            self._stored.read(subgroup.root).weight,
        )
        ranking.insert(0, "subgroup", subgroup.name)
        ranking["finished"] = [f"{subgroup.name}/{m}" not in unfinished for m in ranking["model"]]
        self._parts["waic"].append(ranking)
        for fit, reduction in reduced:
            reduction.tables["effects"]["finished"] = fit.name not in unfinished
            if reduction.problems:
                self._results.problems[fit.name] = reduction.problems
            if model_name(fit.model) in set(ranking.loc[ranking["featured"], "model"]):
                self._featured.append((fit, reduction.tau_bar))
        self._collect([(fit, reduction.tables) for fit, reduction in reduced])

    def _describe(self, executor: Executor) -> None:
        fits = [fit for fit, _ in self._featured]
        calls = [(f"Describing {fit.name}", functools.partial(self._load, fit)) for fit in fits]
        for position, (tables, detail) in executor.map(describe_fit, calls):
            self._collect([(fits[position], tables)])
            self._results.details[fits[position].subgroup.name] = detail

    def _comparison(self) -> pd.DataFrame:
        """Set each subgroup's featured model beside its homogeneous one."""
        waic = self._results.tables["waic"][["subgroup", "model", "waic", "vs_clr", "vs_clr_se"]]
        estimates = ["odds_ratio", "lower", "upper"]
        columns = ["subgroup", "model", "cases", *estimates]
        table = self._results.rows("effects", featured=True)[columns].merge(waic)
        baseline = self._results.tables["effects"].merge(waic)
        baseline = baseline[baseline["model"] == BASELINE].set_index("subgroup")
        table = table.join(baseline[[*estimates, "waic"]].add_prefix("clr_"), on="subgroup")
        return table.assign(evidence=list(map(criteria.evidence, table.vs_clr, table.vs_clr_se)))

    def _differences(self) -> None:
        """Compare subgroups that share no set, whose posteriors are therefore independent."""
        results, increment = self._results, self._manifest.study.report.increment
        if len(self._featured) > _MOST_SUBGROUPS_COMPARED:
            results.notes.append(
                f"Subgroups are compared only if there are {_MOST_SUBGROUPS_COMPARED} or fewer."
            )
            return
        ids = {fit.name: self._stored.read(fit.subgroup.root).ids for fit, _ in self._featured}
        rows, overlapping = [], []
        for (one, first), (other, second) in itertools.combinations(self._featured, 2):
            if pd.Index(ids[one.name]).isin(ids[other.name]).any():
                overlapping.append(f"{one.subgroup.name} and {other.subgroup.name}")
                continue
            length = min(len(first), len(second))
            difference = np.subtract(first[:length], second[:length])[:, None]
            pair = pd.DataFrame({"subgroup": [one.subgroup.name], "other": [other.subgroup.name]})
            rows.append(pair.join(ratios(difference, "ratio", increment)))
        if rows:
            results.tables["differences"] = pd.concat(rows, ignore_index=True)
        if overlapping:
            results.notes.append(
                f"No difference is given for {counted(len(overlapping), 'pair')} of subgroups that "
                f"overlap, and so are not independent: {listing(overlapping, 3)}."
            )
