"""The sizes of data at which summaries take fewer draws, or are found in parts."""

from dataclasses import dataclass

_LARGE_THIN = 8


@dataclass(frozen=True)
class Sizes:
    """Limits that no user sets. Tests change them, to send small data down large data's paths."""

    many_cells: int = 100_000  # in all the terms. Beyond this, what visits every cell takes only
    draws_of_many: int = 1000  # so many draws.
    many_sets: int = 100_000  # Beyond this, nearly all cases have next to no influence, and the
    fewest_draws: int = 500  # criteria take every eighth draw, but no fewer than these.
    flat: float = 0.5  # If a case's log-likelihood has a smaller range, no weight is twice another.
    sets_a_part: int = 125_000
    most_parts: int = 64
    sets_a_cell: float = 500  # on average, or more, if the cells are few

    def cell_draws(self, cells: int, draws: int) -> int:
        """Return in how many of some draws each of so many cells, of all the terms, is visited."""
        return min(draws, self.draws_of_many) if cells > self.many_cells else draws

    def criteria_draws(self, sets: int, draws: int) -> int:
        """Return how many of some draws the criteria use: all, or in large data every so many."""
        thinned = max(draws // _LARGE_THIN, self.fewest_draws)
        return min(draws, thinned) if sets > self.many_sets else draws

    def flat_range(self, sets: int) -> float:
        """Return the range of a case's log-likelihood below which its weights are not smoothed."""
        return self.flat if sets > self.many_sets else 0.0


USUAL_SIZES = Sizes()
