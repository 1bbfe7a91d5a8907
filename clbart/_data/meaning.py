"""What a term's numbers mean: its unit, contrast, reference and cases, and the words for them.

Every table, figure and sentence takes these from a `Meaning`, so that they cannot disagree.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clbart._base.arrays import Floats, Ints
from clbart._base.values import between, by_term, nonzero
from clbart._data.fit_data import FitData
from clbart._data.surface import Surface
from clbart._data.terms import CurveSide, Term
from clbart._settings.labels import Labels
from clbart._settings.study import Study

_BEYOND_DATA = " (outside the range of the data)"
_LOW_PERCENTILE = 25
"""In data of the whole year, a lowest point below this one makes even cold days count as high."""

_MONTHS_OF_A_SEASON = 6


@dataclass(frozen=True)
class Meaning:
    """How to read the odds ratios and the burden of a term, or of a whole curve."""

    name: str
    increment: float  # the units of τ that an odds ratio is for
    contrast: str  # that change in the exposure, in words
    reference: float  # the exposure that attributable cases would otherwise have had
    against: str  # that, in words
    cases: str  # what an attributable fraction is a fraction of, after "the 1,000"
    is_meant: bool = True  # or else nobody chose the reference, and no burden should be quoted
    is_lowest: bool = False  # whether the reference is where the fitted curve is lowest
    surface: Surface | None = None
    sign: int = 0  # the side of the reference that counts: −1 below, 1 above, or 0 both
    in_areas: str = ""  # the contrast where each area has a lowest point and units of its own
    doubt: str = ""  # what is wrong with a lowest point as the reference, as the end of a phrase

    @property
    def is_beyond_data(self) -> bool:
        """Whether no day comes down, or up, to the reference."""
        return self.against.endswith(_BEYOND_DATA)


Meanings = dict[str, Meaning]


@dataclass(frozen=True)
class Choices:
    """What a user says of the straight-line terms: one number for all, or a mapping by name."""

    increment: Any = None
    reference: Any = None
    centred: Container[str] = ()  # the curves whose ``centre`` is set
    label: str | None = None  # the exposure as typed, if it is one plain term
    prefix: str = ""  # of the settings' keys, in messages
    labels: Labels = field(default_factory=Labels)


def _against(labels: Labels, name: str, reference: float, values: Floats) -> str:
    outside = not values.min() - 1e-9 <= reference <= values.max() + 1e-9
    return f"{labels.name(name)} = {labels.amount(name, f'{reference:g}')}{_BEYOND_DATA * outside}"


def _change(labels: Labels, name: str, increment: float) -> str:
    amount = labels.amount(name, f"{abs(increment):g}")
    return f"{'an increase' if increment > 0 else 'a decrease'} of {amount} in {labels.name(name)}"


def _of_plain(
    term: Term, data: FitData, choices: Choices, increment: float, given: float | None, cases: str
) -> Meaning:
    """A term with two values is taken against the one it starts from. Others need a reference."""
    column, labels, name = (
        data.windows.exposures[data.coding.terms.index(term)],
        choices.labels,
        choices.label or term.name,
    )
    values = np.unique(column + term.shift)[:: 1 if increment > 0 else -1]
    is_binary = data.windows.absolute and len(values) == 2
    reference = given if given is not None else float(values[0]) if is_binary else 0.0
    if abs(increment) != 1 or not np.isin(data.ranges(column), (0, 1)).all():
        contrast = _change(labels, name, increment)
    elif is_binary and (values[0] != 0 or increment < 0):
        contrast = f"{labels.name(name)} = {values[1]:g} (against {values[0]:g})"
    else:
        contrast = labels.name(name) if increment > 0 else _change(labels, name, increment)
    against, is_meant = _against(labels, name, reference, values), is_binary or given is not None
    return Meaning(term.name, increment, contrast, reference, against, cases, is_meant)


def _of_line(
    surface: Surface,
    labels: Labels,
    increment: float,
    given: float | None,
    is_centred: bool,
    cases: str,
) -> Meaning:
    name, reference = surface.name, surface.centre if given is None else given
    contrast = f"{_change(labels, name, increment)}{surface.over_lags}"
    against = _against(labels, name, reference, np.array(surface.percentiles))
    is_meant = is_centred or given is not None
    return Meaning(name, increment, contrast, reference, against, cases, is_meant, surface=surface)


def _doubt(surface: Surface, months: Ints) -> str:
    """Say why a curve's lowest point is no natural reference, if it is none."""
    values, centre = surface.percentiles, surface.centre
    if centre in (values[0], values[100]):  # such as a day with no rain
        return ""
    if centre in (values[1], values[99]):
        return "only the edge of the data, since the curve has no lowest point"
    is_one_season = 0 < len(np.unique(months % 12)) <= _MONTHS_OF_A_SEASON
    if centre < values[_LOW_PERCENTILE] and not is_one_season:
        return f"so low that {100 - np.searchsorted(values, centre)}% of the days are above it"
    return ""


