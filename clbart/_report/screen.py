"""Results in the terminal."""

import pandas as pd
import rich.box
import rich.console
import rich.table
from rich.text import Text

from clbart._errors import counted
from clbart._reducer.results import Results
from clbart._report import findings
from clbart._report.display import is_numeric, readable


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


def print_results(out: rich.console.Console, results: Results) -> None:
    """Print the three main tables and the findings."""
    study = results.manifest.study
    print_table(
        out,
        "Models by WAIC, within each subgroup (lower is better; clr has one effect for all)",
        readable(results.rows("waic"), "subgroup model waic se p_waic delta delta_se featured"),
    )
    print_table(
        out,
        f"Average odds ratio for {results.change}",
        readable(results.rows("effects"), "subgroup model odds_ratio rhat ess_bulk converged"),
    )
    print_table(
        out,
        "Contrasts of partial averages, in the featured models",
        readable(
            results.contrasts(),
            "subgroup moderator level reference ratio prob_above_1 prob_below_1",
        ),
    )
    out.print(f"\nFindings{' (synthetic data)' if study.synthetic else ''}", style="bold")
    for finding in findings.findings(results):
        out.print(f"{finding.subgroup}: {' '.join(finding.sentences + finding.cautions)}")
    out.print()
