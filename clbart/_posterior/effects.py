"""Odds ratios: on average, for confounders, for each person, and with moderators held fixed."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from clbart._base.arrays import Bytes, Floats
from clbart._base.errors import InputError
from clbart._base.hashing import distinct_values
from clbart._data.fit_data import FitData
from clbart._data.moderators import LACKING
from clbart._files.table import Table
from clbart._posterior.sample import Sample, as_ratios
from clbart._posterior.values import shared_quantiles

CURVE_POINTS = 25
TABLE_POINTS = 5
KNOWN = "(known)"


def average(sample: Sample, increment: float) -> pd.DataFrame:
    """Summarise exp(τ̄)."""
    return sample.ratios(sample.forest.tau_bar[:, None], increment=increment, factor=True)


def confounders(sample: Sample) -> pd.DataFrame:
    """Summarise exp(β), for one unit of each column. A trend's are no odds ratios."""
    table = sample.ratios(sample.draws.beta[:, : len(sample.data.windows.confounders)])
    table.insert(0, "confounder", sample.data.coding.confounder_names)
    return table


def people(sample: Sample, increment: float) -> pd.DataFrame:
    """Summarise each set's own odds ratio, in the data's order."""
    table = as_ratios(sample.by_cell[:, sample.data.grouping[1]], increment=increment)
    table.insert(0, "set", sample.data.sets.ids)
    table.insert(1, "cases", sample.data.sets.weight.astype(int))
    return table


def kinds_of_people(sample: Sample, increment: float) -> pd.DataFrame:
    """Summarise the odds ratio of each distinct combination of the moderators, and of the areas."""
    data, (cells, cell) = sample.data, sample.data.grouping
    first = np.unique(cell, return_index=True)[1]
    ratios = as_ratios(sample.by_cell, increment=increment)
    ratios.insert(0, "cases", cells.cases.round().astype(int))
    who = {"area": data.areas.code[data.kinds.area]} if data.areas and data.area_effects else {}
    for moderator, codes in zip(data.coding.moderators, data.sets.codes[:, first], strict=True):
        is_taken = moderator.name in (*ratios, *who, "subgroup", "model", "term")
        own = codes if moderator.levels is None else np.array([*map(moderator.label, codes)])
        who[moderator.name + " (moderator)" * is_taken] = own
    return pd.DataFrame(who).join(ratios)


def mean_tau(sample: Sample) -> Floats:
    """Return each set's posterior mean τ."""
    return sample.by_cell[0, sample.data.grouping[1]]


def importance(sample: Sample) -> pd.DataFrame:
    """Tabulate each moderator's share of splits, mean s, and chance of being used at all."""
    counts = sample.forest.split_count()
    splits = counts.sum(axis=1, keepdims=True)
    shares = (counts / np.maximum(splits, 1))[splits[:, 0] > 0] if splits.any() else counts
    lower, upper = np.quantile(shares, [0.025, 0.975], axis=0)
    return pd.DataFrame(
        {
            "moderator": sample.data.coding.moderator_names,
            "split_proportion": shares.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "split_probability": sample.forest.split_prob.mean(axis=0),
            "inclusion_probability": (counts > 0).mean(axis=0),
        }
    )


def encode_setting(
    data: FitData, setting: Mapping[str, Any], source: str = "the setting"
) -> tuple[list[int], Bytes]:
    """Return the moderators that a setting fixes, and their bins as (fixed, 1)."""
    if not isinstance(setting, Mapping) or any(np.ndim(value) for value in setting.values()):
        raise InputError('A setting gives each moderator one value, such as {"AGE": 85, "CKD": 1}.')
    fixed = [data.coding.position(name) for name in setting]
    table = Table(pd.DataFrame([dict(setting)], index=[1]), source)
    moderators = [data.coding.moderators[p] for p in fixed]
    return fixed, np.array([m.bins(m.encode(table)) for m in moderators]).reshape(len(fixed), 1)


def at_setting(sample: Sample, setting: Mapping[str, Any]) -> Floats:
    """Return draws of the partial average of τ with some moderators set to values."""
    return sample.partial_averages(*encode_setting(sample.data, setting))[:, 0]


