"""Fitting from Python, in this process and without Ray."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clbart._claims import verdict
from clbart._claims.clusters import FEWEST
from clbart._claims.dispersion import check_setting, for_fit
from clbart._claims.heterogeneity import Tester
from clbart._compiling import compile_sampler
from clbart._errors import ConvergenceWarning, DataWarning, InputError, listing, suggestion
from clbart._files.table import Table
from clbart._fitting import draw_sample
from clbart._formulas.formula import Terms
from clbart._machine.resources import available_cores
from clbart._posterior import diagnostics
from clbart._posterior.clustered import with_intervals
from clbart._sampler.newton import find_mode
from clbart._sets.build import build_data
from clbart._sets.calendar import find_calendar
from clbart._sets.cautions import cautions, data_notes
from clbart._sets.exposure import Exposure
from clbart._sets.fit_data import FitData
from clbart._sets.matched import Roles, match
from clbart._sets.meaning import Choices, meanings
from clbart._settings import (
    CLUSTERED,
    POOLED,
    ModelSettings,
    SamplerSettings,
    check_intervals,
    flag,
    names,
    whole,
)

if TYPE_CHECKING:
    from clbart._api.fit import Fit


def _data(frame: pd.DataFrame, roles: Roles) -> tuple[FitData, list[str]]:
    table = Table(frame)
    by = table.frame.attrs.get("design", {}).get("by", [])
    if roles.exposure.parts and not roles.area and all(map(table.has, by)):
        roles.area = by
    matched = match(table, roles)
    if roles.exposure.parts:
        matched.calendar = find_calendar(table, matched)
    data, _ = build_data(matched)
    if any(reason.endswith("does not vary") for reason in table.frame.attrs.get("excluded", ())):
        data = data.changed(only_varying=True)
    return data, matched.notes


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)


def _roles(exposure: Any, moderators: Any, confounders: Any, **columns: Any) -> Roles:
    if not exposure:
        raise InputError("CL-BART needs an exposure; see also clogit.")
    for key in ("keep_missing", "area_effects"):
        columns[key] = flag(key, columns.get(key, False))
    for key in ("strata", "categorical", "clusters", "area", "coordinates"):
        columns[key] = names(columns.get(key))
    return Roles(
        exposure=Exposure(exposure),
        confounders=Terms(confounders, "confounders"),
        moderators=names(moderators),
        **columns,
    )


def _settings(options: dict[str, Any]) -> tuple[ModelSettings, SamplerSettings]:
    model_keys, sampler_keys = vars(ModelSettings()), vars(SamplerSettings())
    for key in options.keys() - {*model_keys, *sampler_keys}:
        hint = suggestion(key, [*model_keys, *sampler_keys, "confounders", "weights", "dispersion"])
        raise UnknownKeywordError(f"clbart.fit has no setting '{key}'. {hint}")
    return (
        ModelSettings(**{key: value for key, value in options.items() if key in model_keys}),
        SamplerSettings(**{key: value for key, value in options.items() if key in sampler_keys}),
    )


class UnknownKeywordError(InputError, TypeError):
    """A misspelt setting, which Python's convention makes a TypeError."""


def fit(
    frame: pd.DataFrame,
    *,
    strata: str | Sequence[str],
    outcome: str,
    exposure: str | Mapping[str, Any],
    moderators: str | Sequence[str] | None = None,
    confounders: str | Sequence[str] | None = None,
    weights: str | None = None,
    categorical: str | Sequence[str] | None = None,
    use_case_values: bool = False,
    homogeneous: bool = False,
    workers: int | None = None,
    dispersion: float | str = 1.0,
    clusters: str | Sequence[str] | None = None,
    intervals: str = CLUSTERED,
    keep_missing: bool = False,
    area: str | Sequence[str] | None = None,
    coordinates: Sequence[str] | None = None,
    area_effects: bool = False,
    **settings: Any,
) -> "Fit":
    """Fit CL-BART to matched sets.

    Args:
        frame: one row for each case and each control.
        strata: the column, or columns, naming the matched set.
        outcome: the column that is 1 for the case.
        exposure: a column, or one term such as ``I(ozone / 10)``; or a mapping from names to such
            terms, or to curves such as ``{"curve": ["t0", "t1", "t2"]}``, as in a study file.
        moderators: columns that are constant within a set. Text, unless it is all numbers,
            is taken as unordered categories. With a curve or area effects there need be none, and
            the model is then the homogeneous one.
        confounders: a formula, such as ``ns(temperature, 4) + holiday``.
        weights: a column with the number of cases that a set stands for.
        categorical: columns whose numbers are only labels.
        use_case_values: where a moderator varies within a set, take the case's value.
        homogeneous: fit one effect for everybody instead (``clr``), to compare by WAIC.
        workers: the most chains to run at once; by default, one on each core.
        dispersion: how many times more the daily counts vary than chance, or ``"auto"``.
        clusters: columns, such as the month, that group the sets which may share noise. Sets from
            `case_crossover`, and others whose dates show them to be time-stratified, need none.
        intervals: ``"clustered"`` widens intervals for such noise, if clusters are known;
            ``"model"`` takes every case as independent.
        keep_missing: analyse the cases that lack a moderator too, instead of leaving them out.
        area: the column, or columns, naming each set's area. Sets from `case_crossover` need none.
        coordinates: the columns of each area's longitude and latitude, in degrees. Near areas are
            then taken to be alike.
        area_effects: give each area its own shrunken departure from each term; see `Fit.areas`.
        **settings: any key of a study's ``model`` or ``sampler``, such as ``trees`` or ``seed``.

    Warns:
        DataWarning: for anything left out of the data, or that the prior decides.
        ConvergenceWarning: if R-hat or an effective sample size is poor.
    """
    model, sampler = _settings(settings)
    workers = available_cores() if workers is None else whole("workers", workers, 1)
    roles = _roles(
        exposure,
        moderators,
        confounders,
        strata=strata,
        outcome=outcome,
        weights=weights,
        categorical=categorical,
        use_case_values=use_case_values,
        keep_missing=keep_missing,
        area=area,
        coordinates=coordinates,
        clusters=clusters,
        area_effects=area_effects,
    )
    intervals = check_intervals(intervals)
    model, dispersion = model.for_exposure(roles.exposure.named), check_setting(dispersion)
    roles.exposure.check_moderators(roles.moderators, roles.area_effects)
    homogeneous = homogeneous or not roles.moderators
    models = [] if homogeneous else [model]
    roles.exposure.check_method(sampler.method, models, roles.area_effects)
    data, notes = _data(frame, roles)
    value, said, warned = for_fit(data, dispersion)
    data = data.with_dispersion(value)
    notes += warned + cautions(data, models)
    _warn(notes)
    compile_sampler("fast" if homogeneous else sampler.method)
    sample = draw_sample(data, None if homogeneous else model, sampler, workers)
    for problem in diagnostics.problems(sample, diagnostics.summary(sample)):
        message = f"{problem} Ask for more draws, or set target_ess=400, target_rhat=1.01."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    from clbart._api.fit import Fit  # xarray loads only now, so that sampling starts sooner.

    sample = with_intervals(sample, intervals)
    if (
        intervals == CLUSTERED
        and not sample.widening
        and (roles.clusters or data.calendar is not None)
    ):
        notes.append(f"With under {FEWEST} months or clusters, intervals are the model's own.")
        _warn(notes[-1:])
    return Fit(sample, POOLED, notes + said + data_notes(data))


