"""The reducer's heavy calls, each made as soon as it is known to be needed."""

import dataclasses
import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from clbart._claims.clusters import find_clustering
from clbart._claims.traps import find_traps
from clbart._claims.verdict import Verdicts
from clbart._data.priors import prior_name
from clbart._pipeline.summarise import plans
from clbart._pipeline.summarise.one_fit import Reduction, assess, check, judge_alone
from clbart._pipeline.summarise.plans import Plan, Result, Stage
from clbart._posterior import criteria
from clbart._posterior.parts import parts_of
from clbart._posterior.sizes import Sizes
from clbart._posterior.tables import Tables
from clbart._report.results import DataAssessment, Detail
from clbart._settings.model import CLUSTERED, default_prior
from clbart._settings.study import Study
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest, SubgroupEntry
from clbart._store.whole_fits import read_chains
from clbart._workers.answers import Agenda, Answer, start
from clbart._workers.pool import Pool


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
    verdicts: dict[str, Verdicts] = field(default_factory=dict)  # of its `variants`, if several
    is_interaction: bool = False  # whether WAIC finds what no trap or single split explains
    descriptions: dict[str, tuple[Tables, dict[str, Detail]]] = field(default_factory=dict)

    @property
    def root(self) -> str:
        """Where the data of its featured fit are."""
        return (self.featured.subgroup if self.featured else self.entry).root

    @property
    def variants(self) -> list[FitEntry]:
        """The fits with the featured one's prior: one for each exposure, curve and confounders."""
        return [fit for fit in self.fits if self.featured and fit.model == self.featured.model]

    @property
    def described(self) -> list[FitEntry]:
        """The featured fit, and the homogeneous one of the same data."""
        if not self.featured:
            return []
        homogeneous = (f for f in self.fits if not f.model and f.subgroup.root == self.root)
        return [self.featured, *homogeneous] if self.featured.model else [self.featured]


