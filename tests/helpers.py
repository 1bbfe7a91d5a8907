"""Synthetic data, and plain reference calculations that share no code with the package."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import clbart
from clbart._design.sets.build import build_data
from clbart._design.sets.matched import Roles, match
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._settings.exposure import Exposure

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = Path(os.environ.get("CLBART_SHARED", ROOT.parent / "shared"))
COLUMNS = {"strata": "set", "outcome": "case", "exposure": "z"}
MODERATORS = ["age", "sex", "region"]
SHORT = {"trees": 5, "chains": 2, "warmup": 60, "draws": 40, "thin": 1}


def shared(name):
    """Return the path of a reference file, or skip the test if it is absent."""
    if not (SHARED / name).exists():
        pytest.skip(f"the reference file {name} is not beside this checkout")
    return SHARED / name


def sentences(found):
    """Return the notes of a table, of some sets or of a study, as they are shown."""
    return list(map(str, found.notes))


def without_examples(sentence):
    return sentence.partition(" Seen in the data: ")[0]


def matched_sets(sets=150, seed=0, effect=0.8):
    """Sets of two to five rows. The log odds ratio of z is 0.3, plus ``effect`` for men."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "set": np.arange(1, sets + 1),
            "age": rng.integers(50, 90, sets),
            "sex": rng.choice(["F", "M"], sets),
            "region": rng.choice(["north", "south", "east", "west"], sets),
            "site": rng.choice(["a", "b"], sets),
            "deaths": rng.integers(1, 4, sets),
        }
    )
    frame = people.loc[people.index.repeat(rng.integers(2, 6, sets))].reset_index(drop=True)
    frame["z"] = rng.normal(size=len(frame)).round(3)
    frame["x1"] = (0.5 * frame["z"] + rng.normal(size=len(frame))).round(3)
    frame["x2"] = rng.binomial(1, 0.3, len(frame))
    tau = 0.3 + effect * (frame["sex"] == "M")
    utility = tau * frame["z"] + 0.4 * frame["x1"] + rng.gumbel(size=len(frame))
    frame["case"] = (utility == utility.groupby(frame["set"]).transform("max")).astype(int)
    return frame


def quick_fit(frame, **options):
    """Fit with short chains, which are not expected to converge."""
    options = COLUMNS | {"moderators": MODERATORS, "confounders": "x1 + x2"} | SHORT | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", clbart.ConvergenceWarning)
        return clbart.fit(frame, **options)


def data_of(
    frame, moderators=MODERATORS, confounders="x1 + x2", weights=None, exposure="z", **more
):
    terms = Exposure(exposure), Terms(confounders, "x")
    roles = Roles(["set"], "case", *terms, moderators, weights, **more)
    return build_data(match(Table(frame), roles))[0]


def log_probability_of_case(frame, predictor):
    """Return log P(case) as (..., sets in order of id), from a predictor (..., rows)."""
    columns = []
    for _, rows in sorted(frame.groupby("set").indices.items()):
        (case,) = rows[frame["case"].to_numpy()[rows] == 1]
        columns.append(predictor[..., case] - logsumexp(predictor[..., rows], axis=-1))
    return np.stack(columns, axis=-1)


def pointwise_by_hand(fit, frame):
    """Return the log-likelihood as (chain, draw, set), from predictions and β."""
    beta = fit.posterior["beta"]
    offset = beta.to_numpy() @ frame[list(beta["confounder"].to_numpy())].to_numpy(float).T
    return log_probability_of_case(
        frame, offset + fit.predict(frame).to_numpy() * frame["z"].to_numpy()
    )


def same_draws(one, other):
    """Say whether two fits have bit-identical draws, forests included."""
    return equal_draws(one._sample.draws, other._sample.draws)


def equal_draws(one, other):
    def arrays(draws):
        return [draws.loglik, draws.beta, *(array for forest in draws.forests for array in forest)]

    return len(one.forests) == len(other.forests) and all(
        map(np.array_equal, arrays(one), arrays(other))
    )
