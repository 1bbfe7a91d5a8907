"""A study's grid: the models that it fits and compares."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

from clbart._base import limits
from clbart._base.errors import InputError, listing
from clbart._settings.exposure import GRID_KEYS
from clbart._settings.model import ModelSettings, model_name

ALTERNATIVES = ("exposure", "confounders")
DATA_AXES = (*ALTERNATIVES, *GRID_KEYS)
"""The axes that change the columns of the data, and not the prior."""


@dataclass(frozen=True)
class Grid:
    """Lists of values to try. Every combination is fitted, and they are compared by WAIC.

    Attributes:
        trees: values of `model.trees`.
        k: values of `model.k`.
        base: values of `model.base`.
        power: values of `model.power`.
        tree_prior: pairs of `base` and `power`, such as `[[0.95, 2], [0.5, 3]]`.
        sparse: values of `model.sparse`.
        min_leaf: values of `model.min_leaf`.
        prior: values of `model.prior`.
        lag: values of a curve's `lag`. With several curves, name the one meant: `{temperature: [14,
            21]}`.
        knots: lists of a curve's `knots`, likewise.
        lag_knots: values of a curve's `lag_knots`, likewise.
        exposure: named definitions of the exposure, such as `{p95: WAVE95, p98: WAVE98}`. All are
            fitted to the cases that have every one.
        confounders: named formulas, such as `{plain: HOLIDAY, humid: HOLIDAY + RH}`, likewise.
    """

    trees: Any = None
    k: Any = None
    base: Any = None
    power: Any = None
    tree_prior: Any = None
    sparse: Any = None
    min_leaf: Any = None
    prior: Any = None
    lag: Any = None
    knots: Any = None
    lag_knots: Any = None
    exposure: Any = None
    confounders: Any = None

    def alternatives(self, key: str) -> dict[str, Any]:
        """Return the exposures, or the confounders, by name. Those in a list name themselves."""
        given = getattr(self, key)
        if isinstance(given, list) and not any(isinstance(each, dict | list) for each in given):
            given = {"none" if each is None else each: each for each in given}
        if given is not None and not (given and isinstance(given, dict)):
            raise InputError(
                f"grid.{key} gives each alternative a name, as in {{first: A, second: B}}."
            )
        return {str(name): value for name, value in (given or {}).items()}

    def curve_axes(self, curves: list[str]) -> dict[tuple[str, str], list[Any]]:
        """Return the values to try, by curve and key."""
        axes = {}
        for key in (key for key in GRID_KEYS if getattr(self, key) is not None):
            given = getattr(self, key)
            if not isinstance(given, dict) and len(curves) == 1:
                given = {curves[0]: given}
            if not isinstance(given, dict) or not set(given) <= set(curves):
                raise InputError(
                    f"grid.{key} is for a curve, and exposure has {listing(curves) or 'none'}. "
                    f"With several, name the one meant, as in {key}: {{temperature: [...]}}."
                )
            for curve, values in given.items():
                if not isinstance(values, list) or not values:
                    raise InputError(f"grid.{key} lists the values to try, not {values!r}.")
                axes[curve, key] = values
        check_chain_count(math.prod(map(len, axes.values())))
        return axes

    def models(self, model: ModelSettings) -> list[ModelSettings]:
        """List the grid's points; what is not an axis comes from ``model``."""
        axes = []
        for key, values in vars(self).items():
            if values is None or key in DATA_AXES:
                continue
            if values == []:
                raise InputError(f"grid.{key} is empty. Give it values, or remove it.")
            values = values if isinstance(values, list) else [values]
            if key != "tree_prior":
                axes.append([{key: value} for value in values])
            elif not all(isinstance(pair, list) and len(pair) == 2 for pair in values):
                raise InputError(
                    "grid.tree_prior lists (base, power) pairs: [[0.95, 2], [0.5, 3]]."
                )
            elif self.base is not None or self.power is not None:
                raise InputError("grid.tree_prior sets base and power, so they cannot be axes too.")
            else:
                axes.append([{"base": base, "power": power} for base, power in values])
        check_chain_count(math.prod(map(len, axes)))
        points = [
            dataclasses.replace(model, **{k: v for choice in point for k, v in choice.items()})
            for point in itertools.product(*axes)
        ]
        return list({model_name(point): point for point in points}.values())


def check_chain_count(chains: int) -> None:
    """Refuse a grid that is too large."""
    if chains > limits.CHAINS:
        raise InputError(
            f"The grid asks for at least {chains:,} chains, and the limit is {limits.CHAINS:,}. "
            "Use fewer subgroups, grid points or chains."
        )
