"""The keys of a study file. The manual's reference is generated from these docstrings."""

import contextlib
import dataclasses
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

from clbart._base import limits
from clbart._base.errors import InputError, listing, suggestion
from clbart._base.values import between, flag, names, nonzero, whole
from clbart._claims.dispersion import check_setting
from clbart._data.areas import check_coordinates
from clbart._data.fit_data import FitData
from clbart._data.meaning import Choices, Meanings, meanings
from clbart._data.trend import MOST_A_YEAR
from clbart._design.crossover.gaps import check_fill
from clbart._design.sets.subgroups import SubgroupSettings
from clbart._files.formats import File
from clbart._settings.exposure import GRID_KEYS, Exposure
from clbart._settings.labels import Labels
from clbart._settings.model import ModelSettings, SamplerSettings, check_intervals, model_name


@dataclass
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

    strata: Any = None
    outcome: str | None = None
    weights: str | None = None
    use_case_values: bool = False
    varying_only: bool = False
    clusters: Any = None
    area: Any = None
    coordinates: Any = None

    def __post_init__(self) -> None:
        self.strata, self.clusters = names(self.strata), names(self.clusters)
        self.area, self.coordinates = names(self.area), names(self.coordinates)


@dataclass
class DatedFile(File):
    """A file of cases or exposures.

    Attributes:
        date: this file's column of dates, if it is not `design.date`.
        by: this file's column of areas, if it is not `design.by`. For exposures, `[]` marks a
            series that holds for all areas.
        date_format: this file's format of dates, if it is not `design.date_format`.
    """

    date: Any = None
    by: Any = None
    date_format: str | None = None


@dataclass
class ExposureFile(DatedFile):
    """A file of exposures, with one row for each area and day.

    Attributes:
        area: the one area that the whole file is for, if it has no column of areas.
    """

    area: Any = None


@dataclass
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

    by: Any = None
    coordinates: Any = None
    name: str | None = None
    population: Any = None

    def __post_init__(self) -> None:
        self.coordinates = names(self.coordinates)
        check_coordinates(self.coordinates)

    @property
    def columns(self) -> list[str]:
        """The columns that say where an area is, and what it is called."""
        return [*self.coordinates, *names(self.name)]


@dataclass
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

    by: Any = None
    count: Any = "population"
    year: str | None = None
    groups: Any = None
    recode: dict[str, Any] = field(default_factory=dict)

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


@dataclass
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

    columns: Any = None
    conditions: Any = None
    require: str | None = None
    icd10_from: str | None = None


@dataclass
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
    exposures: Any = None
    areas: AreaFile = field(default_factory=AreaFile)
    date: Any = "date"
    by: Any = None
    date_format: str | None = None
    count: Any = None
    group: str = "group"
    ordered: bool = False
    absent_days: str | None = None
    months: Any = None
    period: Any = None
    varying_only: bool = False
    terms: dict[str, Any] = field(default_factory=dict)
    diagnoses: DiagnosisSettings = field(default_factory=DiagnosisSettings)
    trend: Any = None
    fill: dict[str, Any] = field(default_factory=dict)
    population: PopulationFile = field(default_factory=PopulationFile)

    def __post_init__(self) -> None:
        check_fill(self.fill)
        if self.trend in (None, 0):
            self.trend = None
        else:
            self.trend = between("design.trend", self.trend, 1, MOST_A_YEAR + 1, closed_below=True)


