"""Synthetic summer studies in which ordinary things could pass for heterogeneity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from clbart._base.arrays import Floats, Ints
from clbart._claims.heterogeneity import CLEAR, UNGUARDED, WEAK, Tester
from clbart._claims.verdict import judge
from clbart._data import moderators
from clbart._data.cases import Cases
from clbart._data.coding import Coding
from clbart._data.fit_data import FitData
from clbart._data.rows import Rows
from clbart._data.terms import Term
from clbart._data.windows import Windows, find_windows
from clbart._formulas.functions import ns
from clbart._settings.model import seed_for

PLANTED = "frail"
EFFECT = 0.03
"""Everybody's τ, unless the exposure is temperature."""

_DATES = pd.DatetimeIndex(
    np.concatenate([pd.date_range(f"{year}-06-01", f"{year}-08-31") for year in range(2011, 2016)])
)


@dataclass(frozen=True)
class Trap:
    """How a study differs from the plain one."""

    exposure: str = "ozone"  # or temp, or wave
    difference: float = 0.12  # in τ, for the frail, where one is planted
    areas: int = 14
    cases: int | None = None
    leak: float = 0.0  # how much more the old react to a degree
    noise: float = 0.0  # the standard deviation of the log rate of an area's day
    regional: bool = False  # whether neighbouring areas share that noise
    memory: float = 0.0  # its correlation from one day to the next
    more_moderators: int = 0


TRAPS = {
    "plain": Trap(),
    "curved": Trap(exposure="temp", difference=0.05),
    "leak": Trap(leak=0.08),
    "shocks": Trap(noise=0.9),
    "few_areas": Trap(areas=3, noise=0.5, memory=0.6),
    "one_area": Trap(areas=1, noise=0.4, memory=0.6),
    "shared_noise": Trap(noise=0.7, regional=True),
    "lasting_noise": Trap(noise=0.7, memory=0.8),
    "shared_lasting_noise": Trap(noise=0.7, regional=True, memory=0.8),
    "rare_exposure": Trap(exposure="wave", difference=0.7),
    "few_cases": Trap(cases=200, difference=0.8),
    "many_moderators": Trap(more_moderators=94),
}


def _field(trap: Trap, regional: float, memory: float, rng: np.random.Generator) -> Floats:
    """Draw standard normals (areas, days), of whose variance neighbours share ``regional``."""
    angle = np.linspace(0, np.pi / 2, trap.areas)[:, None]
    north, south, *local = rng.standard_normal((trap.areas + 2, len(_DATES)))
    shared = np.cos(angle) * north + np.sin(angle) * south
    fresh = np.sqrt(regional) * shared + np.sqrt(1 - regional) * np.array(local)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], fresh, axis=1)


def _weather(trap: Trap, rng: np.random.Generator) -> dict[str, Floats]:
    anomaly = _field(trap, 0.7, 0.65, rng)
    peak = 3 * np.sin(np.pi * (_DATES.day_of_year.to_numpy() - 150) / 96)
    temp = np.linspace(16, 24, trap.areas)[:, None] + peak + 2.8 * anomaly
    ozone = 5 + 0.9 * anomaly + 1.3 * _field(trap, 0.6, 0.4, rng)
    wave = temp >= np.quantile(temp, 0.98, axis=1, keepdims=True)
    return {"temp": temp, "ozone": ozone, "wave": wave.astype(float)}


def _people(trap: Trap, cases: int, rng: np.random.Generator) -> tuple[Ints, pd.DataFrame]:
    size = rng.lognormal(0, 0.5, trap.areas)
    area = rng.choice(trap.areas, cases, p=size / size.sum())
    people = {
        "south": area,
        "poverty": rng.permutation(trap.areas)[area],
        "age": rng.normal(80, 9, cases).round(),
        "female": rng.random(cases) < 0.55,
        PLANTED: rng.random(cases) < 0.3,
        "rare": rng.random(cases) < 0.04,
    }
    for p in range(trap.more_moderators):
        people[f"w{p}"] = rng.integers(0, 5 if p % 5 == 0 else 2, cases)
    return area, pd.DataFrame(people).astype(float)


