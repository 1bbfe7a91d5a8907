"""Areas' own departures from each term: their prior, and where a chain keeps them.

Area a adds u(a) = v(a) + Σⱼ η(j)·field(j, a) to a term's τ. The v are independent Normal(0, ω²),
and the first η independent Normal(0, ψ²), which makes near areas alike. ω and ψ are half-Cauchy.
The other patterns are the areas' mixes of people, and their η have a fixed scale.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbart._base.arrays import Floats, Ints
from clbart._sampler.jit import inlined, step

INDEPENDENT, SPATIAL = range(2)


class AreaPrior(NamedTuple):
    """The areas of a model. Without area effects there are none."""

    of_cell: Ints
    a_cell: Ints  # one cell of each area
    share: Floats  # of the cases, (areas,)
    field: Floats  # (patterns, areas)
    spatial: int  # the patterns in space, which come first; none without coordinates
    mix_sd: Floats  # of the η of the other patterns, (terms,)
    scale: Floats  # of the priors of ω and ψ, (terms,)
    as_beta: Floats  # the change in β that is the same as adding 1 to τ, or 0: (terms, β)
    is_trait: NDArray[np.bool_]  # whether each moderator is the same throughout every area

    @property
    def parameters(self) -> int:
        """The length of one term's `AreaEffects`, end to end."""
        return len(self.share) + len(self.field) + 2 if len(self.share) else 0


NO_AREAS = AreaPrior(
    of_cell=np.zeros(0, np.int64),
    a_cell=np.zeros(0, np.int64),
    share=np.zeros(0),
    field=np.zeros((0, 0)),
    spatial=0,
    mix_sd=np.zeros(0),
    scale=np.zeros(0),
    as_beta=np.zeros((0, 0)),
    is_trait=np.zeros(0, bool),
)


class AreaSteps(NamedTuple):
    """Which steps the areas' effects take."""

    joint: bool
    local: bool
    in_sweeps: bool


class AreaEffects(NamedTuple):
    """A view of the parameters of one term's area effects."""

    effect: Floats  # u
    weight: Floats  # η
    scales: Floats  # ω and ψ


@inlined
def effects_of(prior: AreaPrior, parameters: Floats) -> AreaEffects:
    """Split one term's row of `State.areas` into its `AreaEffects`."""
    areas, weights = len(prior.share), len(prior.share) + len(prior.field)
    return AreaEffects(parameters[:areas], parameters[areas:weights], parameters[weights:])


@step
def add_areas(prior: AreaPrior, effect: Floats, times: float, tau: Floats) -> None:
    """Add a multiple of each area's effect to its cells' τ."""
    for i in range(len(prior.of_cell)):
        tau[i] += times * effect[prior.of_cell[i]]
