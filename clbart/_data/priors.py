"""From data and hyperparameters to the posterior that a chain samples."""

import numpy as np

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._data import layout, space
from clbart._data.fit_data import PRIOR_SPREAD, FitData
from clbart._data.mixes import mixes
from clbart._data.terms import KinkedSide
from clbart._sampler.areas import NO_AREAS, AreaPrior
from clbart._sampler.chain import LARGE
from clbart._sampler.model import Cells, Model, Prior, Readout, Size, branching_process
from clbart._settings.model import ADAPTIVE, PAPER, ModelSettings, default_prior

AREA_SCALE = 0.1
"""The scale of the priors of areas' standard deviations, in log odds for a term's typical range."""

MIX_SD = 0.5
"""The prior standard deviation of what an area gains if a group's share rises by 1, likewise."""

WIDEST = 2.0
"""The most that a wide tree's scale can be, in log odds for a term's typical range, if k is 1."""


def prior_name(data: FitData, settings: ModelSettings) -> str:
    """Say which prior some settings mean for these data."""
    return settings.prior or default_prior(data.coding.named, data.coding.adaptive)


def _as_beta(data: FitData, readout: Readout) -> Floats:
    """Return the change in β that is the same as adding 1 to each term's sampled τ, if any is."""
    changes = np.where(readout.has_theta[:, None], readout.shared, 0.0)
    for surface in data.coding.surfaces:
        for k, term in data.coding.terms_of(surface).items():
            if not isinstance(term, KinkedSide):
                changes[k, data.coding.columns_of(surface)] = np.divide(
                    term.vector, readout.unit[k]
                )
    theta = [len(data.windows.confounders)] * readout.has_theta.sum()
    for k, mimic in enumerate(data.coding.mimics, len(changes) - len(data.coding.mimics)):
        changes[k] = np.insert(mimic.vector, theta, 0.0) / readout.unit[k]
    return changes


def _readout(data: FitData, shared: Floats, unit: Floats, has_theta: Array) -> Readout:
    readout = Readout(np.ascontiguousarray(shared), unit, has_theta, data.trend_size)
    return readout._replace(unread=_as_beta(data, readout)[len(unit) - len(data.coding.mimics) :])


def _area_prior(data: FitData, of_cell: Ints, readout: Readout, has_mixes: bool) -> AreaPrior:
    if not data.area_effects:
        return NO_AREAS
    assert data.areas
    field, ranges = space.field(data.areas.coordinates), data.typical_ranges[: len(readout.unit)]
    return AreaPrior(
        of_cell=of_cell,
        a_cell=np.unique(of_cell, return_index=True)[1],
        share=np.bincount(data.areas.of_set, data.sets.weight) / data.cases,
        field=np.vstack([field, mixes(data)]) if has_mixes else field,
        spatial=len(field),
        mix_sd=MIX_SD * readout.unit / ranges,
        scale=AREA_SCALE * readout.unit / ranges,
        as_beta=_as_beta(data, readout),
        is_trait=data.is_trait,
    )


def _homogeneous(data: FitData, readout: Readout) -> Model:
    """Return the model with no trees, whose cells are the areas if those have effects."""
    terms, area = len(data.coding.terms), data.effect_area
    tau_sd, beta_precision = data.prior_precision[:terms] ** -0.5, data.prior_precision[terms:]
    prior = Prior(branching_process(0.0, 0.0), tau_sd, 0.0, False, True, beta_precision)
    cases = np.bincount(area, data.sets.weight).astype(float)
    bins = np.zeros((len(data.coding.moderators), len(cases)), np.uint8)
    cells, sets = Cells(bins, cases, *data.grouping[0][2:]), data.pooled
    if data.area_effects:
        sets = layout.merged(data.rows, data.windows, data.evidence, area)
    areas = _area_prior(data, np.arange(len(cases)), readout, has_mixes=False)
    return Model(sets, cells, prior, 1, readout, areas)


def _by_area(cells: Cells, cell: Ints, area: Ints) -> tuple[Cells, Ints]:
    """Put the cells in order of an area that each is in, so that neighbours share their windows.

    Cells that lie in one area each, as with area effects, are in that order already.
    """
    an_area = np.zeros(len(cells.cases), np.int64)
    np.maximum.at(an_area, cell, area)
    order = np.argsort(an_area, kind="stable")
    ordered = cells._replace(bins=cells.bins.take(order, axis=1), cases=cells.cases[order])
    return ordered, np.argsort(order)[cell]


def size_of(data: FitData, settings: ModelSettings | None) -> Size:
    """Return the dimensions of a model that decide how the model is run."""
    areas = len(np.unique(data.kinds.area)) * data.area_effects
    homogeneous_rows, rows = data.merged_rows
    if settings is None:
        return Size(homogeneous_rows, max(areas, 1), len(data.windows.confounders), 0, areas=areas)
    return Size(
        rows, len(data.kinds.area), len(data.windows.confounders), settings.trees, areas=areas
    )


def model_of(data: FitData, settings: ModelSettings | None, method: str = "fast") -> Model:
    """Return CL-BART with these settings or, given none, the homogeneous model."""
    terms, (cells, cell), columns = len(data.coding.terms), data.grouping, data.windows
    beta_precision = data.prior_precision[terms:]
    readout = _readout(data, data.shared, np.ones(terms), np.zeros(terms, bool))
    if settings is None:
        return _homogeneous(data, readout)

    if method == "paper" and data.coding.mimics:
        raise InputError("These data were prepared for sampler.method fast. Use 'clbart run'.")
    name = prior_name(data, settings)
    is_centred = name != PAPER
    if is_centred or terms > len(data.coding.reported):
        # Each exposure is sampled in units of its typical range, and its θ as one more β. Under
        # the paper's prior that holds only for the terms that are not reported, which have no unit.
        unit = data.typical_ranges[:terms].copy()
        unit[: 0 if is_centred else len(data.coding.reported)] = 1.0
        has_theta = data.coding.has_own_level & is_centred
        places = [len(data.windows.confounders)] * has_theta.sum()
        shared = np.insert(data.shared * unit[:, None], places, np.eye(terms)[:, has_theta], axis=1)
        readout = _readout(data, shared, unit, has_theta)
        beta_precision = np.insert(beta_precision, places, PRIOR_SPREAD**-2)
        scaled = data.windows.exposures / unit[:, None]
        confounders = np.vstack([data.windows.confounders, scaled[has_theta]])
        columns = columns._replace(exposures=scaled, confounders=confounders)
    prior = Prior(
        split_probability=branching_process(settings.base, settings.power),
        leaf_scale=np.full(terms, settings.k / settings.trees**0.5),
        min_leaf=float(settings.min_leaf),
        sparse=settings.sparse,
        homogeneous=False,
        beta_precision=beta_precision,
        widest=WIDEST * settings.k if name == ADAPTIVE else 0.0,
    )
    areas = _area_prior(data, data.kinds.area, readout, not data.coding.earlier_model)
    if method == LARGE:
        if data.areas:
            cells, cell = _by_area(cells, cell, data.areas.of_set)
        windows, groups = layout.in_groups(data.rows, columns, data.evidence, cell)
        return Model(windows, cells, prior, settings.trees, readout, areas, groups)
    arrange = layout.separately if method == "paper" else layout.merged  # Its nodes have no tilt.
    sets = arrange(data.rows, columns, data.evidence, cell)
    return Model(sets, cells, prior, settings.trees, readout, areas)
