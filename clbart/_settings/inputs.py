"""The settings that say where a study's data are: ready-made sets, or a design's files."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, TypeVar

from clbart._base.errors import InputError
from clbart._base.values import Kind, Name, Names, Text, between, names, settle
from clbart._files.file import File

ZERO, LONGEST_FILL = "zero", 31
_MOST_A_YEAR = 52


def check_trend(key: str, value: Any) -> float | None:
    """Read a trend's degrees of freedom a year."""
    return between(key, value, 1, _MOST_A_YEAR + 1, closed_below=True) if value else None


def _coordinates(given: Any) -> list[str]:
    columns = names(given)
    if len(set(columns)) not in (0, 2) or len(columns) > 2:
        raise InputError("coordinates lists two columns, longitude first, as in [lon, lat].")
    return columns


@dataclass(frozen=True)
class DataSettings(File):
    """A table that already holds matched sets, with one row for each case and each control.

    Attributes:
        strata: the column, or columns, that say which matched set a row is in.
        outcome: the column that is 1, Yes or TRUE for the case.
        weights: a column with the whole number of cases that a set stands for.
        use_case_values: whether to take the case's value where a moderator or a subgroup's column
            varies within a set.
        varying_only: whether to leave out the sets whose exposure does not vary. They inform only
            the confounders' effects.
        clusters: columns, such as the year and month, that group the sets which may share noise.
            The intervals and the test then allow for it.
        area: the column, or columns, that name each set's area.
        coordinates: the columns of each area's longitude and latitude, in degrees.
    """

    strata: Names = None
    outcome: Name = None
    weights: Name = None
    use_case_values: bool = False
    varying_only: bool = False
    clusters: Names = None
    area: Names = None
    coordinates: Names = None

    def __post_init__(self) -> None:
        settle(self, strata=names(self.strata), clusters=names(self.clusters))
        settle(self, area=names(self.area), coordinates=_coordinates(self.coordinates))


@dataclass(frozen=True)
class DatedFile(File):
    """A file of cases or exposures.

    Attributes:
        date: this file's column of dates, if it is not `design.date`.
        by: this file's column of areas, if it is not `design.by`. For exposures, `[]` marks a
            series that holds for all areas.
        date_format: this file's format of dates, if it is not `design.date_format`.
    """

    date: Names = None
    by: Names = None
    date_format: Text = None


Dated = TypeVar("Dated", bound=DatedFile)


@dataclass(frozen=True)
class ExposureFile(DatedFile):
    """A file of exposures, with one row for each area and day.

    Attributes:
        area: the one area that the whole file is for, if it has no column of areas.
    """

    area: Names = None


@dataclass(frozen=True)
class AreaFile(File):
    """A table with one row for each area. Its other columns can be moderators.

    Attributes:
        by: this file's column of areas, if it is not `design.by`.
        coordinates: the columns of longitude and latitude, in degrees. Near areas are then taken to
            be alike, and the report has a map.
        name: the column of the names to show for the areas.
        population: the column of their populations, for rates; or anything that
            `design.population.count` may be.
    """

    by: Names = None
    coordinates: Names = None
    name: Name = None
    population: Names = None

    def __post_init__(self) -> None:
        settle(self, coordinates=_coordinates(self.coordinates))

    @property
    def columns(self) -> list[str]:
        """The columns that say where an area is, and what it is called."""
        return [*self.coordinates, *names(self.name)]


@dataclass(frozen=True)
class PopulationFile(File):
    """The people at risk. Attributable cases are then also given as yearly rates.

    Attributes:
        by: this file's column of areas, if it is not `design.by`.
        count: the column of populations, or a list of columns to add up. For a wide table, the form
            of their names, such as `"pop_{year}"` or `"{sex}_{age}"`.
        year: the column of years. By default, any that is called `year`.
        groups: the columns that divide the people, such as `[age, sex]`; or a mapping from their
            names in the cases to those in this file.
        recode: this file's labels that the cases spell otherwise, such as `{sex: {Males: M}}`.
    """

    by: Names = None
    count: Names = "population"
    year: Name = None
    groups: Names = None
    recode: Annotated[dict[str, Any], Kind.NAMES] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.count, dict) or not names(self.count):
            raise InputError(
                "The populations' count is a column, a list of them, or the form of their names "
                'in quotes, such as "{year}".'
            )
        if not all(isinstance(labels, dict) for labels in self.recode.values()):
            raise InputError("design.population.recode goes by group, as in {sex: {Males: M}}.")

    @property
    def group_columns(self) -> dict[str, str]:
        """This file's column for each of the `groups`."""
        pairs = self.groups if isinstance(self.groups, dict) else {n: n for n in names(self.groups)}
        return {str(name): str(column) for name, column in pairs.items()}