def heterogeneity(
    frame: pd.DataFrame,
    *,
    strata: str | Sequence[str],
    outcome: str,
    exposure: str | Mapping[str, Any],
    moderators: str | Sequence[str] | None = None,
    confounders: str | Sequence[str] | None = None,
    weights: str | None = None,
    clusters: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    use_case_values: bool = False,
    increment: float | Mapping[str, float] = 1.0,
    keep_missing: bool = False,
    area: str | Sequence[str] | None = None,
    coordinates: Sequence[str] | None = None,
    shapes: bool = False,
) -> pd.DataFrame:
    """Test whether each term's effect differs between people, with no MCMC.

    The arguments are as for `fit`. ``clusters`` names the columns, such as the area and the month,
    that group the sets which may share noise; without it, those are the months of sets that have
    dates, or else the sets that have the same rows. With ``shapes``, each curve's lowest point and
    the timing of its sides are tested too, under such names as ``t (lowest point)``.

    Returns:
        For each ``term``, the overall ``p`` under the ``moderator`` "(any)", and then each
        moderator's, adjusted for their number. ``ratio_allowed`` is a 95% bound on the ratio of
        odds ratios, for ``increment`` units, between the two sides of a moderator's most even
        split. ``named`` marks the moderators that matter given those named before them, with
        ``p_given`` as that p. A p is NaN where there is nothing to test. If areas are known, a
        trait of theirs is tested with the area as the unit, and the last row, "(areas)", tests
        whether they differ by more than the named moderators explain.
    """
    roles = _roles(
        exposure,
        moderators,
        confounders,
        strata=strata,
        outcome=outcome,
        weights=weights,
        clusters=clusters,
        categorical=categorical,
        use_case_values=use_case_values,
        keep_missing=keep_missing,
        area=area,
        coordinates=coordinates,
    )
    data, notes = _data(frame, roles)
    meant, tester = meanings(data, Choices(increment)), Tester(data)
    verdicts = verdict.judge(tester) | (verdict.judge_shapes(tester) if shapes else {})
    tests = [each.test for each in verdicts.values()]
    notes += [note for test in tests for note in test.cautions]
    notes += [f"Heterogeneity cannot be tested: {t.obstacle}." for t in tests if np.isnan(t.p)]
    notes += verdict.area_cautions(data)
    _warn(list(dict.fromkeys(notes)))
    return verdict.tabulate(data, verdicts, meant)


@dataclass(frozen=True)
class Clogit:
    """A conditional logistic regression by maximum likelihood."""

    coef: pd.Series
    se: pd.Series
    cov: pd.DataFrame
    loglik: float


def clogit(
    frame: pd.DataFrame,
    *,
    strata: str | Sequence[str],
    outcome: str,
    terms: str | Sequence[str],
    weights: str | None = None,
    categorical: str | Sequence[str] | None = None,
) -> Clogit:
    """Fit an ordinary conditional logistic regression. The arguments are as for `fit`."""
    roles = Roles(
        names(strata),
        outcome,
        Exposure(None),
        Terms(terms, "terms"),
        [],
        weights,
        names(categorical),
    )
    data, notes = _data(frame, roles)
    _warn(notes)
    index, data = pd.Index(data.confounder_names), data.regression(data.confounders)
    mode = find_mode(data.pooled, np.zeros(len(index)))
    if separated := list(index[np.abs(mode.last_step) * data.typical_ranges > 1e-3]):
        warnings.warn(
            f"The estimate for {listing(separated)} is infinite: the term separates cases from "
            "their controls. Drop it, or use clbart.fit, whose prior keeps it finite.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Clogit(
        coef=pd.Series(mode.coefficients, index, name="coef"),
        se=pd.Series(np.sqrt(np.diag(mode.covariance)), index, name="se"),
        cov=pd.DataFrame(mode.covariance, index, index),
        loglik=mode.loglik,
    )