@dataclass
class Grid:
    """Lists of values to try. Every combination is fitted, and they are compared by WAIC.

    Attributes:
        trees: values of `model.trees`.
        k: values of `model.k`.
        base: values of `model.base`.
        power: values of `model.power`.
        tree_prior: pairs of `base` and `power`, such as `[[0.95, 2], [0.5, 3]]`.
        sparse: values of `model.sparse`.
        min_leaf: values of `model.min_leaf`.
        prior: values of `model.prior`.
        lag: values of a curve's `lag`. With several curves, name the one meant: `{temperature: [14,
            21]}`.
        knots: lists of a curve's `knots`, likewise.
        lag_knots: values of a curve's `lag_knots`, likewise.
    """

    trees: Any = None
    k: Any = None
    base: Any = None
    power: Any = None
    tree_prior: Any = None
    sparse: Any = None
    min_leaf: Any = None
    prior: Any = None
    lag: Any = None
    knots: Any = None
    lag_knots: Any = None

    def curve_axes(self, curves: list[str]) -> dict[tuple[str, str], list[Any]]:
        """Return the values to try, by curve and key."""
        axes = {}
        for key in (key for key in GRID_KEYS if getattr(self, key) is not None):
            given = getattr(self, key)
            if not isinstance(given, dict) and len(curves) == 1:
                given = {curves[0]: given}
            if not isinstance(given, dict) or not set(given) <= set(curves):
                raise InputError(
                    f"grid.{key} is for a curve, and exposure has {listing(curves) or 'none'}. "
                    f"With several, name the one meant, as in {key}: {{temperature: [...]}}."
                )
            for curve, values in given.items():
                if not isinstance(values, list) or not values:
                    raise InputError(f"grid.{key} lists the values to try, not {values!r}.")
                axes[curve, key] = values
        check_chain_count(math.prod(map(len, axes.values())))
        return axes

    def models(self, model: ModelSettings) -> list[ModelSettings]:
        """List the grid's points; what is not an axis comes from ``model``."""
        axes = []
        for key, values in vars(self).items():
            if values is None or key in GRID_KEYS:
                continue
            if values == []:
                raise InputError(f"grid.{key} is empty. Give it values, or remove it.")
            values = values if isinstance(values, list) else [values]
            if key != "tree_prior":
                axes.append([{key: value} for value in values])
            elif not all(isinstance(pair, list) and len(pair) == 2 for pair in values):
                raise InputError(
                    "grid.tree_prior lists (base, power) pairs: [[0.95, 2], [0.5, 3]]."
                )
            elif self.base is not None or self.power is not None:
                raise InputError("grid.tree_prior sets base and power, so they cannot be axes too.")
            else:
                axes.append([{"base": base, "power": power} for base, power in values])
        check_chain_count(math.prod(map(len, axes)))
        points = [
            dataclasses.replace(model, **{k: v for choice in point for k, v in choice.items()})
            for point in itertools.product(*axes)
        ]
        return list({model_name(point): point for point in points}.values())


def check_chain_count(chains: int) -> None:
    """Refuse a grid that is too large."""
    if chains > limits.CHAINS:
        raise InputError(
            f"The grid asks for at least {chains:,} chains, and the limit is {limits.CHAINS:,}. "
            "Use fewer subgroups, grid points or chains."
        )


@dataclass
class ClusterSettings:
    """Which computers run the chains. None of this affects the results.

    Attributes:
        address: `local` for this computer alone; or `auto` or `HOST:PORT` for a Ray cluster that is
            already running.
        workers: the most chains to run at once. By default one on each core, or fewer if memory is
            short.
        checkpoint_seconds: how often a running chain is saved.
        timeout_seconds: how long a worker may be frozen before it is replaced.
    """

    address: str = "local"
    workers: int | None = None
    checkpoint_seconds: float = 20.0
    timeout_seconds: float = 120.0

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole("cluster.workers", self.workers, 1)
        between("cluster.checkpoint_seconds", self.checkpoint_seconds, 0, math.inf)
        between("cluster.timeout_seconds", self.timeout_seconds, 1, math.inf, closed_below=True)


@dataclass
class Outlines:
    """The areas' outlines, for the map. Without them the map has dots.

    Attributes:
        path: a GeoJSON file of polygons, in longitude and latitude.
        by: the property, or properties, that hold an area's code. By default they are named as in
            the cases.
    """

    path: str | None = None
    by: Any = None


