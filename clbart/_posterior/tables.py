"""Joining each term's rows into one table, for a `Fit` and for a run alike."""

from collections.abc import Callable

import pandas as pd

from clbart._data.meaning import Meanings
from clbart._posterior.sample import Sample, with_factor_last

Tables = dict[str, pd.DataFrame]


def for_each_term(
    sample: Sample, meanings: Meanings, tabulate: Callable[[Sample, float], Tables]
) -> Tables:
    """Join what ``tabulate`` gives for each term and its increment, with a column ``term``."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for term, own in sample.by_term().items():
        for name, table in tabulate(own, meanings[term].increment).items():
            parts.setdefault(name, []).append(table.assign(term=term))
    return {
        name: with_factor_last(pd.concat(own, ignore_index=not any(own[0].index.names)))
        for name, own in parts.items()
    }
