"""The numbers in the findings and Methods against planted truths, and the lines that they offer."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import clbart
from clbart._claims.traps import Traps, find_traps
from clbart._pipeline.prepare import prepare
from clbart._report.remedies import explain
from clbart._settings.compose import load_study
from clbart._settings.study import Study
from tests.helpers import COLUMNS, data_of, matched_sets, quick_fit
from tests.reducer.test_findings import report, study_of
from tests.sampler.tools import Z
from tests.studies import inline, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

BURDEN = r"Of the ([\d,]+) (cases[^,]*), (\S+)% \((\S+)% to (\S+)%\) are attributable to it, "
BURDEN += r"against (.*?);"


def assert_near(truth, *estimate_and_ends):
    estimate, lower, upper = map(float, estimate_and_ends)
    assert abs(estimate - truth) < Z * (upper - lower) / 3.92 < truth


def daily_counts(log_rate, warmer=0.0, seed=0):
    """Six years in one city, with a heat ``wave`` on the hottest twentieth of the days."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2011-01-01", "2016-12-31")
    season = 13 + warmer - 9 * np.cos(2 * np.pi * (dates.day_of_year - 15) / 365)
    daily = pd.DataFrame({"date": dates, "t": (season + 3 * rng.normal(size=len(dates))).round(1)})
    daily["wave"] = 1 * (daily["t"] > daily["t"].quantile(0.95))
    daily["pm"] = rng.gamma(6, 2, len(daily)).round(1)
    return daily.assign(**{name: rng.poisson(25 * np.exp(log_rate(daily))) for name in ("a", "b")})


def run(folder, daily, exposure, design=(), **settings):
    design = {"cases": {"path": "sets.csv"}, "count": ["a", "b"]} | dict(design)
    settings |= {"data": None, "design": design, "confounders": None, "moderators": ["group"]}
    output, tables, page = report(folder, daily, exposure=exposure, **settings)
    return output, tables, html.unescape(page[page.index('id="methods"') :])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "varying_only", "against"), [(0, False, "0"), (1, False, "1"), (0, True, "0")]
)
def test_a_binary_burden_is_of_all_the_cases_and_against_the_unexposed(
    tmp_path, code, varying_only, against
):
    daily = daily_counts(lambda d: 0.3 * d["wave"])
    truth = 100 * np.average(1 - np.exp(-0.3 * daily["wave"]), weights=daily["a"] + daily["b"])
    coded = daily.assign(wave=daily["wave"] + code)
    output = run(tmp_path, coded, "wave", {"varying_only": varying_only})[0]
    cases, which, *fraction, reference = re.search(BURDEN, output).groups()
    assert cases == f"{daily['a'].sum() + daily['b'].sum():,}"
    assert ("does not vary" in which, reference) == (varying_only, f"wave = {against}")
    assert_near(truth, *fraction)


def test_a_burden_of_only_the_sets_that_vary_says_so():
    daily = daily_counts(lambda d: 0.3 * d["wave"])
    sets = clbart.case_crossover(
        daily[["date", "a", "b"]], daily[["date", "wave"]], count=["a", "b"], varying="wave"
    )
    fit = quick_fit(sets, exposure="wave", weights="weight", moderators="group", confounders=None)
    with pytest.warns(clbart.DataWarning, match="only the cases whose exposure varies"):
        assert "varies" in fit.burden()["denominator"][0]


@pytest.mark.slow
def test_a_lagged_line_has_a_burden_only_against_a_reference_that_was_given(tmp_path):
    daily = daily_counts(lambda d: 0.01 * d["pm"].shift(1, fill_value=12))
    exposure = {"pm": {"curve": "pm", "lag": 2, "linear": True}}
    output, tables, methods = run(tmp_path, daily, exposure, report={"increment": 10})
    assert "attributable" not in output
    assert "an effect of its own at each lag from 0 to 2" in methods
    lags = tables["lags"].query("model == 'clr'")
    errors = np.log(lags["upper"] / lags["lower"]) / 3.92
    assert (abs(np.log(lags["odds_ratio"]) - [0, 0.1, 0]) < 4 * errors).all()

    output = inline("report", tmp_path / "run", "report.reference=5", publish=True)[1]
    _, _, *fraction, reference = re.search(BURDEN, output).groups()
    fractions = 1 - np.exp(-0.01 * (daily["pm"].shift(1, fill_value=12) - 5))
    assert reference == "pm = 5"
    assert_near(100 * np.average(fractions, weights=daily["a"] + daily["b"]), *fraction)
    curve = pd.read_csv(tmp_path / "run" / "tables" / "curves.csv")
    assert ((curve["odds_ratio"] > 1) == (curve["value"] > 5)).all()


