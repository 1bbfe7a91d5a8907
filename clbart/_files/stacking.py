"""Several files as one table: one for each year, say, or for each area."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from clbart._base.errors import InputError, listing, suggestion
from clbart._files.cells import TEXT, fold
from clbart._files.declared import apply_labels
from clbart._files.numerals import without_decimal_commas
from clbart._files.table import Table, ValueLabels


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Join a column's parts without rounding numbers or losing the order of categories."""
    kinds = [part.dtype for part in parts]
    if all(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
        fullest = sorted(kinds, key=lambda kind: -len(kind.categories))
        levels = list(dict.fromkeys(level for kind in fullest for level in kind.categories))
        ordered = all(kind.ordered for kind in kinds) and len(levels) == len(fullest[0].categories)
        parts = [part.astype(pd.CategoricalDtype(levels, ordered)) for part in parts]
    elif any(kind != kinds[0] for kind in kinds):
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts, ignore_index=True)


def _shared_labels(tables: Sequence[Table], setting: Any) -> dict[str, ValueLabels]:
    """Merge the files' value labels. Where they disagree, each file's own are applied to it."""
    shared: dict[str, ValueLabels] = {}
    clashes = set()
    for name, labels in (item for table in tables for item in table.value_labels.items()):
        known = shared.setdefault(fold(name), ValueLabels({}, labels.ordered)).meanings
        if any(
            fold(known.setdefault(c, text)) != fold(text) for c, text in labels.meanings.items()
        ):
            clashes.add(fold(name))
    for table in tables if clashes else ():
        table.value_labels = {n: v for n, v in table.value_labels.items() if fold(n) in clashes}
        apply_labels(table, setting)
    return {name: labels for name, labels in shared.items() if name not in clashes}


def stack(tables: Sequence[Table], label_setting: Any, name_rows: bool) -> Table:
    """Put tables below one another, by their columns' names.

    Rows are numbered throughout or, with ``name_rows``, by their own numbers and their files.
    """
    if len(tables) == 1:
        return tables[0]
    holders = {fold(name): (name, table) for table in tables[::-1] for name in table.frame.columns}
    flaws = {name: flaw for table in tables for name, flaw in table.flaws.items()}
    labels = _shared_labels(tables, label_setting)
    marks = {table.decimal for table in tables if table.decimal}

    def part(table: Table, name: str) -> pd.Series:
        if not table.has(name):
            flaws[fold(name)] = (
                f"{holders[fold(name)][1].source} has a column '{name}' and {table.source} has "
                f"none, so they cannot be read as one table. {suggestion(name, table.header)}"
            )
        try:
            cells = table.raw(name)
        except InputError as error:  # It matters only if the column is used.
            flaws.setdefault(fold(name), str(error))
            return pd.Series("?", table.frame.index)
        respell = len(marks) > 1 and table.decimal == ","
        return without_decimal_commas(cells) if respell else cells

    names = [name for name, _ in holders.values()]
    columns = {name: _joined([part(table, name) for table in tables]) for name in names}
    frame = pd.DataFrame(columns, index=range(sum(len(table.frame) for table in tables)))
    if name_rows:
        rows = [table.frame.index.astype(TEXT) + f" ({table.source})" for table in tables]
        frame.index = rows[0].append(rows[1:])
    else:
        frame.index += 1
    return Table(
        frame,
        listing((table.source for table in tables), 2),
        max(marks, default=None),  # With both marks, it is now the point.
        notes=[note for table in tables for note in table.notes],
        header=list(dict.fromkeys(name for table in tables for name in table.header)),
        value_labels={name: labels[fold(name)] for name in names if fold(name) in labels},
        variable_labels={k: v for table in tables for k, v in table.variable_labels.items()},
        flaws=flaws,
    )
