"""From a run's stored draws to its results."""

import dataclasses
import itertools
import os
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from clbart._base.errors import InputError, counted, listing
from clbart._pipeline.plan import fit_status
from clbart._pipeline.summarise.calls import Calls, SubgroupAnswers
from clbart._posterior import criteria
from clbart._posterior.sample import as_ratios, with_factor_last
from clbart._posterior.sizes import USUAL_SIZES, Sizes
from clbart._posterior.tables import Tables
from clbart._posterior.widening import difference
from clbart._report import who
from clbart._report.outlines import outlines_of
from clbart._report.results import Results
from clbart._report.sharing.census import ALL_READ
from clbart._report.sharing.disclosure import disclose
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.manifest import Manifest, remembered_min_count
from clbart._workers.pool import Pool

_MOST_SUBGROUPS_COMPARED = 60
_TERM_IS_A_KEY = "heterogeneity stratified burden checks areas ranges years scenarios".split()
"""Elsewhere it follows the columns of the first release, which had one term."""


def check_featured(manifest: Manifest) -> None:
    """Refuse a ``report.model`` that the run cannot feature."""
    study = manifest.study
    known = [fit.model_name for fit in manifest.fits() if fit.model or not study.moderators]
    if study.report.model not in (None, *known):
        raise InputError(
            f"report.model cannot be '{study.report.model}'. The models to feature are: "
            f"{'; '.join(list(dict.fromkeys(known))[:12])}."
        )


def case_flow(manifest: Manifest) -> pd.DataFrame:
    """Tabulate what became of every case: in the whole input, and in each subgroup."""
    accounts = {subgroup.name: subgroup.account for subgroup in manifest.subgroups}
    if manifest.account not in accounts.values():
        accounts = {ALL_READ: manifest.account} | accounts
    return pd.DataFrame([{"subgroup": n} | step for n, steps in accounts.items() for step in steps])


def _difference(one: SubgroupAnswers, other: SubgroupAnswers) -> Iterator[pd.DataFrame]:
    """Divide two subgroups' average odds ratios, both with the first one's lags and knots."""
    assert one.featured and other.featured
    wanted = (one.featured.subgroup.variant, other.featured.model)
    for theirs in (fit for fit in other.fits if (fit.subgroup.variant, fit.model) == wanted):
        first, second = one.reductions[one.featured.name], other.reductions[theirs.name]
        names = {"subgroup": [one.entry.name], "other": [other.entry.name]}
        models = {"model": one.featured.model_name, "other_model": theirs.model_name}
        for term, estimate in first.tau_bar.items():
            table = as_ratios(difference(estimate, second.tau_bar[term]), "ratio")
            yield pd.DataFrame(names).join(table).assign(term=term, **models)


def _alternatives(found: SubgroupAnswers) -> Iterator[pd.DataFrame]:
    """Set the average effect and the named moderators under each variant side by side."""
    assert found.ranking is not None
    ranking = found.ranking[["model", "delta", "delta_se", "featured"]]
    for fit in (fit for fit in found.variants if fit.name in found.verdicts):
        rows = found.reductions[fit.name].tables["effects"]
        rows = rows[["model", "odds_ratio", "lower", "upper", "term"]].merge(ranking)
        verdicts = [found.verdicts[fit.name].get(term) for term in rows["term"]]
        rows.insert(1, "alternative", fit.subgroup.variant)
        yield rows.assign(
            p=[each.test.p if each else np.nan for each in verdicts],
            named=[", ".join(each.named) if each else "" for each in verdicts],
        )


