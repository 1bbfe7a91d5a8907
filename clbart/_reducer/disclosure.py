"""The gate that a run's results pass before anything is written, drawn or said of them.

Notes lose what they quote from the records. With ``report.min_count``, counts that are small, or
that would reveal a small one, are blanked. (A `Sample` makes no estimate for a small group, and
`shared_quantiles` gives no few people's own values.)
"""

import re

import numpy as np
import pandas as pd

from clbart._errors import counted, without_examples
from clbart._reducer import census
from clbart._reducer.census import ALL_READ, ANALYSED, BOTH, Count
from clbart._reducer.results import Results
from clbart._sets.matched import UNVARYING
from clbart._settings import POOLED
from clbart._store.data_group import StoredData
from clbart._store.manifest import Manifest

_COUNT = re.compile(r"(?<![\d.,])(\d[\d,]*)((?: [a-z]+)? (?:case|set|row|value|day))s?\b")
_COUNTS = ["cases", "attributable", "rate", "rate_lower", "rate_upper", "beyond_data"]
_BY_GROUP_OR_AREA = ("ranges", "scenarios")
_FINE_TABLES = ("areas", "years", "kinds_of_people", *_BY_GROUP_OR_AREA)
_LEFT_OUT_OF_SUBGROUPS = ("Subgroup '", "The subgroups by ")


def _blurred(text: str, least: int, every_count: bool = False) -> str:
    def blur(match: re.Match[str]) -> str:
        if 0 < int(match[1].replace(",", "")) < least:
            return f"fewer than {least}{match[2]}s"
        return f"some{match[2]}s" if every_count else match[0]

    return _COUNT.sub(blur, without_examples(text))


def _blank(table: pd.DataFrame, rows: list[bool] | pd.Series, *columns: str) -> None:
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
    counts = [Count(s, ANALYSED, label) for s, label in zip(table["subgroup"], labels, strict=True)]
    _blank(table, [count in hidden for count in counts], "cases", "percent")
    _blank(table, [Count(name) in hidden for name in table["subgroup"]], "percent")
    results.tables["descriptives"] = table


def _trees(results: Results, hidden: set[Count]) -> dict[tuple[str, str], tuple[str, int]]:
    """Blank the summary trees' counts, and return each subgroup's leaves by their rules."""
    leaves: dict[tuple[str, str], tuple[str, int]] = {}
    for name, details in results.details.items():
        for term, tree in ((term, detail.tree) for term, detail in details.items()):
            for table in (tree.nodes, tree.leaves):
                _blank(table, [Count(name, group=(term, n)) in hidden for n in table.node], "cases")
            leaves |= {(name, leaf.rule): (term, leaf.node) for leaf in tree.leaves.itertuples()}
    return leaves


def _fine_counts(results: Results) -> None:
    """Deal with the tables that divide the cases too finely for a `census`.

    Their small rows go. The other rows lose their counts and rates, from which a small one might
    follow, unless they count a group that is in the census.
    """
    tables, is_cut = results.tables, False
    for name in (name for name in _FINE_TABLES if name in tables):
        shown = tables[name][tables[name]["cases"] >= results.min_count].reset_index(drop=True)
        is_cut |= len(shown) < len(tables[name])
        is_fine = shown["area"].notna() if name in _BY_GROUP_OR_AREA else shown["cases"] > 0
        _blank(shown, is_fine, *shown.columns.intersection(_COUNTS))
        tables[name] = shown
    if is_cut:
        results.notes.append(
            "report.min_count leaves out the smallest areas, years or kinds of people."
        )
    if "area_curves" in tables:
        kept = tables["areas"][["subgroup", "area"]].drop_duplicates()
        tables["area_curves"] = tables["area_curves"].merge(kept)


def _counts(results: Results, hidden: set[Count]) -> None:
    tables, leaves = results.tables, _trees(results, hidden)
    _case_flow(results, hidden)
    if "descriptives" in tables:
        _descriptives(results, hidden)
    _fine_counts(results)
    for name, among, label, columns in (
        ("effects", ANALYSED, None, ["cases"]),
        ("comparison", ANALYSED, None, ["cases"]),
        ("cart", ANALYSED, "rule", ["cases"]),
        *((name, BOTH, "group", _COUNTS) for name in ("burden", *_BY_GROUP_OR_AREA)),
    ):
        if (table := tables.get(name)) is not None:
            groups = zip(
                table["subgroup"], table[label] if label else [POOLED] * len(table), strict=True
            )
            counts = [Count(s, among, leaves.get((s, group), group)) for s, group in groups]
            _blank(
                table, [count in hidden for count in counts], *table.columns.intersection(columns)
            )
    if (table := tables.get("waic")) is not None:
        _blank(table, table["high_pareto_k"] > 0, "high_pareto_k")
    if (table := tables.get("heterogeneity")) is not None:
        is_hidden = np.array([Count(name) in hidden for name in table["subgroup"]])
        may_be_cases = table["clustered_by"].isin(["cases", "windows"])
        _blank(table, may_be_cases | is_hidden, "clusters")
    for assessment in results.assessments.values():
        for cases, _ in assessment.histograms:
            cases[cases < results.min_count] = 0


def disclose(results: Results, whole: Manifest, stored: StoredData) -> None:
    """Make results fit to share, and gather their notes. ``whole`` has the small subgroups too."""
    least, shown = results.min_count, results.manifest.subgroups
    hidden = census.withheld(results, whole, stored) if least > 1 else set()
    if least > 1:
        _counts(results, hidden)
    if left_out := len({s.name for s in whole.subgroups} - {s.name for s in shown}):
        results.notes.insert(0, f"report.min_count leaves out {counted(left_out, 'subgroup')}.")
    lacks_unvarying = any(count.among == census.UNVARYING for count in hidden)

    def reveals(note: str) -> bool:
        if note.startswith(_LEFT_OUT_OF_SUBGROUPS):
            return bool(hidden)
        return lacks_unvarying and UNVARYING in note

    results.notes = [_blurred(note, least, reveals(note)) for note in whole.notes + results.notes]
    for entry in shown:  # Such a note may count nearly all of a subgroup's cases.
        prefix = f"{entry.label}: " * (len(whole.subgroups) > 1)
        results.notes += [prefix + _blurred(note, least, least > 1) for note in entry.notes]
