"""A table of populations, long or wide, as one row for each area, year and group."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from clbart._base.errors import InputError, listing
from clbart._base.values import names
from clbart._design.crossover.files import join_to_cases
from clbart._design.crossover.series import describe_area, read_areas
from clbart._design.populations.bands import contains, read_band
from clbart._files.cells import as_text, fold, show
from clbart._files.formats import read_table
from clbart._files.table import Table
from clbart._settings.inputs import DesignSettings, PopulationFile

AREA, YEAR, PEOPLE, _ROW = "(area)", "year", "(people)", "(row)"
"""The columns of `Population.rows`, beside the groups'."""

_PLACEHOLDER = r"\{([^{}]+)\}"
_YEAR = r"(?:1[89]|2[01])\d\d"
_IN_THREES = r"[1-9]\d{0,2}(?:%s\d{3})+"


Known = Mapping[str, set[str]]
"""The values that the cases have in each personal column, with any that are recoded. All folded."""


class Population(NamedTuple):
    """What a table says."""

    rows: pd.DataFrame  # `AREA`, `YEAR` (0 if none is given), each group's label, and `PEOPLE`
    groups: list[str]  # named as in the cases
    areas: pd.Index  # their keys
    named: pd.DataFrame  # each area's values of the columns that name it
    source: str


def _file_of(design: DesignSettings) -> PopulationFile | None:
    """Return ``design.population``, or the same settings for a column of ``design.areas``."""
    if design.population == PopulationFile():
        own = {key: v for key, v in vars(design.areas).items() if hasattr(PopulationFile, key)}
        return (
            PopulationFile(**own, count=design.areas.population)
            if design.areas.population
            else None
        )
    if design.areas.population:
        raise InputError("Give either design.population or design.areas.population, not both.")
    if not design.population.path:
        raise InputError("design.population needs a path, as in {path: population.csv}.")
    return design.population


def _pattern(count: str, known: Known) -> re.Pattern[str]:
    """Turn pop_{sex}_{year} into an expression. A placeholder prefers the ``known`` labels."""
    parts = re.split(_PLACEHOLDER, count)
    for i, part in enumerate(parts):
        labels = sorted(known.get(fold(part), []), key=len, reverse=True)
        anything = "|".join([*map(re.escape, labels), ".+?"])
        parts[i] = f"({_YEAR if part == YEAR else anything})" if i % 2 else re.escape(fold(part))
    return re.compile(r"\s*".join(parts))


def _is_plausible(says: dict[str, str], known: Known) -> bool:
    """Say whether a column's name holds a year, a band or a known label, and nothing unknown."""
    fits = {key: read_band(label) is not None for key, label in says.items()}
    personal = [key for key in says if key != YEAR and fold(key) in known]
    for key in personal:
        has_bands = sum(read_band(each) is not None for each in known[fold(key)]) > 1
        fits[key] = says[key] in known[fold(key)] or (has_bands and fits[key])
    return any(fits.values()) and all(fits[key] for key in personal)


def _columns_of_people(
    table: Table, counts: list[str], taken: list[str], known: Known
) -> dict[str, dict[str, str]]:
    """Find the columns that ``count`` names, each with what its name says of its year and group."""
    found: dict[str, dict[str, str]] = {}
    others = [str(name) for name in table.frame.columns if fold(name) not in map(fold, taken)]
    for count in counts:
        keys, pattern = re.findall(_PLACEHOLDER, count), _pattern(count, known)
        if not keys:
            found[count] = {}
            continue
        matches = {name: pattern.fullmatch(fold(name)) for name in others}
        own = {name: dict(zip(keys, m.groups(), strict=True)) for name, m in matches.items() if m}
        if count.startswith("{"):  # Nothing else keeps out the table's other columns.
            fits = [name for name, says in own.items() if _is_plausible(says, known)]
            if fits and (rest := [name for name in own if name not in fits]):
                table.note(f"These columns of {table.source} are not read: {listing(rest)}.")
            own = {name: own[name] for name in fits}
        if not own:
            raise InputError(
                f"No column of {table.source} fits '{count}'. It has {listing(table.header)}. "
                "A placeholder stands for a year, a band, or a label of a moderator; translate "
                "other labels under design.population.recode."
            )
        found |= own
    if len({frozenset(says) for says in found.values()}) > 1:
        raise InputError("Each column of the populations must have the same {placeholders}.")
    years = {tuple(re.findall(rf"(?<!\d){_YEAR}(?!\d)", name)) for name in found if not found[name]}
    if len(years) > 1:
        raise InputError(
            "A list of columns of populations is added up, and these are of different years. "
            'Write {year} for the year in their names, as in "pop_{year}".'
        )
    return found


def _read_people(table: Table, columns: list[str], decimal: str | None) -> pd.DataFrame:
    """Read numbers of people. If every number's marks part it in threes, they mark thousands."""
    written = [name for name in columns if not pd.api.types.is_numeric_dtype(table.raw(name))]
    cells = pd.concat([pd.Series(dtype=object), *(table.raw(name) for name in written)])
    text = as_text(cells[[isinstance(cell, str) for cell in cells]]).dropna()
    marked = text[text.str.contains("[.,]")]
    for mark in (m for m in ".," if m != decimal and len(marked)):
        if marked.str.fullmatch(_IN_THREES % re.escape(mark)).all():
            for name in written:
                plain = table.raw(name).map(
                    lambda cell, mark=mark: (
                        cell.replace(mark, "") if isinstance(cell, str) else cell
                    )
                )
                table.frame.isetitem(table.place(name), plain)
            if mark == "." and not marked.str.contains(r"\..*\.").any():
                table.note(
                    f"In {table.source}, a point in a population is read as marking thousands, as "
                    'in 12.345. If it marks decimals, set decimal: "." beside the path.'
                )
    table.screened = True  # A large city is unlike the other values, and is no code for missing.
    people = pd.DataFrame({name: table.numbers(name) for name in columns})
    for name in columns:
        problem = "but it is a population. Leave it empty if it is not known."
        table.refuse(people[name].rename(name), people[name] < 0, problem)
    return people


