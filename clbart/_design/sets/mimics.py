"""Each term's mimic, by which people may differ in all else that the model adjusts for.

A group with a season or a curve's shape of its own biases its effect only through the part of the
term's column that those can imitate. With that part as one more term and no shrinkage, a contrast
is, to first order, that of fitting each group apart.
"""

import numpy as np

from clbart._base.arrays import Floats
from clbart._data.fit_data import FitData
from clbart._data.terms import CurveTerm, KinkedSide, Mimic
from clbart._sampler.newton import expand_homogeneous, invert

_LEAST_SHARE = 0.01  # of a term's information, for what imitates it to be worth a forest


def _vectors(data: FitData) -> tuple[Floats, Floats]:
    """Return each term's direction among the homogeneous coefficients, and what reports it."""
    coding, count = data.coding, len(data.coding.terms)
    levels = np.diag(1.0 * coding.has_own_level)
    directions = np.hstack([levels, np.zeros(data.shared.shape)])
    for k, term in enumerate(coding.terms):
        if isinstance(term, CurveTerm):
            directions[k, count + np.array(coding.columns_of(term.surface))] = term.vector
    return directions, np.hstack([levels, data.shared])[: len(coding.reported)]


def _mimics(data: FitData) -> list[Mimic]:
    """Regress each term's column on all that leaves the reported effects as they are."""
    precision, reported = data.prior_precision, data.coding.reported
    information = expand_homogeneous(data.pooled, 0 * precision)[2] + np.diag(precision)
    directions, loadings = _vectors(data)
    leaning = loadings @ invert(information)
    efficient = np.linalg.solve(leaning @ loadings.T, leaning)
    others, found = directions[len(reported) :], []
    for term, own, least in zip(reported, directions, efficient, strict=False):
        vector = own - least
        # What has a forest already is left to it.
        shared = others @ information
        vector -= np.linalg.solve(shared @ others.T, shared @ vector) @ others
        imitated = vector @ information @ vector
        if imitated > _LEAST_SHARE * (least @ information @ least):
            others = np.vstack([others, vector])
            # Single precision keeps the last digits of the linear algebra out of the draws.
            in_beta = vector[len(directions) :].astype(np.float32)
            found.append(Mimic(f"{term.name} (mimic)", vector=in_beta.tolist()))
    return found


def with_mimics(data: FitData) -> FitData:
    """Add the mimics, if there are moderators, and a trend or a curve that they may modify."""
    coding = data.coding
    may_differ = coding.moderators and (data.windows.trend or not coding.has_own_level.all())
    if not may_differ or any(isinstance(term, KinkedSide) for term in coding.terms):
        return data
    return data.with_mimics(_mimics(data))
