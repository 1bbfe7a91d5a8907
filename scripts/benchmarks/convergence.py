"""The worst R-hat and effective size of all that is monitored, at the defaults."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import R_OVER_YARDSTICK, columns, timed_fit, warm
from workloads import workload

import clbart

CONDITIONS = ["CHF", "CKD", "COPD", "DEPRESSION", "DIAB", "HT", "HYPERLIP"]
REAL = {
    "london_age_daily": ("set", "case", "t01", None, ["age"]),
    "infert": ("stratum", "case", "spontaneous", "induced", ["age", "parity", "education"]),
    "authors_example": (
        "ID",
        "OUTCOME",
        "AVGHW",
        "ns(AVG3DMA, 4) + ns(DP3DMA, 4) + HOLIDAY",
        ["FEMALE", "AGE", *CONDITIONS],
    ),
    "modecanada": ("case", "choice", "cost", "alt + ivt + ovt + freq", ["income", "urban", "dist"]),
}


def problem(name: str, public: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a data set and the arguments that fit it."""
    if name in R_OVER_YARDSTICK:
        frame = workload(name)
        return frame, columns(frame)
    frame = pd.read_csv(public / f"{name}.csv")
    keys = ("strata", "outcome", "exposure", "confounders", "moderators")
    options: dict[str, Any] = dict(zip(keys, REAL[name], strict=True), use_case_values=True)
    if name == "london_age_daily":
        series = clbart.exposure_terms(frame, {"t01": {"moving_average": "tmean", "days": 2}})
        bands = list(frame.filter(like="all_"))
        frame = clbart.case_crossover(
            frame, series, count=bands, group="age", ordered=True, months=[6, 7, 8]
        )
        options["weights"] = "weight"
    return frame, options


def main() -> None:
    """Print a line for each data set and seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="by default, all that are at hand")
    parser.add_argument("--public", type=Path, help=f"a folder with CSV files of {', '.join(REAL)}")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    if REAL.keys() & arguments.data and not arguments.public:
        parser.error("the public data sets need --public")
    warm()
    for name in arguments.data or [*R_OVER_YARDSTICK, *(REAL if arguments.public else [])]:
        frame, options = problem(name, arguments.public)
        for seed in range(arguments.seeds):
            fit, seconds = timed_fit(frame, **options, seed=seed, workers=1)
            table, importance = fit.summary(), fit.importance()
            ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
            print(
                f"{name} seed {seed}: R-hat {table['rhat'].max():.4f} ({table['rhat'].idxmax()}), "
                f"ESS {ess.min():.0f} ({ess.idxmin()}), converged {table['converged'].all()}; "
                f"concentration {importance['concentration_ess'].min():.0f}, error of importance "
                f"{importance['mc_error'].max():.3f}; {seconds / 4:.1f} s a chain",
                flush=True,
            )


if __name__ == "__main__":
    main()