def _read_years(table: Table, column: str) -> pd.Series:
    """Read a column of years, or of dates in them."""
    text = as_text(table.raw(column))
    years = text.str.extract(rf"(?<!\d)({_YEAR})(?!\d)")[0].astype(float)
    problem = "which is no year. Give years in full, such as 2015."
    table.refuse(text, years.isna() & text.notna(), problem)
    return years


def _without_totals(rows: pd.DataFrame, group: str, keys: list[str], known: Known) -> pd.DataFrame:
    """Drop the labels that add up others, such as "Both sexes", or "65+" beside its parts."""
    people = rows.set_index([key for key in keys if key != group] + [group])[PEOPLE].unstack()
    bands = {label: read_band(label) for label in people}

    def parts_of(label: str) -> list[str]:
        outer, others = bands[label], [each for each in people if each != label]
        within = [each for each in others if outer and (b := bands[each]) and contains(outer, b)]
        is_group = label in known.get(fold(group), ()) or (outer and not label.isdecimal())
        return within or ([] if is_group else others)

    for label in people.sum().sort_values(kind="stable").index:  # Subtotals go before totals.
        if len(parts := parts_of(label)) > 1:
            total, rest = people[label], people[parts].sum(axis=1, min_count=1)
            both = total.notna() & rest.notna()
            if both.any() and (total - rest)[both].abs().sum() < 0.01 * total[both].sum():
                people = people.drop(columns=label)
    return rows[rows[group].isin(people.columns)]


def _refuse_repeats(rows: pd.DataFrame, keys: list[str], table: Table, by: list[str]) -> None:
    if (repeated := rows[rows.duplicated(keys, keep=False)].sort_values([*keys, _ROW])).size:
        first, second = repeated[_ROW].iloc[:2]
        raise InputError(
            f"Rows {table.frame.index[first]} and {table.frame.index[second]} of {table.source} "
            f"both give the population of {describe_area(table, by, first) or 'the study area'}. "
            "Under design.population, name the column of years as 'year', and list every other "
            "column that tells them apart under 'groups'."
        )


def read_population(
    design: DesignSettings, cases: Table, people: pd.DataFrame
) -> Population | None:
    """Read a design's populations, if it has any. ``people`` has the cases' personal columns."""
    if (file := _file_of(design)) is None:
        return None
    own = design.cases_by
    by, counts = own if file.by is None else names(file.by), names(file.count)
    if len(by) != len(own):
        raise InputError(f"'by' for {file.path} must name as many columns as for the cases.")
    wanted = [re.sub(_PLACEHOLDER + ".*", "*", count) for count in counts]
    taken = [*by, file.year or YEAR, *file.group_columns.values()]
    table = read_table(file, [*taken, *wanted])
    join_to_cases(cases, own, table, by)

    recode = {n: {fold(k): fold(show(v)) for k, v in m.items()} for n, m in file.recode.items()}
    known = {fold(n): {fold(show(each)) for each in v.dropna().unique()} for n, v in people.items()}
    for name, labels in recode.items():
        known.setdefault(fold(name), set()).update(labels)
    columns = _columns_of_people(table, counts, taken, known)
    values, (area, keys) = _read_people(table, list(columns), file.decimal), read_areas(table, by)
    long = pd.DataFrame({_ROW: np.arange(len(area)), AREA: area, YEAR: 0.0}, table.frame.index)
    in_names = list(next(iter(columns.values())))
    if file.year or (table.has(YEAR) and YEAR not in in_names and design.population.path):
        long[YEAR] = _read_years(table, file.year or YEAR)
    for name, column in file.group_columns.items():
        long[name] = as_text(table.raw(column)).map(fold, na_action="ignore").fillna("")
    if in_names:
        parts = [long.assign(**says, **{PEOPLE: values[name]}) for name, says in columns.items()]
    else:
        parts = [long.assign(**{PEOPLE: values.sum(axis=1, skipna=False)})]
    rows = pd.concat(parts, ignore_index=True).astype({YEAR: float})
    placed = (rows[AREA] >= 0) & rows[YEAR].notna()
    if len(lost := rows[~placed & rows[PEOPLE].notna()]):
        note = f"Rows of {table.source} with no area or year give no population."
        table.note(note, seen=(f"row {n}" for n in table.frame.index[lost[_ROW].unique()]))
    groups = [name for name in dict.fromkeys([*file.group_columns, *in_names]) if name != YEAR]
    rows = rows[placed]
    _refuse_repeats(rows, [AREA, YEAR, *groups], table, by)
    for name in groups:
        rows = _without_totals(rows, name, [AREA, YEAR, *groups], known)
    if stray := [name for name in recode if name not in groups]:
        raise InputError(f"design.population.recode names '{stray[0]}', which is not a group.")
    first = pd.Series(np.arange(len(area)))[area >= 0].groupby(area[area >= 0]).first()
    named = pd.DataFrame({n: table.raw(c).array.take(first) for n, c in zip(own, by, strict=True)})
    return Population(rows.replace(recode), groups, keys, named, table.source)
