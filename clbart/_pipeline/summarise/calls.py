"""The reducer's heavy calls, each made as soon as it is known to be needed."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from clbart._base.machine.garbage import hand_back_memory
from clbart._claims.clusters import find_clustering
from clbart._claims.traps import Traps, find_traps
from clbart._data.priors import prior_name
from clbart._pipeline.summarise import plans
from clbart._pipeline.summarise.one_fit import Reduction, assess, check
from clbart._pipeline.summarise.plans import Plan
from clbart._posterior import criteria
from clbart._posterior.parts import parts_of
from clbart._posterior.tables import Tables
from clbart._report.results import DataAssessment, Detail
from clbart._settings.model import CLUSTERED
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest, SubgroupEntry
from clbart._store.whole_fits import read_chains
from clbart._workers.pool import Arguments, Pool


@dataclass
class SubgroupAnswers:
    """What the calls find of one subgroup. Its fits' answers are by their names."""

    entry: SubgroupEntry
    fits: list[FitEntry] = field(default_factory=list)  # those with draws
    reductions: dict[str, Reduction] = field(default_factory=dict)
    ranking: pd.DataFrame | None = None
    featured: FitEntry | None = None
    evidence: str = "unknown"  # of heterogeneity, by WAIC
    tables: Tables = field(default_factory=dict)  # of its data alone
    checks: Tables = field(default_factory=dict)
    assessment: DataAssessment | None = None
    is_interaction: bool = False  # whether WAIC finds what no trap or single split explains
    descriptions: dict[str, tuple[Tables, dict[str, Detail]]] = field(default_factory=dict)
    is_described: bool = False

    @property
    def root(self) -> str:
        """Where the data of its featured fit are."""
        return (self.featured.subgroup if self.featured else self.entry).root

    @property
    def described(self) -> list[FitEntry]:
        """The featured fit, and the homogeneous one of the same data."""
        if not self.featured:
            return []
        homogeneous = (f for f in self.fits if not f.model and f.subgroup.root == self.root)
        return [self.featured, *homogeneous] if self.featured.model else [self.featured]


class _Answers:
    """Gathers a stage's answers in the order of its calls, so that no sum depends on timing."""

    def __init__(self, stage: plans.Stage) -> None:
        self._add, self._count = stage.add, len(stage.calls)
        self._early: dict[int, Any] = {}
        self._in_order: list[Any] = []
        self._next = 0

    def take(self, place: int, answer: Any) -> list[Any] | None:
        """Take one answer. After the last, hand over what the plan is to be sent."""
        self._early[place] = answer
        while self._next in self._early:
            self._in_order.append(self._early.pop(self._next))
            self._next += 1
            if self._add and len(self._in_order) > 1:
                self._in_order = [self._add(*self._in_order)]
        if self._next < self._count:
            return None
        whole, self._in_order = self._in_order, []
        return whole