@dataclass
class ReportSettings:
    """What the report and tables show. `clbart report` can change these without fitting again.

    Attributes:
        increment: the units of exposure that an odds ratio is for; if it is negative, for a
            decrease. A mapping gives each term its own.
        cart_moderators: the moderators that the summary tree may split on. By default, those that
            the test names.
        cart_depth: the most splits on the way to a leaf of the summary tree.
        two_way: pairs of moderators to tabulate the odds ratio by, such as `[[AGE, CKD]]`. By
            default, the two that the trees use most.
        partial_averages: kinds of people to give an odds ratio for, such as `[{AGE: 85, CKD: 1}]`.
        reference: the exposure that a straight-line term's attributable cases are counted against.
            A mapping gives each term its own.
        min_count: keep any group with fewer cases than this out of the report, figures and tables.
        outlines: the areas' outlines, for the map.
        scenarios: other exposures to count the cases under, such as `{warmer: {tmean: {add: 2}}}`.
        people: whether to write `people.csv`, which has a row for every matched set.
    """

    increment: Any = 1.0
    cart_moderators: Any = None
    cart_depth: int = 3
    two_way: list[Any] = field(default_factory=list)
    partial_averages: list[Any] = field(default_factory=list)
    reference: Any = None
    min_count: int = 0
    outlines: Outlines = field(default_factory=Outlines)
    scenarios: dict[str, Any] = field(default_factory=dict)
    people: Any = True

    def __post_init__(self) -> None:
        with contextlib.suppress(ValueError):  # A number may come as text, from the environment.
            self.increment = (
                float(self.increment) if isinstance(self.increment, str) else self.increment
            )
        if not isinstance(self.increment, dict):
            self.increment = nonzero("report.increment", self.increment)
        self.people = flag("report.people", self.people)
        whole("report.min_count", self.min_count, 0)
        whole("report.cart_depth", self.cart_depth, 1, 6)
        self.cart_moderators = names(self.cart_moderators)
        if not all(isinstance(p, list) and len(p) == len(set(names(p))) == 2 for p in self.two_way):
            raise InputError("report.two_way lists pairs of moderators, such as [[AGE, CKD]].")
        if not all(isinstance(setting, dict) for setting in self.partial_averages):
            raise InputError("report.partial_averages lists settings, such as [{AGE: 85, CKD: 1}].")

    def check_moderators(self, moderators: list[str]) -> None:
        """Refuse names that are not the study's moderators."""
        named = [self.cart_moderators, *self.two_way, *self.partial_averages]
        for name in (name for each in named for name in each if name not in moderators):
            raise InputError(
                f"report: '{name}' is not a moderator. {suggestion(str(name), moderators)}"
            )


