"""What a formula learns from the rows that it is first computed on, to use again on others."""

import json
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.errors import listing
from clbart._files.table import fold, show

State = dict[Any, Any]
"""Knots, levels or statistics. What a state lacks is learned and put in it; what it has is used."""


def as_json(state: State) -> State:
    """Return a state as plain data that JSON can hold."""
    text = json.dumps(state, default=lambda v: v.tolist() if hasattr(v, "tolist") else show(v))
    return dict(json.loads(text))


def from_json(plain: State) -> State:
    """Return a copy of a state with the whole-number keys and the arrays that JSON lacks."""
    return {int(key) if key.isdigit() else key: _restored(key, v) for key, v in plain.items()}


def _restored(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return from_json(value)
    return np.array(value) if isinstance(value, list) and key != "levels" else value


def with_levels(values: Any, state: State) -> pd.Series:
    """Return values as categories: those of the state, or else their own, which it learns."""
    values = pd.Series(values).astype("category")
    own = values.cat.categories.tolist()
    if "levels" not in state:
        state.update(levels=own, ordered=bool(values.cat.ordered))
    if (own, values.cat.ordered) == (state["levels"], state["ordered"]):
        return values
    place = {fold(show(each)): code for code, each in enumerate(state["levels"])}
    codes = np.array([*(place.get(fold(show(each)), -1) for each in own), -1])[values.cat.codes]
    if len(unseen := values[(codes < 0) & values.notna()].unique()):
        raise ValueError(f"the fit has not seen the level {listing(map(show, unseen))}")
    levels = pd.Categorical.from_codes(codes, state["levels"], state["ordered"])
    return pd.Series(levels, name=values.name)
