"""The bias and coverage of the average effect, in synthetic studies with one effect for all."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import clbart
from clbart._base.arrays import Floats
from clbart._claims.dispersion import settle
from clbart._pipeline.chains import draw_sample
from clbart._posterior.clustered import with_intervals
from clbart._settings.model import ModelSettings, SamplerSettings
from clbart._simulation import traps

CHAIN: dict[str, Any] = {"chains": 1, "warmup": 500, "draws": 500, "thin": 2}


def small(seed: int) -> Iterator[tuple[str, Floats]]:
    """Yield draws of the error in τ̄ under each prior: 1,200 cases, an odds ratio of 1.25."""
    days = clbart.simulate_heat_waves((0, 0, 0, 1200, 0), seed)
    utility = np.log(1.25) * days["HEATWAVE"] + 0.02 * days["TEMP"]
    utility += np.random.default_rng([seed, 1]).gumbel(size=len(days))
    days["OUTCOME"] = utility == utility.groupby(days["ID"]).transform("max")
    for prior in ("paper", "centred"):
        fit = clbart.fit(
            days,
            strata="ID",
            outcome="OUTCOME",
            exposure="HEATWAVE",
            confounders="TEMP",
            moderators=list(days.loc[:, "FEMALE":"HYPERLIP"]),
            prior=prior,
            seed=seed,
            **CHAIN,
        )
        yield f"prior {prior}", fit.posterior["tau_bar"].to_numpy().ravel() - np.log(1.25)


def shocks(seed: int) -> Iterator[tuple[str, Floats]]:
    """Yield draws of the error in τ̄ with and without a dispersion, where days share noise."""
    data = traps.simulate(traps.TRAPS["shocks"], 20_000, 0.0, np.random.default_rng(seed))
    sampler = SamplerSettings(seed=seed, chains=1, warmup=300, draws=400, thin=1)
    for setting in (1.0, "auto"):
        own = data.with_dispersion(settle(data, setting, estimates=True)[0])
        sample = draw_sample(own, ModelSettings(prior="centred"), sampler, workers=1)
        errors = sample.forest.tau_bar - traps.EFFECT
        yield f"dispersion {setting}", errors
        factor = with_intervals(sample, "clustered").summaries(errors[:, None])[-1]
        yield f"dispersion {setting}, clustered", errors.mean() + factor * (errors - errors.mean())


def main() -> None:
    """Print each study's bias, with its standard error, and coverage."""
    studies = {"small": small, "shocks": shocks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        rows = [
            (label, errors.mean(), 0.025 <= (errors < 0).mean() <= 0.975)
            for seed in range(arguments.replicates)
            for label, errors in studies[name](seed)
        ]
        groups = pd.DataFrame(rows, columns=[name, "bias", "coverage"]).groupby(name)
        print(groups.mean().assign(bias_se=groups["bias"].sem()).round(4), flush=True)


if __name__ == "__main__":
    main()
