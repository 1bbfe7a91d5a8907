"""Both samplers against posteriors that were computed without MCMC."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

from clbart import Fit
from clbart._data import fit_data
from clbart._data.priors import model_of
from clbart._pipeline.chains import draw_sample
from clbart._sampler.areas import AreaSteps
from clbart._sampler.chain import Chain, Schedule
from clbart._sampler.model import group_into_cells
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._settings.model import POOLED, ModelSettings, SamplerSettings, seed_for
from tests.helpers import FIXTURES, SHARED, data_of, matched_sets, quick_fit
from tests.sampler.tools import METHODS, SCALE, disagreements, mean_and_error

OWN = FIXTURES / "exact"
PROBLEMS = [OWN / f"{name}.json" for name in ("one_tree", "confounded", "separated", "missing")]
TERMS = [OWN / f"{name}.json" for name in ("centred", "two_terms", "two_terms_paper")]
if SCALE > 1:  # The longer form also takes any that others have computed.
    PROBLEMS += sorted(SHARED.glob("exact/*.json"))
    TERMS += sorted(SHARED.glob("exact_terms/*.json"))


def slow_but_the_first(cases):
    return [cases[0], *(pytest.param(case, marks=pytest.mark.slow) for case in cases[1:])]


def among_unexposed_sets(frame):
    """Make the data large with sets whose exposure does not vary, which leaves the posterior."""
    blanks = (frame.assign(z=0, set=frame["set"] + 1000 * copy) for copy in range(1, 15))
    return pd.concat([frame, *blanks])


def fit_under(thresholds, frame, sampler, **options):
    """Fit as a user would or, since no user sets thresholds, sample again a short fit's model."""
    if thresholds == USUAL:
        return quick_fit(frame, **sampler, **options)
    short = quick_fit(frame, **options)._sample
    sample = draw_sample(short.data, short.model, SamplerSettings(**sampler), 2, thresholds)
    return Fit(sample, POOLED)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("path", slow_but_the_first(PROBLEMS), ids=lambda path: path.stem)
def test_matches_exact_posterior(path, method):
    compare(path, pd.read_csv(path.with_suffix(".csv")), method, SCALE)


@pytest.mark.slow
@pytest.mark.parametrize("path", TERMS, ids=lambda path: path.stem)
def test_matches_exact_posterior_of_named_terms(path):
    compare(path, pd.read_csv(path.with_suffix(".csv")), "fast", SCALE)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_matches_exact_posterior_with_wide_trees(method):
    """The paper's algorithm moves θ slowly, and is held only to its Monte Carlo error."""
    frame = pd.read_csv(OWN / "adaptive.csv")
    compare(OWN / "adaptive.json", frame, method, SCALE, is_precise=method == "fast")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["confounded", "two_terms"])
def test_matches_exact_posterior_with_the_long_blocks_of_large_data(name):
    long_blocks = Thresholds(
        small_rows=0, heavy_tails=np.inf, acceptance=(0.0, 0.0), spanning=0.0, most_sweeps=2
    )
    frame = pd.read_csv(OWN / f"{name}.csv")
    fit = compare(OWN / f"{name}.json", frame, "fast", SCALE, thresholds=long_blocks)
    assert fit._sample.tallies[0]["forest"][0] == 10_000 * SCALE, "one block for each kept draw"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        *itertools.product(["areas", "spatial"], ["all", "trades", *AreaSteps._fields]),
        *itertools.product(["mixes"], ["all", "trades"]),
    ],
)
def test_matches_exact_posterior_with_area_effects(name, steps):
    """Each step must be right alone too, since large data may rest on one of them.

    Alone, one mixes more slowly, and is held only to its Monte Carlo error. The trades are always
    made, and with the trees they reach every state.
    """
    path, frame = OWN / f"{name}.json", pd.read_csv(OWN / f"{name}.csv")
    if steps == "all":
        compare(path, frame, "fast", SCALE)
    else:
        only = Thresholds(area_steps=AreaSteps._make(step == steps for step in AreaSteps._fields))
        compare(path, frame, "fast", SCALE / 2, is_precise=False, thresholds=only)


@pytest.mark.parametrize(
    "name", slow_but_the_first(["confounded", "missing", "two_terms", "spatial", "adaptive"])
)
def test_matches_exact_posterior_by_the_method_of_large_data(name, monkeypatch):
    """Unless areas have effects, every cell is cut in six, and the trees see only some of those.

    Tiny data suit that method poorly, and the chains are held only to their Monte Carlo error.
    """
    sample = 30 if name == "missing" else 20
    as_large = Thresholds(many_rows=True, least_sample=sample, largest_grown=0)
    if name != "spatial":
        monkeypatch.setattr(
            fit_data,
            "group_into_cells",
            lambda bins, a: group_into_cells(bins, np.arange(len(a)) % 6),
        )
    frame = pd.read_csv(OWN / f"{name}.csv")
    fit = compare(
        OWN / f"{name}.json", frame, "fast", SCALE / 10, is_precise=False, thresholds=as_large
    )
    assert name == "spatial" or len(fit._sample.data.kinds.area) > 1.3 * sample
    assert fit._sample.tallies[0]["forest"][0] > 0 == fit._sample.tallies[0]["beta"][0]


