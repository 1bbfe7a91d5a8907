"""From settings to chains: the same for `clbart.fit` and for a worker on a cluster."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping

from clbart._base.arrays import Array
from clbart._data.fit_data import FitData
from clbart._data.priors import model_of, size_of
from clbart._posterior import diagnostics
from clbart._posterior.sample import Sample
from clbart._sampler.chain import LARGE, Chain, Schedule, is_of_large_data, method_for
from clbart._sampler.draws import Draws, concatenate
from clbart._sampler.large.method import has_many_rows
from clbart._sampler.model import Size
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._settings.model import POOLED, ModelSettings, SamplerSettings, model_name, seed_for
from clbart._workers.pool import Call, Caller, Task
from clbart._workers.thread_pool import ThreadPool


def schedule_for(
    model: ModelSettings | None,
    sampler: SamplerSettings,
    draws: int,
    thresholds: Thresholds = USUAL,
) -> Schedule:
    """Return a chain's schedule. The homogeneous model has no trees, and needs little warm-up."""
    method = "fast" if model is None else sampler.method
    warmup = sampler.baseline_warmup if model is None else sampler.warmup
    return Schedule(method, warmup, draws, sampler.thin, thresholds)


def lengths_for(size: Size, sampler: SamplerSettings, thresholds: Thresholds = USUAL) -> list[int]:
    """List the draws a chain at which a fit of some size may stop."""
    if not size.trees:
        return sampler.lengths(has_many_rows(size, thresholds))
    return sampler.lengths(method_for(sampler.method, size, thresholds) == LARGE)


def growing(
    lengths: list[int], sampler: SamplerSettings, sample: Callable[[int], Sample | None]
) -> Iterator[int]:
    """Yield the draws a chain that a fit must reach, one length after another, until it has enough.

    The caller runs the chains to each before asking for the next, when ``sample`` is to read them.
    """

    def is_enough(length: int) -> bool:
        so_far = sample(length)
        return so_far is None or diagnostics.is_long_enough(so_far, sampler)

    yield lengths[0]
    for length, longer in itertools.pairwise(lengths):
        if is_enough(length):
            return
        yield longer


def new_chain(
    data: FitData,
    subgroup: str,
    model: ModelSettings | None,
    sampler: SamplerSettings,
    index: int,
    draws: int,
    like: Chain | None = None,
    checkpoint: Mapping[str, Array] | None = None,
    thresholds: Thresholds = USUAL,
) -> Chain:
    """Allocate a chain, seeded by the study's seed and by what the chain is, not by its place.

    It shares its data with a chain that it is ``like``, and suits any ``checkpoint`` that it has.
    """
    seed = seed_for(sampler.seed, subgroup, model_name(model), index)
    method = sampler.method
    if checkpoint is not None:
        method = LARGE if is_of_large_data(checkpoint) else method
    elif model and not like:
        method = method_for(method, size_of(data, model), thresholds)
    posterior = like.model if like else model_of(data, model, method)
    return Chain(posterior, schedule_for(model, sampler, draws, thresholds), seed)


@dataclasses.dataclass
class _ChainInMemory(Task):
    """A pool's task that runs a chain to its end, in slices short enough for Ctrl-C."""

    chain: Chain
    blocks: list[Draws]
    name: str = "a chain"

    def first_call(self) -> Call:
        return "apply", self.chain.advance, 0.25

    def next_call(self, result: Draws, stopping: bool) -> Call | None:
        return None if stopping or self.chain.finished else self.first_call()

    def receive(self, result: Draws) -> None:
        self.blocks.append(result)


def draw_sample(
    data: FitData,
    model: ModelSettings | None,
    sampler: SamplerSettings,
    workers: int,
    thresholds: Thresholds = USUAL,
) -> Sample:
    """Run the chains in threads, and lengthen them for as long as the sampler's settings ask."""
    chains = [first := new_chain(data, POOLED, model, sampler, 0, 0, thresholds=thresholds)]
    chains += [
        new_chain(data, POOLED, model, sampler, i, 0, first, thresholds=thresholds)
        for i in range(1, sampler.chains)
    ]
    tasks = [_ChainInMemory(chain, []) for chain in chains]
    pool = ThreadPool([Caller() for _ in range(workers)])

    @functools.lru_cache(1)
    def sample(length: int) -> Sample:
        draws = [concatenate(task.blocks) for task in tasks]
        return Sample.of_chains(data, model, draws, [chain.tally() for chain in chains])

    for chain in chains:
        chain.start(data.mode)
    for length in growing(lengths_for(size_of(data, model), sampler, thresholds), sampler, sample):
        for chain in chains:
            chain.schedule = dataclasses.replace(chain.schedule, draws=length)
        pool.add(tasks)
        for task in pool.run():
            if isinstance(task.failure, BaseException):
                raise task.failure
    return sample(length)
