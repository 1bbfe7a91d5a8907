"""Whole studies: reducing four chains of heat, and a synthetic study of the paper's size."""

from pathlib import Path

import pandas as pd
from measuring import measure, run_parts, write_study
from workloads import workload

import clbart

PAPERS_SUBGROUPS = (11_959, 46_019, 5635, 5521, 1886)


def heat(folder: Path) -> None:
    """Fit heat at the defaults, then time the reduction and report alone, in one process."""
    whole = measure("run", write_study(folder, workload("heat")))
    again = measure("report", folder / "run")
    print(
        f"heat: run {whole.seconds:.0f} s, report {again.seconds:.0f} s, {again.megabytes:.0f} MB"
    )
    print(pd.read_csv(folder / "run/tables/effects.csv")[["model", "rhat", "ess_bulk"]], flush=True)


def application(folder: Path) -> None:
    """Run five subgroups of the paper's sizes, with 25 trees and one chain each, to the report."""
    clbart.simulate_heat_waves(PAPERS_SUBGROUPS).to_csv(folder / "visits.csv", index=False)
    settings = ["model.trees=25", "sampler.chains=1", "sampler.max_draws=1000"]
    usage = measure(
        "run", "study=example", f"data.path={folder}/visits.csv", f"output={folder}/run", *settings
    )
    print(f"the paper's application: {usage.seconds:.0f} s", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, {"heat": heat, "application": application})
