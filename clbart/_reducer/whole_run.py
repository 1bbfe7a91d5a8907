"""From a run's stored draws to its results."""

import dataclasses
import itertools
from collections import defaultdict

import numpy as np
import pandas as pd

from clbart._arrays import Floats
from clbart._claims.verdict import is_interaction
from clbart._cluster.executor import Executor
from clbart._errors import counted, listing
from clbart._posterior import criteria
from clbart._posterior.sample import ratios
from clbart._reducer import disclosure
from clbart._reducer.calls import Calls, SubgroupAnswers
from clbart._reducer.one_fit import Tables
from clbart._reducer.results import Results
from clbart._store.data_group import StoredData
from clbart._store.folder import Folder
from clbart._store.manifest import FitEntry, Manifest, SubgroupEntry
from clbart._store.plan import fit_status

_MOST_SUBGROUPS_COMPARED = 60
_ALL_READ = "(all records)"
_TERM_IS_A_KEY = ("heterogeneity", "burden")  # In the other tables it is the last column.


def case_flow(manifest: Manifest) -> pd.DataFrame:
    """Tabulate what became of every case: in the whole input, and in each subgroup."""
    accounts = {subgroup.name: subgroup.account for subgroup in manifest.subgroups}
    if manifest.account not in accounts.values():
        accounts = {_ALL_READ: manifest.account} | accounts
    return pd.DataFrame([{"subgroup": n} | step for n, steps in accounts.items() for step in steps])


class Reducer:
    """Reduces every fit that has draws, describes each subgroup's featured one, and tests."""

    def __init__(self, folder: Folder, manifest: Manifest, stored: StoredData) -> None:
        self._report = manifest.study.report
        shown = [each for each in manifest.subgroups if each.cases >= self._report.min_count]
        self._folder, self._stored = folder, stored
        self._manifest = dataclasses.replace(manifest, subgroups=shown)
        self._results = Results(self._manifest)
        if hidden := len({s.name for s in manifest.subgroups} - {s.name for s in shown}):
            self._results.notes.append(
                f"report.min_count leaves out {counted(hidden, 'subgroup')}."
            )
        self._parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self._featured: dict[str, tuple[FitEntry, dict[str, Floats]]] = {}  # with τ̄, by subgroup

    def run(self, executor: Executor) -> Results:
        """Reduce the run."""
        fits, results = [], self._results
        for fit in self._manifest.fits():
            status = fit_status(self._folder, fit, self._manifest.study.sampler)
            if not status.finished:
                results.unfinished.append(fit.name)
            if status.has_draws:
                fits.append(fit)
        found = Calls(self._folder, self._manifest, self._stored, fits).make(executor)
        for name, own in found.items():
            self._take(name, own)
        self._assemble()
        self._credit_interactions(found)
        if self._featured:
            results.tables["comparison"] = self._comparison()
            self._differences()
        self._disclose()
        return results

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
            self._results.tables[name] = table.reset_index(drop=True)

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
            self._featured[name] = featured, found.reductions[featured.name].tau_bar
            results.featured[name] = featured.model_name, featured.subgroup.model_name(None)
            results.details[name] = found.descriptions[featured.name][1]
        tables, results.assessments[name] = found.test
        self._collect(tables, name)

    def _most_varied(self, entry: SubgroupEntry) -> int:
        """Find the term whose people differ most, for a typical contrast in the exposure."""
        people, data = self._results.rows("people", entry.name), self._stored.read(entry.root)
        spread = np.log(people["odds_ratio"]).groupby(people["term"]).std().fillna(0)
        typical = zip(self._report.increments(data).items(), data.typical_ranges, strict=False)
        return int(np.argmax([spread[name] / by * r for (name, by), r in typical]))

    def _credit_interactions(self, found: dict[str, SubgroupAnswers]) -> None:
        """WAIC speaks of all terms at once, so what it alone finds goes to the most varied."""
        for name, (fit, _) in self._featured.items():
            verdicts = list(self._results.assessments[name].verdicts.values())
            if is_interaction(verdicts, found[name].evidence):
                verdict = verdicts[self._most_varied(fit.subgroup) if len(verdicts) > 1 else 0]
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
            trap=[" ".join(verdict.traps) for verdict in verdicts],
            dispersion=[each.dispersion for each in found],
            dispersion_estimate=[each.dispersion_estimate for each in found],
        )
        table["term"] = table.pop("term")
        return table

    def _differences(self) -> None:
        """Compare subgroups that share no set, whose posteriors are therefore independent."""
        results = self._results
        if len(self._featured) > _MOST_SUBGROUPS_COMPARED:
            results.notes.append(
                f"Subgroups are compared only if there are {_MOST_SUBGROUPS_COMPARED} or fewer."
            )
            return
        ids = {
            n: self._stored.read(fit.subgroup.root).ids for n, (fit, _) in self._featured.items()
        }
        rows, overlapping = [], []
        for one, other in itertools.combinations(self._featured, 2):
            if pd.Index(ids[one]).isin(ids[other]).any():
                overlapping.append(f"{one} and {other}")
                continue
            first, second = self._featured[one][1], self._featured[other][1]
            for term in (term for term in first if term in second):
                length = min(len(first[term]), len(second[term]))
                difference = np.subtract(first[term][:length], second[term][:length])[:, None]
                pair = pd.DataFrame({"subgroup": [one], "other": [other]})
                rows.append(pair.join(ratios(difference, "ratio")).assign(term=term))
        if rows:
            results.tables["differences"] = pd.concat(rows, ignore_index=True)
        if overlapping:
            results.notes.append(
                f"No difference is given for {counted(len(overlapping), 'pair')} of subgroups that "
                f"overlap, and so are not independent: {listing(overlapping, 3)}."
            )

    def _disclose(self) -> None:
        """Gather the counts and notes, with none below ``report.min_count``."""
        results, manifest, least = self._results, self._manifest, self._report.min_count
        results.tables["case_flow"] = disclosure.case_flow(case_flow(manifest), least)
        if least and "descriptives" in results.tables:
            described = results.tables["descriptives"]
            results.tables["descriptives"] = disclosure.descriptives(described, least)
        own = [f"{each.label}: {note}" for each in manifest.subgroups for note in each.notes]
        results.notes = [
            disclosure.in_words(n, least) for n in manifest.notes + results.notes + own
        ]
