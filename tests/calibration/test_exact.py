"""Both samplers against posteriors that were computed without MCMC."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.calibration.tools import METHODS, SCALE, disagreements, mean_and_error
from tests.helpers import quick_fit, shared


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["one_tree", "confounded", "separated"])
def test_matches_exact_posterior(name, method):
    exact = json.loads(shared(f"exact/{name}.json").read_text())
    fit = quick_fit(
        pd.read_csv(shared(f"exact/{name}.csv")),
        moderators=["w1", "w2"],
        confounders=exact["confounders"],
        trees=exact["trees"],
        sparse=exact["sparse"],
        method=method,
        chains=4,
        warmup=2000,
        draws=10_000 * SCALE,
        # The 5% bound is for chains of 60,000 iterations; the easier problems meet it sooner.
        thin=6 if method == "paper" or name == "separated" else 2,
    )
    tau = fit.predict(pd.DataFrame(exact["tau"])).to_numpy()
    quantities = {f"tau {i}": (tau[..., i], cell["q"]) for i, cell in enumerate(exact["tau"])}
    quantities["sigma_mu"] = (fit.posterior["sigma_mu"].to_numpy(), exact["sigma_mu"])

    comparisons = {}
    for label, (draws, quantiles) in quantities.items():
        error = np.abs(np.quantile(draws, exact["quantiles"]) - quantiles).max()
        assert error < 0.05 * (quantiles[2] - quantiles[0]), label
        for level, quantile in zip(exact["quantiles"], quantiles, strict=True):
            reference_error = np.sqrt(level * (1 - level) / exact["effective_draws"])
            comparisons[label, level] = mean_and_error(draws < quantile), (level, reference_error)
    for moderator, mean in exact["mean_split_count"].items():
        counts = fit.posterior["split_count"].sel(moderator=moderator).to_numpy()
        reference_error = counts.std() / np.sqrt(exact["effective_draws"])
        comparisons[moderator] = mean_and_error(counts), (mean, reference_error)
    assert not disagreements(comparisons)
