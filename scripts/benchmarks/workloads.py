"""The benchmarks' synthetic inputs, with columns set, case, z, x1..., w1... and true_tau."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter
from scipy.stats import norm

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


def write_country(folder: Path, areas: int) -> str:
    """Write eleven years of daily deaths in five age bands, as in Italy's cities, and a study."""
    rng, dates = np.random.default_rng(1), pd.date_range("2011-01-01", "2021-12-31")
    season = 15 - 9 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 20) / 365)
    weather = lfilter([1.8], [1, -0.75], rng.standard_normal((areas, len(dates))))
    tmean = season + rng.normal(0, 2, (areas, 1)) + weather
    cold = lfilter([0.2], [1, -0.8], 0.0008 * np.minimum(tmean - 22, 0) ** 2)
    heat = lfilter([0.5], [1, -0.5], 0.003 * np.maximum(tmean - 22, 0) ** 2)
    size = 3.6 * np.exp(norm.ppf((np.arange(areas)[:, None] + 0.5) / areas))
    days = {"area": np.repeat(np.arange(areas), len(dates)), "date": np.tile(dates.date, areas)}
    shares = {"young": 0.02, "middle": 0.1, "older": 0.14, "old": 0.3, "oldest": 0.44}
    deaths = {
        band: rng.poisson(size * share * np.exp((0.6 + 0.2 * i) * (cold + heat))).ravel()
        for i, (band, share) in enumerate(shares.items())
    }
    traits = {f"trait{p}": rng.normal(size=areas).round(3) for p in range(6)}
    pd.DataFrame(days | deaths).to_csv(folder / "deaths.csv", index=False)
    pd.DataFrame(days | {"tmean": tmean.round(2).ravel()}).to_csv(folder / "tmean.csv", index=False)
    pd.DataFrame({"area": range(areas)} | traits).to_csv(folder / "areas.csv", index=False)
    files = {"cases": "deaths.csv", "exposures": "tmean.csv", "areas": "areas.csv"}
    design = {"by": "area", "count": list(shares), "group": "age", "ordered": True}
    study = {
        "design": {key: {"path": name} for key, name in files.items()} | design,
        "exposure": {"temperature": {"curve": "tmean", "lag": 21, "relative": True}},
        "moderators": ["age", *traits],
        "dispersion": "auto",
        "output": "run",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return str(folder / "study.yaml")
