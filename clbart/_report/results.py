"""All that the reducer finds in a run."""

from dataclasses import dataclass, field

import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._claims.verdict import HeterogeneityVerdict, Verdicts
from clbart._data.areas import Areas
from clbart._data.meaning import Meaning, Meanings
from clbart._data.moderators import Moderator
from clbart._data.surface import Surface
from clbart._data.terms import Direction, Term
from clbart._posterior.cart import CartSummary
from clbart._posterior.counterfactuals import Scenario
from clbart._posterior.groups import Groups
from clbart._report.outlines import Outlines
from clbart._settings.model import BASELINE
from clbart._settings.study import Study
from clbart._store.manifest import Manifest


@dataclass(frozen=True)
class Detail:
    """What the figures of a featured fit's term need besides its tables."""

    tree: CartSummary
    traces: dict[str, Floats]
    people: pd.DataFrame  # each cell's cases and odds ratio, which only a smoothed figure shows


@dataclass(frozen=True)
class RateBasis:
    """What a reader must know of a subgroup's rates."""

    months: list[int]  # the season that counts as a year
    counts_left_out: bool  # whether many of the cases in them were not analysed
    is_complete: bool  # or else they are of the analysed cases and their areas alone


@dataclass(frozen=True)
class DataAssessment:
    """What is known of a subgroup from its data alone."""

    verdicts: Verdicts  # by term
    shapes: Verdicts  # by further direction of a curve
    cautions: list[str]
    dispersion: float
    dispersion_estimate: float
    clusters: tuple[str, int] | None  # of the intervals: their kind and number, if enough are known
    terms: list[Term]
    further: list[Direction]
    areas: Areas | None  # without their sets
    area_effects: bool
    moderators: list[Moderator]
    months: Ints | None  # those with a case, as a calendar numbers them
    rate_basis: RateBasis | None  # if there are populations
    scenarios: list[Scenario]
    traits: list[str]  # the moderators that describe the areas
    area_names: list[str]  # and those that only name them
    meanings: Meanings
    surfaces: list[Surface]
    histograms: list[tuple[Array, Floats]]  # of each surface's exposure: cases, and the bins' edges
    groups: dict[str, Groups]  # each moderator's, as named in the tables

    def between(self, verdict: HeterogeneityVerdict) -> str:
        """Say whom a verdict is about: areas, if only their traits were named or tried."""
        names = {*verdict.named} or {moderator.name for moderator in self.moderators}
        return "areas" if names <= {*self.traits, *self.area_names} else "people"


def is_baseline(models: pd.Series) -> pd.Series:
    """Say which of some models' names are homogeneous ones."""
    return models.str.startswith(BASELINE)


@dataclass
class Results:
    """Tables by name; most begin with ``subgroup`` and ``model``, and end with ``term``."""

    manifest: Manifest
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    featured: dict[str, tuple[str, str]] = field(default_factory=dict)  # with its homogeneous model
    studies: dict[str, Study] = field(default_factory=dict)  # with the featured alternatives
    assessments: dict[str, DataAssessment] = field(default_factory=dict)  # by subgroup
    details: dict[str, dict[str, Detail]] = field(default_factory=dict)  # by subgroup and term
    problems: dict[str, list[str]] = field(default_factory=dict)  # by fit
    unfinished: list[str] = field(default_factory=list)  # fits
    notes: list[str] = field(default_factory=list)
    min_count: int = 0
    outlines: Outlines = field(default_factory=dict)

    @property
    def several_terms(self) -> bool:
        """Whether a row needs its term to be understood."""
        return any(len(each.terms) > 1 for each in self.assessments.values())

    def study_of(self, subgroup: str | None) -> Study:
        """Return the study, with the exposure and confounders that a subgroup features."""
        return self.studies.get(subgroup or "", self.manifest.study)

    def meaning(self, subgroup: str, term: str) -> Meaning:
        """Return what a term means in a subgroup."""
        return self.assessments[subgroup].meanings[term]

    def rows(
        self,
        table: str,
        subgroup: str | None = None,
        featured: bool = False,
        term: str | None = None,
    ) -> pd.DataFrame:
        """Return a table's rows, perhaps only of a subgroup, the featured models or a term."""
        rows = self.tables.get(table, pd.DataFrame(columns=["subgroup", "model", "term"]))
        if subgroup is not None:
            rows = rows[rows["subgroup"] == subgroup]
        if term is not None:
            rows = rows[rows["term"].isin([term, ""])]
        if featured and len(rows):
            chosen = {name: model for name, (model, _) in self.featured.items()}
            rows = rows[rows["model"] == rows["subgroup"].map(chosen)].reset_index(drop=True)
        return rows

    def contrasts(self, subgroup: str | None = None, term: str | None = None) -> pd.DataFrame:
        """Return the featured models' ratios of odds ratios, for moderators of every kind."""
        parts = [self.rows(name, subgroup, True, term) for name in ("contrasts", "trends")]
        return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)

    def named(self, subgroup: str, term: str) -> dict[str, float]:
        """Return the moderators that may be named, in order, each with its p given the earlier."""
        return self.assessments[subgroup].verdicts[term].named
