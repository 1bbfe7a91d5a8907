"""The settings of a model, of its sampler and of the computers that run it."""

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from clbart._base import limits
from clbart._base.errors import InputError, suggestion
from clbart._base.values import Kind, between, flag, settle, whole

BASELINE = "clr"
"""The name of the homogeneous model."""

POOLED = "all"
"""The name of the analysis of everybody."""

DRAWS = 1000
"""What a chain keeps by default."""

_DRAWS_OF_LARGE_DATA = (500, 750, DRAWS)
"""There a draw is dearer, and nearer to independent, so a fit stops as soon as it has converged."""

AUTO = "auto"
METHODS = ("fast", "paper")
PAPER, CENTRED, ADAPTIVE = PRIORS = ("paper", "centred", "adaptive")
CLUSTERED, MODEL = INTERVALS = ("clustered", "model")


def check_intervals(value: Any) -> str:
    """Read the ``intervals`` setting."""
    if value not in (None, *INTERVALS):
        raise InputError(f"intervals cannot be {value!r}. {suggestion(str(value), INTERVALS)}")
    return value or CLUSTERED


def check_dispersion(value: Any) -> float | str:
    """Read the ``dispersion`` setting."""
    if isinstance(value, str) and value.lower() == AUTO:
        return AUTO
    try:
        return between("dispersion", 1 if value is None else value, 1, 1e6, closed_below=True)
    except InputError:
        raise InputError(f"dispersion must be auto, or a number from 1, not {value!r}.") from None


def default_prior(named: bool, adaptive: bool = False) -> str:
    """Return the prior that a model's name leaves out, for a mapping of terms or a plain string.

    For a mapping it is the ``adaptive`` one, except in a study that has the centred one.
    """
    return (ADAPTIVE if adaptive else CENTRED) if named else PAPER


@dataclass(frozen=True)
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
            exposure's unit. `adaptive` does so too, and shrinks a small group's large difference
            less. `paper` shrinks the average effect too. The default is `paper` if `exposure` is
            one column or term, and `adaptive` if it is a mapping.
    """

    trees: int = 25
    k: float = 1.0
    base: float = 0.95
    power: float = 2.0
    sparse: bool = True
    min_leaf: int = 5
    prior: str | None = None  # None for the exposure's `default_prior`

    def __post_init__(self) -> None:
        settle(
            self,
            trees=whole("model.trees", self.trees, 1, limits.TREES),
            k=between("model.k", self.k, 0, math.inf),
            base=between("model.base", self.base, 0, 1),
            power=between("model.power", self.power, 0, math.inf, closed_below=True),
            min_leaf=whole("model.min_leaf", self.min_leaf, 0),
            sparse=flag("model.sparse", self.sparse),
            prior=CENTRED if self.prior == "centered" else self.prior,
        )
        if self.prior not in (None, *PRIORS):
            hint = suggestion(str(self.prior), PRIORS)
            raise InputError(f"model.prior cannot be {self.prior!r}. {hint}")

    def for_exposure(self, named: bool, adaptive: bool = False) -> "ModelSettings":
        """Spell an exposure's default prior as no choice, so that a model has only one name."""
        is_default = self.prior == default_prior(named, adaptive)
        return dataclasses.replace(self, prior=None) if is_default else self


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


@dataclass(frozen=True)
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
        for key, least, most in (
            ("chains", 1, limits.CHAINS),
            ("warmup", 0, math.inf),
            ("draws", 1, limits.DRAWS),
            ("thin", 1, math.inf),
            ("seed", 0, math.inf),
            ("target_ess", 1, math.inf),
            ("max_draws", self.draws or DRAWS, limits.DRAWS),
        ):
            if (value := getattr(self, key)) is not None or getattr(type(self), key) is not None:
                settle(self, **{key: whole(f"sampler.{key}", value, least, most)})
        if self.target_rhat is not None:
            settle(self, target_rhat=between("sampler.target_rhat", self.target_rhat, 1, math.inf))

    @property
    def baseline_warmup(self) -> int:
        """The warm-up of the homogeneous model, which has no trees and so needs little."""
        return min(self.warmup, 500)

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


@dataclass(frozen=True)
class ClusterSettings:
    """Which computers run the chains. None of this affects the results.

    Attributes:
        address: `local` for this computer alone; or `auto` or `HOST:PORT` for a Ray cluster that is
            already running.
        workers: the most chains to run at once. By default one on each core, or fewer if memory is
            short.
        checkpoint_seconds: how often a running chain is saved.
        timeout_seconds: how long a worker may be frozen before it is replaced.
    """

    address: Annotated[str, Kind.TEXT] = "local"
    workers: int | None = None
    checkpoint_seconds: float = 20.0
    timeout_seconds: float = 120.0

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole("cluster.workers", self.workers, 1)
        between("cluster.checkpoint_seconds", self.checkpoint_seconds, 0, math.inf)
        between("cluster.timeout_seconds", self.timeout_seconds, 1, math.inf, closed_below=True)


def seed_for(seed: int, *identity: object) -> np.random.SeedSequence:
    """Derive an independent stream from a study's seed and the name of what will use it."""
    digest = hashlib.sha256("\0".join(map(str, identity)).casefold().encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest, "big")])
