"""How often a trait of areas that is only random numbers is named, on a study's real cases.

The study needs a design with coordinates. Its own moderators are set aside, and each of many sets
of six made-up traits is tested in their place: independent ones, and ones that are smooth in space.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from clbart._base.arrays import Floats
from clbart._claims.heterogeneity import Tester
from clbart._claims.verdict import judge
from clbart._data.fit_data import FitData
from clbart._data.moderators import describe
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study

TRAITS, KM_A_DEGREE = 6, 111.2


def made_up(coordinates: Floats, km: float, rng: np.random.Generator) -> Floats:
    """Draw traits (traits, areas) whose correlation falls to 1/e in so many kilometres."""
    places = KM_A_DEGREE * coordinates.T * [np.cos(np.radians(coordinates[1].mean())), 1]
    correlation = np.exp(-cdist(places, places) / km) if km else np.eye(len(places))
    return rng.multivariate_normal(np.zeros(len(places)), correlation, TRAITS)


def named(data: FitData, km: float, sets: int) -> Iterator[dict[str, bool]]:
    """Yield, for each set of traits, whether any is named for each term."""
    assert data.areas
    tester, rng = Tester(data), np.random.default_rng(int(km))
    null: Any = tester.null()  # No trait of areas changes it, so it is fitted once.
    scores = {
        (k, view.shape): null.term_scores(k, view)
        for k in range(len(data.coding.reported))
        for view in null.views(k, null.rivals(k))
    }
    null.term_scores = lambda k, view: scores[k, view.shape]
    for _ in range(sets):
        traits = made_up(data.areas.coordinates, km, rng)
        moderators = [describe(f"w{p}", pd.Series(x), x * 0 + 1)[0] for p, x in enumerate(traits)]
        tester.data = tester.data.changed(moderators=moderators, codes=traits[:, data.areas.of_set])
        yield {term: bool(verdict.named) for term, verdict in judge(tester).items()}


def main() -> None:
    """Print the share of sets in which a trait is named."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--sets", type=int, default=100)
    arguments = parser.parse_args()
    study = load_study(arguments.study, ["moderators=null", *arguments.overrides])
    data = prepare(study).subgroups[0].data
    for km in (0, 100, 400):
        rows = pd.DataFrame(named(data, km, arguments.sets))
        shares = rows.assign(**{"any term": rows.any(axis=1)}).mean().round(3).to_dict()
        print(f"{f'smooth over {km} km' if km else 'independent'}: {shares}", flush=True)


if __name__ == "__main__":
    main()
