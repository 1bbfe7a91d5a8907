"""The gate that a run's results pass before anything is written, drawn or said of them.

Notes lose what they quote from the records. With ``report.min_count``, the `census` says which
counts are withheld, and each column is then blanked or rounded as its kind in `columns` requires.
(A `Sample` makes no estimate for a small group, and `shared_quantiles` gives no few people's own
values.)
"""

import dataclasses
import warnings

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats
from clbart._base.errors import RunError, counted, listing
from clbart._base.notes import About
from clbart._design.sets.matched import UNVARYING
from clbart._posterior.values import shared_quantiles
from clbart._report.results import Results
from clbart._report.sharing import census
from clbart._report.sharing.census import ALL_READ, ANALYSED, BOTH, Count
from clbart._report.sharing.columns import COLUMNS, Columns, undeclared
from clbart._settings.model import POOLED
from clbart._store.data_group import StoredData
from clbart._store.manifest import Manifest

_DENSITY_POINTS = 2000

Leaves = dict[tuple[str, str], tuple[str, int]]
"""The term and node of each summary tree's leaves, by subgroup and rule."""


def _blank(table: pd.DataFrame, rows: list[bool] | Array | pd.Series, *columns: str) -> None:
    if np.any(rows):
        for name in columns:
            values = table[name]
            values = values.astype("Int64") if values.dtype.kind == "i" else values
            table[name] = values.mask(rows)


def _case_flow(results: Results, hidden: set[Count]) -> None:
    """Blank small exclusions, and with any blank the number read, from which it would follow.

    It is not known how the subgroups' exclusions overlap, so they are all blanked for a reason if
    any two of them, or the whole and their sum, differ by a small number.
    """
    table, least = results.tables["case_flow"], results.min_count
    by = table[~table["subgroup"].isin([POOLED, ALL_READ, *results.manifest.study.subgroups.where])]
    is_whole = table["subgroup"].isin([POOLED, ALL_READ])
    blank = table["cases"].between(1, least - 1)
    for step, rows in table[table["step"].str.startswith("excluded")].groupby("step"):
        cases, parts = rows["cases"].to_numpy(), rows.loc[~is_whole, "cases"]
        sums = [*cases, parts.sum(), by.loc[by["step"] == step, "cases"].sum()]
        sums.append(sums[-2] - sums[-1])
        wider = rows.loc[~rows.index.isin(by.index), "cases"].to_numpy()
        gaps = np.abs(np.subtract.outer(wider, sums))
        if ((gaps > 0) & (gaps < least)).any() or blank[rows.index].any():
            blank[parts.index] = True
    among = {"analysed": ANALYSED, f"excluded: {UNVARYING}": census.UNVARYING}
    blank |= np.array(
        [Count(r.subgroup, among.get(r.step, "")) in hidden for r in table.itertuples()]
    )
    blank |= blank.groupby(table["subgroup"]).transform("any") & (table["step"] == "read")
    _blank(table, blank, "sets", "cases")


def _descriptives(results: Results, hidden: set[Count]) -> None:
    table = results.tables["descriptives"]
    table = table[~(table["cases"] < results.min_count).fillna(False)].reset_index(drop=True)
    labels = (table["characteristic"] + " = " + table["level"].astype("str")).fillna(POOLED)
    labels[table["percent"] == 100] = POOLED  # A moderator's only level is in no census.
    counts = [Count(s, ANALYSED, label) for s, label in zip(table["subgroup"], labels, strict=True)]
    _blank(table, [count in hidden for count in counts], "cases", "percent")
    results.tables["descriptives"] = table


def _trees(results: Results, hidden: set[Count]) -> Leaves:
    """Blank the summary trees' counts, and return each subgroup's leaves by their rules."""
    leaves: Leaves = {}
    for name, details in results.details.items():
        for term, tree in ((term, detail.tree) for term, detail in details.items()):
            for table in (tree.nodes, tree.leaves):
                _blank(table, [Count(name, group=(term, n)) in hidden for n in table.node], "cases")
            leaves |= {(name, leaf.rule): (term, leaf.node) for leaf in tree.leaves.itertuples()}
    return leaves


def _round(table: pd.DataFrame, rows: Array | bool, decimals: Floats, *columns: str) -> None:
    for name in columns:
        values = table[name].to_numpy(float)
        rounded = np.round(values * 10.0**decimals) / 10.0**decimals
        table[name] = np.where(rows, rounded, values)


def _round_as_on_the_page(table: pd.DataFrame, columns: Columns, lacks_count: Array) -> None:
    """Keep the decimals that `display` shows, which go by the width of each interval."""

    def width(lower: str, upper: str) -> Floats:
        found = np.array(table[upper] - table[lower], float)
        return np.where(np.isfinite(found) & (found > 0), found, 1.0)

    if shares := columns.shares.split():
        _round(table, lacks_count, np.where(width(*shares[1:]) > 0.005, 3.0, 4.0), *shares)
    if (rates := columns.rates.split()) and rates[0] in table:
        _round(table, True, np.clip(1 - np.floor(np.log10(width(*rates[1:]))), 0, 4), *rates)
    for name in columns.means.split():
        decimals = np.clip(np.ceil(0.7 - np.log10(width("lower", "upper"))), 2, 8)
        _round(table, np.array(table[name] >= 0.005), decimals, name)


def _is_fine(name: str, table: pd.DataFrame) -> Array:
    """Say which rows divide the cases too finely for a `census`."""
    if name in ("ranges", "scenarios"):
        return np.array(table["area"].notna())
    return np.full(len(table), name in ("areas", "years", "kinds_of_people"))


