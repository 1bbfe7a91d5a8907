"""The stages in which one fit is reduced and described.

A plan is a generator. It yields a stage's calls, and is sent their answers. The driver follows that
of a large fit, so that many workers share its parts; one worker follows that of a fit with one.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from clbart._base.arrays import Floats
from clbart._data.fit_data import FitData
from clbart._pipeline.summarise import in_parts, one_fit
from clbart._pipeline.summarise.one_fit import Reduction
from clbart._posterior import criteria
from clbart._posterior.clustered import with_intervals
from clbart._posterior.parts import Part
from clbart._posterior.sample import Sample, Tally
from clbart._posterior.tables import Tables
from clbart._report.results import Detail
from clbart._sampler.draws import Draws
from clbart._settings.model import ModelSettings
from clbart._settings.study import Study

Result = TypeVar("Result")


class Known(NamedTuple):
    """What earlier stages have found of a fit, and need not be found again."""

    logliks: Floats | None = None  # its `cluster_logliks`
    cells: Floats | None = None  # each term's `Sample.by_cell`

    def given_to(self, sample: Sample, study: Study) -> Sample:
        """Return a sample that has it, and the study's intervals."""
        if self.logliks is not None or sample.widening is None:
            sample = with_intervals(sample, study.intervals, self.logliks)
        return replace(sample, known_cells=self.cells)


class Stage(NamedTuple):
    """A function of a fit's sample, and the further arguments of each call of it.

    Large answers are not all held: given a way to ``add`` two, the plan is sent only their total.
    """

    verb: str
    function: Callable[..., Any]
    calls: list[tuple[Any, ...]]
    known: Known = Known()
    add: Callable[[Any, Any], Any] | None = None


Plan = Generator[Stage, list[Any], Result]


def on_fit(
    data: FitData,
    model: ModelSettings | None,
    chains: tuple[Sequence[Draws], Sequence[Tally]],
    study: Study,
    known: Known,
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    """Join a fit's chains on a worker, and make one call of a stage."""
    sample = replace(Sample.of_chains(data, model, *chains), min_count=study.report.min_count)
    return function(known.given_to(sample, study), *arguments)


def _follow_here(sample: Sample, study: Study, start: Callable[[], Plan[Result]]) -> Result:
    plan, answers, known = start(), None, Known()
    while True:
        try:
            stage = plan.send(answers)  # type: ignore[arg-type]
        except StopIteration as end:
            result: Result = end.value
            return result
        if any(
            new is not None and new is not old for new, old in zip(stage.known, known, strict=True)
        ):
            sample, known = stage.known.given_to(sample, study), stage.known
        answers = [stage.function(sample, *arguments) for arguments in stage.calls]


def shared_out(
    verb: str, plan: Callable[..., Plan[Result]], study: Study, parts: list[Part], *more: Any
) -> Plan[Result]:
    """Start a plan or, if the fit has one part, have a worker follow all of it."""
    if len(parts) > 1:
        return (yield from plan(study, parts, *more))
    answers = yield Stage(verb, _follow_here, [(study, partial(plan, study, parts, *more))])
    result: Result = answers[0]
    return result


def reduction(study: Study, parts: list[Part]) -> Plan[tuple[criteria.Pointwise, Reduction]]:
    """Find a fit's criteria, effects and diagnostics."""
    answers = yield Stage("Surveying", in_parts.survey, [(part,) for part in parts])
    whole = in_parts.join_surveys(list(filter(None, answers)))
    answers.clear()
    (reduced,) = yield Stage("Reducing", one_fit.reduce_fit, [(study,)], Known(whole.logliks))
    pointwise = criteria.as_pointwise(whole.terms, whole.influence, whole.chains)
    return pointwise, replace(reduced, logliks=whole.logliks if len(parts) > 1 else None)


def description(
    study: Study,
    parts: list[Part],
    has_trees: bool,
    logliks: Floats | None,
    splittable: dict[str, list[str]],
) -> Plan[tuple[Tables, dict[str, Detail]]]:
    """Find a featured fit's further tables. Several parts need the ``logliks`` of its reduction."""
    widened = known = Known(logliks)
    if has_trees:
        answers = yield Stage("Summarising", in_parts.summarise_cells, [(p,) for p in parts], known)
        known = Known(logliks, np.concatenate([a for a in answers if a is not None], axis=2))
        answers.clear()
    (division,) = yield Stage("Dividing", one_fit.divide, [(study, splittable)], known)
    calls = [(study, division, part) for part in parts]
    (counts,) = yield Stage("Counting", one_fit.count, calls, widened, in_parts.add_counts)
    (answer,) = yield Stage("Describing", one_fit.describe, [(study, division, counts)], known)
    return answer[0], answer[1]