class Reducer:
    """Reduces every fit that has draws, describes each subgroup's featured one, and tests."""

    def __init__(
        self, folder: Folder, manifest: Manifest, stored: StoredData, sizes: Sizes = USUAL_SIZES
    ) -> None:
        least = max(manifest.study.report.min_count, remembered_min_count(folder))
        report = dataclasses.replace(manifest.study.report, min_count=least)
        study = dataclasses.replace(
            manifest.study, report=report, labels=manifest.labels | manifest.study.labels
        )
        shown = [each for each in manifest.subgroups if each.cases >= least]
        self._folder, self._stored, self._whole, self._sizes = folder, stored, manifest, sizes
        self._manifest = dataclasses.replace(manifest, study=study, subgroups=shown)
        self._results = Results(self._manifest, min_count=least)
        self._parts: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def run(self, pool: Pool) -> Results:
        """Reduce the run."""
        fits, results = [], self._results
        check_featured(self._whole)
        for fit in self._manifest.fits():
            status = fit_status(self._folder, fit, self._manifest.study.sampler)
            if not status.finished:
                results.unfinished.append(fit.name)
            if status.has_draws:
                fits.append(fit)
        found = Calls(self._folder, self._manifest, self._stored, fits, self._sizes).make(pool)
        for name, own in found.items():
            self._take(name, own)
        self._assemble()
        self._credit_interactions(found)
        if results.featured:
            results.tables["comparison"] = self._comparison()
            self._differences({name: found[name] for name in results.featured})
        results.tables["case_flow"] = case_flow(self._manifest)
        if "areas" in results.tables:
            self._add_outlines()
        disclose(results, self._whole, self._stored)
        if results.featured:
            results.tables["who"] = who.complete(results)
        return results

    def _add_outlines(self) -> None:
        results, study = self._results, self._manifest.study
        path = study.report.outlines.path
        if path and not os.path.exists(path):  # A run may have moved, and must still be reported.
            results.notes.append("The file of report.outlines is not there, so no map has them.")
        else:
            results.outlines, notes = outlines_of(study, results.tables["areas"]["area"].unique())
            results.notes += [note.for_sharing() for note in notes]

    def _collect(self, tables: Tables, subgroup: str, model: str | None = None) -> None:
        for name, table in tables.items():
            table.insert(0, "subgroup", subgroup)
            if model is not None:
                table.insert(1, "model", model)
            self._parts[name].append(table)

    def _assemble(self) -> None:
        """Join the tables' parts."""
        for name, parts in self._parts.items():
            table = pd.concat([part for part in parts if len(part)] or parts)
            if "term" in table and name not in _TERM_IS_A_KEY:
                table["term"] = table.pop("term")
            self._results.tables[name] = with_factor_last(table).reset_index(drop=True)

    def _take(self, name: str, found: SubgroupAnswers) -> None:
        """Add what was found of a subgroup to the results."""
        results = self._results
        if found.ranking is not None:
            finished = [f"{name}/{m}" not in results.unfinished for m in found.ranking["model"]]
            found.ranking.insert(found.ranking.columns.get_loc("prior"), "finished", finished)
            self._collect({"waic": found.ranking}, name)
        for fit in found.fits:
            reduction = found.reductions[fit.name]
            reduction.tables["effects"]["finished"] = fit.name not in results.unfinished
            self._collect(reduction.tables, name, fit.model_name)
            if reduction.problems:
                results.problems[fit.name] = reduction.problems
        for fit in found.described:
            self._collect(found.descriptions[fit.name][0], name, fit.model_name)
        if featured := found.featured:
            results.featured[name] = featured.model_name, featured.subgroup.model_name(None)
            results.studies[name] = self._manifest.study.at(featured.subgroup.variant)
            for rows in _alternatives(found):
                self._collect({"alternatives": rows}, name)
            results.details[name] = found.descriptions[featured.name][1]
        assert found.assessment
        results.assessments[name] = found.assessment
        self._collect(found.tables | found.checks, name)

    def _most_varied(self, name: str, root: str) -> str:
        """Find the term whose people differ most, for a typical contrast in the exposure."""
        details, data = self._results.details[name], self._stored.read(root)

        def spread(people: pd.DataFrame) -> float:
            return (
                float(np.cov(np.log(people["odds_ratio"]), aweights=people["cases"], ddof=0)) ** 0.5
            )

        sizes = {
            term: spread(details[term].people)
            * typical
            / abs(self._results.meaning(name, term).increment)
            for term, typical in zip(data.coding.term_names, data.typical_ranges, strict=False)
        }
        return max(sizes, key=sizes.__getitem__)

    def _credit_interactions(self, found: dict[str, SubgroupAnswers]) -> None:
        """WAIC speaks of all terms at once, so what it alone finds goes to the most varied."""
        for name, own in found.items():
            if own.is_interaction:
                verdict = self._results.assessments[name].verdicts[
                    self._most_varied(name, own.root)
                ]
                verdict.evidence, verdict.interaction = "weak", True

    def _comparison(self) -> pd.DataFrame:
        """Set each term of each subgroup's featured model beside its homogeneous one."""
        results, estimates = self._results, ["odds_ratio", "lower", "upper"]
        waic = results.tables["waic"][["subgroup", "model", "waic", "vs_clr", "vs_clr_se"]]
        columns = ["subgroup", "model", "cases", *estimates, "term"]
        table = results.rows("effects", featured=True)[columns].merge(waic)
        baseline = results.tables["effects"].merge(waic)
        wanted = {name: baseline for name, (_, baseline) in results.featured.items()}
        baseline = baseline[baseline["model"] == baseline["subgroup"].map(wanted)]
        baseline = baseline.set_index(["subgroup", "term"])[[*estimates, "waic"]]
        table = table.join(baseline.add_prefix("clr_"), on=["subgroup", "term"])
        found = [results.assessments[name] for name in table["subgroup"]]
        verdicts = [each.verdicts[term] for each, term in zip(found, table["term"], strict=True)]
        table = table.assign(
            evidence=[verdict.evidence for verdict in verdicts],
            waic_evidence=list(map(criteria.evidence, table.vs_clr, table.vs_clr_se)),
            p=[verdict.test.p for verdict in verdicts],
            trap=[" ".join(verdict.traps.kinds) for verdict in verdicts],
            dispersion=[each.dispersion for each in found],
            dispersion_estimate=[each.dispersion_estimate for each in found],
        )
        table["term"] = table.pop("term")
        return table

    def _differences(self, found: dict[str, SubgroupAnswers]) -> None:
        """Compare the subgroups that share no set."""
        results = self._results
        if len(found) > _MOST_SUBGROUPS_COMPARED:
            results.notes.append(
                f"Subgroups are compared only if there are {_MOST_SUBGROUPS_COMPARED} or fewer."
            )
            return
        ids = {name: self._stored.read(own.root).sets.ids for name, own in found.items()}
        rows, overlapping = list[pd.DataFrame](), []
        for one, other in itertools.combinations(found, 2):
            if pd.Index(ids[one]).isin(ids[other]).any():
                overlapping.append(f"{one} and {other}")
            else:
                rows += _difference(found[one], found[other])
        if rows:
            results.tables["differences"] = pd.concat(rows, ignore_index=True)
        if overlapping:
            results.notes.append(
                f"No difference is given for {counted(len(overlapping), 'pair')} of subgroups that "
                f"overlap, and so are not independent: {listing(overlapping, 3)}."
            )