def _of_curve(
    surface: Surface, term: CurveSide | None, data: FitData, choices: Choices, cases: str
) -> Meaning:
    def amount(value: float) -> str:
        return choices.labels.amount(surface.name, surface.show(value))

    label, centre = choices.labels.name(surface.name), amount(surface.centre)
    is_lowest = surface.is_centred_at_lowest and surface.name not in choices.centred
    whole = Meaning(
        surface.name,
        1.0,
        "",
        surface.centre,
        f"{label} = {centre}",
        cases,
        True,
        is_lowest,
        surface,
        doubt=_doubt(surface, data.months) if is_lowest else "",
    )
    if term is None:
        return whole
    at, own = (
        f"{label} at percentile {term.percentile:g}",
        "the area's lowest point" if is_lowest else "the centre",
    )
    return replace(
        whole,
        name=term.name,
        contrast=f"{at} ({amount(term.value)}, against {centre}){surface.over_lags}",
        against=f"{whole.against} on the days {'below' if term.sign < 0 else 'above'} that",
        sign=term.sign,
        in_areas=f"{at} against {own}{surface.over_lags}",
    )


def reference_cautions(found: Meanings) -> Iterator[str]:
    """Warn of each curve whose odds ratios and burden are against a doubtful lowest point."""
    for meaning in (each for each in found.values() if each.doubt and not each.sign):
        yield (
            f"The odds ratios and the burden are against {meaning.against}, which is "
            f"{meaning.doubt}. So the burden is of ordinary days too, and its size depends on that "
            f"reference. Choose one that has a meaning, as exposure.{meaning.name}.centre."
        )


def meanings_in(study: Study, data: FitData) -> Meanings:
    """Return what a subgroup's terms and curves mean, given a study's settings."""
    terms, report = study.terms, study.report
    centred = [curve.name for curve in terms.curves if curve.centre is not None]
    label = None if terms.named else terms.names[0]
    numbers = report.increment, report.reference
    return meanings(data, Choices(*numbers, centred, label, "report.", study.plain_labels))


def meanings(data: FitData, choices: Choices) -> Meanings:
    """Return the meaning of each term, and then of each curve as a whole."""
    plain = [term.name for term in data.coding.terms if term.has_own_level]
    lines = [surface for surface in data.coding.surfaces if surface.knots is None]
    straight = plain + [surface.name for surface in lines]
    centred = [s.name for s in lines if s.centre != 0 or s.name in choices.centred]

    key = f"{choices.prefix}increment"
    given = by_term(choices.increment, straight, key)
    increments = {name: nonzero(key, given.get(name, 1.0)) for name in straight}
    key, named = f"{choices.prefix}reference", isinstance(choices.reference, Mapping)
    given = by_term(choices.reference, [n for n in straight if named or n not in centred], key)
    references = {name: between(key, value, -np.inf, np.inf) for name, value in given.items()}
    cases = "cases whose exposure varies within their set" if data.only_varying else "cases"

    found = []
    for term in data.coding.terms:
        if isinstance(term, CurveSide) and term.sign:
            found.append(_of_curve(term.surface, term, data, choices, cases))
        elif (name := term.name) in plain:
            found.append(
                _of_plain(term, data, choices, increments[name], references.get(name), cases)
            )
    for surface in data.coding.surfaces:
        if (name := surface.name) in straight:
            found.append(
                _of_line(
                    surface,
                    choices.labels,
                    increments[name],
                    references.get(name),
                    name in centred,
                    cases,
                )
            )
        else:
            found.append(_of_curve(surface, None, data, choices, cases))
    return {meaning.name: meaning for meaning in found}
