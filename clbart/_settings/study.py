"""A study's settings, checked and frozen. Keywords, study files and stored runs all become this.

The manual's reference is generated from the docstrings of `Study` and its sections.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

from clbart._base.errors import InputError
from clbart._base.values import Kind, Names, Text, flag, names, settle, whole
from clbart._settings.exposure import Curve, Exposure
from clbart._settings.grid import ALTERNATIVES, Grid
from clbart._settings.inputs import DataSettings, DesignSettings
from clbart._settings.labels import Labels
from clbart._settings.model import (
    CENTRED,
    ClusterSettings,
    ModelSettings,
    SamplerSettings,
    check_dispersion,
    check_intervals,
    model_name,
)
from clbart._settings.report import ReportSettings
from clbart._settings.subgroups import SubgroupSettings


def _meant(key: str, value: Any) -> object:
    """Return what an exposure or some confounders mean, however they are spelt."""
    return Exposure(value) if key == "exposure" else " + ".join(names(value))


@dataclass(frozen=True)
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

    title: Text = None
    synthetic: bool = False
    data: DataSettings = field(default_factory=DataSettings)
    design: DesignSettings = field(default_factory=DesignSettings)
    exposure: Annotated[
        Any, {"": Kind.TEXT, "*.curve": Kind.NAMES, "*.*": None, "*": Kind.TEXT}
    ] = None
    confounders: Annotated[Any, Kind.TEXT] = None
    moderators: Names = None
    categorical: Names = None
    subgroups: SubgroupSettings = field(default_factory=SubgroupSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    grid: Annotated[Grid, Kind.AXES] = field(default_factory=Grid)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    report: ReportSettings = field(default_factory=ReportSettings)
    dispersion: Any = 1.0
    intervals: Any = None
    keep_missing: Any = False
    area_effects: Any = False
    labels: Annotated[dict[str, Any], {"*": Kind.TEXT}] = field(default_factory=dict)
    output: Annotated[str | None, Kind.PATH] = None

    def __post_init__(self) -> None:
        for key in ALTERNATIVES:  # The study's own is one of them: if none is, the first.
            values = list(self.grid.alternatives(key).values())
            own = getattr(self, key)
            if values and (own is None or _meant(key, own) not in [_meant(key, v) for v in values]):
                settle(self, **{key: values[0]})
        settle(
            self,
            confounders=" + ".join(names(self.confounders)) or None,
            moderators=names(self.moderators),
            categorical=names(self.categorical),
            dispersion=check_dispersion(self.dispersion),
            intervals=check_intervals(self.intervals),
            keep_missing=flag("keep_missing", self.keep_missing or False),
            area_effects=flag("area_effects", self.area_effects or False),
        )
        for name, label in self.labels.items():
            if isinstance(label, dict | list):
                raise InputError(
                    f"labels.{name} must be text. If it has a colon, put it in quotes."
                )
        if isinstance(self.exposure, list):
            raise InputError("Give each term of exposure a name, as in {heat: TEMP, ozone: O3}.")
        if self.exposure is not None and not isinstance(self.exposure, Mapping):
            settle(self, exposure=str(self.exposure))

    @cached_property
    def terms(self) -> Exposure:
        """The exposure's terms and curves, with every default filled in."""
        return Exposure(self.exposure)

    @property
    def plain_labels(self) -> Labels:
        """The labels. A term or curve with none has that of its column, if it is one column."""
        given = {str(name): str(label) for name, label in self.labels.items() if label is not None}
        parts = self.terms.parts.items() if self.terms.named else []
        columns = {n: part.columns[0] if isinstance(part, Curve) else part for n, part in parts}
        return Labels(
            {n: given[column] for n, column in columns.items() if column in given} | given
        )

    @property
    def exposure_name(self) -> str:
        """The exposure, in words."""
        *others, last = map(self.plain_labels.name, self.terms.names)
        return f"{', '.join(others)} and {last}" if others else last

    @property
    def area_columns(self) -> list[str]:
        """The columns of the cases that name their areas."""
        return self.data.area or self.design.cases_by

    def is_relative(self, curve: str) -> bool:
        """Say whether a curve is on a scale of ranks that is common to the areas."""
        return any(each.relative for each in self.terms.curves if each.name == curve)

    def curve_axes(self) -> dict[tuple[str, str], list[Any]]:
        """Return the values that the grid tries, by curve and key."""
        return self.grid.curve_axes([curve.name for curve in self.terms.curves])

    def at_longest_lags(self) -> Exposure:
        """Return the exposure that the sets are matched for, so that all the grid shares them."""
        axes = {axis: values for axis, values in self.curve_axes().items() if axis[1] == "lag"}
        return self.terms.varied(
            {axis: max(whole("grid.lag", lag, 0) for lag in lags) for axis, lags in axes.items()}
        )

    @cached_property
    def alternatives(self) -> dict[str, "Study"]:
        """The study under each of the grid's exposures and confounders. With none, it is ""."""
        axes = {key: own for key in ALTERNATIVES if (own := self.grid.alternatives(key))}
        grid, found = replace(self.grid, **dict.fromkeys(ALTERNATIVES)), {}
        for point in itertools.product(*axes.values()):
            chosen = dict(zip(axes, point, strict=True))
            values = {key: axes[key][name] for key, name in chosen.items()}
            found[",".join(map("=".join, chosen.items()))] = replace(self, grid=grid, **values)
        return found

    def at(self, variant: str) -> "Study":
        """Return the one of the `alternatives` that one of the `variants` belongs to."""
        own = [name for name in self.alternatives if f"{variant},".startswith(f"{name},")]
        return self.alternatives[max(own, key=len, default="")]

    def variants(self) -> dict[str, Exposure]:
        """Return the exposure at each point of the grid that has data of its own, by its name."""
        found = {}
        for alternative, study in self.alternatives.items():
            exposure, axes = study.terms, study.curve_axes()
            for point in itertools.product(*axes.values()):
                changes = dict(zip(axes, point, strict=True))
                parts = [
                    f"{f'{curve}.' * (len(exposure.curves) > 1)}{key}={'-'.join(names(value))}"
                    for (curve, key), value in changes.items()
                ]
                found[",".join(filter(None, [alternative, *parts]))] = exposure.varied(changes)
        return found

    def departures(self) -> dict[str, int]:
        """Count, for each of the `variants`, how far it is from the study's own: 0, 1 or 2."""
        return {
            name: (exposure != self.terms) + (self.at(name).confounders != self.confounders)
            for name, exposure in self.variants().items()
        }

    def models(self) -> list[ModelSettings]:
        """List the CL-BART settings to fit in each subgroup. Without a moderator there are none."""
        if not self.moderators:
            return []
        points = self.grid.models(self.model)
        adaptive = all(model.prior != CENTRED for model in points)
        models = (model.for_exposure(self.terms.named, adaptive) for model in points)
        return list({model_name(model): model for model in models}.values())

    def check(self) -> None:
        """Refuse settings that do not suit each other."""
        self.report.check_moderators(self.moderators)
        self.models()  # which checks the grid
        for name, study in self.alternatives.items():
            if not study.exposure or study.terms.named != self.terms.named:
                raise InputError(
                    f"In the grid, {name} is unlike the other exposures. Make each a column, or "
                    "each a mapping of named terms, such as {heat: WAVE95}."
                )
        for exposure in self.variants().values():
            exposure.variables()  # which parses its formulas
            exposure.check_moderators(self.moderators, self.area_effects)
            exposure.check_method(self.sampler.method, self.area_effects)
