"""Fit cart and friedman by both methods, and give the differences in Monte Carlo errors.

The paper's method mixes slowly, so short chains understate its errors and inflate the differences.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from measuring import columns, timed_fit
from workloads import workload

import clbart


def estimates(fit: clbart.Fit, people: pd.DataFrame) -> pd.DataFrame:
    """Return posterior means and their Monte Carlo errors: scalars, β and some people's τ."""
    scalars = fit.posterior[["tau_bar", "sigma_mu", "loglik", "mean_nodes"]].to_dataarray()
    parts: list[xr.DataArray] = [
        scalars.transpose(..., "variable"),
        fit.posterior["beta"],
        fit.predict(people),
    ]
    draws = np.concatenate(parts, axis=-1)
    labels = [str(label) for part in parts for label in part[part.dims[-1]].to_numpy()]
    error = array_stats.mcse(draws, chain_axis=0, draw_axis=1)
    return pd.DataFrame({"mean": draws.mean(axis=(0, 1)), "error": error}, index=labels)


def main() -> None:
    """Print the scalars, and the spread of the people's differences."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000, help="of each chain by method: paper")
    draws = parser.parse_args().draws
    for name in ("cart", "friedman"):
        frame = workload(name)
        people = frame[frame["case"] == 1].sample(100, random_state=0)
        fast = estimates(timed_fit(frame, **columns(frame), chains=16)[0], people)
        paper = estimates(
            timed_fit(frame, **columns(frame), method="paper", draws=draws)[0], people
        )
        z = (fast["mean"] - paper["mean"]) / np.hypot(fast["error"], paper["error"])
        table = pd.DataFrame({"fast": fast["mean"], "paper": paper["mean"], "z": z})
        print(f"\n{name}\n{table.iloc[:-100].round(4).to_string()}")
        print(
            f"100 people's τ: z has RMS {np.sqrt((z.iloc[-100:] ** 2).mean()):.2f}, "
            f"and at most {z.iloc[-100:].abs().max():.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
