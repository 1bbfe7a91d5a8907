"""Compiling once for a computer, on two cores, before many workers each would.

This needs only the sampler, so that it can begin before the other libraries have loaded.
"""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterable

import numpy as np

from clbart._base.machine import libraries
from clbart._base.machine.helper import Helper
from clbart._base.machine.resources import available_cores
from clbart._sampler import jit
from clbart._sampler.cache import CACHE_VARIABLE
from clbart._sampler.chain import LARGE, METHODS, Chain, Schedule
from clbart._sampler.model import Cells, Groups, Model, Prior, Readout, branching_process, lay_out
from clbart._sampler.newton import Mode


def _chain(method: str) -> Chain:
    """Return a chain for two sets, whose arrays have the types of any other's."""
    one, two, none = np.ones(1), np.ones(2), np.zeros(0)
    sets = lay_out(np.ones(2, int), np.array([[1.0, -1.0]]), np.zeros((0, 2)), two, np.arange(2))
    no = np.zeros(1, bool)
    cells = Cells(np.array([[0, 1]], np.uint8), two, np.full(1, 2, np.int64), no, no)
    prior = Prior(branching_process(0.5, 1.0), one, 1.0, True, False, none)
    model = Model(sets, cells, prior, 1, Readout(np.zeros((1, 0)), one, no))
    if method == LARGE:
        places, tilt = np.arange(2, dtype=np.uint32), sets.tilt._replace(tau=np.zeros((1, 2)))
        windows = sets._replace(cell=np.zeros(2, np.int64))
        model = model._replace(
            sets=windows, groups=Groups(np.array([0, 2]), places, places, two, tilt)
        )
    return Chain(model, Schedule(method, 0, 1, 1), np.random.SeedSequence(0))


def _compile_summaries() -> None:
    from clbart._data.cases import Cases
    from clbart._data.coding import Coding
    from clbart._data.fit_data import FitData
    from clbart._data.meaning import Choices, meanings
    from clbart._data.moderators import Moderator
    from clbart._data.rows import Rows
    from clbart._data.terms import Term
    from clbart._data.windows import Windows
    from clbart._posterior import burden, criteria, groups
    from clbart._posterior.sample import Sample
    from clbart._sampler.draws import Draws, ForestDraws
    from clbart._settings.model import ModelSettings

    rows, z = Rows(np.ones(2, np.int64), np.arange(2), np.array([1, 0])), np.array([[0.0, 1.0]])
    coding = Coding([Term("z")], [], [Moderator("w", [0.5])], [])
    data = FitData(coding, Windows(z, np.zeros((0, 2))), Cases(np.arange(2), np.ones(2), z, rows))
    values = np.linspace(0, 1, criteria.FEWEST_LOO_DRAWS)
    stumps = np.ones((len(values), 1), np.int16), np.zeros((0, 4), np.int16), values
    no_areas = np.zeros((len(values), 0))
    forest = ForestDraws(values, values, values, values[:, None], no_areas, no_areas, *stumps)
    draws = Draws(values, np.zeros((len(values), 0)), (forest,))
    sample = Sample(data, ModelSettings(trees=1), draws, [{}])
    criteria.reduce_draws(sample, with_loo=True)
    sample.partial_averages([0], np.zeros((1, 1), np.uint8))
    burden.tabulate(sample, groups.EVERYBODY, meanings(data, Choices()))


def uncompiled(methods: Iterable[str]) -> list[str]:
    """List the methods whose long kernel is not in the cache."""
    return [m for m in dict.fromkeys(methods) if not jit.is_compiled(METHODS[m].kernel)]


def _announcement() -> str:
    """Say how long compiling takes and how often, and what would make that less."""
    takes, remedies = "about half a minute", ""
    if jit.IS_ORDINARY:
        takes = "a minute or two"
        remedies = (
            f" With numba {libraries.installed('numba')} it is compiled in the ordinary way, and "
            f"runs several times more slowly. For full speed: {libraries.remedy('numba')}"
        )
    if jit.can_cache():
        return f"Compiling the sampler for this computer: {takes}, once.{remedies}"
    return (
        f"Compiling the sampler: {takes}, in every worker and at every run, for there is nowhere "
        f"to keep it. Set {CACHE_VARIABLE} to a folder that only you can write to.{remedies}"
    )


def _announce(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Compilation(contextlib.AbstractContextManager["Compilation"]):
    """Has another process compile a method's long kernel, while this one does other things."""

    def __init__(self, method: str = "fast") -> None:
        self._method, self._helper = method, None
        self.is_needed = bool(uncompiled([method]))
        if self.is_needed and available_cores() > 1 and jit.can_cache():
            self._helper = Helper(__name__, _help.__name__, method)

    def finish(
        self, methods: list[str], announce: Callable[[str], None], summaries: bool = False
    ) -> None:
        """Have some methods compiled. The ``summaries`` of draws are only done in spare time."""
        own = [self._method] if self.is_needed and self._method in methods else []
        others = uncompiled(method for method in methods if method not in own)
        if own or others:
            announce(_announcement())
            _chain([*own, *others][0]).start(Mode(np.zeros(1), np.eye(1), 0.0, np.zeros(0)))
        for method in others:
            _chain(method).compile()
        if own and self._helper:
            if summaries:
                _compile_summaries()
            self._helper.wait()
        for method in uncompiled(own):
            _chain(method).compile()
        self.__exit__()

    def __exit__(self, *_: object) -> None:
        if self._helper:
            self._helper.__exit__()


def _help(method: str) -> None:
    gc.disable()
    _chain(method).compile()


def compile_sampler(method: str, announce: Callable[[str], None] = _announce) -> None:
    """Compile a method's kernels, unless the cache has them."""
    with Compilation(method) as compilation:
        compilation.finish([method], announce)
