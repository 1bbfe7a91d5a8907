"""The test of heterogeneity: its scores, its error rates, and what does not change it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import clbart
from clbart._claims import heterogeneity, sharing
from clbart._claims.heterogeneity import Guards
from clbart._claims.scores import NullFit
from clbart._claims.verdict import judge
from clbart._data.rows import Rows
from clbart._simulation import traps
from tests.helpers import COLUMNS, MODERATORS, data_of, matched_sets, shared
from tests.sampler.tools import SCALE


def p_of(frame, **options):
    options = COLUMNS | {"moderators": MODERATORS, "confounders": "x1 + x2"} | options
    return clbart.heterogeneity(frame, **options).set_index(["term", "moderator"])["p"]


def test_a_splits_score_is_that_of_an_interaction_adjusted_for_the_confounders():
    frame = matched_sets(1500, effect=0.15)
    men = frame["sex"] == "M"
    frame = frame.assign(zm=frame["z"] * men, x1m=frame["x1"] * men, x2m=frame["x2"] * men)
    keys = {"strata": "set", "outcome": "case", "weights": "deaths"}
    full = clbart.clogit(frame, **keys, terms="z + x1 + x2 + zm + x1m + x2m")
    data = data_of(frame, ["sex"], weights="deaths")
    null = NullFit(data, bend=False, season=False)
    splits = null.splits(0, 0, *null.views(0, null.rivals(0)), data.sets.weight)
    # One step from the null is the estimate to first order. The left side is the women's.
    one_step = data.sets.weight @ splits.scores[:, 0] / splits.information[0]
    assert -one_step == pytest.approx(full.coef["zm"], abs=0.1 * full.se["zm"])
    assert splits.information[0] ** -0.5 == pytest.approx(full.se["zm"], rel=0.02)


def test_the_planted_moderator_alone_is_found_whatever_the_order_of_rows():
    frame = matched_sets(900)
    p = p_of(frame)
    assert list(p.index) == [("z", name) for name in ("(any)", *MODERATORS)]
    assert p["z", "(any)"] <= 0.005 and p["z", "sex"] <= 0.005
    assert min(p["z", "age"], p["z", "region"]) > 0.05
    null = matched_sets(900, effect=0).assign(ward=lambda f: f["set"] % 40)
    shuffled = null.sample(frac=1, random_state=1)
    shuffled = shuffled.assign(set="s" + (-shuffled["set"]).astype(str), ward=-shuffled["ward"])
    for clusters in (None, "ward"):
        pd.testing.assert_series_equal(
            p_of(null, clusters=clusters), p_of(shuffled, clusters=clusters)
        )


def test_a_weight_is_so_many_sets():
    frame = matched_sets(500, effect=0.25)
    repeated = frame.loc[frame.index.repeat(frame["deaths"])]
    repeated = repeated.assign(set=10 * repeated["set"] + repeated.groupby(level=0).cumcount())
    weighted, listed = p_of(frame, weights="deaths"), p_of(repeated.reset_index(drop=True))
    # They flip different signs, so they differ by the error of 3,999 flips.
    assert (
        abs(weighted - listed) <= 4.5 * np.sqrt(2 * weighted * (1 - weighted) / 3999) + 1e-3
    ).all()


def test_one_binary_exposure_is_not_mistaken_for_a_few_windows():
    frame = clbart.simulate_heat_waves((2500, 0, 0, 0, 0))
    keys = {"strata": "ID", "outcome": "OUTCOME", "exposure": "HEATWAVE"}
    table = clbart.heterogeneity(frame, **keys, moderators=["CKD", "AGE"])
    assert list(table["clustered_by"].unique()) == ["cases"]
    assert table["p"].iloc[1] <= 0.005


def test_each_term_has_its_own_test_and_a_constant_moderator_has_none():
    frame = matched_sets(1500).assign(everybody=1)
    p = p_of(
        frame, exposure={"a": "z", "b": "x1"}, confounders="x2", moderators=["sex", "everybody"]
    )
    assert p["a", "sex"] <= 0.005 and p["b", "(any)"] > 0.05
    assert np.isnan(p["a", "everybody"])


def test_clusters_that_are_too_few_or_cut_a_set_are_named():
    frame = matched_sets(400)
    with pytest.warns(clbart.DataWarning, match="only 2 independent clusters"):
        assert p_of(frame, clusters="site")["z", "(any)"] > 0.05
    with pytest.raises(clbart.InputError, match="A cluster holds whole sets"):
        p_of(frame, clusters="x2")
    with pytest.raises(clbart.InputError, match="every set needs a cluster"):
        p_of(frame.assign(site=frame["site"].mask(frame["set"] == 3)), clusters="site")


def test_windows_are_found_from_the_rows_and_from_format_1s_differences():
    data = traps.simulate(traps.TRAPS["plain"], 3000, 0, np.random.default_rng(0))
    differences = data.changed(
        calendar=None,
        window=None,
        absolute=False,
        rows=Rows(
            data.rows.controls,
            0 * data.rows.controls,
            np.arange(len(data.rows.control_pattern)) + 1,
        ),
        exposures=np.pad(
            data.windows.differences(data.rows, data.windows.exposures), [(0, 0), (1, 0)]
        ),
        confounders=np.pad(
            data.windows.differences(data.rows, data.windows.confounders), [(0, 0), (1, 0)]
        ),
    )
    for other in (data.changed(calendar=None, window=None), differences):
        np.testing.assert_array_equal(sharing.windows(other), sharing.windows(data))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curved", "leak", "few_cases"])
def test_traps_mislead_only_the_unguarded_test(name):
    count = 30 * SCALE
    table = traps.tabulate(
        [{"scenario": name} | traps.run_replicate(name, 6000, i, 1) for i in range(count)]
    ).iloc[0]
    for column, rate in (("false_weak", 0.07), ("false_clear", 0.015)):
        assert table[column] * count <= stats.binom.isf(0.001, count, rate)
    assert table["power"] > 0.7
    if name in ("curved", "leak"):
        assert table["false_unguarded"] > 0.5


@pytest.mark.parametrize(("name", "guard"), [("curved", "bend"), ("leak", "leak")])
def test_one_guard_is_what_stops_its_trap(name, guard):
    tester = heterogeneity.Tester(
        traps.simulate(traps.TRAPS[name], 30_000, 0, np.random.default_rng(0))
    )
    assert tester.test(0, Guards(**{guard: False})).p <= 0.005 < tester.test(0).p


def test_age_is_found_in_london():
    daily = pd.read_csv(shared("data/london_age_daily.csv"))
    series = clbart.exposure_terms(daily, {"t01": {"moving_average": "tmean", "days": 2}})
    bands = list(daily.filter(like="all_"))
    sets = clbart.case_crossover(daily, series, count=bands, ordered=True, months=[6, 7, 8])
    p = p_of(sets, exposure="t01", confounders=None, moderators="group", weights="weight")
    assert p["t01", "group"] <= 0.005


@pytest.mark.slow
def test_a_moderator_that_just_misses_is_not_said_to_be_explained_by_an_unrelated_one():
    """The effect of b is raised until it passes the first test but not the second, stricter one."""
    frame = matched_sets(1500).assign(b=lambda f: f["set"] % 2)
    noise, near_misses = np.random.default_rng(1).gumbel(size=len(frame)), 0
    for effect in np.arange(0, 0.5, 0.01):
        utility = (0.8 * (frame["sex"] == "M") + effect * frame["b"]) * frame["z"] + noise
        frame["case"] = 1 * (utility == utility.groupby(frame["set"]).transform("max"))
        found = judge(heterogeneity.Tester(data_of(frame, ["sex", "b"], None)))["z"]
        near_misses += found.test.adjusted[1] <= 0.05 < found.p_given[1]
        assert found.stands_for.get("sex", []) == []
        if "b" in found.named:
            break
    assert near_misses
