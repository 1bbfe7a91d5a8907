"""A design's areas, with what its files say of each."""

import numpy as np
import pandas as pd

from clbart._base.errors import InputError, counted, with_examples
from clbart._data import areas
from clbart._data.areas import LEVELS, Areas
from clbart._design.crossover import traits
from clbart._design.crossover.cases import Cases
from clbart._design.sets.matched import ANALYSED, Matched
from clbart._files.table import Table


def _described(found: Areas, cases: Cases, table: Table, matched: Matched) -> Areas:
    file, kept = cases.design.areas, matched.excluded == ANALYSED
    row = traits.area_rows(cases, table)
    if file.coordinates and len(absent := np.unique(found.of_set[kept & (row < 0)])):
        said = f"{table.source} lacks the coordinates of {counted(len(absent), 'area')} with cases."
        raise InputError(with_examples(f"{said} Add a row for each.", found.code[absent]))

    def of_sets(values: pd.Series) -> pd.Series:
        return pd.Series(values.array.take(row, allow_fill=True), name=values.name)

    return areas.described(
        found,
        kept,
        [of_sets(table.values(name, False).rename(name)) for name in file.coordinates],
        of_sets(table.raw(file.name)) if file.name else None,
    )


def design_areas(cases: Cases, table: Table | None, matched: Matched) -> Areas | None:
    """Return the areas of a design's sets. ``table`` is that of ``design.areas``."""
    if not (by := cases.by):
        return None
    keys = pd.DataFrame({name: cases.table.ids(name).array.take(cases.row) for name in by})
    found = areas.from_columns(keys, cases.area)
    if table is not None:
        found = _described(found, cases, table, matched)
    key = np.empty(len(found.code), object)
    key[found.of_set[cases.area >= 0]] = cases.areas[cases.area[cases.area >= 0]]
    curves = [matched.roles.histories.get(curve.name) for curve in matched.roles.exposure.curves]
    percentiles = np.full((len(curves), len(key), len(LEVELS)), np.nan)
    common = np.full((len(curves), len(LEVELS)), np.nan)
    for place, known in ((place, each) for place, each in enumerate(curves) if each):
        own = known.percentiles  # One series may serve all the areas.
        percentiles[place] = own.to_numpy() if "" in own.index else own.reindex(key).to_numpy()
        common[place] = known.common
    return found._replace(percentiles=percentiles, common=common)