@pytest.mark.slow
def test_a_curve_with_no_effect_seldom_has_a_burden():
    claims, warned = 0, 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"set": np.arange(4000) // 4, "case": [1, 0, 0, 0] * 1000, "one": 1})
        frame["z"] = rng.normal(size=4000)
        options = {"moderators": "one", "confounders": None, "chains": 1, "draws": 400}
        table = quick_fit(
            frame, exposure={"t": {"curve": "z"}}, homogeneous=True, **options
        ).burden()
        claims, warned = claims + (table["lower"] > 0).any(), warned + table["may_be_flat"].all()
    assert stats.binom.sf(claims - 1, 40, 0.05) > 0.01 and claims + warned == 40


def heat(daily, lowest=19):
    return 0.004 * np.maximum(daily["t"] - lowest, 0) ** 2


def test_a_curve_is_placed_on_the_areas_seasons_and_years_that_have_cases(tmp_path):
    daily = daily_counts(heat).assign(city="here")
    weather = pd.concat([daily, daily_counts(heat, warmer=15).assign(city="desert")])
    weather[["city", "date", "t"]].to_csv(tmp_path / "weather.csv", index=False)
    summer = daily[daily["date"].dt.month.isin([6, 7, 8]) & (daily["date"] > "2013")]
    design = {"cases": {"path": "sets.csv"}, "exposures": {"path": "weather.csv"}, "by": "city"}
    settings = {"data": None, "design": design | {"count": ["a", "b"]}, "confounders": None}
    settings |= {"moderators": "group", "exposure": {"t": {"curve": "t", "lag": 3}}}
    study = write_study(tmp_path, summer.drop(columns="t"), **settings)
    (surface,) = prepare(load_study(str(study), [])).subgroups[0].data.coding.surfaces
    np.testing.assert_allclose(surface.percentiles, summer["t"].quantile(np.arange(101) / 100))


@pytest.mark.slow
def test_a_subgroup_that_never_reaches_a_contrast_is_told_so(tmp_path):
    cool = daily_counts(lambda d: heat(d, 16)).assign(city="cool")
    warm = daily_counts(lambda d: heat(d, 28), warmer=12, seed=1).assign(city="warm")
    curve = {"t": {"curve": "t"}}
    output, tables, _ = run(
        tmp_path, pd.concat([cool, warm]), curve, {"by": "city"}, subgroups={"by": "city"}
    )
    note = next(line for line in output.splitlines() if line.startswith("Note: city=cool: Here"))
    assert (
        f"to {cool['t'].max():.1f}" in note and "percentile 99" in note and "extrapolation" in note
    )
    rows = tables["curves"].query("subgroup == 'city=cool'")
    assert rows["extrapolated"].tolist() == (rows["value"] > cool["t"].max()).tolist()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["lag0", "lag1", "lag10", "lag2"], "out of order"),
        (["lag2", "lag1", "lag0"], "out of order"),
        (["z", "lag2", "lag1"], "out of order"),
        (["lag1", "lag2"], "put at the wrong one"),
        (["lag0", "lag2", "lag10"], "put at the wrong one"),
        (["z", "lag1", "lag2"], None),
    ],
)
def test_the_numbers_in_lag_columns_are_compared_with_their_places(columns, message):
    frame, rng = matched_sets(), np.random.default_rng(0)
    frame = frame.assign(**{f"lag{lag}": rng.normal(size=len(frame)) for lag in (0, 1, 2, 10)})
    try:
        said = " ".join(quick_fit(frame, exposure={"t": {"curve": columns, "linear": True}}).notes)
    except clbart.InputError as error:
        said = f"refused: {error}"
    assert (message in said) if message else "takes its columns" not in said
    assert said.startswith("refused") == (message == "out of order")


@pytest.mark.parametrize(
    "curve",
    [{"contrasts": {"heat": 0.99}}, {"contrasts": {"a": 0.01, "b": 0.99}}, {"knots": [0.75, 1]}],
)
def test_percentiles_typed_as_fractions_are_refused(curve):
    with pytest.raises(clbart.InputError, match="not fractions"):
        quick_fit(matched_sets(), exposure={"t": {"curve": "z"} | curve})


