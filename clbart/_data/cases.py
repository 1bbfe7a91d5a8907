"""What is known of each case, or of each count of like cases. Either makes one matched set."""

from typing import NamedTuple

from clbart._base.arrays import Array, Bytes, Floats, Ints
from clbart._data.rows import Rows


class Cases(NamedTuple):
    """The cases that are fitted, largest set first."""

    ids: Array
    weight: Floats  # the number of cases that each set stands for
    codes: Floats  # (moderators, sets)
    rows: Rows  # each case's own pattern, and its controls' in an order that depends on the case
    window: Ints | None = None  # each one's place in the windows' calendar, if there is one
    cluster: Ints | None = None  # if the user said which sets may share noise

    def take(self, sets: Ints) -> "Cases":
        """Return some of the sets, in their order."""
        known = (None if each is None else each[sets] for each in (self.window, self.cluster))
        codes = self.codes.take(sets, axis=1)
        return Cases(self.ids[sets], self.weight[sets], codes, self.rows.take(sets), *known)


class Unvarying(NamedTuple):
    """Cases that are not fitted, because their exposure is the same throughout their sets."""

    ids: Array
    weight: Floats
    bins: Bytes  # (moderators, sets)
    exposures: Floats  # (terms, sets)
    histories: Floats  # (lags, sets)
    area: Ints  # among the data's, or −1
    year: Ints


class Days(NamedTuple):
    """A design's area-days, for the checks. The posterior does not depend on them."""

    case: Array  # each case's, (sets,)
    control: Array  # each control's, (rows,)
    date: Ints  # in days from 1970, (days,)
    later: Floats  # each term's mean over some later days, or NaN: (terms, days)
