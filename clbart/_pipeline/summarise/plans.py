"""The calls that reduce and describe one fit: one each, or for a large fit several stages.

A plan is a generator, run by the driver. It yields a stage's calls and is sent their answers.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from clbart._base.arrays import Floats
from clbart._pipeline.summarise import in_parts, one_fit
from clbart._pipeline.summarise.in_parts import Counts
from clbart._pipeline.summarise.one_fit import Division, Fitted, Reduction, Tables
from clbart._posterior import criteria
from clbart._posterior.parts import Part, parts_of
from clbart._report.results import Detail
from clbart._store.manifest import FitEntry, SubgroupEntry

Result = TypeVar("Result")
Description = tuple[Tables, dict[str, Detail]]
Splittable = dict[str, list[str]]


class Stage(NamedTuple):
    """Calls that can be made at once. Each is a function of a `Fitted`, and more arguments.

    Large answers are not all held: given a way to ``add`` two, the plan is sent only their total.
    """

    verb: str
    calls: list[tuple[Any, ...]]
    add: Callable[[Any, Any], Any] | None = None


Plan = Generator[Stage, list[Any], Result]


def on_fit(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call on a worker. The first four arguments and a mapping make up its `Fitted`."""
    data, model, chains, study, known, *more = arguments
    return function(Fitted(data, model, chains, study, **known), *more)


def is_in_parts(entry: SubgroupEntry) -> bool:
    """Say whether a subgroup's fits are reduced in parts."""
    return len(parts_of(entry.sets)) > 1


def _found(answers: Iterable[Result | None]) -> list[Result]:
    return [answer for answer in answers if answer is not None]


def _survey(fitted: Fitted, part: Part) -> tuple[in_parts.Survey | None, int]:
    sample = fitted.sample()
    return in_parts.survey(sample, part), criteria.draws_for(sample).chains


def reduction(fit: FitEntry) -> Plan[tuple[criteria.Pointwise, Reduction]]:
    """Find a fit's criteria, effects and diagnostics."""
    if not is_in_parts(fit.subgroup):
        (answer,) = yield Stage("Reducing", [(one_fit.reduce_fit, {})])
        return answer[0], answer[1]
    answers = yield Stage("Surveying", [(_survey, {}, p) for p in parts_of(fit.subgroup.sets)])
    whole, chains = in_parts.join_surveys(_found(each for each, _ in answers)), answers[0][1]
    answers.clear()
    (answer,) = yield Stage("Reducing", [(one_fit.reduce_fit, {"logliks": whole.logliks})])
    return criteria.as_pointwise(whole.terms, whole.influence, chains), answer[1]


def _describe_whole(fitted: Fitted, splittable: Splittable) -> Description:
    sample = fitted.sample()
    return one_fit.describe(sample, fitted.study, one_fit.divide(sample, fitted.study, splittable))


def _summarise_cells(fitted: Fitted, part: Part) -> Floats | None:
    return in_parts.summarise_cells(fitted.sample(), part)


def _divide(fitted: Fitted, splittable: Splittable) -> Division:
    return one_fit.divide(fitted.sample(), fitted.study, splittable)


def _count(fitted: Fitted, division: Division, part: Part) -> Counts | None:
    impact = one_fit.impact_of(fitted.data, fitted.study, division)
    return in_parts.count(fitted.sample(), part, division.groups, impact.requests if impact else [])


def _describe(fitted: Fitted, division: Division, counts: Counts) -> Description:
    return one_fit.describe(fitted.sample(), fitted.study, division, counts)


def description(
    fit: FitEntry, reduced: Reduction | None, splittable: Splittable
) -> Plan[Description]:
    """Find a featured fit's further tables. A large one must have been ``reduced``."""
    if not (reduced and is_in_parts(fit.subgroup)):
        (answer,) = yield Stage("Describing", [(_describe_whole, {}, splittable)])
        return answer[0], answer[1]
    parts, widened = parts_of(fit.subgroup.sets), {"logliks": reduced.logliks}
    known = dict(widened)
    if fit.model:
        answers = yield Stage("Summarising", [(_summarise_cells, widened, p) for p in parts])
        known["by_cell"] = np.concatenate(_found(answers), axis=2)
        answers.clear()
    (division,) = yield Stage("Dividing", [(_divide, known, splittable)])
    calls = [(_count, widened, division, part) for part in parts]
    (counts,) = yield Stage("Counting", calls, in_parts.add_counts)
    (answer,) = yield Stage("Describing", [(_describe, known, division, counts)])
    return answer[0], answer[1]
