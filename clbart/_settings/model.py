"""The settings of a model and of its sampler, shared by study files and by `clbart.fit`."""

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from clbart._base import limits
from clbart._base.errors import InputError, suggestion
from clbart._base.values import between, flag, whole

BASELINE = "clr"
"""The name of the homogeneous model."""

POOLED = "all"
"""The name of the analysis of everybody."""

DRAWS = 1000
"""What a chain keeps by default."""

_DRAWS_OF_LARGE_DATA = (500, 750, DRAWS)
"""There a draw is dearer, and nearer to independent, so a fit stops as soon as it has converged."""

METHODS = ("fast", "paper")
PAPER, CENTRED = PRIORS = ("paper", "centred")
CLUSTERED, MODEL = INTERVALS = ("clustered", "model")


def check_intervals(value: Any) -> str:
    """Read the ``intervals`` setting."""
    if value not in (None, *INTERVALS):
        raise InputError(f"intervals cannot be {value!r}. {suggestion(str(value), INTERVALS)}")
    return value or CLUSTERED


def default_prior(named: bool) -> str:
    """Return the prior of an exposure that is a mapping of named terms, or a plain string."""
    return CENTRED if named else PAPER


@dataclass
class ModelSettings:
    """The prior of the trees. The defaults are the paper's, and seldom need changing.

    Attributes:
        trees: the number of trees that are added up to give a person's effect.
        k: how large the differences between people are expected to be. A smaller value shrinks them
            more.
        base: the prior probability that a tree splits at all.
        power: how fast the probability of a further split falls with depth. A larger value gives
            shallower trees, and so fewer interactions.
        sparse: whether to expect that only a few of the moderators matter.
        min_leaf: the fewest cases that a leaf of a tree may hold.
        prior: `centred` shrinks only the differences between people, and does not depend on the
            exposure's unit. `paper` shrinks the average effect too. The default is `paper` if
            `exposure` is one column or term, and `centred` if it is a mapping.
    """

    trees: int = 25
    k: float = 1.0
    base: float = 0.95
    power: float = 2.0
    sparse: bool = True
    min_leaf: int = 5
    prior: str | None = None  # None for the exposure's `default_prior`

    def __post_init__(self) -> None:
        self.trees = whole("model.trees", self.trees, 1, limits.TREES)
        self.k = between("model.k", self.k, 0, math.inf)
        self.base = between("model.base", self.base, 0, 1)
        self.power = between("model.power", self.power, 0, math.inf, closed_below=True)
        self.min_leaf = whole("model.min_leaf", self.min_leaf, 0)
        self.sparse = flag("model.sparse", self.sparse)
        self.prior = CENTRED if self.prior == "centered" else self.prior
        if self.prior not in (None, *PRIORS):
            hint = suggestion(str(self.prior), PRIORS)
            raise InputError(f"model.prior cannot be {self.prior!r}. {hint}")

    def for_exposure(self, named: bool) -> "ModelSettings":
        """Spell an exposure's default prior as no choice, so that a model has only one name."""
        return dataclasses.replace(self, prior=None) if self.prior == default_prior(named) else self


def model_name(model: ModelSettings | None) -> str:
    """Name a model by its trees and by whatever else differs from the paper's defaults."""
    if model is None:
        return BASELINE
    defaults = dataclasses.asdict(ModelSettings())
    return ",".join(
        f"{key}={str(value).lower().removesuffix('.0')}"
        for key, value in dataclasses.asdict(model).items()
        if key == "trees" or value != defaults[key]
    )


@dataclass
class SamplerSettings:
    """How long the Markov chains run, and by which method.

    Attributes:
        method: `fast`, or `paper` for the paper's own algorithm. Both have the same posterior, and
            `paper` is far slower.
        chains: the number of independent chains for each fit.
        warmup: the iterations that each chain discards at its start. The homogeneous model takes at
            most 500.
        draws: the draws that each chain keeps. By default 1,000. In large data, from about 100,000
            individual cases, a fit then stops at 500 or 750 if it has converged.
        thin: one iteration in so many is kept as a draw.
        seed: the seed of the random numbers.
        target_ess: if set, a fit's draws are doubled until its effective sample sizes reach this.
        target_rhat: if set, a fit's draws are doubled until its R-hat is at most this.
        max_draws: the draws of a chain at which that doubling stops. By default, 16 times the first
            number.
    """

    method: str = "fast"
    chains: int = 4
    warmup: int = 5000
    draws: int | None = None
    thin: int = 5
    seed: int = 0
    target_ess: int | None = None
    target_rhat: float | None = None
    max_draws: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            hint = suggestion(str(self.method), METHODS)
            raise InputError(f"sampler.method cannot be {self.method!r}. {hint}")
        self.chains = whole("sampler.chains", self.chains, 1, limits.CHAINS)
        self.warmup = whole("sampler.warmup", self.warmup, 0)
        if self.draws is not None:
            self.draws = whole("sampler.draws", self.draws, 1, limits.DRAWS)
        self.thin = whole("sampler.thin", self.thin, 1)
        self.seed = whole("sampler.seed", self.seed, 0)
        if self.target_ess is not None:
            self.target_ess = whole("sampler.target_ess", self.target_ess, 1)
        if self.target_rhat is not None:
            self.target_rhat = between("sampler.target_rhat", self.target_rhat, 1, math.inf)
        if self.max_draws is not None:
            least = self.draws or DRAWS
            self.max_draws = whole("sampler.max_draws", self.max_draws, least, limits.DRAWS)

    @property
    def has_target(self) -> bool:
        """Whether the user has said how well a fit must converge."""
        return self.target_ess is not None or self.target_rhat is not None

    def lengths(self, is_large: bool = False) -> list[int]:
        """List the draws a chain at which a fit may stop. It takes the first that is enough."""
        by_default = _DRAWS_OF_LARGE_DATA if is_large else (DRAWS,)
        if not self.has_target:
            return [self.draws] if self.draws else list(by_default)
        lengths = [self.draws or by_default[0]]
        cap = self.max_draws or min(16 * lengths[0], limits.DRAWS)
        while lengths[-1] < cap:
            lengths.append(min(2 * lengths[-1], cap))
        return lengths


def seed_for(seed: int, *identity: object) -> np.random.SeedSequence:
    """Derive an independent stream from a study's seed and the name of what will use it."""
    digest = hashlib.sha256("\0".join(map(str, identity)).casefold().encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest, "big")])
