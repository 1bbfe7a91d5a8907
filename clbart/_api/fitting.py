"""Fitting from Python, in this process and without Ray."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clbart._base.errors import ConvergenceWarning, InputError, listing, suggestion
from clbart._base.machine.resources import available_cores
from clbart._base.notes import Note, warn
from clbart._base.values import names, whole
from clbart._claims import verdict
from clbart._claims.clusters import FEWEST
from clbart._claims.heterogeneity import Tester
from clbart._claims.regression import fit_everybody
from clbart._data.meaning import Choices, meanings
from clbart._design.sets.build import build_data
from clbart._design.sets.matched import Roles, match
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._pipeline.chains import draw_sample
from clbart._pipeline.compiling import compile_sampler
from clbart._pipeline.prepare import prepare_frame
from clbart._posterior import diagnostics, who
from clbart._posterior.clustered import with_intervals
from clbart._sampler.newton import find_mode
from clbart._settings.exposure import Exposure
from clbart._settings.inputs import DataSettings, DesignSettings, check_trend
from clbart._settings.model import (
    CLUSTERED,
    POOLED,
    ModelSettings,
    SamplerSettings,
)
from clbart._settings.study import Study

if TYPE_CHECKING:
    from clbart._api.fit import Fit

_DATA_KEYS = "strata outcome weights use_case_values clusters area coordinates".split()


def _study(exposure: Any, trend: Any, **keywords: Any) -> Study:
    """Put each keyword in its section of a study, as a study file would have it."""
    if not exposure:
        raise InputError("CL-BART needs an exposure; see also clogit.")
    sections: dict[str, Any] = {
        name: kind(**{key: keywords.pop(key) for key in keys if key in keywords})
        for name, kind, keys in (
            ("data", DataSettings, _DATA_KEYS),
            ("model", ModelSettings, vars(ModelSettings())),
            ("sampler", SamplerSettings, vars(SamplerSettings())),
        )
    }
    exposure = exposure if isinstance(exposure, Mapping) else " + ".join(names(exposure))
    design = DesignSettings(trend=check_trend("trend", trend))
    return Study(exposure=exposure, design=design, **sections, **keywords)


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
    trend: float | None = None,
    **settings: Any,
) -> "Fit":
    """Fit CL-BART to matched sets, in this process.

    Args:
        frame: a pandas, polars or pyarrow table with one row for each case and each control.
        strata: the column, or columns, that say which matched set a row is in.
        outcome: the column that is 1 for the case and 0 for its controls.
        exposure: a column, or one term such as `I(ozone / 10)`. For several terms or a curve, give
            a mapping as in a study file; a curve then lists its lag columns, as in `{"heat":
            {"curve": ["t0", "t1", "t2"]}}`.
        moderators: the columns that may modify the effect. Each must be the same throughout a set.
            Numbers are ordered, and text is unordered. With a curve or area effects there need be
            none, and everybody then has one effect.
        confounders: the right side of an R formula, such as `ns(temperature, 4) + holiday`.
        weights: a column with the number of cases that a set stands for, as with daily counts.
        categorical: columns whose numbers are only labels, such as a code for the region.
        use_case_values: whether to take the case's value where a moderator varies within a set.
        homogeneous: whether to fit one effect for everybody instead, to compare by WAIC.
        workers: the most chains to run at once. By default, one on each core.
        dispersion: how many times more than chance the daily counts vary, or "auto" to estimate
            that.
        clusters: columns, such as the month, that group the sets which may share noise. Sets from
            `case_crossover`, and others whose dates show them to be time-stratified, need none.
        intervals: "clustered" widens the intervals for such noise, if clusters are known. "model"
            takes every case as independent.
        keep_missing: whether to analyse the cases that lack a moderator, instead of leaving them
            out.
        area: the column, or columns, that name each set's area. Sets from `case_crossover` need
            none.
        coordinates: the columns of each area's longitude and latitude, in degrees. Near areas are
            then taken to be alike.
        area_effects: whether each area gets a random effect of its own; see `Fit.areas`.
        trend: adjust for the season by a spline in the date, with so many degrees of freedom a
            year, such as 8. The sets need their dates, as those from `case_crossover` have.
        **settings: any key of a study file's `model` or `sampler`, such as `trees` or `seed`.

    Returns:
        The `Fit`.

    Warns:
        DataWarning: for anything left out of the data, and for an estimate that only the prior
            decides.
        ConvergenceWarning: if the chains have not converged.

    Examples:
        Group A of these synthetic data has twice the odds ratio with kidney disease (CKD).

        >>> visits = clbart.simulate_heat_waves().query("GROUP == 'A'")
        >>> fit = clbart.fit(
        ...     visits, strata="ID", outcome="OUTCOME", exposure="HEATWAVE",
        ...     confounders="ns(TEMP, 4) + HOLIDAY", moderators=["AGE", "CKD", "DIAB"], trees=10,
        ... )
        >>> fit.contrasts().query("lower > 1")["moderator"].tolist()
        ['CKD']
    """
    known = [*vars(ModelSettings()), *vars(SamplerSettings())]
    for key in settings.keys() - set(known):
        hint = suggestion(key, [*known, "confounders", "weights", "dispersion"])
        raise UnknownKeywordError(f"clbart.fit has no setting '{key}'. {hint}")
    workers = available_cores() if workers is None else whole("workers", workers, 1)
    study = _study(
        exposure,
        trend,
        strata=strata,
        outcome=outcome,
        moderators=moderators,
        confounders=confounders,
        weights=weights,
        categorical=categorical,
        use_case_values=use_case_values,
        dispersion=dispersion,
        clusters=clusters,
        intervals=intervals,
        keep_missing=keep_missing,
        area=area,
        coordinates=coordinates,
        area_effects=area_effects,
        **settings,
    )
    models = [] if homogeneous else study.models()
    study.check()
    everybody = prepare_frame(study, frame, models)
    data, notes = everybody.data, everybody.notes
    warn(notes)
    compile_sampler(study.sampler.method if models else "fast")
    sample = draw_sample(data, models[0] if models else None, study.sampler, workers)
    for problem in diagnostics.problems(sample, diagnostics.summary(sample)):
        message = f"{problem} Ask for more draws, or set target_ess=400, target_rhat=1.01."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    from clbart._api.fit import Fit  # xarray loads only now, so that sampling starts sooner.

    sample = with_intervals(sample, study.intervals)
    has_clusters = study.data.clusters or data.windows.calendar is not None
    if study.intervals == CLUSTERED and has_clusters and not sample.widening:
        notes.append(
            Note(f"With under {FEWEST} months or clusters, intervals are the model's own.")
        )
        warn(notes[-1:])
    return Fit(sample, POOLED, list(map(str, notes)))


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
    trend: float | None = None,
) -> pd.DataFrame:
    """Test for effect modification: whether the exposure's effect differs between people.

    This is the test behind a report's findings. It needs no MCMC, and so is quick.

    Args:
        frame: a pandas, polars or pyarrow table with one row for each case and each control.
        strata: the column, or columns, that say which matched set a row is in.
        outcome: the column that is 1 for the case and 0 for its controls.
        exposure: as for `fit`.
        moderators: the columns that may modify the effect.
        confounders: as for `fit`.
        weights: a column with the number of cases that a set stands for, as with daily counts.
        clusters: columns, such as the area and the month, that group the sets which may share
            noise. By default they are the months of sets that have dates, or else the sets that
            have the same rows.
        categorical: columns whose numbers are only labels, such as a code for the region.
        use_case_values: as for `fit`.
        increment: the units of exposure that `ratio_allowed` is for.
        keep_missing: as for `fit`.
        area: as for `fit`. A moderator that describes areas is then tested with the area as the
            unit.
        coordinates: as for `fit`.
        shapes: whether also to test if a curve's lowest point, or the timing of its effect,
            differs.
        trend: as for `fit`.

    Returns:
        For each `term`, a row "(any)" with the overall `p`, and then a row for each `moderator`,
        whose `p` is adjusted for their number. A p is NaN where there is nothing to test. `named`
        marks the moderators that still matter once stronger ones are allowed for, and `p_given` is
        that test's p. `ratio_allowed` is an upper 95% bound on the ratio of odds ratios between the
        two sides of the moderator's most even split. With areas, people are compared within them:
        `within_areas` is the share of a moderator's information that this leaves, and `p_mix` tests
        whether the areas' effects go with their mix of it. A last row "(areas)" tests whether they
        differ by more than the named moderators explain.

    Examples:
        >>> visits = clbart.simulate_heat_waves().query("GROUP == 'A'")
        >>> test = clbart.heterogeneity(
        ...     visits, strata="ID", outcome="OUTCOME", exposure="HEATWAVE",
        ...     confounders="ns(TEMP, 4) + HOLIDAY", moderators=["AGE", "CKD", "DIAB"],
        ... )
        >>> test.query("named")["moderator"].tolist()
        ['CKD']
    """
    study = _study(
        exposure,
        trend,
        moderators=moderators,
        confounders=confounders,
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
    everybody = prepare_frame(study, frame, None)
    data = everybody.data
    meant, tester = meanings(data, Choices(increment)), Tester(data)
    verdicts = verdict.judge(tester) | (verdict.judge_shapes(tester) if shapes else {})
    tests = [each.test for each in verdicts.values()]
    notes = [note for test in tests for note in test.cautions]
    notes += [f"Heterogeneity cannot be tested: {t.obstacle}." for t in tests if np.isnan(t.p)]
    notes += verdict.area_cautions(data)
    warn([*everybody.notes, *map(Note, notes)])
    return verdict.tabulate(data, verdicts, meant)


def stratified(
    frame: pd.DataFrame,
    *,
    strata: str | Sequence[str],
    outcome: str,
    exposure: str | Mapping[str, Any],
    moderators: str | Sequence[str],
    confounders: str | Sequence[str] | None = None,
    weights: str | None = None,
    clusters: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    use_case_values: bool = False,
    increment: float | Mapping[str, float] = 1.0,
    keep_missing: bool = False,
    area: str | Sequence[str] | None = None,
    coordinates: Sequence[str] | None = None,
    trend: float | None = None,
    dispersion: float | str = 1.0,
    intervals: str = CLUSTERED,
) -> pd.DataFrame:
    """Fit each group of each moderator apart: the conventional stratified analysis.

    A group has its own curve, confounders and trend, with everybody's knots and centre. A
    continuous moderator is cut into thirds. It needs no MCMC, and so is quick.

    Args:
        frame: a pandas, polars or pyarrow table with one row for each case and each control.
        strata: the column, or columns, that say which matched set a row is in.
        outcome: the column that is 1 for the case and 0 for its controls.
        exposure: as for `fit`.
        moderators: the columns whose groups are fitted.
        confounders: as for `fit`.
        weights: as for `fit`.
        clusters: as for `fit`.
        categorical: as for `fit`.
        use_case_values: as for `fit`.
        increment: the units of exposure that an odds ratio is for.
        keep_missing: as for `fit`.
        area: as for `fit`.
        coordinates: as for `fit`.
        trend: as for `fit`.
        dispersion: as for `fit`.
        intervals: as for `fit`.

    Returns:
        A run's table `stratified`: for each `term`, `moderator` and `level`, its `cases`, its
        `odds_ratio` (`lower`, `upper`), and that over the first level's as `ratio` (`ratio_lower`,
        `ratio_upper`). A group that is too small to fit has only its cases.

    Warns:
        DataWarning: for anything left out of the data, and for groups that are too small to fit.

    Examples:
        >>> visits = clbart.simulate_heat_waves().query("GROUP == 'A'")
        >>> table = clbart.stratified(
        ...     visits, strata="ID", outcome="OUTCOME", exposure="HEATWAVE",
        ...     confounders="ns(TEMP, 4) + HOLIDAY", moderators=["CKD", "DIAB"],
        ... )
        >>> table.query("ratio_lower > 1")["group"].tolist()
        ['CKD = 1']
    """
    study = _study(
        exposure,
        trend,
        moderators=moderators,
        confounders=confounders,
        strata=strata,
        outcome=outcome,
        weights=weights,
        clusters=clusters,
        categorical=categorical,
        use_case_values=use_case_values,
        keep_missing=keep_missing,
        area=area,
        coordinates=coordinates,
        dispersion=dispersion,
        intervals=intervals,
    )
    everybody = prepare_frame(study, frame, [])
    data, clustered = everybody.data, study.intervals == CLUSTERED
    table = who.stratified(data, fit_everybody(data), meanings(data, Choices(increment)), clustered)
    small = table.loc[table["too_small"], "group"].unique()
    warn(
        [*everybody.notes, *[Note(f"Too small to fit apart: {listing(small)}.")] * bool(len(small))]
    )
    return table


@dataclass(frozen=True)
class Clogit:
    """The result of `clbart.clogit`.

    Attributes:
        coef: the coefficients, which are log odds ratios.
        se: their standard errors.
        cov: their covariance matrix.
        loglik: the maximised conditional log-likelihood.
    """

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
    """Fit an ordinary conditional logistic regression, as R's survival::clogit does.

    Args:
        frame: a pandas, polars or pyarrow table with one row for each case and each control.
        strata: the column, or columns, that say which matched set a row is in.
        outcome: the column that is 1 for the case and 0 for its controls.
        terms: the right side of an R formula.
        weights: a column with the number of cases that a set stands for, as with daily counts.
        categorical: columns whose numbers are only labels, such as a code for the region.

    Returns:
        A `Clogit`, with the maximum likelihood estimates.

    Warns:
        ConvergenceWarning: if an estimate is infinite.

    Examples:
        >>> visits = clbart.simulate_heat_waves()
        >>> model = clbart.clogit(visits, strata="ID", outcome="OUTCOME", terms="HEATWAVE + TEMP")
        >>> list(model.coef.index)
        ['HEATWAVE', 'TEMP']
    """
    roles = Roles(
        names(strata),
        outcome,
        Exposure(None),
        Terms(terms, "terms"),
        [],
        weights,
        names(categorical),
    )
    matched = match(Table(frame), roles)
    data, _ = build_data(matched)
    warn(matched.notes)
    index, data = pd.Index(data.coding.confounder_names), data.regression(data.windows.confounders)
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