def simulate(trap: Trap, cases: int, difference: float, rng: np.random.Generator) -> FitData:
    """Return one study, in which the exposure's effect differs by ``difference`` alone."""
    weather = _weather(trap, rng)
    area, people = _people(trap, trap.cases or cases, rng)
    temp, z = weather["temp"], weather[trap.exposure]
    log_rate = EFFECT * z * (trap.exposure != "temp") + 0.05 * np.logaddexp(0, temp - 24) ** 1.3
    # The old and the young each have noise of their own, as from an epidemic.
    noise = [trap.noise * _field(trap, 0.8 * trap.regional, trap.memory, rng) for _ in range(3)]
    day = np.empty(len(area), int)
    groups = pd.DataFrame({"area": area, "old": people["age"] >= 82, "frail": people[PLANTED]})
    for (a, old, frail), members in groups.groupby(list(groups)).indices.items():
        own = difference * frail * z[a] + trap.leak * old * temp[a]
        rate = np.exp(log_rate[a] + own + 0.8 * noise[2][a] + 0.6 * noise[int(old)][a])
        day[members] = rng.choice(len(_DATES), len(members), p=rate / rate.sum())

    weeks_before = (_DATES.day.to_numpy() - 1) // 7
    size = weeks_before + 1 + (_DATES.days_in_month - _DATES.day).to_numpy() // 7
    order = np.argsort(-size[day], kind="stable")
    area, day, people = area[order], day[order], people.iloc[order]
    case_pattern, weeks = area * len(_DATES) + day, np.arange(5) - weeks_before[day, None]
    is_control = (np.arange(5) < size[day, None]) & (weeks != 0)
    weight = np.ones(len(day))
    described = [moderators.describe(name, people[name], weight) for name in people]
    confounders = [] if trap.exposure == "temp" else list(ns(temp.ravel(), 4).values())
    month = (12 * _DATES.year + _DATES.month).to_numpy()
    names = [f"temp{j}" for j in range(len(confounders))]
    coding = Coding([Term(trap.exposure)], names, [moderator for moderator, _ in described], [])
    window, calendar = find_windows(np.array([area, month[day], _DATES.day_of_week[day]], np.int64))
    windows = Windows(z.reshape(1, -1), np.reshape(confounders, (-1, z.size)), calendar=calendar)
    rows = Rows(size[day] - 1, case_pattern, (case_pattern[:, None] + 7 * weeks)[is_control])
    codes = np.array([codes for _, codes in described])
    return FitData(coding, windows, Cases(order, weight, codes, rows, window))


def run_replicate(name: str, cases: int, replicate: int, seed: int) -> dict[str, Any]:
    """Test one study with no difference between people, and one with a planted difference."""
    trap, rng = TRAPS[name], np.random.default_rng(seed_for(seed, "trap", name, replicate))
    null, planted = (simulate(trap, cases, d, rng) for d in (0.0, trap.difference))
    tester, (verdict,) = Tester(null), judge(Tester(planted)).values()
    return {
        "p_null": tester.test(0).p,
        "p_unguarded": tester.test(0, UNGUARDED).p,
        "p_planted": verdict.test.p,
        "p_moderator": verdict.named.get(PLANTED, 1.0),
    }


def tabulate(records: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """Give each trap's error rates and power, which are shares of its replicates."""
    p = pd.DataFrame(records)
    shares = pd.DataFrame(
        {
            "false_weak": p["p_null"] <= WEAK,
            "false_clear": p["p_null"] <= CLEAR,
            "false_unguarded": p["p_unguarded"] <= WEAK,
            "power": p["p_planted"] <= WEAK,
            "moderator_named": p[["p_planted", "p_moderator"]].max(axis=1) <= WEAK,
        }
    ).groupby(p["scenario"], sort=False)
    table = shares.mean().reset_index()
    table.insert(1, "replicates", shares.size().to_numpy())
    table.insert(5, "difference", [TRAPS[name].difference for name in table["scenario"]])
    return table
