"""The cases attributable to an exposure: those that another exposure would have spared.

A case's attributable fraction is 1 − exp(−η), where η is the log odds on the case's day less those
under the other exposure, with that person's τ. The estimate is that at the posterior mean of η, as
in dlnm: the fraction has no lower bound, so its own mean can be anything.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.hashing import first_of_each
from clbart._data.fit_data import FitData, Kinds
from clbart._data.meaning import Meaning, Meanings, reference_cautions
from clbart._data.person_time import AtRisk
from clbart._posterior.counterfactuals import Otherwise, at_reference
from clbart._posterior.curves import Curve
from clbart._posterior.groups import EVERYBODY, Groups, mean_tau, membership
from clbart._posterior.membership import Membership, of_one_each
from clbart._posterior.sample import Sample, Watcher
from clbart._sampler import attribution
from clbart._sampler.model import aligned, group_into_cells
from clbart._settings.model import POOLED

DRAWS = 1000
"""The most that a burden is counted in."""

_ENTRIES_AT_ONCE = 20_000

MAY_BE_FLAT = (
    "may be flat. Its reference is the lowest point of the same fit, against which chance alone "
    "gives a positive burden and an odds ratio above 1"
)


class Exposed(NamedTuple):
    """Some cases that a burden is counted among. A *day* is a distinct pattern in one area."""

    kinds: Kinds
    kind: Ints  # of each set
    day: Ints  # likewise
    weight: Floats
    year: Ints
    area: Ints  # of each day; −1 if it is none of the data's areas
    exposures: Floats  # (terms, days)
    histories: Floats  # (lags, days)


Division = Callable[[Exposed], Membership]
"""Says which groups each set is in."""


class Burden(NamedTuple):
    """Each group's cases, and how many of them another exposure would have spared."""

    cases: Floats  # (groups,)
    estimate: Floats  # (groups,)
    draws: Floats  # (draws, groups)

    def of(self, groups: slice | Array) -> "Burden":
        """Return the burden of some of the groups."""
        return Burden._make(values[..., groups] for values in self)


def all_cases(data: FitData) -> Iterator[Exposed]:
    """Yield the analysed cases, and any that were left out because their exposure never varies."""
    area = data.areas.of_set if data.areas else np.full(len(data.sets.weight), -1)
    day = pd.factorize((area + 1) * data.windows.exposures.shape[1] + data.rows.case_pattern)[0]
    first = first_of_each(day)
    pattern = data.rows.case_pattern[first]
    exposures, histories = data.windows.exposures, data.windows.histories
    histories = exposures[:0] if histories is None else histories
    of_day = area[first], exposures[:, pattern], histories[:, pattern]
    yield Exposed(data.kinds, data.grouping[1], day, data.sets.weight, data.years, *of_day)
    if rest := data.unvarying:
        area = rest.area * data.area_effects
        bins, kind = group_into_cells(rest.bins, area)
        kinds = Kinds(bins, area[np.unique(kind, return_index=True)[1]])
        day = np.arange(len(kind))
        yield Exposed(
            kinds, kind, day, rest.weight, rest.year, rest.area, rest.exposures, rest.histories
        )


class _Contribution(NamedTuple):
    """What makes up η: the predictor's columns, less their values under the other exposure."""

    terms: dict[int, Floats]  # the columns that some terms' τ multiply
    beta: list[int]  # the places of some coefficients
    columns: Floats  # and what they multiply, (coefficients, days)


def exposure_of(
    data: FitData, meaning: Meaning, exposures: Floats, histories: Floats | None
) -> Floats:
    """Return some days' values of a curve at each lag, or of a plain term, as (lags, days)."""
    if meaning.surface and histories is not None:
        return histories[data.coding.lags_of(meaning.surface)]
    k = data.coding.term_position(meaning.name)
    return exposures[[k]] + data.coding.terms[k].shift


def _contribution(
    data: FitData, otherwise: Otherwise, cases: Exposed, known: dict[str, Floats]
) -> _Contribution:
    """``known`` keeps each curve's columns at the actual exposure, for the next call."""
    actual = exposure_of(data, otherwise.meaning, cases.exposures, cases.histories)
    other = otherwise.values(actual, cases.area)
    if (surface := otherwise.meaning.surface) is None:
        k = data.coding.term_position(otherwise.meaning.name)
        return _Contribution({k: (actual - other)[0]}, [], cases.exposures[:0])
    if surface.name not in known:
        known[surface.name] = surface.columns(actual)
    changed = (actual != other).any(axis=0)
    actual, other = actual[:, changed], other[:, changed]

    def on_all_days(values: Floats) -> Floats:
        whole = np.zeros((*values.shape[:-1], len(changed)))
        whole[..., changed] = values
        return whole

    columns, other_columns = known[surface.name][:, changed], surface.columns(other)
    terms = {
        k: on_all_days(term.column(actual, columns) - term.column(other, other_columns))
        for k, term in data.coding.terms_of(surface).items()
    }
    return _Contribution(
        terms, data.coding.columns_of(surface), on_all_days(columns - other_columns)
    )