def _covers(table: pd.DataFrame, is_small: Array, least: int) -> Array:
    """Mark the next smallest area or year, wherever the small ones are few even together."""
    keys = ["subgroup", "model", "term", "range", "scenario", *["group"] * ("year" in table)]
    parts = [table[key] for key in keys if key in table]
    cut = table["cases"].where(is_small, 0).groupby(parts).transform("sum")
    place = table["cases"].mask(is_small).groupby(parts).rank(method="first")
    return np.array(cut.between(1, least - 1) & (place == 1))


def _by_kinds(name: str, table: pd.DataFrame, is_hidden: Array, least: int) -> pd.DataFrame:
    """Treat each column as its kind requires. ``is_hidden`` is the census's word on each row."""
    columns, is_fine = COLUMNS[name], _is_fine(name, table)
    is_small = is_fine & np.array(table["cases"] < least) if is_fine.any() else is_fine
    goes = is_small.copy()
    if (columns.shares or columns.curves) and "group" in table:
        goes |= is_hidden & np.array(table["group"] != POOLED)
    _round_as_on_the_page(table, columns, is_hidden | is_fine)
    if shares := columns.shares.split():
        covers = np.zeros(len(table), bool)
        covers[is_fine] = _covers(table[is_fine], is_small[is_fine], least)
        _blank(table, covers, *shares)
        goes |= covers & (not columns.means)  # Nothing is left in such a row.
    counts = table.columns.intersection(f"{columns.counts} {columns.rates}".split())
    _blank(table, is_hidden | is_fine, *counts)
    return table[~goes].reset_index(drop=True)


def _is_hidden(name: str, table: pd.DataFrame, hidden: set[Count], leaves: Leaves) -> Array:
    """Say which rows are about a subgroup, group or leaf whose count is withheld."""
    columns = COLUMNS[name]
    among = BOTH if columns.shares else ANALYSED
    label = next((table[c] for c in ("group", "rule") if c in columns.names), [POOLED] * len(table))
    rows = zip(table["subgroup"], label, strict=True)
    return np.array([Count(s, among, leaves.get((s, g), g)) in hidden for s, g in rows], bool)


def _tables(results: Results, hidden: set[Count]) -> None:
    tables, least, leaves = results.tables, results.min_count, _trees(results, hidden)
    _case_flow(results, hidden)
    if "descriptives" in tables:
        _descriptives(results, hidden)
    if (table := tables.get("waic")) is not None:
        _blank(table, table["high_pareto_k"] > 0, "high_pareto_k")
    if (table := tables.get("heterogeneity")) is not None:
        _blank(table, table["clustered_by"].isin(["cases", "windows"]), "clusters")
    if (table := tables.get("scenarios")) is not None:
        beyond = (table["beyond_data"] * table["cases"]).round()
        _blank(table, beyond.between(1, least - 1), "beyond_data")
    is_cut = False
    for name, table in tables.items():
        if len(table) and name != "people":
            tables[name] = _by_kinds(name, table, _is_hidden(name, table, hidden, leaves), least)
            is_cut |= len(tables[name]) < len(table)
    if "area_curves" in tables:
        kept = tables["areas"][["subgroup", "area"]].drop_duplicates()
        tables["area_curves"] = tables["area_curves"].merge(kept)
    if is_cut:
        results.notes.append(
            "report.min_count leaves out the smallest areas, years and kinds of people, and the "
            "burden and curves of any group from which a small count would follow."
        )


def _figures(results: Results) -> None:
    """Coarsen the histograms and the densities, whose heights are counts."""
    least = results.min_count
    for assessment in results.assessments.values():
        for cases, _ in assessment.histograms:
            cases -= cases % least
    for details in results.details.values():
        for term, detail in details.items():
            ratios, cases = (detail.people[name].to_numpy() for name in ("odds_ratio", "cases"))
            points = min(int(cases.sum()) // least, _DENSITY_POINTS)
            ratios = shared_quantiles(ratios, cases, (np.arange(points) + 0.5) / points, least)
            ends = detail.people[["lower", "upper"]].median()
            people = pd.DataFrame({"odds_ratio": ratios, **ends, "cases": 1})
            details[term] = dataclasses.replace(detail, people=people)


def _check_kinds(results: Results) -> None:
    """Refuse what has no declared kind. With nothing to protect, only warn, so that tests fail."""
    if unknown := listing(undeclared(results.tables, results.manifest.study.moderators), 20):
        fault = (
            f"No kind is declared for {unknown}, so report.min_count cannot protect it. This is a "
            "fault in clbart: add it to COLUMNS, in clbart/_report/sharing/columns.py."
        )
        if results.min_count > 1:
            raise RunError(f"{fault} The draws are safe, and report.min_count=0 reports them.")
        warnings.warn(fault, RuntimeWarning, stacklevel=2)


def disclose(results: Results, whole: Manifest, stored: StoredData) -> None:
    """Make results fit to share, and gather their notes. ``whole`` has the small subgroups too."""
    _check_kinds(results)
    least, shown = results.min_count, results.manifest.subgroups
    hidden = census.withheld(results, whole, stored) if least > 1 else set()
    if least > 1:
        _tables(results, hidden)
        _figures(results)
    if left_out := len({s.name for s in whole.subgroups} - {s.name for s in shown}):
        results.notes.insert(0, f"report.min_count leaves out {counted(left_out, 'subgroup')}.")
    revealing = {About.SUBGROUPS} if hidden else set()
    revealing |= {About.UNVARYING for count in hidden if count.among == census.UNVARYING}
    results.notes[:0] = [note.for_sharing(least, note.about in revealing) for note in whole.notes]
    for entry in shown:  # Such a note may count nearly all of a subgroup's cases.
        prefix = f"{entry.label}: " * (len(whole.subgroups) > 1)
        results.notes += [prefix + note.for_sharing(least, least > 1) for note in entry.notes]
