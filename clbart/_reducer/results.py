"""All that the reducer finds in a run."""

from dataclasses import dataclass, field

import pandas as pd

from clbart._posterior.cart import CartSummary
from clbart._sampler.model import Floats
from clbart._store.manifest import Manifest


@dataclass(frozen=True)
class Detail:
    """What a featured fit's figures need besides its tables."""

    tree: CartSummary
    traces: dict[str, Floats]


@dataclass
class Results:
    """Tables by name; most begin with ``subgroup`` and ``model``."""

    manifest: Manifest
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    details: dict[str, Detail] = field(default_factory=dict)  # by subgroup
    problems: dict[str, list[str]] = field(default_factory=dict)  # by fit
    unfinished: list[str] = field(default_factory=list)  # fits
    notes: list[str] = field(default_factory=list)
    binary_exposure: bool = True

    @property
    def change(self) -> str:
        """The change in exposure that odds ratios are for."""
        study = self.manifest.study
        if self.binary_exposure and study.report.increment == 1:
            return str(study.exposure)
        return f"an increase of {study.report.increment:g} in {study.exposure}"

    def rows(self, table: str, subgroup: str | None = None, featured: bool = False) -> pd.DataFrame:
        """Return a table's rows for one subgroup or all, and for the featured models or all."""
        rows = self.tables.get(table, pd.DataFrame(columns=["subgroup", "model"]))
        if subgroup is not None:
            rows = rows[rows["subgroup"] == subgroup]
        if featured and len(rows):
            waic = self.tables["waic"]
            rows = rows.merge(waic.loc[waic["featured"], ["subgroup", "model"]])
        return rows

    def contrasts(self, subgroup: str | None = None) -> pd.DataFrame:
        """Return the featured models' ratios of odds ratios, for moderators of every kind."""
        parts = [self.rows(name, subgroup, featured=True) for name in ("contrasts", "trends")]
        return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
