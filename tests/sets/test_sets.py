"""Bad input gets a clear error, or a counted exclusion."""

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._design.sets.matched import Roles, match
from clbart._design.sets.subgroups import divide
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._formulas.functions import ns
from clbart._settings.exposure import Exposure
from clbart._settings.subgroups import SubgroupSettings
from tests.helpers import (
    MODERATORS,
    data_of,
    matched_sets,
    quick_fit,
    same_draws,
    sentences,
    shared,
)

FRAME = matched_sets()
CASE, SET = FRAME["case"] == 1, FRAME["set"]
LARGE = SET.value_counts().idxmax()
A_CONTROL = FRAME.index == FRAME.index[(SET == LARGE) & ~CASE][0]


def changed(where, **values):
    return FRAME.assign(
        **{name: FRAME[name].astype(object).mask(where, v) for name, v in values.items()}
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"moderators": ["agee"]}, "no column 'agee'.*Did you mean 'age'"),
        (FRAME, {"confounders": "ns(xx1, 3)"}, "Did you mean 'x1'"),
        (FRAME, {"confounders": "x1 +"}, "confounders: cannot read"),
        (FRAME, {"confounders": "log(x1)"}, r"'log\(x1\)' is not a finite number in row \d+"),
        (FRAME, {"confounders": "x1 + age"}, "'age' never varies within a set"),
        (
            FRAME,
            {"confounders": "x1 + x2 + I(x1 - 2 * x2 + age)"},
            "collinear within sets with x1, x2",
        ),
        (FRAME, {"confounders": "I(z / 3)"}, "collinear within sets with z"),
        (FRAME, {"confounders": "z"}, "also among the confounders"),
        (FRAME, {"confounders": "case"}, "cannot also be a predictor"),
        (FRAME, {"exposure": "I(age / 10)"}, "exposure .* never varies within a set"),
        (FRAME, {"exposure": "z + x1"}, "exposure must be one column"),
        (
            FRAME.assign(z=np.where(FRAME["z"] > 0, "exposed", "unexposed")),
            {},
            "which one means exposed",
        ),
        (FRAME, {"moderators": ["set"]}, "is the id of the sets"),
        (
            FRAME.assign(mrn="P" + SET.astype(str)),
            {"moderators": ["mrn"]},
            "'mrn' looks like an id",
        ),
        (changed(A_CONTROL, case=1), {}, f"more than one case .set {LARGE} has 2"),
        (changed(A_CONTROL, case=2), {}, "outcome must be 1/0"),
        (changed(A_CONTROL, age=3), {}, "'age' varies within 1 set.*use_case_values"),
        (changed(A_CONTROL, deaths=9), {"weights": "deaths"}, "'deaths' varies within 1 set"),
        (changed(SET == 2, deaths=-1), {"weights": "deaths"}, "whole number, 0 or more"),
        (changed(A_CONTROL, x1="n/k"), {}, f"'x1'.*'n/k' in row {A_CONTROL.argmax()}"),
        (changed(SET == 2, age="90+"), {}, r"'age'.*'90\+'.*among numbers"),
        (changed(A_CONTROL, z=np.inf), {}, "not finite"),
        (FRAME.assign(case=0), {}, "No set .* can be analysed.*no case"),
        (FRAME.iloc[:0], {}, "no rows"),
        (pd.concat([FRAME, FRAME["z"]], axis=1), {}, "2 columns .* are called 'z'"),
    ],
)
def test_refusals_name_the_cause(frame, options, message):
    with pytest.raises(clbart.InputError, match=message):
        quick_fit(frame, **options)


@pytest.mark.parametrize(
    ("frame", "lost", "message"),
    [
        (FRAME[~(CASE & (SET < 4))], SET < 4, "3 sets: no case"),
        (FRAME[CASE | (SET > 2)], SET < 3, "2 sets: no control"),
        (changed(SET == 5, age=None), SET == 5, "1 set: age is missing"),
        (changed(CASE & (SET == 5), x1=None), SET == 5, "1 set: x1 is missing for the case"),
        (changed(A_CONTROL, z="NA"), A_CONTROL, "1 control row with no value of z"),
        (changed(A_CONTROL, case=None), A_CONTROL, "1 control row with no value of case"),
        (changed(A_CONTROL, set=None), A_CONTROL, "1 row with no set id"),
    ],
)
def test_exclusions_are_counted_and_equal_removing_the_rows(frame, lost, message):
    with pytest.warns(clbart.DataWarning, match=message):
        fit = quick_fit(frame)
    assert same_draws(fit, quick_fit(FRAME[~lost]))


def test_an_exposure_may_be_yes_and_no_or_a_named_label():
    above = FRAME["z"] > 0
    expected = quick_fit(FRAME.assign(z=above.astype(int)))
    assert same_draws(quick_fit(FRAME.assign(z=np.where(above, "Yes", "no"))), expected)
    labelled = FRAME.assign(z=np.where(above, "warm", "cold"))
    assert same_draws(quick_fit(labelled, exposure="I(z == 'warm')"), expected)


