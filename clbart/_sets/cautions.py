"""What limits an analysis of some sets, in words."""

from clbart._errors import counted, listing
from clbart._sets.fit_data import FitData

_FEW_CASES = 100


def data_notes(data: FitData) -> list[str]:
    """Say what limits an analysis of these sets."""
    notes = []
    if constant := [m.name for m in data.moderators if m.n_bins == 1]:
        notes.append(f"Everybody has the same {listing(constant)}, so no tree can split on that.")
    informative = data.weight[data.ranges(data.exposure) > 0].sum()
    if informative < _FEW_CASES:
        notes.append(
            f"The exposure varies within the sets of only {counted(informative, 'case')}, so the "
            "estimates lean on the prior."
        )
    return notes
