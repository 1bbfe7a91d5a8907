"""Is a personal moderator's contrast its effect within areas?

In each synthetic study of 20,000 cases, an area's effect follows its share of the poor. Being poor
itself multiplies the odds ratio by 1, or by a true ratio. The earlier model is that of runs which
were begun before areas' mixes were allowed for.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clbart._api.fit import Fit
from clbart._pipeline.chains import draw_sample
from clbart._pipeline.prepare import prepare_frame
from clbart._settings.compose import to_settings
from clbart._settings.study import Study

CONTEXT = 0.3  # what an area's log odds ratio gains if its share rises by 1
PERSONAL = 0.1


def sets(areas: int, personal: float, rng: np.random.Generator, cases: int) -> pd.DataFrame:
    """Return sets of four days. Areas of one size have shares of the poor that differ widely."""
    share, area = rng.beta(1.2, 2.8, areas), rng.integers(areas, size=cases)
    people = pd.DataFrame({"area": area, "poor": 1 * (rng.random(cases) < share[area])})
    tau = 0.1 + CONTEXT * (share[area] - 0.3) + personal * people["poor"].to_numpy()
    z = rng.standard_normal((cases, 4))
    utility = tau[:, None] * z + rng.gumbel(size=z.shape)
    rows = people.loc[people.index.repeat(4)].rename_axis("set").reset_index()
    return rows.assign(z=z.ravel(), case=(utility == utility.max(axis=1, keepdims=True)).ravel())


def replicate(
    areas: int, personal: float, seed: int, cases: int = 20_000
) -> Iterator[dict[str, Any]]:
    """Yield the contrast under the present model, and under the earlier one."""
    settings = {
        "data": {"strata": "set", "outcome": "case", "area": "area"},
        "exposure": "z",
        "moderators": "poor",
        "area_effects": True,
        "sampler": {"chains": 1, "warmup": 200, "draws": 400, "thin": 1, "seed": seed},
    }
    study, rng = to_settings(Study, settings), np.random.default_rng([seed, areas])
    data = prepare_frame(study, sets(areas, personal, rng, cases), None).data
    for earlier in (False, True):
        own = data.changed(earlier_model=earlier)
        sample = draw_sample(own, study.models()[0], study.sampler, workers=1)
        row = Fit(sample, "all", []).contrasts().iloc[0]
        estimate, lower, upper = np.log(row[["ratio", "lower", "upper"]].to_numpy(float))
        found = {"estimate": estimate, "width": upper - lower, "above 1": lower > 0}
        yield {"earlier": earlier, "covers": lower <= personal <= upper} | found


def main() -> None:
    """Print the mean log ratio, and its intervals' coverage and width."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areas", type=int, nargs="+", default=[15, 200, 3000])
    parser.add_argument("--personal", type=float, nargs="+", default=[0, PERSONAL])
    parser.add_argument("--replicates", type=int, default=40)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for areas in arguments.areas:
        for personal in arguments.personal:
            seeds = range(arguments.replicates)
            rows = pd.DataFrame([row for s in seeds for row in replicate(areas, personal, s)])
            table = rows.groupby("earlier").mean().round(3)
            print(f"\n{areas} areas, a personal log ratio of {personal}\n{table}", flush=True)


if __name__ == "__main__":
    main()
