"""Moderators: from people's characteristics to the bins that trees split on."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clbart._base import limits
from clbart._base.arrays import Bytes, Floats
from clbart._base.errors import InputError, listing
from clbart._base.hashing import distinct_values
from clbart._files.cells import TEXT
from clbart._files.table import Table, as_text, fold, show
from clbart._sampler.model import MAX_BINS, MISSING

LACKING = "(missing)"
"""The label of those who have no value of a moderator."""


@dataclass(frozen=True)
class Moderator:
    """A characteristic, coded as a number: its own value, or the position of its level.

    The code of a case that lacks it is NaN.
    """

    name: str
    cuts: list[float]  # A code above k of these is in bin k.
    levels: list[str] | None = None
    unordered: bool = False
    missing: bool = False  # whether some cases lack it

    def identity(self) -> dict[str, Any]:
        """Return the moderator as it is stored, which has ``missing`` only if that is true."""
        return {k: v for k, v in dataclasses.asdict(self).items() if v or k != "missing"}

    @property
    def n_bins(self) -> int:
        """The number of bins of those who have a value."""
        return len(self.cuts) + 1

    @property
    def missing_bin(self) -> int:
        """The bin of those who have none. Among unordered levels, it is simply one more."""
        return self.n_bins if self.unordered else MISSING

    @property
    def can_split(self) -> bool:
        """Whether the moderator divides the cases at all."""
        return self.n_bins + self.missing > 1

    @property
    def discrete(self) -> bool:
        """Whether the moderator is binary or categorical, and so has contrasts and no curve."""
        return self.levels is not None or self.n_bins <= 2

    def bins(self, codes: Floats) -> Bytes:
        """Return the bin of each code."""
        bins = np.searchsorted(self.cuts, codes, side="left")
        return np.where(np.isnan(codes), self.missing_bin, bins).astype(np.uint8)

    def label(self, code: float) -> str:
        """Write a code as the user knows it."""
        if np.isnan(code):
            return LACKING
        return show(code) if self.levels is None else self.levels[int(code)]

    def encode(self, table: Table) -> Floats:
        """Return the codes of new people."""
        if self.levels is None:
            codes = cells = table.numbers(self.name)
        else:
            cells = table.raw(self.name)
            # Whether NA is a code was settled with the fit, however few the new people are.
            is_na = (cells.astype(TEXT) == "NA").to_numpy()
            cells = as_text(cells).mask(is_na, "NA" if "NA" in self.levels else np.nan)
            position = {fold(level): code for code, level in enumerate(self.levels)}
            codes = cells.map(lambda label: position.get(fold(label), np.nan), na_action="ignore")
            table.refuse(
                cells,
                codes.isna() & cells.notna(),
                f"a level that the fit has not seen. Its levels are: {listing(self.levels, 25)}.",
            )
        if not self.missing:
            table.refuse(
                cells,
                cells.isna(),
                "but no case of the fit lacked this moderator, so it needs a value. Fill it in.",
            )
        return codes.to_numpy(dtype=float)


def check_levels(name: str, values: pd.Series) -> None:
    """Refuse a categorical moderator, given once for each set, that cannot be one."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return
    levels = values.nunique(dropna=False)
    if levels > 20 and levels > 0.8 * len(values):
        raise InputError(
            f"Moderator '{name}' looks like an id: it has {levels:,} different labels in "
            f"{len(values):,} sets. Take it out of the moderators."
        )
    if levels > limits.LEVELS:
        raise InputError(
            f"Moderator '{name}' has {levels:,} levels, and the limit is {limits.LEVELS}. It may "
            "be an id or an area code: take it out, group its levels, or use a number that "
            "describes them."
        )


def looks_like_serial_number(values: pd.Series) -> bool:
    """Say whether a numeric moderator, given once for each set, merely numbers the sets."""
    if isinstance(values.dtype, pd.CategoricalDtype) or len(values) < 50:
        return False
    return bool(values.is_unique and (values % 1 == 0).all())


def describe(name: str, values: pd.Series, weight: Floats) -> tuple[Moderator, Floats]:
    """Choose a moderator's cut-points from its value in each set, and return the sets' codes."""
    missing = bool(values.hasnans)
    if not values.notna().any():  # A subgroup may have no value at all, and so nothing to split.
        return Moderator(name, [], missing=True), np.full(len(values), np.nan)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories()
        levels = [str(level) for level in values.cat.categories]
        cuts = [code + 0.5 for code in range(len(levels) - 1)]
        unordered = len(levels) > 2 and not values.cat.ordered
        codes = values.cat.codes.where(values.notna()).to_numpy(dtype=float)
        return Moderator(name, cuts, levels, unordered, missing), codes

    codes, most = values.to_numpy(dtype=float), MAX_BINS - missing
    distinct, which = distinct_values(codes[~np.isnan(codes)])
    gaps = np.arange(len(distinct) - 1)
    if len(distinct) > most:
        cases_so_far = np.cumsum(np.bincount(which, weight[~np.isnan(codes)]))
        quantiles = cases_so_far[-1] * np.arange(1, most) / most
        gaps = np.unique(np.minimum(np.searchsorted(cases_so_far, quantiles), gaps[-1]))
    below, above = distinct[gaps], distinct[gaps + 1]
    middle = below / 2 + above / 2
    cuts = np.where(middle < above, middle, below).tolist()
    return Moderator(name, cuts, missing=missing), codes