def test_the_cases_value_is_taken_on_request():
    assert same_draws(quick_fit(changed(~CASE, age=3), use_case_values=True), quick_fit(FRAME))


def test_limits_on_set_size_and_levels():
    huge = pd.DataFrame({"set": 1, "case": [1] + [0] * 100_000, "z": np.arange(100_001)})
    with pytest.raises(clbart.InputError, match="100,001 rows, and the limit is 100,000"):
        clbart.clogit(huge, strata="set", outcome="case", terms="z")
    frame = matched_sets(600).assign(zip=lambda f: f["set"] % 300)
    with pytest.raises(clbart.InputError, match="300 levels, and the limit is 256"):
        quick_fit(frame, moderators="zip", categorical="zip")


def test_bison_is_refused_with_its_reason():
    frame = pd.read_csv(shared("data/bison.csv"))
    for strata in ("Strata", ["Cluster", "Strata"]):
        with pytest.raises(clbart.InputError, match=r"more than one case.*outside the model"):
            clbart.clogit(frame, strata=strata, outcome="Y", terms="forest")


def test_cut_points_are_midpoints_thinned_to_quantiles():
    frame = matched_sets(1024).assign(
        score=lambda f: np.exp(f["set"] / 100),
        grade=lambda f: pd.Categorical.from_codes(
            f["set"] % 3, ["low", "mid", "high"], ordered=True
        ),
    )
    data = data_of(frame, ["age", "score", "grade", "region"])
    age, _, grade, region = data.coding.moderators
    assert age.cuts == list(np.arange(50.5, 89))
    assert set(np.bincount(data.bins[1])) == {4}
    assert (grade.levels, grade.unordered, region.unordered) == (
        ["low", "mid", "high"],
        False,
        True,
    )


def test_ns_spans_the_natural_cubic_splines():
    x = np.random.default_rng(0).gamma(2, size=200)
    knots = np.quantile(x, np.linspace(0, 1, 5))

    def d(k):
        cubes = np.maximum(x - knots[k], 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3
        return cubes / (knots[-1] - knots[k])

    textbook = np.column_stack([np.ones(200), x, *(d(k) - d(3) for k in range(3))])
    ours = np.column_stack([np.ones(200), *ns(x, 4).values()])
    assert np.linalg.matrix_rank(ours) == 5
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, textbook)[0], textbook, atol=1e-9)


def subgroups_of(frame, **settings):
    settings = SubgroupSettings(**settings)
    roles = Roles(
        ["set"],
        "case",
        Exposure("z"),
        Terms("x1 + x2", "x"),
        MODERATORS,
        grouping=settings.columns(),
    )
    matched = match(Table(frame), roles)
    return {subgroup.name: subgroup for subgroup in divide(matched, settings)}, sentences(matched)


def test_subgroups_hold_the_right_sets_and_account_for_the_rest():
    frame = changed(SET == 1, site=None)[~(CASE & (SET == 2))]
    found, notes = subgroups_of(
        frame, by="site", where={"old men": "age >= 70 and sex == 'm'"}, pooled=True
    )
    assert list(found) == ["site=a", "site=b", "old men", "all"]
    people = FRAME[CASE & (SET != 2)]
    assert set(found["site=a"].data.sets.ids) == set(
        people.query("site == 'a' and set != 1")["set"]
    )
    assert set(found["old men"].data.sets.ids) == set(
        people.query("age >= 70 and sex == 'M'")["set"]
    )
    assert [step["sets"] for step in found["all"].account] == [150, 1, 149]
    assert "The subgroups by site leave out 1 set with no value there." in notes


def test_a_confounder_unidentified_in_one_subgroup_is_dropped_there():
    found, _ = subgroups_of(changed(FRAME["site"] == "a", x2=0), by="site")
    assert found["site=a"].data.coding.confounder_names == ["x1"]
    assert found["site=b"].data.coding.confounder_names == ["x1", "x2"]
    assert "Confounder 'x2' is dropped here: it never varies within a set." in sentences(
        found["site=a"]
    )


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (FRAME, {"where": {"ancient": "age > 200"}}, "Subgroup 'ancient' is empty"),
        (FRAME, {"where": {"old": "age >"}}, "subgroups.where.old: cannot read"),
        (FRAME, {"where": {"old": "age + 1"}}, "not true or false"),
        (FRAME, {"where": {"rest": "region != 'nort'"}}, "never 'nort'. Did you mean 'north'"),
        (FRAME, {"where": {"rest": "age != '70'"}}, "leave out the quotes"),
        (FRAME, {"where": {"all": "age > 60"}}, "Rename it"),
        (
            changed(FRAME["site"] == "a", z=1),
            {"by": "site"},
            "never varies .* of subgroup 'site=a'",
        ),
    ],
)
def test_bad_subgroups_are_refused(frame, settings, message):
    with pytest.raises(clbart.InputError, match=message):
        subgroups_of(frame, **settings)
