"""Results in the terminal."""

import itertools
import textwrap

import pandas as pd
import rich.box
import rich.console
import rich.table
from rich.text import Text

from clbart._base.errors import counted
from clbart._report import burden, findings
from clbart._report.display import is_numeric, readable
from clbart._report.results import Results, is_baseline
from clbart._settings.model import POOLED

_MOST_ROWS = 8
_MOST_FINDINGS = 6


def print_table(
    out: rich.console.Console, title: str, table: pd.DataFrame, most: int | None = 80
) -> None:
    """Print a table of text, if it has rows."""
    if not len(table):
        return
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in table:
        grid.add_column(
            name, justify="right" if is_numeric(table[name]) else "left", overflow="fold"
        )
    for row in table.iloc[:most].itertuples(index=False):
        grid.add_row(*map(Text, row))
    out.print(f"\n{title}", style="bold")
    out.print(grid)
    if most and len(table) > most:
        out.print(f"... and {counted(len(table) - most, 'more row')}.")


def _ranking(results: Results) -> pd.DataFrame:
    """List every model if they are few, and otherwise each subgroup's featured one."""
    waic = results.rows("waic")
    if len(waic) <= _MOST_ROWS:
        return readable(waic, "subgroup model waic delta delta_se mc_se tie featured")
    forests = waic[~is_baseline(waic["model"])] if results.manifest.study.moderators else waic
    tied = forests.groupby("subgroup")["tie"].agg(lambda tie: f"{tie.sum()} of {len(tie)}")
    featured = forests[forests["featured"]].join(tied.rename("settings_tied"), on="subgroup")
    return readable(featured, "subgroup model waic settings_tied vs_clr vs_clr_se")


def print_results(out: rich.console.Console, results: Results) -> None:
    """Print a screenful: the ranking, and the findings with the strongest evidence."""
    title = "Models by WAIC (lower is better; clr, the homogeneous model, has one effect for all)"
    print_table(out, title, _ranking(results), _MOST_ROWS)
    found = findings.findings(results)
    strongest = sorted(found, key=lambda each: ("clear", "weak", "none").index(each.evidence))
    shown = [each for each in found if each in strongest[:_MOST_FINDINGS]]
    synthetic = " (synthetic data)" if results.manifest.study.synthetic else ""
    out.print(f"\nFindings{synthetic}", style="bold")
    for finding in shown:
        out.print(f"{finding.name}: {' '.join(itertools.chain(*finding.parts))}")
        if finding.lines:
            out.print(textwrap.indent(finding.lines, "    "))
        if finding.cautions:
            out.print(f"  {' '.join(finding.cautions)}", style="yellow")
    if len(shown) < len(found):
        out.print(f"The report has {counted(len(found) - len(shown), 'more finding')}.")
    for sentence in (
        burden.scenario_sentences(results, POOLED) if POOLED in results.featured else ()
    ):
        out.print(sentence)
    out.print(f"{findings.intervals(results)} {findings.multiplicity(results)}")
    out.print()