@dataclass
class Study:
    """A whole study. It needs `data` or `design`, an `exposure`, and usually `moderators`.

    Attributes:
        title: the report's heading.
        synthetic: whether to mark the report as being of synthetic data.
        data: a table of ready-made matched sets.
        design: how to build case-crossover sets from cases and exposures, in place of `data`.
        exposure: a column, or one term such as `I(ozone / 10)`; or a mapping from names to such
            terms, or to curves.
        confounders: the right side of an R formula, such as `ns(TEMP, 4) + HOLIDAY`, or a list of
            its terms.
        moderators: the columns that may modify the effect. Each describes a case or its area.
            Numbers are ordered, and text is unordered. With a curve or `area_effects` there need be
            none.
        categorical: columns whose numbers are only labels, such as a code for the region.
        subgroups: parts of the cases to analyse separately.
        model: the prior of the trees.
        grid: several models to fit and compare.
        sampler: how long the chains run.
        cluster: which computers run them.
        report: what the report shows.
        dispersion: how many times more than chance the daily counts vary, or `auto` to estimate
            that, as a quasi-Poisson model does.
        intervals: `clustered`, the default, widens the intervals for shared noise. `model` takes
            every case as independent.
        keep_missing: whether to analyse the cases that lack a moderator, instead of leaving them
            out.
        area_effects: whether each area gets a random effect of its own. Set it whenever a moderator
            describes areas.
        labels: what the report calls columns, terms and subgroups, such as `{tmean: Mean
            temperature (°C)}`. By default, a file's own variable labels.
        output: the run's folder, or an `s3://` address. By default, `runs/` and the study file's
            name.
    """

    title: str | None = None
    synthetic: bool = False
    data: DataSettings = field(default_factory=DataSettings)
    design: DesignSettings = field(default_factory=DesignSettings)
    exposure: Any = None
    confounders: Any = None
    moderators: Any = None
    categorical: Any = None
    subgroups: SubgroupSettings = field(default_factory=SubgroupSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    grid: Grid = field(default_factory=Grid)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    report: ReportSettings = field(default_factory=ReportSettings)
    dispersion: Any = 1.0
    intervals: Any = None
    keep_missing: Any = False
    area_effects: Any = False
    labels: dict[str, Any] = field(default_factory=dict)
    output: str | None = None

    def __post_init__(self) -> None:
        self.confounders = " + ".join(names(self.confounders)) or None
        self.moderators, self.categorical = names(self.moderators), names(self.categorical)
        self.dispersion = check_setting(self.dispersion)
        self.intervals = check_intervals(self.intervals)
        self.keep_missing = flag("keep_missing", self.keep_missing or False)
        self.area_effects = flag("area_effects", self.area_effects or False)
        for name, label in self.labels.items():
            if isinstance(label, dict | list):
                raise InputError(
                    f"labels.{name} must be text. If it has a colon, put it in quotes."
                )
        if isinstance(self.exposure, list):
            raise InputError("Give each term of exposure a name, as in {heat: TEMP, ozone: O3}.")
        if self.exposure is not None and not isinstance(self.exposure, dict):
            self.exposure = str(self.exposure)

    @property
    def plain_labels(self) -> Labels:
        """The labels. A term or curve with none has that of its column, if it is one column."""
        given = {str(name): str(label) for name, label in self.labels.items() if label is not None}
        parts = self.exposure.items() if isinstance(self.exposure, dict) else []
        columns = {n: names(p.get("curve") if isinstance(p, dict) else p)[:1] for n, p in parts}
        own = {name: given[c] for name, first in columns.items() for c in first if c in given}
        return Labels(own | given)

    @property
    def exposure_name(self) -> str:
        """The exposure, in words."""
        parts = self.exposure if isinstance(self.exposure, dict) else {self.exposure: ""}
        *others, last = (self.plain_labels.name(str(n)) for n, p in parts.items() if p is not None)
        return f"{', '.join(others)} and {last}" if others else last

    @property
    def area_columns(self) -> list[str]:
        """The columns of the cases that name their areas."""
        design = self.design
        return self.data.area or names(design.by if design.cases.by is None else design.cases.by)

    def is_relative(self, curve: str) -> bool:
        """Say whether a curve is on a scale of ranks that is common to the areas."""
        return flag("relative", self.exposure[curve].get("relative") or False)

    def meanings(self, data: FitData) -> Meanings:
        """Return what a subgroup's terms and curves mean in this study."""
        named = isinstance(self.exposure, dict)
        parts = self.exposure.items() if named else []
        centred = [n for n, p in parts if isinstance(p, dict) and p.get("centre") is not None]
        report, label = self.report, None if named else self.exposure
        numbers = report.increment, report.reference
        return meanings(data, Choices(*numbers, centred, label, "report.", self.plain_labels))

    def curve_axes(self) -> dict[tuple[str, str], list[Any]]:
        """Return the values that the grid tries, by curve and key."""
        parts = self.exposure.items() if isinstance(self.exposure, dict) else []
        return self.grid.curve_axes([name for name, part in parts if isinstance(part, dict)])

    def longest_lags(self) -> dict[tuple[str, str], int]:
        """Return the greatest value of each axis of lags."""
        axes = {axis: values for axis, values in self.curve_axes().items() if axis[1] == "lag"}
        return {axis: max(whole("grid.lag", v, 0) for v in values) for axis, values in axes.items()}

    def variants(self) -> dict[str, Exposure]:
        """Return the exposure at each point of the grid over its curves, by the point's name."""
        exposure, axes, found = Exposure(self.exposure), self.curve_axes(), {}
        for point in itertools.product(*axes.values()):
            changes = dict(zip(axes, point, strict=True))
            name = ",".join(
                f"{f'{curve}.' * (len(exposure.curves) > 1)}{key}={'-'.join(names(value))}"
                for (curve, key), value in changes.items()
            )
            found[name] = exposure.varied(changes)
        return found

    def models(self) -> list[ModelSettings]:
        """List the CL-BART settings to fit in each subgroup. Without a moderator there are none."""
        if not self.moderators:
            return []
        named = isinstance(self.exposure, dict)
        models = (model.for_exposure(named) for model in self.grid.models(self.model))
        return list({model_name(model): model for model in models}.values())

    def check(self) -> None:
        """Refuse settings that do not suit each other. No formula is evaluated."""
        self.report.check_moderators(self.moderators)
        for exposure in self.variants().values():
            exposure.check_moderators(self.moderators, self.area_effects)
            exposure.check_method(self.sampler.method, self.models(), self.area_effects)
