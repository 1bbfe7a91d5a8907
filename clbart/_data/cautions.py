"""What limits an analysis of some sets, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from clbart._base.arrays import Floats
from clbart._base.errors import listing
from clbart._base.notes import About, Count, Note
from clbart._data.fit_data import FitData
from clbart._data.priors import prior_name
from clbart._settings.model import PAPER, ModelSettings

_FEW_CASES = 100
_CASES_A_COLUMN = 50
_PRIOR_SHARE = 0.05  # of a coefficient's posterior precision
_NARROW_PRIOR = 0.25  # in log odds, for a typical contrast
_NEXT_TO_NONE = 0.1  # of the share of days that a percentile promises beyond it


def data_notes(data: FitData) -> list[Note]:
    """Say what limits an analysis of these sets."""
    notes: list[list[str | Count]] = []
    if constant := [m.name for m in data.coding.moderators if not m.can_split]:
        notes.append([f"Everybody has the same {listing(constant)}, so no tree can split on that."])
    for term, exposure in zip(data.coding.reported, data.windows.exposures, strict=False):
        informative = data.sets.weight[data.ranges(exposure) > 0].sum()
        if informative < _FEW_CASES:
            which = f"'{term.name}'" if data.coding.named else "The exposure"
            notes.append(
                [
                    f"{which} varies within the sets of only ",
                    Count(informative, "case"),
                    ", so the estimates lean on the prior.",
                ]
            )
    for surface in data.coding.surfaces:
        if data.cases < _CASES_A_COLUMN * len(surface.column_names):
            notes.append(
                [
                    f"The curve '{surface.name}' has {len(surface.column_names)} columns for ",
                    Count(int(data.cases), "case"),
                    ", so it is poorly determined. Use fewer knots or lag_knots, or make this "
                    "subgroup's column a moderator instead.",
                ]
            )
    return [Note(*parts, about=About.REMARK) for parts in notes]


def _is_one_sided(data: FitData, column: Floats) -> bool:
    for rows in (data.rows.windows, data.rows):  # The first, a few of the sets, mostly settles it.
        differences = data.windows.rounded(rows.from_case(column), column)
        if differences.min() < 0 < differences.max():
            return False
    return True


def _separation(data: FitData) -> list[str]:
    names, columns = data.coding.column_names, [*data.windows.exposures, *data.windows.confounders]
    one_sided = [_is_one_sided(data, column) for column in columns]
    for unreported in range(len(data.coding.reported), len(data.coding.terms)):
        one_sided[unreported] = False
    from_prior = (np.diag(data.mode.covariance) * data.prior_precision)[: len(names)] > _PRIOR_SHARE
    from_prior[: len(data.coding.terms)] &= data.coding.has_own_level
    separated = [name for name, flag in zip(names, one_sided, strict=True) if flag]
    vague = [n for n, flag in zip(names, from_prior, strict=True) if flag and n not in separated]
    notes = []
    if separated:
        notes.append(
            f"The coefficient of {listing(separated, 4)} is separated: wherever it varies, the "
            "case is always on one side of its controls. Only the prior keeps it finite, so do not "
            "report its size; drop it, or merge its rare level with another."
        )
    if vague:
        notes.append(
            f"The data say next to nothing of the coefficient of {listing(vague, 4)}, which is "
            "nearly separated or collinear, so the prior decides it. Simplify the model."
        )
    return notes


def _small_units(data: FitData, k: float) -> Iterator[str]:
    """Warn of a term whose effect for one unit may well be far beyond the prior's scale."""
    plausible = np.maximum(np.abs(data.mode.coefficients), 2 * np.diag(data.mode.covariance) ** 0.5)
    names = data.coding.term_names
    for name, size, typical in zip(names, plausible, data.typical_ranges, strict=False):
        if size > 3 * k and k * typical < _NARROW_PRIOR:
            yield (
                f"'{name}' typically varies by only {typical:.2g} within a set, and the paper's "
                f"prior expects a log odds ratio of about {k:g} for one unit, so it shrinks this "
                "effect towards none. Set model.prior to centred, which no unit affects, or "
                "rescale the exposure."
            )


def _extrapolations(data: FitData) -> Iterator[str]:
    """Warn of a curve that is reported at values which these sets do not reach, or hardly."""
    for surface in data.coding.surfaces:
        values, beyond = data.history_of(surface)[0], []
        low, high = data.history_of(surface).min(), data.history_of(surface).max()
        if surface.knots is not None and not low <= surface.centre <= high:
            beyond.append(f"its centre ({surface.show(surface.centre)})")
        for percentile, value in surface.contrasts:
            further = values <= value if percentile < 50 else values >= value
            promised = min(percentile, 100 - percentile) / 100
            rare = np.average(further, weights=data.rows_with) < _NEXT_TO_NONE * promised
            if not low <= value <= high or (rare and promised * data.rows_with.sum() > 10):
                beyond.append(f"percentile {percentile:g} ({surface.show(value)})")
        if beyond:
            yield (
                f"Here {surface.name} runs from {surface.show(low)} to {surface.show(high)}, and "
                f"hardly a day or none reaches {' or '.join(beyond)}. An odds ratio or burden that "
                "rests on such a value is an extrapolation, so do not report it. For areas with "
                "different climates, set relative: true; otherwise choose other contrasts, or a "
                "centre."
            )


def _unearned_credit(data: FitData) -> Iterator[str]:
    traits = [data.coding.moderators[p].name for p in data.area_traits]
    if traits and not data.area_effects:
        yield (
            f"{listing(traits, 4)} {'describe' if len(traits) > 1 else 'describes'} areas, and the "
            "areas have no effects of their own. The trees then credit a trait with whatever makes "
            "areas differ, and its intervals are too narrow: set area_effects to true."
        )


def cautions(data: FitData, models: Sequence[ModelSettings]) -> list[str]:
    """Say where a prior or an extrapolation, rather than the data, decides an answer."""
    scales = [model.k for model in models if prior_name(data, model) == PAPER]
    small_units = _small_units(data, min(scales)) if scales else []
    return [*small_units, *_separation(data), *_extrapolations(data), *_unearned_credit(data)]
