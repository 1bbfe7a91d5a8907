"""Reading the files that a design joins to its cases: exposure series and area traits."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from clbart._base.errors import InputError, listing, suggestion
from clbart._base.values import names
from clbart._design.crossover.series import Series
from clbart._files.cells import TEXT, fold
from clbart._files.dates import as_dates
from clbart._files.declared import spell_alike
from clbart._files.formats import read_table
from clbart._files.table import Table, as_text
from clbart._settings.compose import to_settings
from clbart._settings.inputs import AreaFile, DesignSettings, ExposureFile


def join_to_cases(cases: Table, own: list[str], table: Table, by: list[str]) -> None:
    """Make another table spell areas as the cases do, and keep its notes with theirs."""
    spell_alike(cases, own, table, by)
    for ours, theirs in zip(own, by, strict=False):
        if table.has(theirs) and table.find_na_area(theirs):
            cases.na_areas.add(fold(ours))
    cases.notes += [note for note in table.notes if note not in cases.notes]
    table.notes = cases.notes
    cases.variable_labels = table.variable_labels | cases.variable_labels


def _one_series(entry: object, design: DesignSettings, cases: Table, wanted: list[str]) -> Series:
    if not isinstance(entry, dict) or not entry.get("path"):
        raise InputError("Each of design.exposures needs a path, as in {path: weather.csv}.")
    file, by = design.settled(to_settings(ExposureFile, entry)), design.cases_by
    if len(file.by) not in (0, len(by)):
        raise InputError(f"'by' for {file.path} must name as many columns as for the cases.")
    table = read_table(file, [*file.date, *file.by, *wanted])
    if file.area is not None:
        if len(names(file.area)) != len(by) or any(map(table.has, by)):
            raise InputError(
                f"'area' is for a file with no column of areas. For {table.source}, remove it or "
                "give one value for each column of the cases' 'by'."
            )
        file = dataclasses.replace(file, by=by)
        table.frame = table.frame.assign(**dict(zip(by, names(file.area), strict=True)))
    for name in (name for name in file.by if not table.has(name)):
        raise InputError(
            f"There is no column '{name}' in {table.source}. Beside its path, give its own 'by'; "
            "or 'by: []' if it is for all areas; or 'area: NAME' if it is for one. "
            f"{suggestion(name, table.header)}"
        )
    join_to_cases(cases, by, table, file.by)
    return Series(table, file.date, file.by, file.date_format)


def _continues(one: Series, other: Series, columns: Sequence[str]) -> bool:
    """Say whether two files hold the same measure for mostly different areas or days."""
    if len(one.by) != len(other.by) or not any(one.has(c) and other.has(c) for c in columns):
        return False
    shared = one.find(one.areas.get_indexer(other.areas)[other.area], other.days) >= 0
    return bool(2 * shared.sum() <= min(len(one.rows), len(other.rows)))


def _stack(parts: Sequence[Series], columns: Sequence[str], categorical: Sequence[str]) -> Series:
    """Join files that may each spell dates, areas and numbers in their own way."""
    first, frames = parts[0], []
    for part in parts:
        table = part.table
        cells = {"(date)": as_dates(part.days)}
        for ours, theirs in zip(first.by, part.by, strict=True):
            # These rows all have an area, which may be NA.
            cells[ours] = as_text(table.raw(theirs)).fillna("NA").array[part.rows]
        for name in (name for name in columns if table.has(name) and name not in cells):
            cells[name] = table.values(name, name in categorical).array[part.rows]
        rows = table.frame.index[part.rows].astype(TEXT) + f" ({table.source})"
        frames.append(pd.DataFrame(cells, rows))
    source = listing((part.table.source for part in parts), 3)
    header = list(dict.fromkeys(name for part in parts for name in part.table.header))
    table = Table(pd.concat(frames), source, notes=first.table.notes, header=header, screened=True)
    return Series(table, ["(date)"], first.by, None)


def read_series(
    design: DesignSettings, cases: Table, wanted: list[str], categorical: list[str]
) -> list[Series]:
    """Read the exposures. Files that continue one another become one series."""
    if design.exposures is None:
        if design.count is None:
            raise InputError(
                "A case list needs design.exposures, with the exposure on days without a case too."
            )
        file = design.settled(design.cases)
        return [Series(cases, file.date, file.by, file.date_format, repeats=True)]
    wanted, groups = list(dict.fromkeys(wanted)), list[list[Series]]()
    for entry in design.exposures if isinstance(design.exposures, list) else [design.exposures]:
        series = _one_series(entry, design, cases, wanted)
        measures = [name for name in wanted if name not in (*series.date, *series.by)]
        for group in groups:
            if all(_continues(each, series, measures) for each in group):
                group.append(series)
                break
        else:
            groups.append([series])
    return [group[0] if len(group) == 1 else _stack(group, wanted, categorical) for group in groups]


def read_area_traits(design: DesignSettings, cases: Table, wanted: list[str]) -> Table | None:
    """Read ``design.areas``, if there is one."""
    if design.areas == AreaFile():
        return None
    own, by = design.cases_by, design.areas_by
    if not design.areas.path or not own or len(by) != len(own):
        raise InputError(
            "design.areas needs a path, and design.by must name the area's columns. If they have "
            "other names in that file, list as many under design.areas.by."
        )
    table = read_table(design.areas, [*by, *wanted])
    join_to_cases(cases, own, table, by)
    return table