def grid(sample: Sample, p: int, points: int) -> Floats:
    """Choose codes at which to show a moderator: all it has, or quantiles over the cases.

    Among a binary or categorical moderator's levels, the last may be NaN, for those who lack it.
    """
    data = sample.data
    distinct, which = distinct_values(data.sets.codes[p])
    common = distinct[np.bincount(which, data.sets.weight) >= sample.min_count]
    if data.coding.moderators[p].discrete:
        return common
    common, distinct = (codes[~np.isnan(codes)] for codes in (common, distinct))
    if 1 < len(common) <= len(distinct) <= points:
        return common
    known = data.sets.weight[~np.isnan(data.sets.codes[p])].sum()
    points = min(points, int(known // sample.min_count)) if sample.min_count else points
    levels = (np.arange(points) + 0.5) / points
    return np.unique(
        shared_quantiles(data.sets.codes[p], data.sets.weight, levels, sample.min_count)
    )


def on_grid(sample: Sample, fixed: Sequence[int], axes: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return all combinations of codes (fixed, settings), and draws of their partial averages."""
    codes = np.array(list(itertools.product(*axes))).T
    bins = [sample.data.coding.moderators[p].bins(row) for p, row in zip(fixed, codes, strict=True)]
    return codes, sample.partial_averages(fixed, np.array(bins))


def _labelled(
    sample: Sample,
    labels: Sequence[object],
    columns: list[str],
    draws: list[Floats],
    name: str,
    increment: float,
) -> pd.DataFrame:
    table = sample.ratios(np.hstack(draws), name, increment, factor=name == "ratio")
    return pd.DataFrame(labels, columns=columns).join(table)


def _known_and_lacking(sample: Sample, p: int) -> Floats | None:
    """Return the partial averages over a moderator's known values, and with none."""
    data = sample.data
    bins, which = distinct_values(data.bins[p])
    cases = np.bincount(which, data.sets.weight).astype(float)
    if not data.coding.moderators[p].missing or min(cases[-1], cases[:-1].sum()) < sample.min_count:
        return None
    known = sample.partial_averages([p], bins[None, :-1], cases[:-1])
    return np.hstack([known, sample.partial_averages([p], bins[None, -1:])])


def levels_and_contrasts(sample: Sample, increment: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tabulate the partial average at each level of the binary and categorical moderators.

    The second table has each level's ratio of odds ratios against the moderator's first level. If
    some cases lack a continuous moderator, its levels are having a value and lacking one.
    """
    empty = np.zeros((sample.draws.n_draws, 0))
    at_level, contrast = [empty], [empty]
    levels, pairs = [], []
    for p, moderator in enumerate(sample.data.coding.moderators):
        if moderator.discrete and len(shown := grid(sample, p, CURVE_POINTS)) > 1:
            labels, draws = list(map(moderator.label, shown)), on_grid(sample, [p], [shown])[1]
        elif not moderator.discrete and (found := _known_and_lacking(sample, p)) is not None:
            labels, draws = [KNOWN, LACKING], found
        else:
            continue
        levels += [(moderator.name, label) for label in labels]
        pairs += [(moderator.name, label, labels[0]) for label in labels[1:]]
        at_level.append(draws)
        contrast.append(draws[:, 1:] - draws[:, :1])
    return (
        _labelled(sample, levels, ["moderator", "level"], at_level, "odds_ratio", increment),
        _labelled(sample, pairs, ["moderator", "level", "reference"], contrast, "ratio", increment),
    )


def dependence(
    sample: Sample,
    names: Sequence[str],
    increment: float,
    values: Mapping[str, Sequence[Any]] | None = None,
) -> pd.DataFrame:
    """Tabulate the partial average over a grid of moderators, indexed by their values."""
    fixed = [sample.data.coding.position(name) for name in names]
    if not fixed or len(set(fixed)) < len(fixed) or not set(values or {}) <= set(names):
        raise InputError("Name one or more different moderators, and give values only for those.")
    moderators = [sample.data.coding.moderators[p] for p in fixed]
    axes = [
        moderator.encode(Table(pd.DataFrame({moderator.name: values[moderator.name]}), "values"))
        if values and moderator.name in values
        else grid(sample, p, CURVE_POINTS if len(fixed) == 1 else TABLE_POINTS)
        for p, moderator in zip(fixed, moderators, strict=True)
    ]
    codes, draws = on_grid(sample, fixed, axes)
    labels = {
        moderator.name: row if moderator.levels is None else [moderator.label(c) for c in row]
        for moderator, row in zip(moderators, codes, strict=True)
    }
    index = pd.DataFrame(labels).set_index(list(names)).index
    return sample.ratios(draws, increment=increment).set_axis(index)


def curves_and_trends(sample: Sample, increment: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tabulate the partial dependence on each continuous moderator.

    The second table has the ratio of odds ratios between its 90th and 10th percentiles.
    """
    data, empty = sample.data, np.zeros((sample.draws.n_draws, 0))
    on_curve, trend = [empty], [empty]
    points, ends = [], []
    for p, moderator in enumerate(data.coding.moderators):
        if not moderator.discrete and len(codes := grid(sample, p, CURVE_POINTS)) > 1:
            low, high = shared_quantiles(
                data.sets.codes[p], data.sets.weight, [0.1, 0.9], sample.min_count
            )
            low, high = (low, high) if low < high else (codes[0], codes[-1])
            _, draws = on_grid(sample, [p], [np.append(codes, [low, high])])
            points += [(moderator.name, code) for code in codes]
            ends.append((moderator.name, f"{high:.6g}", f"{low:.6g}"))
            on_curve.append(draws[:, :-2])
            trend.append(draws[:, -1:] - draws[:, -2:-1])
    return (
        _labelled(sample, points, ["moderator", "value"], on_curve, "odds_ratio", increment),
        _labelled(sample, ends, ["moderator", "level", "reference"], trend, "ratio", increment),
    )