@pytest.mark.parametrize("ample_rows", [np.inf, 0], ids=["usual", "little tuned"])
def test_the_homogeneous_model_matches_a_posterior_on_a_grid(ample_rows):
    frame, thresholds = matched_sets(60), Thresholds(small_rows=0, ample_rows=ample_rows)
    sampler = {"chains": 2, "warmup": 500, "draws": 10_000, "thin": 1}
    fit = fit_under(thresholds, frame, sampler, confounders="x1", homogeneous=True)
    grid = np.reshape(np.meshgrid(*[np.linspace(-2, 4, 121)] * 2), (2, -1))
    eta = frame[["z", "x1"]].to_numpy() @ grid
    loglik = eta[frame["case"] == 1].sum(axis=0)
    loglik -= np.log(pd.DataFrame(np.exp(eta)).groupby(frame["set"]).sum()).sum().to_numpy()
    density = np.exp(loglik - fit._sample.data.prior_precision @ grid**2 / 2)
    sample = fit._sample
    for draws, values in zip([sample.forest.tau_bar, sample.draws.beta[:, 0]], grid, strict=True):
        centre = np.average(values, weights=density)
        for power in (1, 2, 3):
            mean, error = mean_and_error(sample.by_chain((draws - centre) ** power))
            assert abs(mean - np.average((values - centre) ** power, weights=density)) < 4 * error


@pytest.mark.skipif(SCALE == 1, reason="it takes minutes; scripts/validation/calibrate.py runs it")
def test_matches_exact_posterior_of_a_separated_cell_in_large_data():
    frame = among_unexposed_sets(pd.read_csv(OWN / "separated.csv"))
    compare(OWN / "separated.json", frame, "fast", SCALE // 2)


@pytest.mark.parametrize("separated", [False, True])
def test_only_a_separated_cell_shortens_the_blocks_of_large_data(separated):
    frame = matched_sets(1200)
    frame["group"] = frame["set"] <= (20 if separated else 400)
    if separated:
        frame.loc[frame["group"], "z"] = frame["case"]
    data = data_of(frame, ["sex", "group"])
    chain = Chain(model_of(data, ModelSettings(trees=2)), Schedule("fast", 1000, 1, 1), seed_for(0))
    chain.start(data.mode)
    chain.advance()
    assert chain.model.size.rows > 2000
    assert (chain.checkpoint()["block"] <= 2) == separated


def compare(path, frame, method, scale, is_precise=True, thresholds=USUAL):
    exact = json.loads(path.read_text())
    terms = exact.get("terms", {"z": exact})
    sampler = {"method": method, "chains": 4, "warmup": 2000, "draws": int(10_000 * scale)}
    # The 5% bound is for chains of 60,000 iterations; the easier problems meet it sooner.
    sampler["thin"] = 6 if method == "paper" or path.stem == "separated" else 2
    fit = fit_under(
        thresholds,
        frame,
        sampler,
        exposure={name: name for name in terms},
        moderators=["w1", "w2"],
        confounders=exact.get("confounders"),
        prior=exact.get("prior", "paper"),
        trees=exact["trees"],
        sparse=exact["sparse"],
        keep_missing=True,
        **{"area": "w2", "area_effects": True} if exact.get("areas") else {},
        coordinates=["lon", "lat"] if "lon" in frame else None,
    )
    for name, answer in terms.items():
        compare_term(
            fit.term(name), answer, exact["quantiles"], exact["effective_draws"], is_precise
        )
    return fit


def compare_term(fit, exact, levels, effective_draws, is_precise):
    tau = fit.predict(pd.DataFrame(exact["tau"])).to_numpy()
    if exact.get("area_scale"):
        tau += fit.posterior["area_effect"].sel(area=[str(c["w2"]) for c in exact["tau"]]).data
    quantities = {f"tau {i}": (tau[..., i], cell["q"]) for i, cell in enumerate(exact["tau"])}
    quantities["sigma_mu"] = (fit.posterior["sigma_mu"].to_numpy(), exact["sigma_mu"])
    for i, quantiles in enumerate(exact.get("area_scale", [])):
        scale = fit.posterior["area_scale"].to_numpy()[..., i]  # Its quantiles span 50 to 1.
        quantities[f"log area scale {i}"] = np.log(scale), np.log(quantiles)

    comparisons = {}
    for label, (draws, quantiles) in quantities.items():
        error = np.abs(np.quantile(draws, levels) - quantiles).max()
        assert error < 0.05 * (quantiles[2] - quantiles[0]) or not is_precise, label
        for level, quantile in zip(levels, quantiles, strict=True):
            reference_error = np.sqrt(level * (1 - level) / effective_draws)
            comparisons[label, level] = mean_and_error(draws < quantile), (level, reference_error)
    for moderator, mean in exact["mean_split_count"].items():
        counts = fit.posterior["split_count"].sel(moderator=moderator).to_numpy()
        reference_error = counts.std() / np.sqrt(effective_draws)
        comparisons[moderator] = mean_and_error(counts), (mean, reference_error)
    assert not disagreements(comparisons)