@pytest.mark.slow
def test_a_spline_that_misses_a_sharp_lag_names_the_knots_that_free_every_lag(tmp_path):
    daily = daily_counts(lambda d: 0.015 * d["pm"].shift(4, fill_value=12))
    curve = {"curve": "pm", "lag": 7, "linear": True}
    knots = int(re.search(r"pm.lag_knots to (\d+)", run(tmp_path, daily, {"pm": curve})[0])[1])
    output, tables, _ = run(tmp_path / "free", daily, {"pm": curve | {"lag_knots": knots}})
    found = np.log(tables["lags"].query("model == 'clr'")["odds_ratio"])
    np.testing.assert_allclose(found, 0.015 * (np.arange(8) == 4), atol=0.003)
    assert "lag_knots" not in output


@pytest.mark.slow
def test_methods_and_differences_follow_the_grid_and_what_only_is_adjusted_for(tmp_path):
    quick = daily_counts(lambda d: 0.02 * d["pm"]).assign(city="quick")
    slow = daily_counts(lambda d: 0.02 * d["pm"].shift(1, fill_value=12), seed=1).assign(
        city="slow"
    )
    exposure = {"pm": {"curve": "pm", "linear": True}, "t": {"curve": "t", "varies": False}}
    settings = {"subgroups": {"by": "city"}, "grid": {"lag": {"pm": [0, 1]}}}
    _, tables, methods = run(
        tmp_path, pd.concat([quick, slow]), exposure, {"by": "city"}, **settings
    )
    assert tables["comparison"]["model"].tolist() == ["trees=5,pm.lag=0", "trees=5,pm.lag=1"]
    assert "log odds ratio of pm is" in methods and "adjusted for t." in methods
    assert re.search(r"The effect of t was [^;]*; it was only adjusted for", methods)
    assert "we compared the longest lags 0 and 1" in methods
    assert "In city=quick, the effect of pm was a straight line; " in methods
    assert re.search("In city=slow, the effect of pm [^;]* each lag from 0 to 1;", methods)
    alike = tables["effects"].query("model == 'trees=5,pm.lag=0'")["odds_ratio"].tolist()
    assert tables["differences"]["ratio"][0] == pytest.approx(alike[0] / alike[1])


def test_what_cannot_be_tested_is_not_called_no_evidence(tmp_path):
    frame = matched_sets().assign(same=1, rare=lambda f: f["set"] < 4)
    output, tables, page = report(tmp_path, frame, moderators=["same", "rare"])
    assert "could not be tested: no moderator divides" in output
    assert "no evidence of heterogeneity (" not in page and "p = 1" not in page
    assert tables["heterogeneity"]["p"].isna().all()


def test_the_bound_is_above_a_large_difference():
    frame = matched_sets(3000, effect=3.0)
    table = clbart.heterogeneity(frame, **COLUMNS, moderators="sex", confounders="x1")
    assert table["ratio_allowed"][1] > np.exp(3.0)


@pytest.mark.slow
def test_a_stand_in_is_not_named_and_the_named_one_may_stand_for_it(tmp_path):
    frame = study_of(lambda f: (0.1 + 0.5 * f["a"]) * f["z"])
    frame["like_a"] = frame["a"] ^ (frame["set"] % 5 == 0)
    output, tables, _ = report(tmp_path, frame, moderators=["like_a", "a", "b"])
    tests = tables["heterogeneity"].set_index("moderator")
    assert tests.loc["like_a", "p"] <= 0.005 and tests.loc["like_a", "p_given"] > 0.05
    assert tests.index[tests["named"]].tolist() == ["a"]
    assert "nothing more in like_a once a is allowed for, so a may stand for that" in output
    assert tables["cart"]["rule"].tolist() == ["a = 0", "a = 1"]
    labels = clbart.open_run(tmp_path / "run").plot("who").axes[0].get_yticklabels()
    groups = [f"{name} = {level}" for name in ("like_a", "a", "b") for level in (0, 1)]
    assert [label.get_text() for label in labels] == ["Everybody", *groups]
    assert tables["who"].query("named")["group"].tolist() == ["a = 0", "a = 1"]
    ratio = re.search(
        r"higher at a = 1 than at 0, by a factor of (\S+) \((\S+) to (\S+)\)", output
    ).groups()
    assert_near(np.exp(0.5), *ratio)


def test_a_bent_term_beside_a_curve_is_blamed_for_the_curves_sides_too():
    frame = study_of(lambda f: 0.25 * np.maximum(f["z"], 0) ** 2 + 0.3 * f["x1"], 20_000)
    data = data_of(frame, ["south"], None, exposure={"ozone": "z", "temp": {"curve": "x1"}})
    bends = {
        t.name: own.bent
        for t, own in zip(data.coding.reported, find_traps(data), strict=True)
        if own.bent
    }
    assert set(bends.values()) == {"ozone"} and set(bends) > {"ozone"}
    study = Study(exposure={"ozone": "z", "temp": {"curve": "x1"}}, moderators="south")
    sentence, lines = explain(study, "temp:high", Traps(["bend"], None, "ozone", [10, 75, 90]), 1)
    assert "the effect of ozone is not a straight line" in sentence
    assert lines == "exposure: {ozone: {curve: z}, temp: {curve: x1}}"


