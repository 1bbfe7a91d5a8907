"""The keys of a study file. docs/study-file.md explains each to users."""

import dataclasses
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

from clbart import _limits
from clbart._errors import InputError, suggestion
from clbart._files.formats import File
from clbart._sets.subgroups import SubgroupSettings
from clbart._settings import ModelSettings, SamplerSettings, between, model_name, names, whole


@dataclass
class DataSettings(File):
    """A table that already holds matched sets."""

    strata: Any = None
    outcome: str | None = None
    weights: str | None = None
    use_case_values: bool = False
    varying_only: bool = False

    def __post_init__(self) -> None:
        self.strata = names(self.strata)


@dataclass
class DatedFile(File):
    """A file of cases or exposures. What it does not set comes from the design."""

    date: Any = None
    by: Any = None
    date_format: str | None = None


@dataclass
class ExposureFile(DatedFile):
    """A file of exposures."""

    area: Any = None  # the one area that it is for, if no column says so


@dataclass
class AreaFile(File):
    """A table with one row of traits for each area."""

    by: Any = None


@dataclass
class DiagnosisSettings:
    """Conditions to flag from diagnosis codes."""

    columns: Any = None
    conditions: Any = None
    require: str | None = None
    icd10_from: str | None = None


@dataclass
class DesignSettings:
    """Time-stratified sets, to be built from cases or daily counts and exposure series."""

    cases: DatedFile = field(default_factory=DatedFile)
    exposures: Any = None  # an ExposureFile's keys, or a list of such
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


@dataclass
class Grid:
    """Values to try of any model setting; every combination is fitted."""

    trees: Any = None
    k: Any = None
    base: Any = None
    power: Any = None
    tree_prior: Any = None  # (base, power) pairs
    sparse: Any = None
    min_leaf: Any = None

    def models(self, model: ModelSettings) -> list[ModelSettings]:
        """List the grid's points; what is not an axis comes from ``model``."""
        axes = []
        for key, values in vars(self).items():
            if values is None:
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
    if chains > _limits.CHAINS:
        raise InputError(
            f"The grid asks for at least {chains:,} chains, and the limit is {_limits.CHAINS:,}. "
            "Use fewer subgroups, grid points or chains."
        )


@dataclass
class ClusterSettings:
    """Where chains run."""

    address: str = "local"
    workers: int | None = None
    checkpoint_seconds: float = 20.0

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole("cluster.workers", self.workers, 1)
        between("cluster.checkpoint_seconds", self.checkpoint_seconds, 0, math.inf)


@dataclass
class ReportSettings:
    """What the reducer computes. None of it affects the draws."""

    increment: float = 1.0
    cart_moderators: Any = None
    cart_depth: int = 3
    two_way: list[Any] = field(default_factory=list)
    partial_averages: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        between("report.increment", self.increment, 0, math.inf)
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
    """A whole study file."""

    title: str | None = None
    synthetic: bool = False
    data: DataSettings = field(default_factory=DataSettings)
    design: DesignSettings = field(default_factory=DesignSettings)
    exposure: str | None = None
    confounders: Any = None
    moderators: Any = None
    categorical: Any = None
    subgroups: SubgroupSettings = field(default_factory=SubgroupSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    grid: Grid = field(default_factory=Grid)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    report: ReportSettings = field(default_factory=ReportSettings)
    output: str | None = None

    def __post_init__(self) -> None:
        self.confounders = " + ".join(names(self.confounders)) or None
        self.moderators, self.categorical = names(self.moderators), names(self.categorical)

    def models(self) -> list[ModelSettings]:
        """List the CL-BART settings to fit in each subgroup."""
        return self.grid.models(self.model)
