"""The sizes and rates at which the samplers change their ways. None changes the posterior."""

from dataclasses import dataclass

from clbart._sampler.areas import AreaSteps


@dataclass(frozen=True)
class Thresholds:
    """Limits that no user sets. Tests change them, to send small data down large data's paths."""

    small_rows: float = 2000  # Up to this, blocks are short and exact steps frequent.
    ample_rows: float = 200_000  # From this, a homogeneous model is near normal, and little tuned.
    heavy_tails: float = 2.0  # A larger `curvature_error` shows a leaf to be far from normal.
    acceptance: tuple[float, float] = (0.6, 0.8)  # Blocks are halved below, and doubled above.
    spanning: float = 0.85  # At this acceptance rate, one correction serves a whole kept draw.
    most_sweeps: int = 8  # in an iteration of the fast method
    area_steps: AreaSteps | None = None  # in place of those that suit the data
    many_rows: bool | None = None  # in place of what `has_many_rows` would find by counting
    least_sample: int = 4096  # the cells that large data's trees are first moved on
    largest_grown: int = 1_000_000  # the cells to which warm-up may enlarge that sample


USUAL = Thresholds()