def _fractions(eta: Floats) -> Floats:
    """Turn η into 1 − exp(−η), in place."""
    np.expm1(np.negative(np.maximum(eta, -300, out=eta), out=eta), out=eta)
    return np.negative(eta, out=eta)


class Request(NamedTuple):
    """Some other exposures, and the groups in which what they would have spared is counted."""

    others: Sequence[Otherwise]
    divide: Division


class _Counter:
    """Adds up one other exposure's attributable cases, in each column of ``beta`` and of τ."""

    def __init__(self, part: _Contribution, beta: Floats, classes: int) -> None:
        self._columns = np.ascontiguousarray(np.vstack([*part.terms.values(), part.columns]).T)
        self._is_changed = np.array(self._columns.any(axis=1))
        self._places = np.array(list(part.terms), np.int64), np.array(part.beta, np.int64)
        self._beta, self._work = beta, aligned((3, beta.shape[1]))
        self._total = aligned((classes, beta.shape[1]))

    def add(self, entries: attribution.Entries, tau: Floats) -> None:
        arguments = self._columns, self._is_changed, *self._places, tau, self._beta, self._work
        attribution.add_fractions(entries, *arguments, self._total)

    def burden(self, members: Membership, cases: Floats, draws: int) -> Burden:
        total = members.in_group.T @ self._total
        return Burden(cases, total[:, draws], total[:, :draws].T)


def _count_among(
    sample: Sample, cases: Exposed, requests: Sequence[Request], watch: Watcher | None
) -> list[list[Burden]]:
    """Count in one pass over the kinds of people, with the work done once for each kind and day.

    The estimate is counted as one more draw, after the others.
    """
    thinned, (kinds, kind) = sample.thinned(DRAWS), sample.told_apart(cases.kinds, cases.kind)
    means = None if thinned is sample else sample.mean_coefficients(kinds).T
    draws, coefficients = thinned.draws.beta.shape
    spare = attribution.RUN - draws % attribution.RUN
    beta = aligned((coefficients, draws + spare))
    beta[:, :draws], beta[:, draws] = thinned.draws.beta.T, sample.draws.beta.mean(axis=0)
    days, known = len(cases.area), dict[str, Floats]()
    distinct, which = np.unique(kind * days + cases.day, return_inverse=True)
    memberships, (kind, day) = [each.divide(cases) for each in requests], divmod(distinct, days)
    weights = [members.weights(cases.weight, which) for members in memberships]
    counters = [
        [
            _Counter(_contribution(sample.data, other, cases, known), beta, weight.shape[1])
            for other in request.others
        ]
        for request, weight in zip(requests, weights, strict=True)
    ]
    for piece, place, tau in thinned.coefficients(kinds, kind, _ENTRIES_AT_ONCE, spare, watch):
        used = slice(place[0], place[-1] + 1)
        if means is None:
            tau[used, :, draws] = tau[used, :, :draws].mean(axis=2)
        else:
            tau[used, :, draws] = means[kind[piece.start] : kind[piece.stop - 1] + 1]
        for weight, own in zip(weights, counters, strict=True):
            rows = weight[piece]
            first, classes = (each.astype(np.int64) for each in (rows.indptr, rows.indices))
            for counter in own:
                counter.add(attribution.Entries(place, day[piece], first, classes, rows.data), tau)
    return [
        [each.burden(members, members.totals(cases.weight), draws) for each in own]
        for members, own in zip(memberships, counters, strict=True)
    ]


def added(counts: Sequence[list[list[Burden]]]) -> list[list[Burden]]:
    """Add up what was counted for the same requests among different cases."""
    return [
        [Burden._make(map(sum, zip(*each, strict=True))) for each in zip(*request, strict=True)]
        for request in zip(*counts, strict=True)
    ]


def count_all(
    sample: Sample, requests: Sequence[Request], watch: Watcher | None = None
) -> list[list[Burden]]:
    """Count each request's `Burden` for each of its other exposures.

    ``watch`` is shown the coefficients of the analysed cases' kinds, in the draws that are used.
    """
    if not any(request.others for request in requests):
        return [[] for _ in requests]
    sample = sample.whole().for_cells()
    watchers = zip(all_cases(sample.data), [watch, None], strict=False)
    return added([_count_among(sample, cases, requests, own) for cases, own in watchers])


def count(sample: Sample, others: Sequence[Otherwise], divide: Division) -> list[Burden]:
    """Count each group's cases that each of some other exposures would have spared."""
    return count_all(sample, [Request(others, divide)])[0]


