"""From data and hyperparameters to the posterior that a chain samples."""

import numpy as np

from clbart._sampler.model import Cells, Model, Prior, Readout, branching_process
from clbart._sets import layout
from clbart._sets.fit_data import PRIOR_SPREAD, FitData
from clbart._settings import CENTRED, ModelSettings, default_prior


def prior_name(data: FitData, settings: ModelSettings) -> str:
    """Say which prior some settings mean for these data."""
    return settings.prior or default_prior(data.named)


def model_of(data: FitData, settings: ModelSettings | None, method: str = "fast") -> Model:
    """Return CL-BART with these settings or, given none, the homogeneous model."""
    terms, (cells, cell), columns = len(data.terms), data.grouping, data.columns
    beta_precision = data.prior_precision[terms:]
    readout = Readout(data.shared, np.ones(terms), np.zeros(terms, bool), data.trend_size)
    if settings is None:
        tau_sd = data.prior_precision[:terms] ** -0.5
        prior = Prior(branching_process(0.0, 0.0), tau_sd, 0.0, False, True, beta_precision)
        whole = Cells(np.zeros((len(cells.bins), 1), np.uint8), np.array([data.cases]), *cells[2:])
        return Model(data.pooled, whole, prior, 1, readout)

    is_centred = prior_name(data, settings) == CENTRED
    if is_centred or data.further:
        # Each exposure is sampled in units of its typical range, and its θ as one more β. Under
        # the paper's prior that holds only for a curve's further directions, which have no unit.
        unit = data.typical_ranges[:terms].copy()
        unit[: 0 if is_centred else len(data.reported)] = 1.0
        has_theta = data.has_own_level & is_centred
        places = [len(data.confounders)] * has_theta.sum()
        shared = np.insert(data.shared * unit[:, None], places, np.eye(terms)[:, has_theta], axis=1)
        readout = Readout(np.ascontiguousarray(shared), unit, has_theta, data.trend_size)
        beta_precision = np.insert(beta_precision, places, PRIOR_SPREAD**-2)
        scaled = data.exposures / unit[:, None]
        confounders = np.vstack([data.confounders, scaled[has_theta]])
        columns = columns._replace(exposures=scaled, confounders=confounders)
    prior = Prior(
        split_probability=branching_process(settings.base, settings.power),
        leaf_scale=np.full(terms, settings.k / settings.trees**0.5),
        min_leaf=float(settings.min_leaf),
        sparse=settings.sparse,
        homogeneous=False,
        beta_precision=beta_precision,
    )
    arrange = layout.separately if method == "paper" else layout.merged  # Its nodes have no tilt.
    return Model(
        arrange(data.rows, columns, data.evidence, cell), cells, prior, settings.trees, readout
    )
