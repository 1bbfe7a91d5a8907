"""One analysis's data as numbers: what is fitted, shipped to workers and stored."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clbart._errors import InputError, suggestion
from clbart._sampler.model import (
    Array,
    Bytes,
    Cells,
    Floats,
    Ints,
    Model,
    Prior,
    Sets,
    branching_process,
    group_into_cells,
    lay_out,
)
from clbart._sampler.newton import Mode, find_mode
from clbart._sets.moderators import Moderator
from clbart._settings import ModelSettings

PRIOR_SPREAD = 20.0
"""A coefficient's prior standard deviation, in log odds for its column's typical range."""


@dataclass(frozen=True)
class FitData:
    """Matched sets, largest first, with each control as its difference from the case."""

    exposure_name: str
    confounder_names: list[str]
    moderators: list[Moderator]
    ids: Array  # (sets,)
    controls: Ints  # (sets,)
    weight: Floats  # (sets,)
    codes: Floats  # (moderators, sets)
    exposure: Floats  # (rows,), set after set
    confounders: Floats  # (confounders, rows)
    offset: Floats | None = None  # (rows,), a part of the predictor with no coefficient

    def __reduce__(self) -> tuple[type["FitData"], tuple[object, ...]]:
        """Travel to a worker without the cached properties."""
        return FitData, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def moderator_names(self) -> list[str]:
        """The moderators' names."""
        return [moderator.name for moderator in self.moderators]

    @property
    def cases(self) -> float:
        """The number of cases that the sets stand for."""
        return float(self.weight.sum())

    def position(self, moderator: str) -> int:
        """Return a moderator's index."""
        names = self.moderator_names
        if moderator not in names:
            raise InputError(
                f"'{moderator}' is not a moderator. {suggestion(str(moderator), names)}"
            )
        return names.index(moderator)

    @cached_property
    def first_row(self) -> Ints:
        """Where each set's rows begin, and where the last set's end."""
        return np.concatenate([[0], np.cumsum(self.controls)])

    @cached_property
    def bins(self) -> Bytes:
        """Each set's bins, as (moderators, sets)."""
        rows = [m.bins(codes) for m, codes in zip(self.moderators, self.codes, strict=True)]
        return np.array(rows, np.uint8).reshape(self.codes.shape)

    @cached_property
    def grouping(self) -> tuple[Cells, Ints]:
        """The cells, and each set's cell."""
        n_bins = np.array([m.n_bins for m in self.moderators], np.int64)
        unordered = np.array([m.unordered for m in self.moderators], bool)
        return group_into_cells(self.bins, self.weight, n_bins, unordered)

    @cached_property
    def sets(self) -> Sets:
        """The sets as kernels read them."""
        return lay_out(
            self.controls, self.exposure, self.confounders, self.weight, self.grouping[1]
        )

    def ranges(self, column: Floats) -> Floats:
        """Return a column's range within each set."""
        highest = np.maximum(np.maximum.reduceat(column, self.first_row[:-1]), 0.0)
        return highest - np.minimum(np.minimum.reduceat(column, self.first_row[:-1]), 0.0)

    @cached_property
    def typical_ranges(self) -> Floats:
        """The exposure's and each confounder's root mean square range, in the sets where it varies.

        That ignores the outcome, and is 1 for an indicator however rare.
        """
        ranges = map(self.ranges, (self.exposure, *self.confounders))
        return np.sqrt([np.average(r**2, weights=self.weight * (r > 0)) for r in ranges])

    @property
    def prior_precision(self) -> Floats:
        """The precision of the normal priors on the homogeneous τ and on each β."""
        return (self.typical_ranges / PRIOR_SPREAD) ** 2

    @cached_property
    def mode(self) -> Mode:
        """The homogeneous model's posterior mode, around which chains start."""
        return find_mode(self.sets, self.prior_precision)

    def model(self, settings: ModelSettings | None) -> Model:
        """Return CL-BART with these settings or, given none, the homogeneous model."""
        beta_precision = self.prior_precision[1:].copy()
        if settings is None:
            tau_sd = float(self.prior_precision[0] ** -0.5)
            prior = Prior(branching_process(0.0, 0.0), tau_sd, 0.0, False, True, beta_precision)
            whole = Cells(
                np.zeros((len(self.moderators), 1), np.uint8),
                np.array([self.cases]),
                *self.grouping[0][2:],
            )
            return Model(self.sets._replace(cell=np.zeros_like(self.sets.cell)), whole, prior, 1)
        prior = Prior(
            split_probability=branching_process(settings.base, settings.power),
            leaf_scale=settings.k / settings.trees**0.5,
            min_leaf=float(settings.min_leaf),
            sparse=settings.sparse,
            homogeneous=False,
            beta_precision=beta_precision,
        )
        return Model(self.sets, self.grouping[0], prior, settings.trees)

    def part(self, start: int, stop: int) -> "FitData":
        """Return some consecutive sets, coded as before."""
        stop = min(stop, len(self.weight))
        rows = slice(self.first_row[start], self.first_row[stop])
        return dataclasses.replace(
            self,
            ids=self.ids[start:stop],
            controls=self.controls[start:stop],
            weight=self.weight[start:stop],
            codes=self.codes[:, start:stop],
            exposure=self.exposure[rows],
            confounders=self.confounders[:, rows],
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the posterior depends on, which the sets' ids are not."""
        moderators = [dataclasses.asdict(moderator) for moderator in self.moderators]
        described = [self.exposure_name, self.confounder_names, moderators]
        digest = hashlib.sha256(json.dumps(described).encode())
        for array in (self.controls, self.weight, self.codes, self.exposure, self.confounders):
            digest.update(np.ascontiguousarray(array, dtype="<f8").tobytes())
        return digest.hexdigest()
