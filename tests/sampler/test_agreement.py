"""The two samplers against each other, and against the authors' R package."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest

from tests.helpers import matched_sets, quick_fit, shared
from tests.sampler.tools import SCALE, disagreements, mean_and_error


@pytest.mark.slow
def test_methods_agree_on_weighted_sets_with_every_kind_of_moderator():
    frame, found = matched_sets(80, seed=4), []
    for method, thin in (("fast", 1), ("paper", 5)):
        fit = quick_fit(
            frame,
            weights="deaths",
            trees=3,
            method=method,
            warmup=1000,
            draws=6000 * SCALE,
            thin=thin,
        )
        posterior, tau = fit.posterior, fit.predict(frame.drop_duplicates("set").head(8))
        quantities = [posterior[name] for name in ("tau_bar", "loglik", "mean_nodes")]
        quantities += [
            np.log(posterior["sigma_mu"]),
            *posterior["beta"].transpose("confounder", ...),
        ]
        quantities += [*posterior["split_count"].transpose("moderator", ...)]
        quantities += [*tau.transpose("row", ...), *(tau**2).transpose("row", ...)]
        found.append([mean_and_error(values) for values in quantities])
    assert not disagreements(dict(enumerate(zip(*found, strict=True))))


@pytest.mark.skipif(SCALE == 1, reason="scripts/validation/calibrate.py runs it")
@pytest.mark.parametrize("name", ["cart", "friedman"])
def test_agrees_with_the_authors_package(name):
    peer = json.loads(shared(f"peer/{name}.json").read_text())
    frame = runpy.run_path(str(shared("workloads/make_workloads.py")))["make"](name)
    fit = quick_fit(
        frame,
        moderators=[f"w{p}" for p in range(1, 11)],
        confounders="x1 + x2 + x3 + x4 + x5",
        trees=peer["trees"],
        warmup=1000,
        draws=500,
        thin=4,
    )
    ours = np.log(fit.individual_effects().set_index("set")["odds_ratio"])
    theirs = pd.read_csv(shared(f"peer/{name}_tau.csv"), index_col="set")["mean"]
    assert ours.corr(theirs) > 0.99
    assert np.sqrt(((ours - theirs) ** 2).mean()) < 0.04
    comparisons = {}
    for column in fit.posterior["confounder"].to_numpy():
        beta = peer["scalars"][column]
        comparisons[column] = (
            mean_and_error(fit.posterior["beta"].sel(confounder=column)),
            (beta["mean"], beta["sd"] / np.sqrt(beta["ess"])),
        )
    assert not disagreements(comparisons)
