"""Fit a study's data by the method of large data and by the plain one, and compare the answers.

The plain fit's WAIC and LOO use every draw and smooth every case, as they do in small data. Each
difference is in Monte Carlo errors, as z.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import pandas as pd

from clbart._base.arrays import Floats
from clbart._base.machine.resources import available_cores
from clbart._data.fit_data import FitData
from clbart._pipeline.chains import draw_sample
from clbart._pipeline.prepare import prepare
from clbart._posterior import criteria
from clbart._posterior.diagnostics import monte_carlo_error, traces
from clbart._posterior.sizes import Sizes
from clbart._sampler.thresholds import USUAL, Thresholds
from clbart._settings.compose import load_study
from clbart._settings.model import ModelSettings, SamplerSettings

PEOPLE = 100


def answers(
    data: FitData, model: ModelSettings, sampler: SamplerSettings, thresholds: Thresholds
) -> pd.DataFrame:
    """Return posterior means, WAIC and LOO, each with its Monte Carlo error."""
    as_large, began = thresholds.many_rows, time.process_time()
    sample = draw_sample(data, model, sampler, available_cores(), thresholds)
    print(f"{'large' if as_large else 'plain'}: {time.process_time() - began:.0f} s", flush=True)
    people = np.random.default_rng(0).choice(len(data.sets.weight), PEOPLE, replace=False)
    tau = sample.by_chain(sample.predict(data.bins[:, people]))
    quantities: dict[str, Floats] = traces(sample)
    quantities |= {f"person {i}": tau[..., i] for i in range(PEOPLE)}
    quantities["variance of tau_bar"] = sample.by_chain(
        (sample.forest.tau_bar - sample.forest.tau_bar.mean()) ** 2
    )
    rows = {name: (draws.mean(), monte_carlo_error(draws)) for name, draws in quantities.items()}
    sizes = Sizes(many_sets=0 if as_large else len(data.sets.weight))
    terms = criteria.pointwise_terms(replace(sample, sizes=sizes), with_loo=True)
    rows["WAIC"] = criteria.waic(terms, data).waic, terms.mc_se
    rows["LOO"] = criteria.loo(terms, data).loo, terms.mc_se
    return pd.DataFrame(rows, ["mean", "error"]).T


def compare(
    data: FitData, model: ModelSettings, sampler: SamplerSettings, thresholds: Thresholds = USUAL
) -> pd.DataFrame:
    """Return both fits' answers, and z."""
    large = answers(data, model, sampler, replace(thresholds, many_rows=True))
    reseeded = replace(sampler, seed=sampler.seed + 1)
    plain = answers(data, model, reseeded, replace(thresholds, many_rows=False))
    z = (large["mean"] - plain["mean"]) / np.hypot(large["error"], plain["error"])
    return pd.DataFrame({"large": large["mean"], "plain": plain["mean"], "z": z})


def main() -> None:
    """Print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    arguments = parser.parse_args()
    study = load_study(arguments.study, arguments.overrides)
    table = compare(prepare(study).subgroups[0].data, study.models()[0], study.sampler)
    people = table.index.str.startswith("person")
    z = table.loc[people, "z"]
    print(table[~people].to_string(float_format="{:.10g}".format))
    print(f"{PEOPLE} people's τ: z has RMS {(z**2).mean() ** 0.5:.2f}, at most {z.abs().max():.2f}")


if __name__ == "__main__":
    main()
