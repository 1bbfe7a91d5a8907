"""What must hold of every state of every chain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clbart._data.priors import model_of
from clbart._sampler.chain import LARGE, Chain, Schedule
from clbart._sampler.derivatives import derivatives
from clbart._sampler.draws import concatenate
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._settings.model import ModelSettings
from clbart._store.chains import pack, unpack
from tests.helpers import MODERATORS, data_of, equal_draws, matched_sets
from tests.sampler.tools import METHODS, SCALE

models = st.builds(
    ModelSettings,
    trees=st.integers(1, 6),
    k=st.sampled_from([0.05, 1.0]),
    base=st.sampled_from([0.5, 0.95]),
    power=st.sampled_from([0.3, 2.0]),
    sparse=st.booleans(),
    prior=st.sampled_from([None, "adaptive"]),
    min_leaf=st.sampled_from([0, 1, 5, 30, 1000]),
)
KINDS = [
    *((method, "z") for method in METHODS),
    ("fast", {"a": "z", "b": "I(z**2)", "c": "I(z * x1)"}),
]
moderator_lists = st.lists(st.sampled_from(MODERATORS), min_size=1, unique=True)


def started(data, settings, schedule, seed):
    chain = Chain(model_of(data, settings, schedule.method), schedule, np.random.SeedSequence(seed))
    chain.start(data.mode)
    return chain


def varied(frame, method, seed):
    """Let some people lack their age or sex, or give the regions effects, or both, or neither."""
    more = {"keep_missing": True}
    if seed % 2:
        frame["age"] = frame["age"].mask(frame["set"] % 3 == 0)
        frame["sex"] = frame["sex"].mask(frame["set"] % 4 == 0)
    if seed // 2 % 2 and method != "paper":
        frame["lon"] = frame["lat"] = frame["region"].str[0].map(ord) - 100.0
        more |= {"area": ["region"], "coordinates": ["lon", "lat"], "area_effects": True}
    return frame, more


def check_tree(tree, cells, min_leaf):
    """Check a tree's rules, and return each cell's leaf, found the slow way."""
    label = np.zeros(len(cells.cases), int)
    reachable = [
        [set(range(-int(some), n)) for n, some in zip(cells.n_bins, cells.missing, strict=True)]
    ]
    for k, split in enumerate(tree[1:], start=1):
        parent, p = split["parent"], split["moderator"]
        assert parent < k
        left = reachable[parent][p] & set(range(split["low"], split["high"] + 1))
        right = reachable[parent][p] - left
        assert left and right
        lows = [split["high"]] if cells.unordered[p] else [0, min(*reachable[parent][p], 0)]
        assert split["low"] in lows
        reachable.append([*reachable[parent][:p], right, *reachable[parent][p + 1 :]])
        reachable[parent][p] = left
        label[(label == parent) & np.isin(cells.bins[p], np.mod(list(right), 256))] = k
    assert len(tree) == 1 or np.bincount(label, cells.cases, len(tree)).min() >= min_leaf
    return label


def check_state(chain):
    model, state = chain.model, chain.state
    tau = np.zeros(state.tau.shape)
    for k, forest in enumerate(zip(*state.forests, strict=True)):
        for tree, size, label, _ in zip(*forest, strict=True):
            np.testing.assert_array_equal(
                label, check_tree(tree[:size], model.cells, model.prior.min_leaf)
            )
            tau[k] += tree["value"][label]
            if chain.schedule.method == "fast":
                information = chain.checkpoint()["surrogate_tau_information"][k]
                expected = np.bincount(label, information, size)
                np.testing.assert_allclose(
                    tree["information"][:size], expected, atol=1e-5 * expected.sum()
                )
    tau += state.areas[:, model.areas.of_cell] if state.areas.size else 0.0
    np.testing.assert_allclose(state.tau, tau, atol=1e-11 * (1 + np.abs(tau).max()))
    loglik = derivatives(model.sets, state.beta, tau)[0]
    assert state.scalars["loglik"][0] == pytest.approx(loglik, rel=1e-10)
    np.testing.assert_allclose(state.weights.value.sum(axis=1), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "exposure"), KINDS)
@given(
    settings=models, moderators=moderator_lists, sets=st.integers(12, 120), seed=st.integers(0, 999)
)
def test_trees_and_caches_stay_valid(method, exposure, settings, moderators, sets, seed):
    frame, more = varied(matched_sets(sets, seed), method, seed)
    data = data_of(frame, moderators, "x1", "deaths", exposure, **more)
    chain = started(data, settings, Schedule(method, 30, 30, 1), seed)
    for stop in (0, 7, 30, 45, 60):
        chain.advance(until=stop)
        check_state(chain)


@pytest.mark.slow
@pytest.mark.parametrize("exposure", ["z", {"a": "z", "b": "I(z * x1)"}][: min(SCALE, 2)])
def test_the_cache_does_not_drift_in_a_long_chain(exposure):
    data = data_of(matched_sets(40), exposure=exposure)
    chain = started(data, ModelSettings(trees=3), Schedule("fast", 500, 1, 40_000), 0)
    chain.advance()
    check_state(chain)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "exposure"), KINDS)
@given(
    settings=models | st.none(),
    stops=st.lists(st.integers(0, 130), min_size=1, max_size=4),
    variant=st.integers(0, 3),
)
def test_pausing_and_restoring_change_no_bit(method, exposure, settings, stops, variant):
    pause_and_restore(method, exposure, settings, stops, variant)


@pytest.mark.slow
@pytest.mark.parametrize("variant", range(4))
def test_nor_do_they_in_large_data_while_the_sample_of_cells_grows(variant):
    stops, thresholds = [0, 3, 20, 37, 61, 90, 101, 115], Thresholds(least_sample=6)
    settings = ModelSettings(trees=3, prior="adaptive" if variant in (1, 2) else None)
    pause_and_restore(LARGE, KINDS[-1][1], settings, stops, variant, thresholds)


def pause_and_restore(method, exposure, settings, stops, variant, thresholds=USUAL):
    frame, more = varied(matched_sets(60), method, variant)
    data = data_of(frame, weights="deaths", exposure=exposure, **more)
    schedule = Schedule(method if settings else "fast", 100, 10, 3, thresholds)
    chain, blocks = started(data, settings, schedule, 1), []
    for stop in sorted(stops):
        blocks.append(chain.advance(until=stop))
        saved = pack(chain.checkpoint())
        chain = Chain(
            model_of(data, settings, schedule.method), schedule, np.random.SeedSequence(99)
        )
        chain.restore(unpack(saved))
    pieced, whole = (
        concatenate([*blocks, chain.advance()]),
        started(data, settings, schedule, 1).advance(),
    )
    assert whole.n_draws == 10
    assert equal_draws(pieced, whole)


def test_chains_start_further_apart_than_the_posterior_is_wide():
    data = data_of(matched_sets(600))
    chains = [
        started(data, ModelSettings(), Schedule("fast", 200, 200, 1), seed) for seed in range(30)
    ]
    starts = np.array([[chain.state.tau[0, 0], *chain.state.beta] for chain in chains])
    draws = chains[0].advance()
    assert (starts.std(axis=0) > np.c_[draws.forests[0].tau_bar, draws.beta].std(axis=0)).all()
