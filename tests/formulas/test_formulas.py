"""Formulas compute what R does, or are refused with the spelling to use."""

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._design.sets.matched import Roles, match
from clbart._design.sets.subgroups import divide
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._settings.exposure import Exposure
from clbart._settings.subgroups import SubgroupSettings
from tests.helpers import data_of, matched_sets, sentences

SMALL = pd.DataFrame(
    {
        "x": [12.5, 18, 25, 31.5, 22, 27.5, 15, 20],
        "y": [40.0, 75, 70, 90, 55, 80, 35, 72],
        "code": [1.0, 2, 3, 1, 2, 3, 4, 4],
        "lev": pd.Categorical(["Low", "Mid", "High", "Low", "High", "Mid", "Low", "Mid"]),
    }
)
SMALL = SMALL.assign(**{"pm2.5": SMALL["y"], "x.lag1": SMALL["x"], "a b": SMALL["x"], "T": 2.0})
FRAME = matched_sets()

# From R 4.2: colSums(model.matrix(~ FORMULA, SMALL)[, -1] * (1:8)^2)
FROM_R = {
    "I(-x^2)": [-98903.25],
    "I(2^-code)": [28.4375],
    "I(x > 20 & y > 70 | code == 1)": [53],
    "I(!x > 20 & y > 70)": [68],
    "I((x > 20) + (y > 70))": [206],
    "I(x * code %in% c(1, 2))": [1138.5],
    "I(!code %in% 2:3)": [130],
    "I(y * code %% 2 + x %/% 5)": [5828],
    "as.factor(code)": [29, 45, 113],
    "relevel(factor(lev), ref='Mid')": [34, 66],
    "factor(lev, levels=c('Low', 'Mid', 'High'))": [104, 34],
    "factor(code, c(4, 3, 2, 1))": [45, 29, 17],
    "cut(x, c(-Inf, 18, 25, Inf))": [98, 52],
    "cut(x, c(10, 18, 25, 40), right=FALSE)": [93, 61],
    "cut(x, 3)": [98, 52],
    "cut(x, quantile(x, 0:4/4), include.lowest=TRUE)": [68, 34, 52],
    "cut(x, seq(12.5, 31.5, length.out=3), right=F, include.lowest=T)": [86],
    "cut(x, seq(10, 40, by=10), labels=FALSE)": [306],
    "poly(x, 2)": [-0.28076603524, -19.866270168],
    "poly(x, 2, raw=TRUE)": [4368.5, 98903.25],
    "splines::ns(x, df=3)": [26.577391198, 86.562506902, -20.296263936],
    "ns(x, knots=20)": [88.22486013, -1.7639817181],
    "ns(x, knots=c(18, 25), Boundary.knots=c(14, 30))": [23.940827177, 77.254454645, -9.9873881524],
    "ns(x, knots=quantile(x, c(10, 75) / 100), Boundary.knots=range(x))": [
        40.057245679,
        81.356956268,
        -18.624771254,
    ],
    "bs(x, df=4)": [61.567260391, 57.534292702, 41.324600407, 25.059496815],
    "bs(x, knots=c(20), degree=2, Boundary.knots=c(10, 35))": [
        93.067833333,
        78.110777778,
        19.848888889,
    ],
    "pmax(x - 25, 0)": [194],
    "pmin(x, y / 3)": [4044.5],
    "ifelse(lev == 'Low' | x >= 25, x, -1)": [2373.5],
    "scale(x)": [-0.74283710585],
    "I(x / IQR(x) + y / sd(y))": [1189.4060136],
    "as.numeric(x > median(x))": [86],
    "log(x, 10)": [268.94336439],
    "sin(2 * pi * x / 365)": [73.214478067],
    "(x + y + code)^2 - x:y": [4368.5, 12988, 662, 13465.5, 40652],
    "x * lev": [4368.5, 66, 104, 1251.5, 2342],
}


def columns(text, frame=SMALL):
    return Terms(text, "terms").evaluate(frame)[1]


