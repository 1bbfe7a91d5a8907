"""The stages in which one fit is reduced and described.

A plan is a coroutine, which is given a way to ``make`` a stage's calls. The driver follows that of
a large fit, so that many workers share its parts; one worker follows that of a fit with one.
"""

from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import replace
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
from clbart._posterior.sizes import Sizes
from clbart._posterior.tables import Tables
from clbart._report.results import Detail
from clbart._sampler.draws import Draws
from clbart._settings.model import ModelSettings
from clbart._settings.study import Study
from clbart._workers.answers import start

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

    Large answers are not all held: given a way to ``add`` two, the plan gets only their total.
    """

    verb: str
    function: Callable[..., Any]
    calls: list[tuple[Any, ...]]
    known: Known = Known()
    add: Callable[[Any, Any], Any] | None = None


Make = Callable[[Stage], Awaitable[list[Any]]]
"""Returns a stage's answers, in order. A part with no cases has none."""

Plan = Callable[..., Coroutine[Any, None, Result]]


def on_fit(
    data: FitData,
    model: ModelSettings | None,
    chains: tuple[Sequence[Draws], Sequence[Tally]],
    study: Study,
    sizes: Sizes,
    known: Known,
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    """Join a fit's chains on a worker, and make one call of a stage."""
    sample = Sample.of_chains(data, model, *chains)
    sample = replace(sample, min_count=study.report.min_count, sizes=sizes)
    return function(known.given_to(sample, study), *arguments)


def follow_here(sample: Sample, plan: Plan[Result], study: Study, *more: Any) -> Result:
    """Make all of a plan's calls in this process."""
    known = Known()

    async def make(stage: Stage) -> list[Any]:
        nonlocal sample, known
        if any(
            new is not None and new is not old for new, old in zip(stage.known, known, strict=True)
        ):
            sample, known = stage.known.given_to(sample, study), stage.known
        return [stage.function(sample, *arguments) for arguments in stage.calls]

    return start(plan(make, study, *more)).value


async def reduction(
    make: Make, study: Study, parts: list[Part]
) -> tuple[criteria.Pointwise, Reduction]:
    """Find a fit's criteria, effects and diagnostics."""
    surveying = Stage("Surveying", in_parts.survey, [(part,) for part in parts])
    whole = in_parts.join_surveys(await make(surveying))
    (reduced,) = await make(Stage("Reducing", one_fit.reduce_fit, [(study,)], Known(whole.logliks)))
    pointwise = criteria.as_pointwise(whole.terms, whole.influence, whole.chains)
    return pointwise, replace(reduced, logliks=whole.logliks if len(parts) > 1 else None)


async def description(
    make: Make,
    study: Study,
    parts: list[Part],
    has_trees: bool,
    logliks: Floats | None,
    splittable: dict[str, list[str]],
) -> tuple[Tables, dict[str, Detail]]:
    """Find a featured fit's further tables. Several parts need the ``logliks`` of its reduction."""
    widened = known = Known(logliks)
    if has_trees:
        cells = Stage("Summarising", in_parts.summarise_cells, [(part,) for part in parts], known)
        known = Known(logliks, np.concatenate(await make(cells), axis=2))
    (division,) = await make(Stage("Dividing", one_fit.divide, [(study, splittable)], known))
    calls = [(study, division, part) for part in parts]
    (counts,) = await make(Stage("Counting", one_fit.count, calls, widened, in_parts.add_counts))
    (answer,) = await make(
        Stage("Describing", one_fit.describe, [(study, division, counts)], known)
    )
    return answer[0], answer[1]