class Calls:
    """Reduces and compares each subgroup's fits, tests its data, and describes the featured fit."""

    def __init__(
        self,
        folder: Folder,
        manifest: Manifest,
        stored: StoredData,
        fits: list[FitEntry],
        sizes: Sizes,
    ) -> None:
        self._manifest, self._study, self._stored = manifest, manifest.study, stored
        self._agenda, self._sizes = Agenda(), sizes
        by_name = {fit.name: fit for fit in fits}
        self._chains = functools.lru_cache(2)(lambda name: read_chains(by_name[name].store(folder)))
        self._found = {entry.name: SubgroupAnswers(entry) for entry in manifest.subgroups}
        for fit in fits:
            self._found[fit.subgroup.name].fits.append(fit)

    def make(self, pool: Pool) -> dict[str, SubgroupAnswers]:
        """Make the calls, and return what is found of each subgroup."""
        for found in self._found.values():
            start(self._summarise(found))
        self._agenda.work_through(pool)
        return self._found

    async def _summarise(self, found: SubgroupAnswers) -> None:
        """Test and reduce, and describe the featured fit once it is known what may be claimed."""
        candidates = [fit for fit in found.fits if fit.model or not self._study.moderators]
        if len(candidates) > 1:  # WAIC features one of them, and so chooses the data to test.
            await (ranking := start(self._reduce_and_rank(found)))
            testing = self._ask_tests(found)
        else:
            found.featured = next(iter(candidates), None)
            testing, ranking = self._ask_tests(found), start(self._reduce_and_rank(found))
        found.tables, assessment = await testing
        found.assessment = assessment
        verdicts = assessment.verdicts | assessment.shapes
        has_evidence = any(verdict.evidence != "none" for verdict in verdicts.values())
        if not has_evidence or len(parts_of(found.entry.sets, self._sizes)) > 1:
            await ranking  # WAIC may yet have evidence, and parts need what reducing finds.
        if not has_evidence and found.evidence in ("clear", "weak"):
            traps = await self._ask_of_data("Explaining", find_traps, found)
            for verdict, own in zip(assessment.verdicts.values(), traps, strict=True):
                verdict.traps = own
            found.is_interaction = found.evidence == "clear" and not any(t.kinds for t in traps)
        splittable = {
            term: [m for m in assessment.groups if m in verdict.named or found.is_interaction]
            for term, verdict in assessment.verdicts.items()
        }
        for fit in found.described:
            start(self._describe(found, fit, splittable))
        if len(found.variants) > 1:
            for fit in found.variants:
                start(self._test_variant(found, fit))

    async def _test_variant(self, found: SubgroupAnswers, fit: FitEntry) -> None:
        assert found.assessment
        found.verdicts[fit.name] = found.assessment.verdicts
        if fit != found.featured and self._study.moderators:
            data = functools.partial(self._stored.shared, fit.subgroup.root)
            asked = self._agenda.ask(f"Testing {fit.name}", lambda: (judge_alone, data()))
            found.verdicts[fit.name] = await asked

    def _ask_tests(self, found: SubgroupAnswers) -> Answer[tuple[Tables, DataAssessment]]:
        """Ask for all that needs no draws, and return the part that describing waits for."""
        study = self._study.at((found.featured.subgroup if found.featured else found.entry).variant)
        testing = self._ask_of_data("Testing", assess, found, self._manifest.models, study)
        if study.design.cases.path or study.moderators:
            start(self._check(found, study))
        return testing

    async def _check(self, found: SubgroupAnswers, study: Study) -> None:
        found.checks = await self._ask_of_data("Checking", check, found, study)

    async def _reduce_and_rank(self, found: SubgroupAnswers) -> None:
        if not found.fits:
            return
        answers = [start(self._follow("Reducing", plans.reduction, fit)) for fit in found.fits]
        terms = {}
        for fit, answer in zip(found.fits, answers, strict=True):
            terms[fit.name], found.reductions[fit.name] = await answer
        found.ranking = self._rank(found.fits, terms)
        for row in found.ranking[found.ranking["featured"]].itertuples():
            found.evidence = criteria.evidence(row.vs_clr, row.vs_clr_se)
            if not found.featured:
                found.featured = next(f for f in found.fits if f.model_name == row.model)

    async def _describe(
        self, found: SubgroupAnswers, fit: FitEntry, splittable: dict[str, list[str]]
    ) -> None:
        reduced = found.reductions.get(fit.name)
        given = fit.model is not None, reduced and reduced.logliks, splittable
        description = await self._follow("Describing", plans.description, fit, *given)
        found.descriptions[fit.name] = description

    def _ask_of_data(
        self, verb: str, function: Callable[..., Any], found: SubgroupAnswers, *more: Any
    ) -> Answer[Any]:
        return self._agenda.ask(
            f"{verb} {found.entry.name}", lambda: (function, self._stored.shared(found.root), *more)
        )

    async def _follow(self, verb: str, plan: Plan[Result], fit: FitEntry, *more: Any) -> Result:
        """Follow a plan or, if the fit has one part, have a worker follow all of it."""
        make = functools.partial(self._make_stage, fit)
        parts = parts_of(fit.subgroup.sets, self._sizes)
        study = self._study.at(fit.subgroup.variant)
        if len(parts) > 1:
            return await plan(make, study, parts, *more)
        whole = Stage(verb, plans.follow_here, [(plan, study, parts, *more)])
        result: Result = (await make(whole))[0]
        return result

    async def _make_stage(self, fit: FitEntry, stage: Stage) -> list[Any]:
        """Take a stage's answers in the order of its calls, so that no sum depends on timing."""

        def load(call: tuple[Any, ...]) -> tuple[Any, ...]:
            fitted = self._stored.shared(fit.subgroup.root), fit.model, self._chains(fit.name)
            settings = self._study, self._sizes
            return plans.on_fit, *fitted, *settings, stage.known, stage.function, *call

        awaited, answers = deque[Answer[Any]](), list[Any]()
        for place, call in enumerate(stage.calls, 1):
            part = f", part {place} of {len(stage.calls)}" * (len(stage.calls) > 1)
            name = f"{stage.verb} {fit.name}{part}"
            awaited.append(self._agenda.ask(name, functools.partial(load, call)))
        while awaited:
            if (answer := await awaited.popleft()) is not None:
                answers.append(answer)
            if stage.add and len(answers) > 1:
                answers = [stage.add(*answers)]
        return answers

    def _rank(self, fits: list[FitEntry], terms: dict[str, criteria.Pointwise]) -> pd.DataFrame:
        data = self._stored.read(fits[0].subgroup.root)
        study, departures = self._study, self._study.departures()
        listed = {variant: place for place, variant in enumerate(departures)}
        prior = study.model.prior or default_prior(study.terms.named, adaptive=True)
        main = dataclasses.replace(study.model, prior=prior)

        def candidate(fit: FitEntry) -> criteria.Candidate:
            model, entry = fit.model, fit.subgroup
            model = model and dataclasses.replace(model, prior=prior_name(data, model))
            preference = entry.confounders, *criteria.complexity(model)
            if not self._manifest.earlier_model:
                variant = departures.get(entry.variant, 2), entry.confounders
                nearness = criteria.distance(model, main)
                preference = *variant, listed.get(entry.variant, 0), *nearness
            return criteria.Candidate(terms[fit.name], model, entry.model_name(None), preference)

        clustering = find_clustering(data) if study.intervals == CLUSTERED else None
        table = criteria.compare({fit.model_name: candidate(fit) for fit in fits}, data, clustering)
        if study.report.model in set(table["model"]):
            table["featured"] = table["model"] == study.report.model
        return table