@pytest.mark.parametrize("text", FROM_R)
def test_r_spellings_give_rs_columns(text):
    np.testing.assert_allclose(columns(text) @ np.arange(1, 9) ** 2, FROM_R[text], rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(pm2.5)", np.log(SMALL["y"])),
        ("I(x.lag1.clip(15, 25) * T)", SMALL["x"].clip(15, 25) * 2),
        ("I(`a b`^2)", SMALL["x"] ** 2),
        ("max(x - 25, 0)", (SMALL["x"] - 25).clip(lower=0)),
        ("exp10(code)", 10 ** SMALL["code"]),
        ("I(-(x > 20))", np.where(SMALL["x"] > 20, -1, 0)),
        ("I(~(x > 20) * y)", np.where(SMALL["x"] > 20, 0, SMALL["y"])),
        ("I(y.astype(int)^12)", SMALL["y"] ** 12),
        ("I(lev.cat.codes * 100)", [100, 200, 0, 100, 0, 200, 100, 200]),
        ("cond(inrange(x, 18, 25), 1, 0)", [0, 1, 1, 0, 1, 0, 0, 1]),
        ("I(lev == ' HIGH' | lev.isin(['mid']))", SMALL["lev"] != "Low"),
        ("I(lev.str.startswith('l'))", SMALL["lev"] == "Low"),
        ("np.isin(lev, ['low'])", SMALL["lev"] == "Low"),
        ("I(lev.map({'low': 1 / 2, 'MID': 0, 'High': 0}).astype(float))", (SMALL.lev == "Low") / 2),
        ("I(x - x.groupby(code).transform('max'))", [-19, -4, -2.5, 0, 0, 0, -5, 0]),
        ("y + x - 1 - x", SMALL["y"]),
    ],
)
def test_spellings_of_stata_and_python(text, expected):
    np.testing.assert_allclose(columns(text), [np.array(expected, float)], rtol=1e-14)


def test_names_and_the_order_of_variables_are_those_of_stored_runs():
    terms = Terms("lev:y + I(~(x>20)*code) + {`a b`/2} + ns(x,df = 2) + C(code>2)", "terms")
    assert terms.variables == ["code", "x", "a b", "lev", "y"]
    assert terms.evaluate(SMALL)[0][:6] == [
        "I(~(x > 20) * code)",
        "`a b` / 2",
        "ns(x, df=2)[1]",
        "ns(x, df=2)[2]",
        "C(code > 2)[T.True]",
        "lev[High]:y",
    ]


def test_terms_that_python_would_spell_alike_stay_apart():
    found = columns("I((x > 20 | y > 70) & code > 2) + I(x > 20 | y > 70 & code > 2)")
    assert found.tolist() == [[0, 0, 1, 0, 0, 1, 0, 1], [0, 0, 1, 1, 1, 1, 0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + x^2", "write I(x^2)"),
        ("x + x*x", "write I(x*x)"),
        ("x - y", "write I(x - y)"),
        ("-x", "write I(-x)"),
        ("x / 10", "write I(x / 10)"),
        ("x - 25", "write I(x - 25)"),
        ("y + x-1", "write `x-1`"),
        ("x-y", "`x-y`"),
        ("y + x > 20", "in I()"),
        ("I(!x + y)", "!(a + b) or (!a) + b"),
        ("I(code == 2 | 1)", "1 is not true or false"),
        ("I(lev == 'Hgh')", "never 'Hgh'. Did you mean 'High'?"),
        ("I(lev %in% c('Low', 'Extreme'))", "never 'Extreme'"),
        ("I(lev == 1 | x > 20)", "never 1. It holds labels"),
        ("I(factor(lev) == 1)", "never 1. It holds labels"),
        ("I(code == '1')", "leave out the quotes"),
        ("I(lev > 'Low')", "have no order"),
        ("I(lev * 2)", "holds labels, not numbers"),
        ("as.numeric(lev)", "holds labels, not numbers"),
        ("sum(x > 20, y > 70)", "cannot take these arguments"),
        ("factor(lev, levels=c('Low', 'Mid'))", "levels lacks High"),
        ("relevel(factor(code), ref=2)", "write ref='2'"),
        ("cut(x, c(12.5, 20, 40))", "row 0 falls in none of its levels"),
        ("I(log(x - 20) > 0)", "not a finite number in row 0"),
        ("ifelse(is.na(x), 0, x)", "fill them in"),
        ("lag(x, 1)", "order of the rows"),
        ("I(x.shift(1).fillna(20))", "order of the rows"),
        ("I(x.groupby(code).cumsum() > 30)", "order of the rows"),
        ("np.cumsum(x)", "order of the rows"),
        ("I(x / x[0])", "order of the rows"),
        ("I(x[_n - 1])", "order of the rows"),
        ("x + strata(code)", "take strata() out"),
        ("x:offset(y)", "a term by itself"),
        ("i.code#c.x", "write an interaction as a:b"),
        ("y ~ x", "no outcome"),
        ("ns(x, y)", "df must be a whole number"),
        ("poly(x, 10^9)", "from 1 to 1,000"),
        ("*".join(f"v{i}" for i in range(40)), "more terms than the limit"),
        ("(" * 2000 + "x" + ")" * 2000, "too deeply nested"),
    ],
    ids=lambda text: text[:30],
)
def test_what_could_be_misread_is_refused_with_the_spelling(text, message):
    with pytest.raises(clbart.InputError) as refusal:
        columns(text)
    assert message in str(refusal.value)


