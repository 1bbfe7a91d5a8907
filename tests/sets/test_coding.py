"""What is learned from one table codes any other in the same way."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._data.coding import Formula
from clbart._data.trend import DATE, place_knots
from clbart._design.sets.matched import Roles, match
from clbart._design.sets.order import canonical_rows
from clbart._design.sets.subgroups import divide
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._settings.exposure import Exposure
from clbart._settings.subgroups import SubgroupSettings
from clbart._simulation import traps
from clbart._store.data_group import read_data, write_data
from clbart._store.location import open_folder
from tests.helpers import MODERATORS, data_of, matched_sets

RNG, FRAME = np.random.default_rng(0), matched_sets(300)
FRAME = FRAME.assign(
    wind=RNG.choice(["east", "north", "west"], len(FRAME)),
    grade=pd.Categorical.from_codes(RNG.integers(3, size=len(FRAME)), ["low", "mid", "top"], True),
    count=RNG.integers(4, size=len(FRAME)),
    t0=RNG.normal(size=len(FRAME)),
    t1=RNG.normal(size=len(FRAME)),
)
FRAME[DATE] = RNG.integers(15_000, 15_700, len(FRAME))
CURVE = {"curve": ["t0", "t1"], "knots": [50]}


def matched_with(confounders, exposure="z", frame=FRAME, **more):
    terms = Exposure(exposure), Terms(confounders, "confounders")
    return match(Table(frame), Roles(["set"], "case", *terms, MODERATORS, **more))


def assert_coded_again(data, matched, members=None):
    """Code the fitted rows from what JSON keeps: all together, a few of them, and one alone."""
    formulas = json.loads(json.dumps(data.coding.formulas, allow_nan=False))
    coding = data.coding._replace(formulas=[Formula(*each) for each in formulas])
    members = np.ones(len(matched.ids), bool) if members is None else members
    rows, own = matched.rows.iloc[canonical_rows(matched, members)], data.sets.rows
    pattern = np.insert(own.control_pattern, own.first[:-1], own.case_pattern)
    beta = np.arange(1.0, 1 + len(data.coefficient_names))
    for part in (np.arange(len(rows)), np.arange(5, 25), np.array([3])):
        table = Table(rows.iloc[part].astype({c: str for c in rows if c in ("wind", "grade")}))
        new = pd.DataFrame({name: table.values(name) for name in rows})
        lagged = [new[["t0", "t1"]].to_numpy().T for _ in coding.surfaces]
        found, fitted = coding.apply(new, lagged), data.windows.take(pattern[part])
        np.testing.assert_allclose(found.exposures, fitted.exposures, atol=1e-12)
        np.testing.assert_allclose(found.confounders, fitted.confounders, atol=1e-12)
        np.testing.assert_allclose(found.adjustment(beta), fitted.adjustment(beta), atol=1e-11)


@pytest.mark.parametrize(
    "formula",
    [
        "ns(x1, 4) + bs(t0, df=5) + poly(t1, 3)",
        "scale(x1) + center(t0):x2 + standardize(t1)",
        "cr(x1, df=3, constraints='center') + cc(t0, df=3, constraints='center')",
        "scale(ns(x1, 2)) + ns(scale(t0), knots=quantile(scale(t0), c(0.3, 0.6)))",
        "cut(x1, 3) + cut(t0, quantile(t0), include.lowest=TRUE)",
        "wind * x1 + factor(count) + as.numeric(grade)",
        "relevel(wind, 'west') + C(count, contr.sum) + I(grade > 'low')",
        "I(wind == 'north') + ifelse(x1 > median(x1), 'high', 'low') + interaction(x2, grade)",
        "I(x1 / IQR(x1)) + I(t0 - t0.mean()) + I(t1 > np.quantile(t1[t1 > 0], 0.5))",
        "x1 + offset(t0 / sd(t0))",
    ],
)
def test_rows_get_their_fitted_columns_whichever_others_are_there(formula):
    matched = matched_with(formula, "scale(z)")
    assert_coded_again(divide(matched, SubgroupSettings())[0].data, matched)


@pytest.mark.parametrize("exposure", ["center(z)", "scale(z)", {"t": CURVE, "z": "scale(z)"}])
def test_a_subgroup_has_its_own_knots_and_dropped_columns_on_everybodys_scale(exposure):
    frame = FRAME.assign(x2=FRAME["x2"] * (FRAME["sex"] == "M"))
    formula = "ns(x1, 3) + x2 + offset(scale(count))"
    matched = matched_with(formula, exposure, frame, grouping=["sex"], trend=2)
    women, men = divide(matched, SubgroupSettings(by=["sex"], pooled=False))
    assert "x2" not in women.data.coding.confounder_names
    for subgroup, sex in ((women, "F"), (men, "M")):
        assert_coded_again(subgroup.data, matched, (matched.people["sex"] == sex).to_numpy())


def test_codes_that_were_read_as_categories_stay_so_when_given_as_numbers():
    coding = data_of(FRAME, confounders="count", categorical=["count"]).coding
    found = coding.apply(pd.DataFrame({"z": 0.0, "count": [3, 0]})).confounders
    np.testing.assert_array_equal(found.T, [[0, 0, 1], [0, 0, 0]])


def test_people_get_their_fitted_bins():
    data = data_of(FRAME)
    people = FRAME.groupby("set").first().loc[data.sets.ids]
    for part in (slice(None), slice(3)):
        np.testing.assert_array_equal(data.coding.bins_of(Table(people[part])), data.bins[:, part])


@pytest.mark.parametrize(
    ("formula", "message"),
    [("factor(count)", "has not seen the level 9"), ("I(count.rank())", "on the other rows")],
)
def test_rows_that_cannot_be_coded_as_the_fits_were_are_refused(formula, message):
    coding = data_of(FRAME, confounders=formula).coding
    with pytest.raises(clbart.InputError, match=message):
        coding.apply(FRAME[:9].assign(count=9))


@pytest.mark.parametrize("day", [-1, 200, 466])
def test_a_trend_is_not_carried_beyond_its_seasons(day):
    knots = place_knots(np.r_[0:100, 365:466], 12)
    with pytest.raises(clbart.InputError, match="outside the periods"):
        knots.spline(np.array([50, day]))


def test_the_coding_is_stored(tmp_path):
    matched = matched_with("poly(x1, 2) + wind", {"t": CURVE, "z": "scale(z)"}, trend=2)
    data = divide(matched, SubgroupSettings())[0].data
    write_data(open_folder(tmp_path), "all.zarr", {}, data)
    assert read_data(open_folder(tmp_path), "all.zarr").coding == data.coding


def test_a_part_has_its_own_sets_rows_and_windows():
    data = traps.simulate(traps.TRAPS["plain"], 500, 0, np.random.default_rng(0))
    sets, z = np.arange(3, 500, 7), data.windows.exposures[0]
    part = pickle.loads(pickle.dumps(data.take(sets)))
    np.testing.assert_array_equal(part.calendar, data.calendar[:, sets])
    np.testing.assert_array_equal(part.bins, data.bins[:, sets])
    np.testing.assert_array_equal(part.ranges(part.windows.exposures[0]), data.ranges(z)[sets])