@dataclass(frozen=True)
class DiagnosisSettings:
    """Conditions to flag from ICD codes. Each becomes a 0/1 column that can be a moderator.

    Attributes:
        columns: the columns of codes. `DX*` stands for all that begin with DX.
        conditions: each condition's codes, such as `{COPD: {icd10: ["J41-J44"]}}`; or `paper` for
            the lists of the CL-BART paper.
        require: a condition that every case must have. The others are left out, and counted.
        icd10_from: the first date on which codes are ICD-10. It settles codes that begin with E or
            V, which both revisions have.
    """

    columns: Names = None
    conditions: Annotated[Any, {"*": Kind.PATH}] = None
    require: Name = None
    icd10_from: str | None = None


@dataclass(frozen=True)
class DesignSettings:
    """How to build time-stratified case-crossover sets from cases and daily exposures.

    Attributes:
        cases: the file of cases: one row for each, or daily counts.
        exposures: the file of daily exposures, or a list of such files. Leave it out if the file of
            counts holds the exposures too.
        areas: a file that describes the areas.
        population: a file of populations, which may be by year and by group.
        date: the column of dates; or `[year, month, day]`; or `[year, day_of_year]`.
        by: the column, or columns, that name the area. Letter case and leading zeros make no
            difference.
        date_format: a format such as `"%d/%m/%Y"`, if day and month could be either way round. For
            dates that are day numbers: `excel`, `sas`, `stata` or `r`.
        count: the column of daily counts. If each group, such as an age band, has a column, give a
            list of them or a mapping from them to labels.
        group: a name for those groups, by which they can be a moderator.
        ordered: whether those groups are in a meaningful order, as age bands are.
        absent_days: whether a day with no row of counts had `zero` cases, or is `missing`. By
            default that is judged from the counts.
        months: the months to study, numbered from 1. Lags may still reach into the others.
        period: when cases were collected, such as `[2019-06-15, 2019-08-15]`. No day outside it is
            a referent day.
        varying_only: whether to fit only the sets whose exposure varies, as the paper did.
            Attributable fractions still count the others.
        terms: columns to derive from the exposures, such as moving averages and heat waves.
        diagnoses: conditions to derive from diagnosis codes.
        trend: adjust for the season within each month, by a spline in the date with so many degrees
            of freedom a year, up to 52. Use 8 unless you have a reason not to.
        fill: gaps to fill in the exposures. `{tmean: 3}` interpolates gaps of up to 3 days, and
            `{smoke: zero}` takes a day with no row as 0.
    """

    cases: DatedFile = field(default_factory=DatedFile)
    exposures: Annotated[Any, ExposureFile] = None
    areas: AreaFile = field(default_factory=AreaFile)
    date: Names = "date"
    by: Names = None
    date_format: Text = None
    count: Names = None
    group: Annotated[str, Kind.NAMES] = "group"
    ordered: bool = False
    absent_days: str | None = None
    months: Any = None
    period: Any = None
    varying_only: bool = False
    terms: Annotated[dict[str, Any], {"*.subdivision": Kind.NAMES}] = field(default_factory=dict)
    diagnoses: DiagnosisSettings = field(default_factory=DiagnosisSettings)
    trend: Any = None
    fill: dict[str, Any] = field(default_factory=dict)
    population: PopulationFile = field(default_factory=PopulationFile)

    def __post_init__(self) -> None:
        settle(self, trend=check_trend("design.trend", self.trend))
        for name, rule in self.fill.items():
            if rule not in (ZERO, None, *range(1, LONGEST_FILL + 1)) or isinstance(rule, bool):
                raise InputError(
                    f"design.fill.{name} is the longest gap to fill, from 1 to {LONGEST_FILL} "
                    f"days, or '{ZERO}' if a day with no row had none of it; not {rule!r}."
                )

    def settled(self, file: Dated) -> Dated:
        """Fill in what a file leaves to the design."""
        date, by = names(file.date or self.date), names(self.by if file.by is None else file.by)
        return replace(file, date=date, by=by, date_format=file.date_format or self.date_format)

    @property
    def cases_by(self) -> list[str]:
        """The columns of the cases that name their areas."""
        return names(self.settled(self.cases).by)

    @property
    def areas_by(self) -> list[str]:
        """The columns of `areas` that name them."""
        return names(self.areas.by) or self.cases_by