def test_a_name_that_is_also_arithmetic_needs_backticks():
    header = ["pm_lag0", "PM_lag0-1", "no2/10"]
    for text in ("ns(pm_lag0-1, 3)", "z+pm_lag0-1", "I(no2/10)"):
        with pytest.raises(clbart.InputError, match="is the name of a column, and is also"):
            Terms(text, "terms").check_names(header)
    with pytest.raises(clbart.InputError, match=r"where\.high: 'PM_lag0-1'"):
        SubgroupSettings(where={"high": "pm_lag0-1 > 3"}).check_names(header)
    Terms("ns(`pm_lag0-1`, 3) + I(pm_lag0 - 1) + I(no2/100)", "terms").check_names(header)


def test_statas_prefix_gets_the_spelling_unless_it_is_part_of_a_name():
    with pytest.raises(clbart.InputError, match=r"write factor\(dow\)"):
        Terms("i.dow", "terms").check_names(["DOW"])
    Terms("i.dow", "terms").check_names(["DOW", "i.dow"])


def subgroups(exposure, confounders=None, frame=FRAME):
    roles = Roles(["set"], "case", Exposure(exposure), Terms(confounders, "x"), ["age"])
    roles.grouping = ["sex"]
    return divide(match(Table(frame), roles), SubgroupSettings(by="sex"))


def by_set(data, column):
    """Return each control's set and its difference from the case, in a fixed order."""
    return sorted(
        zip(np.repeat(data.sets.ids, data.rows.controls), data.from_case(column), strict=True)
    )


def expected_by_set(frame, values):
    case = frame["case"] == 1
    differences = values - values.where(case).groupby(frame["set"]).transform("max")
    return sorted(zip(frame["set"][~case], differences[~case], strict=True))


@pytest.mark.parametrize(
    ("text", "transform"),
    [
        ("scale(z)", lambda z: z / z.std()),
        ("I(z / IQR(z))", lambda z: z / (z.quantile(0.75) - z.quantile(0.25))),
        ("I(z > quantile(z, 0.8))", lambda z: 1.0 * (z > z.quantile(0.8))),
        ("I(z.rank(pct=True))", lambda z: z.rank(pct=True)),
    ],
)
def test_an_exposure_and_an_offset_mean_the_same_in_every_subgroup(text, transform):
    frame = FRAME.assign(z=FRAME["x2"] + FRAME["x1"] * np.where(FRAME["sex"] == "M", 3, 1))
    for subgroup in subgroups(text, f"offset({text})", frame):
        data, own = subgroup.data, frame["sex"] == subgroup.name[-1]
        expected = expected_by_set(frame[own], transform(frame["z"])[own])
        np.testing.assert_allclose(by_set(data, data.windows.exposures[0]), expected, atol=1e-12)
        np.testing.assert_allclose(by_set(data, data.windows.offset), expected, atol=1e-12)


def test_knots_and_a_centred_exposure_are_a_subgroups_own():
    formulas = "center(x1)", "ns(x2 + z, 3) + cut(z + x1, 2)"
    women, _ = subgroups(*formulas)
    (alone,) = subgroups(*formulas, FRAME[FRAME["sex"] == "F"])
    assert women.data.fingerprint == alone.data.fingerprint
    assert not [note for note in sentences(women) if "dropped" in note]


def test_offsets_are_summed_and_make_no_column():
    data = data_of(FRAME, confounders="offset(x2) + x1 + offset(log(x1^2 + 1))")
    assert data.coding.confounder_names == ["x1"]
    expected = expected_by_set(FRAME, FRAME["x2"] + np.log(FRAME["x1"] ** 2 + 1))
    np.testing.assert_allclose(by_set(data, data.windows.offset), expected, atol=1e-12)
    assert data_of(FRAME).windows.offset is None
    with pytest.raises(clbart.InputError, match="Put it among the confounders"):
        subgroups("z + offset(x1)")


def test_the_hint_for_a_labelled_exposure_favours_neither_label():
    frame = FRAME.assign(z=np.where(FRAME["z"] > 0, "exposed", "unexposed"))
    with pytest.raises(clbart.InputError, match=r"I\(z == 'exposed'\) or I\(z == 'unexposed'\)"):
        subgroups("z", frame=frame)