BEND, CURVE = Traps(["bend"], bent="z", knots=[50]), {"curve": "x1", "knots": [50]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "traps", "is_offered"),
    [
        ({"exposure": "I(z / 10)", "report": {"increment": 5, "reference": 1}}, BEND, True),
        ({"sampler": {"method": "paper", "warmup": 9, "draws": 9, "chains": 1}}, BEND, True),
        (
            {
                "exposure": {"z": {"curve": "z", "linear": True, "centre": 99}},
                "report": {"increment": {"z": 2}},
            },
            BEND,
            True,
        ),
        (
            {
                "exposure": {"z": "z", "c": CURVE},
                "confounders": "x2",
                "grid": {"knots": [[40], [60]]},
            },
            BEND,
            True,
        ),
        ({"exposure": "I(z * x1)"}, BEND, False),
        ({}, Traps(["bend"], bent="z"), False),
        ({"report": {"increment": 5}}, Traps(["leak", "noise"], rival="x1"), True),
        ({"confounders": "x2 + ns(x1, df = 3)"}, Traps(["leak"], rival="ns(x1, df=3)[2]"), True),
        ({"confounders": "I(x1 + 1)"}, Traps(["leak"], rival="I(x1 + 1)"), True),
        ({"confounders": "x1 * x2"}, Traps(["leak"], rival="x1"), False),
        ({"confounders": "factor(x2)"}, Traps(["leak"], rival="factor(x2)[T.1.0]"), False),
        (
            {"exposure": {"z": "z", "c": CURVE | {"varies": False}}, "confounders": None},
            Traps(["leak"], rival="c[v1.l1]"),
            True,
        ),
        (
            {"exposure": {"z": "z", "y": "x1"}, "confounders": None},
            Traps(["leak"], rival="y"),
            False,
        ),
    ],
)
def test_lines_are_offered_only_if_they_run_when_pasted(tmp_path, settings, traps, is_offered):
    path = write_study(tmp_path, matched_sets(300), **settings)
    sentence, lines = explain(load_study(str(path), []), "z", traps, 1.0)
    assert bool(lines) == is_offered == ("To model that" in sentence)
    if lines:
        kept = {
            k: v
            for k, v in yaml.safe_load(path.read_text()).items()
            if k not in yaml.safe_load(lines)
        }
        path.write_text(f"{yaml.safe_dump(kept)}{lines}\n")
        status, output, _ = inline("run", path, publish=True)
        assert status == 0, output


@pytest.mark.slow
def test_what_is_said_of_a_trait_rests_on_its_areas(tmp_path):
    cities = [
        daily_counts(lambda d, i=i: 0.1 * (i + 1) * d["wave"], seed=i).assign(city=i, green=i // 2)
        for i in range(6)
    ]
    design = {"cases": {"path": "sets.csv"}, "count": ["a", "b"], "by": "city"}
    settings = {"data": None, "design": design, "confounders": None, "exposure": "wave"}
    output = report(tmp_path, pd.concat(cities), **settings, moderators=["green", "group"])[0]
    assert "What is said of green rests on only 6 areas" in output


def test_days_that_lack_a_case_by_chance_still_place_a_curve(tmp_path):
    rng, summers = np.random.default_rng(0), daily_counts(heat)[["date", "t"]]
    summers = summers[summers["date"].dt.month.isin([6, 7, 8]) & (summers["date"] < "2013")]
    weather = pd.concat(summers.assign(zip=i, t=summers["t"] + i / 50) for i in range(300))
    weather.to_csv(tmp_path / "weather.csv", index=False)
    cases = weather.sample(9000, replace=True, random_state=rng)[["zip", "date"]]
    design = {"cases": {"path": "sets.csv"}, "exposures": {"path": "weather.csv"}, "by": "zip"}
    settings = {"data": None, "design": design, "confounders": None, "moderators": "zip"}
    study = write_study(tmp_path, cases, **settings, exposure={"t": {"curve": "t"}})
    (surface,) = prepare(load_study(str(study), [])).subgroups[0].data.coding.surfaces
    np.testing.assert_allclose(surface.percentiles, weather["t"].quantile(np.arange(101) / 100))
