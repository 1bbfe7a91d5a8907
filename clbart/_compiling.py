"""Compiling once for a computer, on two cores, before many workers each would."""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from clbart._fitting import available_cores, new_chain
from clbart._posterior import criteria
from clbart._posterior.sample import Sample
from clbart._sampler import jit
from clbart._sampler.chain import METHODS, Chain
from clbart._sampler.draws import Draws, ForestDraws
from clbart._sets.fit_data import FitData, Term
from clbart._sets.moderators import Moderator
from clbart._settings import POOLED, ModelSettings, SamplerSettings

_MODEL = ModelSettings(trees=1)


def _two_sets() -> FitData:
    return FitData(
        terms=[Term("z")],
        confounder_names=[],
        moderators=[Moderator("w", [0.5])],
        ids=np.arange(2),
        controls=np.ones(2, np.int64),
        weight=np.ones(2),
        codes=np.array([[0.0, 1.0]]),
        case_day=np.arange(2),
        control_day=np.array([1, 0]),
        exposures=np.array([[0.0, 1.0]]),
        confounders=np.zeros((0, 2)),
    )


def _chain(method: str) -> Chain:
    return new_chain(_two_sets(), POOLED, _MODEL, SamplerSettings(method, warmup=0), 0, 1)


def _compile_summaries() -> None:
    values = np.linspace(0, 1, criteria.FEWEST_LOO_DRAWS)
    stumps = np.ones((len(values), 1), np.int16), np.zeros((0, 4), np.int16), values
    forest = ForestDraws(values, values, values, values[:, None], *stumps)
    sample = Sample(_two_sets(), _MODEL, Draws(values, np.zeros((len(values), 0)), (forest,)), [{}])
    criteria.reduce_draws(sample, with_loo=True)
    sample.partial_averages([0], np.zeros((1, 1), np.uint8))


def _is_compiled(method: str) -> bool:
    return jit.is_compiled(METHODS[method].kernel)


def _announce(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Compilation(contextlib.AbstractContextManager["Compilation"]):
    """Has another process compile the methods' long kernels, while this one does other things."""

    def __init__(self, methods: Iterable[str], announce: Callable[[str], None] = _announce) -> None:
        self._announce = announce
        self.missing = [m for m in dict.fromkeys(methods) if not _is_compiled(m)]
        self._helper: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        if self.missing and available_cores() > 1:
            program = (
                f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; "
                f"from {__name__} import _help; _help({self.missing[0]!r})"
            )
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            with contextlib.suppress(OSError):  # `finish` compiles whatever it has not.
                self._helper = subprocess.Popen(  # On Linux, a session gets a core's fair share.
                    [sys.executable, "-c", program], start_new_session=True, **quiet
                )
        return self

    @property
    def is_under_way(self) -> bool:
        """Whether this process has time to spare."""
        return self._helper is not None and self._helper.poll() is None

    def finish(self, summaries: bool = False) -> None:
        """Have everything compiled. The ``summaries`` of draws are only done in spare time."""
        if self.missing:
            self._announce("Compiling the sampler for this computer: about half a minute, once.")
        for method in self.missing[1:]:
            _chain(method).compile()
        if self.missing:
            (chain := _chain(self.missing[0])).start(_two_sets().mode)
            if self._helper and summaries:
                _compile_summaries()
            if self._helper:
                self._helper.wait()
            if not _is_compiled(self.missing[0]):
                chain.compile()
        self.missing = []

    def __exit__(self, *_: object) -> None:
        if self._helper:
            self._helper.kill()
            self._helper.wait()


def _help(method: str) -> None:
    gc.disable()
    _chain(method).compile()
    os._exit(0)


def compile_sampler(method: str, announce: Callable[[str], None] = _announce) -> None:
    """Compile a method's kernels, unless the cache has them."""
    with Compilation([method], announce) as compilation:
        compilation.finish()