def _rises_clearly(sample: Sample, meaning: Meaning, errors: float) -> bool:
    """Say whether everybody's odds ratio is so many errors above 1, on the side that counts."""
    assert meaning.surface
    values = np.array([value for _, value in meaning.surface.contrasts])
    values = values[(meaning.sign * (values - meaning.reference) > 0) | (meaning.sign == 0)]
    whole = sample.whole()
    curve = Curve(whole, meaning.surface, lambda term: mean_tau(term, EVERYBODY))
    draws = curve.cumulative(values, 0)
    mean, *_, factor = whole.summaries(draws)
    return bool((mean > errors * factor * draws.std(axis=0)).any())


def _interval(
    sample: Sample, fractions: Floats, meaning: Meaning, first_is_whole: bool
) -> dict[str, Floats]:
    """Return the 95% interval, and whether the choice of the reference may explain all of it.

    The lowest point is the best of as many tries as the curve has knots and ends, so a fraction
    against it must pass a stricter test before its interval may exclude 0. The whole
    burden need not, if the odds ratio shows that the curve is not flat.
    """
    logs, ends = (  # Stretched on this scale, a fraction stays below 1.
        -np.log1p(-np.minimum(each, 1 - 1e-15))
        for each in (fractions, np.quantile(fractions, [0.025, 0.975], axis=0))
    )
    mean, *_, factor = sample.whole().for_cells().thinned(DRAWS).summaries(logs)
    lower, upper = _fractions(mean + factor * (ends - mean))
    may_be_flat = np.zeros(len(lower), bool)
    if meaning.is_lowest and meaning.surface and meaning.surface.knots:
        strict = -ndtri(0.025 / (len(meaning.surface.knots) + 2))
        may_be_flat = mean <= strict * factor * logs.std(axis=0)
        if first_is_whole and may_be_flat[0]:
            may_be_flat[0] = not _rises_clearly(sample, meaning, strict)
    lower = np.where(may_be_flat, np.minimum(lower, 0.0), lower)
    return {"lower": lower, "upper": upper, "may_be_flat": may_be_flat}


def as_table(
    sample: Sample,
    burden: Burden,
    meaning: Meaning,
    at_risk: AtRisk | None = None,
    first_is_whole: bool = False,
) -> pd.DataFrame:
    """Tabulate each group's attributable cases, and their fraction with its 95% interval.

    Given the people ``at_risk``, it has their rate too. ``first_is_whole`` says that the first
    group is everybody, on all the days.
    """
    interval = _interval(sample, burden.draws / burden.cases, meaning, first_is_whole)
    columns: dict[str, object] = {"cases": burden.cases.round().astype(int)}
    columns |= {"attributable": burden.estimate, "fraction": burden.estimate / burden.cases}
    columns |= {end: interval.pop(end) for end in ("lower", "upper")}
    columns |= {"reference": meaning.reference, "denominator": meaning.cases, **interval}
    table = pd.DataFrame(columns)
    if at_risk is not None:
        rates = table[["fraction", "lower", "upper"]].mul(at_risk.incidence, axis=0)
        table[["rate", "rate_lower", "rate_upper"]] = rates.to_numpy()
    return table


def by_groups(groups: Groups) -> Division:
    """Divide the cases by their moderators."""
    return lambda cases: membership(groups, cases.kinds.bins).take(cases.kind)


def by_areas(areas: int) -> Division:
    """Divide the cases by their areas."""
    return lambda cases: of_one_each(cases.area[cases.day], areas)


def tabulate(sample: Sample, groups: Groups, meanings: Meanings) -> pd.DataFrame:
    """Tabulate the burden of each term and curve against its reference, in each group."""
    burdens = count(sample, list(map(at_reference, meanings.values())), by_groups(groups))
    time = sample.data.person_time
    at_risk = time.in_years(time.of_groups(groups.values())) if time else None
    tables = [
        pd.DataFrame({"term": name, "group": list(groups)}).join(
            as_table(sample, each, meaning, at_risk, True)
        )
        for (name, meaning), each in zip(meanings.items(), burdens, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def cautions(table: pd.DataFrame, meanings: Meanings) -> Iterator[str]:
    """Say where a table of burden is not what a reader would take it for."""
    for row in table[table["group"] == POOLED].itertuples():
        meaning = meanings[row.term]
        if not meaning.is_meant and meaning.is_beyond_data:
            yield f"The burden of '{row.term}' is against {meaning.against}. Give a reference."
        if row.may_be_flat:
            yield f"'{row.term}' {MAY_BE_FLAT}."
        if meaning.cases != "cases":
            yield f"The burden of '{row.term}' is a fraction of only the {meaning.cases}."
    yield from reference_cautions(meanings)
