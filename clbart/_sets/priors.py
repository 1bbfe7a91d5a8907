"""From data and hyperparameters to the posterior that a chain samples."""

import dataclasses

import numpy as np

from clbart._sampler.model import Cells, Model, Prior, Readout, branching_process
from clbart._sets.fit_data import PRIOR_SPREAD, FitData
from clbart._settings import CENTRED, ModelSettings, default_prior


def prior_name(data: FitData, settings: ModelSettings) -> str:
    """Say which prior some settings mean for these data."""
    return settings.prior or default_prior(data.named)


def model_of(data: FitData, settings: ModelSettings | None) -> Model:
    """Return CL-BART with these settings or, given none, the homogeneous model."""
    terms, cells = len(data.terms), data.grouping[0]
    beta_precision = data.prior_precision[terms:]
    readout = Readout(data.shared, np.ones(terms), np.zeros(terms, bool))
    if settings is None:
        tau_sd = data.prior_precision[:terms] ** -0.5
        prior = Prior(branching_process(0.0, 0.0), tau_sd, 0.0, False, True, beta_precision)
        whole = Cells(np.zeros((len(cells.bins), 1), np.uint8), np.array([data.cases]), *cells[2:])
        sets = data.sets._replace(cell=np.zeros_like(data.sets.cell))
        return Model(sets, whole, prior, 1, readout)

    if prior_name(data, settings) == CENTRED:
        # Each exposure is sampled in units of its typical range, and its θ as one more β.
        unit = data.typical_ranges[:terms].copy()
        has_theta = np.array([term.side is None for term in data.terms])
        shared = np.hstack([data.shared * unit[:, None], np.eye(terms)[:, has_theta]])
        readout = Readout(np.ascontiguousarray(shared), unit, has_theta)
        beta_precision = np.append(beta_precision, np.full(has_theta.sum(), PRIOR_SPREAD**-2))
        scaled = data.exposures / unit[:, None]
        columns = np.vstack([data.confounders, scaled[has_theta]])
        data = dataclasses.replace(data, exposures=scaled, confounders=columns)
    prior = Prior(
        split_probability=branching_process(settings.base, settings.power),
        leaf_scale=np.full(terms, settings.k / settings.trees**0.5),
        min_leaf=float(settings.min_leaf),
        sparse=settings.sparse,
        homogeneous=False,
        beta_precision=beta_precision,
    )
    return Model(data.sets, cells, prior, settings.trees, readout)
