"""Building the paper's sets from synthetic CSV files, at its scale and at a tenth of it."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
from measuring import measure
from scipy.signal import lfilter

DAYS = pd.date_range("2005-01-01", "2015-12-31").strftime("%Y-%m-%d").to_numpy()
CODES = ["5859", "4280", "496", "311", "25000", "4019", "2724", "486", "5990", "78097", ""]


def write_files(folder: Path, cases: int, areas: int) -> None:
    """Write visits and daily weather."""
    rng, zips = np.random.default_rng(0), 90_001 + np.arange(areas)
    season = 16 - 8 * np.cos(2 * np.pi * np.arange(len(DAYS)) / 365.25)
    mean = (season + lfilter([1], [1, -0.7], rng.normal(0, 2, (areas, len(DAYS))))).ravel()
    weather = {"ZIP": np.repeat(zips, len(DAYS)), "DATE": np.tile(DAYS, areas)}
    weather |= {"TMIN": (mean - 6).round(2), "TMAX": (mean + 6).round(2)}
    weather["VP"] = rng.uniform(400, 2000, len(mean)).round(1)
    visits = {
        "ZIP": rng.choice(zips, cases),
        "DATE": rng.choice(DAYS, cases),
        "RACE_ETH": rng.choice(list("ABCDE"), cases, p=[0.17, 0.65, 0.08, 0.07, 0.03]),
        "SEX": rng.choice(["F", "M"], cases),
        "AGE": rng.integers(60, 100, cases),
        "DX1": np.full(cases, "3310"),
    }
    visits |= {f"DX{i}": rng.choice(CODES, cases) for i in range(2, 11)}
    for name, table in (("weather", weather), ("visits", visits)):
        pyarrow.csv.write_csv(pyarrow.table(table), folder / f"{name}.csv")


def main() -> None:
    """Time `clbart check`, which reads the files and builds every subgroup's design."""
    found = []
    for cases, areas in ((65_000, 170), (650_000, 1700)):
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), cases, areas)
            paths = [
                f"design.cases.path={folder}/visits.csv",
                f"design.exposures.path={folder}/weather.csv",
            ]
            found.append(measure("check", "study=paper", *paths))
        seconds, megabytes, *_ = found[-1]
        print(f"{cases:,} cases, {areas:,} areas: {seconds:.1f} s, {megabytes:.0f} MB")
    small, large = found
    print(
        f"growth: {large.seconds / small.seconds:.1f} in time, "
        f"{large.megabytes / small.megabytes:.1f} in memory"
    )


if __name__ == "__main__":
    main()