class Calls:
    """Reduces and compares each subgroup's fits, tests its data, and describes the featured fit."""

    def __init__(
        self, folder: Folder, manifest: Manifest, stored: StoredData, fits: list[FitEntry]
    ) -> None:
        self._manifest, self._stored = manifest, stored
        self._calls: list[tuple[str, Arguments]] = []
        self._receivers: list[Callable[[Any], object]] = []
        self._terms: dict[str, criteria.Pointwise] = {}  # held only until their subgroup is ranked
        by_name = {fit.name: fit for fit in fits}
        self._chains = functools.lru_cache(2)(lambda name: read_chains(by_name[name].store(folder)))
        self._found = {entry.name: SubgroupAnswers(entry) for entry in manifest.subgroups}
        for fit in fits:
            self._found[fit.subgroup.name].fits.append(fit)
        for found in self._found.values():
            candidates = [fit for fit in found.fits if fit.model or not manifest.study.moderators]
            if len(candidates) == 1:
                found.featured = candidates[0]
            if found.featured or not candidates:
                self._assess(found)
            for fit in found.fits:
                plan = plans.shared_out(
                    "Reducing", plans.reduction, manifest.study, parts_of(fit.subgroup.sets)
                )
                self._follow(fit, plan, functools.partial(self._reduced, fit))

    def make(self, pool: Pool) -> dict[str, SubgroupAnswers]:
        """Make the calls, and return what is found of each subgroup."""
        for position, answer in pool.map(operator.call, self._calls):
            self._receivers[position](answer)
            hand_back_memory()
        return self._found

    def _follow(self, fit: FitEntry, plan: Plan[Any], receive: Callable[[Any], None]) -> None:
        """Make the calls of each stage of a plan, give it their answers, and pass its result on."""

        def next_stage(answers: list[Any] | None) -> None:
            try:
                stage = plan.send(answers)  # type: ignore[arg-type]
            except StopIteration as end:
                receive(end.value)
                return
            gathered = _Answers(stage)

            def note(place: int, answer: Any) -> None:
                if (whole := gathered.take(place, answer)) is not None:
                    next_stage(whole)

            for place, call in enumerate(stage.calls):
                part = f", part {place + 1} of {len(stage.calls)}" * (len(stage.calls) > 1)
                arguments = functools.partial(self._arguments, fit, stage, call)
                self._calls.append((f"{stage.verb} {fit.name}{part}", arguments))
                self._receivers.append(functools.partial(note, place))

        next_stage(None)

    def _arguments(
        self, fit: FitEntry, stage: plans.Stage, call: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        fitted = self._stored.shared(fit.subgroup.root), fit.model, self._chains(fit.name)
        return plans.on_fit, *fitted, self._manifest.study, stage.known, stage.function, *call

    def _ask_of_data(
        self,
        verb: str,
        function: Callable[..., Any],
        found: SubgroupAnswers,
        receive: Callable[[SubgroupAnswers, Any], None],
        *more: Any,
    ) -> None:
        def call() -> tuple[Any, ...]:
            return function, self._stored.shared(found.root), *more

        self._calls.append((f"{verb} {found.entry.name}", call))
        self._receivers.append(functools.partial(receive, found))

    def _assess(self, found: SubgroupAnswers) -> None:
        manifest = self._manifest
        self._ask_of_data("Testing", assess, found, self._assessed, manifest.models, manifest.study)
        if manifest.study.design.cases.path:
            self._ask_of_data("Checking", check, found, self._checked, manifest.study)

    def _checked(self, found: SubgroupAnswers, answer: Tables) -> None:
        found.checks = answer

    def _assessed(self, found: SubgroupAnswers, answer: tuple[Tables, DataAssessment]) -> None:
        found.tables, found.assessment = answer
        self._settle(found)

    def _reduced(self, fit: FitEntry, answer: tuple[criteria.Pointwise, Reduction]) -> None:
        found = self._found[fit.subgroup.name]
        self._terms[fit.name], found.reductions[fit.name] = answer
        if len(found.reductions) < len(found.fits):
            return
        found.ranking = self._rank(found.fits)
        for row in found.ranking[found.ranking["featured"]].itertuples():
            found.evidence = criteria.evidence(row.vs_clr, row.vs_clr_se)
            if not found.featured:
                found.featured = next(f for f in found.fits if f.model_name == row.model)
                self._assess(found)
        self._settle(found)

    def _settle(self, found: SubgroupAnswers) -> None:
        """Describe the featured fit once it is known what may be claimed of it."""
        if not found.assessment or found.is_described:
            return
        verdicts = found.assessment.verdicts | found.assessment.shapes
        if found.ranking is None and len(parts_of(found.entry.sets)) > 1:
            return  # Its parts need what reducing finds.
        if any(verdict.evidence != "none" for verdict in verdicts.values()):
            self._describe(found)
        elif found.evidence in ("clear", "weak"):
            self._ask_of_data("Explaining", find_traps, found, self._explained)
        elif found.ranking is not None:
            self._describe(found)

    def _explained(self, found: SubgroupAnswers, answer: list[Traps]) -> None:
        assert found.assessment
        for verdict, traps in zip(found.assessment.verdicts.values(), answer, strict=True):
            verdict.traps = traps
        found.is_interaction = found.evidence == "clear" and not any(t.kinds for t in answer)
        self._describe(found)

    def _describe(self, found: SubgroupAnswers) -> None:
        assert found.assessment
        found.is_described, moderators = True, found.assessment.groups
        splittable = {
            term: [name for name in moderators if name in verdict.named or found.is_interaction]
            for term, verdict in found.assessment.verdicts.items()
        }
        for fit in found.described:
            receive = functools.partial(operator.setitem, found.descriptions, fit.name)
            reduced, parts = found.reductions.get(fit.name), parts_of(fit.subgroup.sets)
            given = fit.model is not None, reduced and reduced.logliks, splittable
            plan = plans.shared_out(
                "Describing", plans.description, self._manifest.study, parts, *given
            )
            self._follow(fit, plan, receive)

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
        is_clustered = self._manifest.study.intervals == CLUSTERED
        return criteria.compare(candidates, data, find_clustering(data) if is_clustered else None)
