"""From matched sets to the numbers that are fitted."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clbart._base.arrays import Array, Floats, Ints
from clbart._base.errors import InputError
from clbart._base.notes import About, Note
from clbart._data import moderators
from clbart._data.cases import Cases
from clbart._data.coding import Coding, Formula
from clbart._data.fit_data import FitData
from clbart._data.rows import Rows
from clbart._data.terms import Direction, Term
from clbart._data.trend import DATE, place_knots
from clbart._data.windows import ROUNDING, Windows, find_windows
from clbart._design.sets import curves, histories, unvarying
from clbart._design.sets.days import with_days
from clbart._design.sets.identify import identified, refuse_constant_term
from clbart._design.sets.matched import Matched
from clbart._design.sets.order import canonical_rows, number_patterns
from clbart._files.table import TRUTH
from clbart._formulas.formula import Terms
from clbart._formulas.learned import State, as_json
from clbart._settings.exposure import check_curve


@dataclass
class Shared:
    """The plain terms and the offset in each row of a `Matched`, as computed on everybody."""

    names: list[str]
    exposures: Floats
    offset: Floats | None
    learned: list[State]  # by each plain term, and then by the offset
    unvarying: Floats | None = None  # the plain terms of the cases that ``varying_only`` left out

    def in_rows(self, rows: Ints) -> "Shared":
        """Return the plain terms and the offset of some rows."""
        offset = None if self.offset is None else self.offset[rows]
        return Shared(self.names, self.exposures[:, rows], offset, list(self.learned))


@dataclass
class Part:
    """The sets of a subgroup, whose curves are those of the ``whole``."""

    name: str
    members: Array
    shared: Shared
    whole: FitData


def _check_exposure(terms: Terms, names: list[str], frame: pd.DataFrame) -> None:
    if terms.offsets:
        raise InputError(f"{terms.key}: an offset has no effect. Put it among the confounders.")
    if len(names) != 1:
        raise InputError(
            f"{terms.key} must be one column, but '{terms.text}' makes {len(names)}. "
            "Give a number, a yes/no column or one term such as I(x / 10)."
        )
    level = re.search(r"\[T\.(.*?)(\.0)?\]$", names[0])
    if level and TRUTH.get(level[1].lower()) != 1 and "relevel(" not in names[0]:
        term = re.sub(r"\[T\..*", "", names[0])
        labels = frame[term].cat.categories if term in frame else ["the exposed label"]
        term = term if term not in frame or re.fullmatch(r"[\w.]+", term) else f"`{term}`"
        spellings = [f"I({term} == {label!r})" for label in labels]
        raise InputError(
            f"The exposure '{terms.text}' holds labels, and which one means exposed is not "
            f"evident. Name it: {' or '.join(spellings)}."
        )


def _on_everybody(matched: Matched, frame: pd.DataFrame) -> Shared:
    names, columns, plain = [], [], matched.roles.exposure.plain  # A plain string's name is "".
    learned: list[State] = [{} for _ in range(len(plain) + 1)]
    for (name, terms), state in zip(plain.items(), learned, strict=False):
        made, values = terms.evaluate(frame, state)
        _check_exposure(terms, made, frame)
        names.append(name or made[0])
        columns.append(values[0])
    exposures = np.reshape(columns, (len(names), len(frame)))
    return Shared(names, exposures, matched.roles.confounders.offset(frame, learned[-1]), learned)


def shared_columns(matched: Matched) -> Shared:
    """Compute what must mean the same in every subgroup, such as one unit of ``scale(z)``."""
    rows = canonical_rows(matched, np.ones(len(matched.ids), bool))
    shared = _on_everybody(matched, matched.rows.iloc[rows]).in_rows(np.argsort(rows))
    if len(matched.unvarying):
        shared.unvarying = unvarying.plain_exposures(matched, shared.exposures)
    return shared


def _prefer_own(terms: Terms, frame: pd.DataFrame, shared: Shared) -> float:
    """Take a subgroup's own exposure if, like ``center(z)``, it differs only by a constant.

    Its draws then do not depend on who else is in the file. Returns the constant.
    """
    column, state = shared.exposures[0], State()
    with contextlib.suppress(InputError):
        own = terms.evaluate(frame, state)[1]
        if len(own) == 1 and np.ptp(own[0] - column) <= ROUNDING * np.abs(column).max():
            shift, column[:], shared.learned[0] = float(column[0] - own[0, 0]), own[0], state
            return shift
    return 0.0


def _plain_data(matched: Matched, part: Part | None, rows: Ints) -> tuple[FitData, pd.DataFrame]:
    """Evaluate the formulas. Also returns the columns that they read, for each pattern."""
    roles = matched.roles
    frame, is_case = matched.rows.iloc[rows], matched.row_is_case[rows]
    shared = part.shared.in_rows(rows) if part else _on_everybody(matched, frame)
    shift = 0.0
    if part and not roles.exposure.named:
        shift = _prefer_own(roles.exposure.plain[""], frame, shared)
    learned = [*shared.learned[:-1], dict(shared.learned[-1])]
    confounder_names, confounders = roles.confounders.evaluate(frame, learned[-1])
    formulas = zip([*roles.exposure.plain.values(), roles.confounders], learned, strict=True)
    offsets = [] if shared.offset is None else [shared.offset]
    pattern, first = number_patterns(frame, [*shared.exposures, *confounders, *offsets])

    sets = matched.row_set[rows][is_case]
    weight = matched.weight[sets]
    described, codes = [], np.empty((len(roles.moderators), len(sets)))
    for p, name in enumerate(roles.moderators):
        moderator, codes[p] = moderators.describe(name, matched.people[name].iloc[sets], weight)
        described.append(moderator)
    areas = matched.areas.among(sets) if matched.areas else None
    if roles.area_effects and not (areas or part):
        raise InputError(
            "area_effects needs cases in two or more areas. Name the areas' column: design.by or "
            "data.area in a study file, and area in Python."
        )
    days = frame[DATE].to_numpy(int)[first] if roles.trend else first
    coding = Coding(
        terms=[Term(name, shift) for name in shared.names],
        confounder_names=confounder_names,
        moderators=described,
        surfaces=[],
        named=roles.exposure.named,
        formulas=[Formula(terms.text, as_json(state)) for terms, state in formulas],
        trend_knots=place_knots(days, roles.trend) if roles.trend else None,
    )
    window, calendar = find_windows(None if matched.calendar is None else matched.calendar[:, sets])
    windows = Windows(
        exposures=np.ascontiguousarray(shared.exposures[:, first]),
        confounders=np.ascontiguousarray(confounders[:, first]),
        offset=None if shared.offset is None else shared.offset[first],
        trend=coding.trend_knots and coding.trend_knots.spline(days),
        calendar=calendar,
    )
    controls = np.diff(np.append(np.flatnonzero(is_case), len(rows))) - 1
    own = Rows(controls, pattern[is_case], pattern[~is_case])
    cluster = None if matched.cluster is None else matched.cluster[sets]
    cases = Cases(matched.ids[sets], weight, codes, own, window, cluster)
    effects = roles.area_effects and areas is not None
    return FitData(coding, windows, cases, areas=areas, area_effects=effects), frame.iloc[first]


def _with_curves(
    matched: Matched, part: Part | None, rows: Ints, known: curves.Fitted | None
) -> tuple[FitData, dict[str, str]]:
    roles, subgroup = matched.roles, part.name if part else None
    data, patterns = _plain_data(matched, part, rows)
    wanted, key = roles.exposure.curves, roles.confounders.key
    if not wanted:
        return identified(data, key, subgroup)

    series = [roles.histories.get(curve.name) for curve in wanted]
    lagged = [histories.of_rows(c, patterns, s) for c, s in zip(wanted, series, strict=True)]
    fitted = (
        curves.Fitted(part.whole.coding.surfaces, part.whole.coding.terms, []) if part else known
    )
    if fitted is None:
        for curve in wanted:
            matched.notes += [Note(note, about=About.CURVE) for note in check_curve(curve)]
        seasons = (
            histories.season(c, matched.rows, s) for c, s in zip(wanted, series, strict=True)
        )
        placed = curves.with_surfaces(data, list(map(curves.place, wanted, seasons)), lagged)
        fitted = curves.estimate(identified(placed, key, None)[0], wanted)
        order = list(roles.exposure.parts)
        fitted.terms.sort(key=lambda term: (isinstance(term, Direction), order.index(term.source)))
        del placed
    matched.notes += fitted.notes
    data, dropped = curves.with_surfaces(data, fitted.surfaces, lagged), dict[str, str]()
    if part:
        data, dropped = identified(data, key, subgroup)
    data = curves.with_sides(data, fitted.terms)
    for term, column in zip(data.coding.terms, data.windows.exposures, strict=True):
        if not data.ranges(column).any():
            raise refuse_constant_term(term.name, subgroup)
    return data, dropped


def build_data(
    matched: Matched, part: Part | None = None, known: curves.Fitted | None = None
) -> tuple[FitData, dict[str, str]]:
    """Evaluate the formulas and curves on all sets, or on the members of a subgroup.

    A confounder that the whole data cannot identify is an error. One that only a subgroup cannot
    is dropped; those are returned with their reasons. Without an exposure, there is no term.
    The curves of all sets are fitted here, unless they are ``known`` from a stored run.
    """
    members = part.members if part else np.ones(len(matched.ids), bool)
    rows = canonical_rows(matched, members)
    data, dropped = _with_curves(matched, part, rows, known)
    data = with_days(data, matched, rows)
    if len(matched.unvarying):
        shared = part.shared if part else shared_columns(matched)
        data = unvarying.with_unvarying(data, matched, members, shared.unvarying)
    return data, dropped
