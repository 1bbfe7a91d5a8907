"""What a term's numbers mean: its unit, contrast, reference and cases, and the words for them.

Every table, figure and sentence takes these from a `Meaning`, so that they cannot disagree.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from clbart._arrays import Floats
from clbart._sets.fit_data import FitData
from clbart._sets.surface import Surface
from clbart._sets.terms import CurveSide, Term
from clbart._settings import between, by_term

_BEYOND_DATA = " (outside the range of the data)"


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
    percentile: float | None = None  # of a side's contrast

    @property
    def contrast_in_areas(self) -> str:
        """The contrast as it is in each area, which has a lowest point and units of its own."""
        if not (self.surface and self.sign):
            return self.contrast
        against = "the area's lowest point" if self.is_lowest else "the centre"
        at = f"{self.surface.name} at percentile {self.percentile:g}"
        return f"{at} against {against}{self.surface.over_lags}"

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


def _against(label: str, reference: float, values: Floats) -> str:
    outside = not values.min() - 1e-9 <= reference <= values.max() + 1e-9
    return f"{label} = {reference:g}{_BEYOND_DATA * outside}"


def _of_plain(
    term: Term, data: FitData, label: str, increment: float, given: float | None, cases: str
) -> Meaning:
    """A term with two values is taken against the lower. Any other needs a reference."""
    column = data.exposures[data.terms.index(term)]
    values = np.unique(column + term.shift)
    is_binary = data.absolute and len(values) == 2
    reference = given if given is not None else float(values[0]) if is_binary else 0.0
    if increment != 1 or not np.isin(data.ranges(column), (0, 1)).all():
        contrast = f"an increase of {increment:g} in {label}"
    elif is_binary and values[0] != 0:
        contrast = f"{label} = {values[1]:g} (against {values[0]:g})"
    else:
        contrast = label
    against, is_meant = _against(label, reference, values), is_binary or given is not None
    return Meaning(term.name, increment, contrast, reference, against, cases, is_meant)


def _of_line(
    surface: Surface, increment: float, given: float | None, is_centred: bool, cases: str
) -> Meaning:
    name, reference = surface.name, surface.centre if given is None else given
    contrast = f"an increase of {increment:g} in {name}{surface.over_lags}"
    against = _against(name, reference, np.array(surface.percentiles))
    is_meant = is_centred or given is not None
    return Meaning(name, increment, contrast, reference, against, cases, is_meant, surface=surface)


def _of_curve(surface: Surface, term: CurveSide | None, choices: Choices, cases: str) -> Meaning:
    centre = surface.show(surface.centre)
    is_lowest = surface.is_centred_at_lowest and surface.name not in choices.centred
    name, sign, contrast, against = surface.name, 0, "", f"{surface.name} = {centre}"
    if term:
        name, sign = term.name, term.sign
        contrast = (
            f"{surface.name} at percentile {term.percentile:g} "
            f"({surface.show(term.value)}, against {centre}){surface.over_lags}"
        )
        against += f" on the days {'below' if sign < 0 else 'above'} that"
    of_curve = is_lowest, surface, sign, term.percentile if term else None
    return Meaning(name, 1.0, contrast, surface.centre, against, cases, True, *of_curve)


def meanings(data: FitData, choices: Choices) -> Meanings:
    """Return the meaning of each term, and then of each curve as a whole."""
    plain = [term.name for term in data.terms if term.has_own_level]
    lines = [surface for surface in data.surfaces if surface.knots is None]
    straight = plain + [surface.name for surface in lines]
    centred = [s.name for s in lines if s.centre != 0 or s.name in choices.centred]

    key = f"{choices.prefix}increment"
    given = by_term(choices.increment, straight, key)
    increments = {name: between(key, given.get(name, 1.0), 0, np.inf) for name in straight}
    key, named = f"{choices.prefix}reference", isinstance(choices.reference, Mapping)
    given = by_term(choices.reference, [n for n in straight if named or n not in centred], key)
    references = {name: between(key, value, -np.inf, np.inf) for name, value in given.items()}
    cases = "cases whose exposure varies within their set" if data.only_varying else "cases"

    found = []
    for term in data.terms:
        if isinstance(term, CurveSide) and term.sign:
            found.append(_of_curve(term.surface, term, choices, cases))
        elif (name := term.name) in plain:
            label = choices.label or name
            found.append(
                _of_plain(term, data, label, increments[name], references.get(name), cases)
            )
    for surface in data.surfaces:
        if (name := surface.name) in straight:
            found.append(
                _of_line(surface, increments[name], references.get(name), name in centred, cases)
            )
        else:
            found.append(_of_curve(surface, None, choices, cases))
    return {meaning.name: meaning for meaning in found}
