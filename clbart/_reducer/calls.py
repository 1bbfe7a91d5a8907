"""The reducer's heavy calls, each made as soon as it is known to be needed."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from clbart._cluster.executor import Arguments, Executor
from clbart._posterior import criteria
from clbart._reducer.one_fit import Reduction, Tables, assess, describe_fit, reduce_fit
from clbart._reducer.results import DataAssessment, Detail
from clbart._sets.priors import prior_name
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest, SubgroupEntry
from clbart._store.whole_fits import read_chains


@dataclass
class SubgroupAnswers:
    """What the calls find of one subgroup. Its fits' answers are by their names."""

    entry: SubgroupEntry
    fits: list[FitEntry] = field(default_factory=list)  # those with draws
    reductions: dict[str, Reduction] = field(default_factory=dict)
    ranking: pd.DataFrame | None = None
    featured: FitEntry | None = None
    evidence: str = "unknown"  # of heterogeneity, by WAIC
    descriptions: dict[str, tuple[Tables, dict[str, Detail]]] = field(default_factory=dict)
    test: tuple[Tables, DataAssessment] = field(init=False)

    @property
    def described(self) -> list[FitEntry]:
        """The featured fit, and the homogeneous one of the same data."""
        if not self.featured:
            return []
        root = self.featured.subgroup.root
        return [self.featured, *(f for f in self.fits if not f.model and f.subgroup.root == root)]


class Calls:
    """Reduces and compares each subgroup's fits, describes the featured one, and tests."""

    def __init__(
        self, folder: Folder, manifest: Manifest, stored: StoredData, fits: list[FitEntry]
    ) -> None:
        self._folder, self._manifest, self._stored = folder, manifest, stored
        self._calls: list[tuple[str, Arguments]] = []
        self._receivers: list[Callable[[Any], object]] = []
        self._terms: dict[str, criteria.Pointwise] = {}  # held only until their subgroup is ranked
        self._found = {entry.name: SubgroupAnswers(entry) for entry in manifest.subgroups}
        for fit in fits:
            self._found[fit.subgroup.name].fits.append(fit)
            self._ask_of_fit("Reducing", reduce_fit, fit, functools.partial(self._reduced, fit))
        for found in self._found.values():
            if len(forests := [fit for fit in found.fits if fit.model]) == 1:
                self._feature(found, forests[0])
            if not found.fits:
                self._test(found)

    def make(self, executor: Executor) -> dict[str, SubgroupAnswers]:
        """Make the calls, and return what is found of each subgroup."""
        for position, answer in executor.map(operator.call, self._calls):
            self._receivers[position](answer)
        return self._found

    def _ask_of_fit(
        self, verb: str, function: Callable[..., Any], fit: FitEntry, receive: Callable[[Any], None]
    ) -> None:
        def call() -> tuple[Any, ...]:
            data, chains = (
                self._stored.shared(fit.subgroup.root),
                read_chains(fit.store(self._folder)),
            )
            return function, data, fit.model, chains, self._manifest.study.report

        self._calls.append((f"{verb} {fit.name}", call))
        self._receivers.append(receive)

    def _feature(self, found: SubgroupAnswers, featured: FitEntry) -> None:
        found.featured = featured
        for fit in found.described:
            receive = functools.partial(operator.setitem, found.descriptions, fit.name)
            self._ask_of_fit("Describing", describe_fit, fit, receive)

    def _test(self, found: SubgroupAnswers) -> None:
        def call() -> tuple[Any, ...]:
            entry = found.featured.subgroup if found.featured else found.entry
            settings = self._manifest.models, self._manifest.study.report
            return assess, self._stored.shared(entry.root), *settings, found.evidence

        self._calls.append((f"Testing {found.entry.name}", call))
        self._receivers.append(functools.partial(setattr, found, "test"))

    def _reduced(self, fit: FitEntry, answer: tuple[criteria.Pointwise, Reduction]) -> None:
        found = self._found[fit.subgroup.name]
        self._terms[fit.name], found.reductions[fit.name] = answer
        if len(found.reductions) < len(found.fits):
            return
        found.ranking = self._rank(found.fits)
        for row in found.ranking[found.ranking["featured"]].itertuples():
            found.evidence = criteria.evidence(row.vs_clr, row.vs_clr_se)
            if not found.featured:
                self._feature(found, next(f for f in found.fits if f.model_name == row.model))
        self._test(found)

    def _rank(self, fits: list[FitEntry]) -> pd.DataFrame:
        data = self._stored.read(fits[0].subgroup.root)
        candidates = {
            fit.model_name: criteria.Candidate(
                self._terms.pop(fit.name),
                fit.model and dataclasses.replace(fit.model, prior=prior_name(data, fit.model)),
                fit.subgroup.model_name(None),
                fit.subgroup.confounders,
            )
            for fit in fits
        }
        return criteria.compare(candidates, data)
