"""The benchmarks' synthetic inputs, with columns set, case, z, x1..., w1... and true_tau."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter

import clbart

_COHORTS = {"friedman": clbart.simulate_friedman, "cart": clbart.simulate_cart}
_HEAT_SETS = 46_019


def _heat(sets: int) -> pd.DataFrame:
    """Mimic the paper's largest subgroup: nine confounders, eight conditions and age."""
    days = clbart.simulate_heat_waves((0, 0, 0, sets, 0), seed=1)
    hinges = [
        (days[name] - days[name].quantile(share)).clip(lower=0) / days[name].std()
        for name in ("TEMP", "DEWPOINT")
        for share in (0, 0.25, 0.5, 0.75)
    ]
    people = [*days.loc[:, "FEMALE":"HYPERLIP"], "AGE"]
    frame = pd.DataFrame(
        {"set": days["ID"], "z": days["HEATWAVE"]}
        | {f"x{j}": column for j, column in enumerate([*hinges, days["HOLIDAY"]], 1)}
        | {f"w{p}": days[name] for p, name in enumerate(people, 1)}
        | {"true_tau": 0.04 + 0.15 * days["CKD"] - 0.1 * days["HT"]}
    )
    utility = frame["true_tau"] * frame["z"] + 0.04 * frame["x3"] - 0.1 * frame["x9"]
    utility += np.random.default_rng(1).gumbel(size=len(frame))
    return frame.assign(
        case=(utility == utility.groupby(frame["set"]).transform("max")).astype(int)
    )


def workload(name: str, scale: float = 1.0) -> pd.DataFrame:
    """Make ``friedman`` or ``cart``, the paper's simulations, or ``heat``."""
    if name == "heat":
        return _heat(round(_HEAT_SETS * scale))
    return _COHORTS[name](round(10_000 * scale), seed=1).drop(columns="date")


def write_claims(folder: Path, millions: float) -> str:
    """Write ten summers of a national case list, with 300 areas to the million, and a study.

    Heat harms those aged 85 or more and those with the first condition most, and areas differ.
    """
    rng, count, areas = np.random.default_rng(1), round(1e6 * millions), round(300 * millions)
    dates = pd.date_range("2010-01-01", "2019-12-31")
    dates = dates[(dates.month >= 4) & (dates.month <= 9)]
    summer = 16 + 10 * np.sin(np.pi * (dates.day_of_year.to_numpy() - 90) / 200)
    spells = lfilter([2.2], [1, -0.7], rng.standard_normal((areas, len(dates))))
    tmean = (summer + rng.normal(0, 2, (areas, 1)) + spells).round(1)
    heat = lfilter([0.4, 0.3, 0.2, 0.1], [1], (tmean - 26).clip(0))

    sizes = rng.lognormal(size=areas)
    people = pd.DataFrame({f"condition{c}": rng.random(count) < 0.3 for c in range(7)})
    people["age"] = rng.integers(65, 100, count)
    people["group"] = pd.Categorical(rng.choice([*"abcde"], count, p=[0.7, 0.12, 0.1, 0.05, 0.03]))
    area = rng.choice(areas, count, p=sizes / sizes.sum())
    slope = 0.01 + 0.012 * (people["age"] >= 85) + 0.01 * people["condition0"]
    slope = slope.to_numpy() + rng.normal(0, 0.005, areas)[area]
    season, day = np.flatnonzero(dates.month > 4), np.full(count, -1)
    while len(waiting := np.flatnonzero(day < 0)):  # Days are drawn evenly, and thinned by risk.
        drawn = rng.choice(season, len(waiting))
        risk = np.exp(slope[waiting] * heat[area[waiting], drawn] - slope.max() * heat.max())
        day[waiting] = np.where(rng.random(len(waiting)) < risk, drawn, -1)

    folder.mkdir()
    people.assign(area=area, date=dates[day]).to_parquet(folder / "cases.parquet")
    days = pd.MultiIndex.from_product([range(areas), dates], names=["area", "date"]).to_frame(False)
    days.assign(tmean=tmean.ravel()).to_parquet(folder / "tmean.parquet")
    traits = {"green": rng.random(areas).round(3), "income": rng.lognormal(4, 0.3, areas).round(1)}
    pd.DataFrame({"area": range(areas)} | traits).to_parquet(folder / "areas.parquet")
    files = {"cases": "cases.parquet", "exposures": "tmean.parquet", "areas": "areas.parquet"}
    design = {"by": "area", "months": [5, 6, 7, 8, 9]}
    curve = {"curve": "tmean", "lag": 3, "knots": [50, 90], "centre": 24, "contrasts": {"high": 99}}
    study = {
        "synthetic": True,
        "design": {key: {"path": name} for key, name in files.items()} | design,
        "exposure": {"heat": curve},
        "moderators": [*people, *traits],
        "output": "run",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return str(folder / "study.yaml")
