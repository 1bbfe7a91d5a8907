"""The benchmarks' synthetic inputs, with columns set, case, z, x1..., w1... and true_tau."""

import numpy as np
import pandas as pd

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
