"""A referent day is one on which the case could have been recorded."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import clbart
from clbart._design.crossover.builder import build_sets
from clbart._design.crossover.cases import list_cases
from clbart._design.crossover.schemes import Window
from clbart._design.crossover.series import Series
from clbart._files.dates import as_dates
from clbart._files.table import Table
from clbart._settings.inputs import DesignSettings
from tests.crossover.tools import DAYS, WEATHER, fingerprint, from_files, prepared, with_notes
from tests.helpers import matched_sets, sentences
from tests.promises.released import unpack
from tests.studies import inline

ONE_AREA = WEATHER[WEATHER["zip"] == "90011"].drop(columns="zip").reset_index(drop=True)
SETS = {"strata": "set", "outcome": "case", "terms": "t"}


def counts(mean, seed=0, frame=WEATHER):
    rate = mean * np.exp(0.03 * (frame["t"] - frame["t"].mean()))
    return frame.assign(n=np.random.default_rng(seed).poisson(rate).astype(float))


def poisson_slope(rows, groups=("zip",)):
    """Solve the score equation of a Poisson regression with a term for each window."""
    rows = rows.dropna(subset="n")
    dates = rows["date"].dt
    window = [dates.year, dates.month, dates.day_of_week, *(rows[name] for name in groups)]

    def score(slope):
        rate = np.exp(slope * rows["t"])
        share = rate / rate.groupby(window).transform("sum")
        return (rows["t"] * (rows["n"] - share * rows["n"].groupby(window).transform("sum"))).sum()

    return brentq(score, -1, 1, xtol=1e-12)


def slope(rows, count="n", **options):
    """Return the estimate from counts, and the notes of the design."""
    sets, notes = with_notes(
        clbart.case_crossover, rows.drop(columns="t"), WEATHER, by="zip", count=count, **options
    )
    return pytest.approx(clbart.clogit(sets, **SETS, weights="weight").coef["t"], abs=1e-7), notes


def by_group(mean):
    parts = [(age, sex) for age in ("young", "old") for sex in "FM"]
    return pd.concat(
        [counts(mean, i).assign(age=age, sex=sex) for i, (age, sex) in enumerate(parts)],
        ignore_index=True,
    )


def test_a_missing_count_is_no_referent_for_its_own_group_and_area(tmp_path):
    long = by_group(3)
    down = (long["t"] > 27) & (long["age"] == "old") & (long["sex"] == "F")
    long = long.assign(n=long["n"].mask(down), flag=down, serial=range(len(long)))
    right = poisson_slope(long, ["zip", "age", "sex"])
    found, notes = slope(long)
    assert found == right
    assert "referent days on which the count is missing" in notes
    wide = long.pivot(index=["zip", "date", "t"], columns=["age", "sex"], values="n")
    assert slope(wide.set_axis(list("abcd"), axis=1).reset_index(), list("abcd"))[0] == right
    assert slope(long[~down])[0] == right

    design = {"cases": {"path": "d.csv"}, "by": "zip", "count": "n"}
    study = prepared(tmp_path, {"d.csv": long}, design=design, exposure="t", moderators=["age"])
    assert study.subgroups[0].data.mode.coefficients[0] == pytest.approx(right, abs=1e-6)


def test_rows_that_nothing_tells_apart_share_their_missing_days():
    long = by_group(3).drop(columns=["age", "sex"])
    long.loc[long.index[long["t"] > 29][:60], "n"] = np.nan
    totals = long.groupby(["zip", "date", "t"], as_index=False)["n"].agg(lambda n: n.values.sum())
    assert slope(long)[0] == poisson_slope(totals)


@pytest.mark.parametrize("mean", [0.2, 1.5, 5])
def test_a_file_of_only_the_days_with_cases_leaves_out_zeros(mean):
    for whole, groups in ((counts(mean), ["zip"]), (by_group(mean), ["zip", "age", "sex"])):
        assert slope(whole[whole["n"] > 0]) == (poisson_slope(whole, groups), "")


@pytest.mark.parametrize("mean", [0.5, 3, 9, 40])
def test_a_file_that_would_list_a_zero_leaves_out_unrecorded_days(mean):
    whole = counts(mean)
    listed = whole[whole["t"] < 29]
    found, notes = slope(listed)
    assert found == poisson_slope(listed)
    assert "set absent_days to zero" in notes
    zeros = whole.assign(n=whole["n"].where(whole["t"] < 29, 0))
    assert slope(listed, absent_days="zero")[0] == poisson_slope(zeros)


@pytest.mark.parametrize("mean", [0.05, 0.8])
def test_one_column_of_a_cross_tabulation_has_zeros_and_yet_leaves_some_out(mean):
    whole = counts(mean)
    listed = whole[whole["n"] + counts(mean, 1)["n"] > 0]
    found, notes = slope(listed)
    assert found == poisson_slope(whole)
    assert "set absent_days to missing" in notes


def test_zeros_that_are_hidden_get_a_note():
    whole = counts(1)
    assert "if it means no cases, write 0" in slope(whole.replace({"n": {0: np.nan}}))[1]
    listed = whole[whole["n"] > 0]
    notes = with_notes(clbart.case_crossover, listed, listed, by="zip", count="n")[1]
    assert "give the exposure on every day" in notes


def visits(days, size, seed=0, **columns):
    return pd.DataFrame({"date": np.random.default_rng(seed).choice(days, size), **columns})


MONTH_DAY = DAYS.strftime("%m-%d")
SUMMERS = DAYS[(MONTH_DAY >= "06-15") & (MONTH_DAY <= "08-15")]


@pytest.mark.parametrize(
    ("period", "days"),
    [
        (["2015-06-15", "2015-08-15"], SUMMERS[:62]),
        ((SUMMERS[0], SUMMERS[61].date()), SUMMERS[:62]),
        ([["2015-06-15", "2015-08-15"], ["15 June 2016", "2016-08-15"]], SUMMERS),
        (["15 June", "Aug 15"], SUMMERS),
        (["10 November", "29 February"], DAYS[(MONTH_DAY >= "11-10") | (MONTH_DAY < "03")]),
    ],
)
def test_a_period_is_like_cutting_the_cases_and_the_weather_to_it(period, days):
    cases = visits(DAYS, 2000)
    sets, notes = with_notes(clbart.case_crossover, cases, ONE_AREA, period=period)
    cut = (frame[frame["date"].isin(days)] for frame in (cases, ONE_AREA))
    pd.testing.assert_frame_equal(sets, with_notes(clbart.case_crossover, *cut)[0])
    assert notes == ""
    assert sets.attrs["excluded"] == {"outside the period": (~cases["date"].isin(days)).sum()}


@pytest.mark.parametrize(
    "period",
    [
        "2015",
        [],
        ["2015-06-15"],
        ["2015-08-15", "2015-06-15"],
        ["01-06", "01-09"],
        ["01/06/2015", "01/09/2015"],
        ["15 June", "2015-08-15"],
        ["31 June", "15 August"],
        ["2015-06-15", None],
        {"north": ["15 June", "15 August"]},
    ],
)
def test_a_period_that_is_unclear_is_refused(period):
    with pytest.raises(clbart.InputError, match="period"):
        clbart.case_crossover(visits(DAYS, 5), ONE_AREA, period=period)


def test_an_area_that_joins_late_is_noticed_and_can_have_its_own_period(tmp_path):
    late = visits(DAYS[DAYS >= "2015-03-18"], 5000, zip="02134")
    cases = pd.concat([visits(DAYS, 5000, zip="90011"), late]).assign(age=70)
    terms = {"terms": {"t1": {"lag": "t"}}, "study": {"exposure": "t1"}}
    notes = " ".join(sentences(from_files(tmp_path, cases, **terms)))
    assert "no case from 2015-03-01 to 2015-03-17 in zip 02134" in notes
    found = from_files(tmp_path, cases, period={2134: ["2015-03-18", "2016-12-31"]}, **terms)
    assert "no case" not in " ".join(sentences(found))
    weather = clbart.exposure_terms(WEATHER, terms["terms"], by="zip")
    weather = weather[(weather["zip"] == "90011") | (weather["date"] >= "2015-03-18")]
    cut = from_files(tmp_path, cases, weather, study=terms["study"])
    assert fingerprint(found) == fingerprint(cut)


@pytest.mark.parametrize(
    ("days", "size", "words"),
    [
        (SUMMERS[:62], 5000, "from 2015-06-01 to 2015-06-14, from 2015-08-16 to 2015-08-31"),
        (SUMMERS[:62], 150, "no case from 2015-06-01"),
        (SUMMERS[:62], 100_000, "no case from 2015-06-01"),
        (SUMMERS, 3000, "from 2015-08-16 to 2016-06-14"),
        (DAYS[:-4], 20_000, "from 2016-12-28 to 2016-12-31"),
        (DAYS.delete(range(100, 110)), 4000, "from 2015-04-11 to 2015-04-20"),
    ],
)
def test_cases_that_stop_short_are_noticed(days, size, words):
    assert words in with_notes(clbart.case_crossover, visits(days, size), ONE_AREA)[1]


def test_a_season_too_sparse_to_show_in_any_year_shows_in_all():
    days = pd.date_range("1990-01-01", "2019-12-31")
    season = days[days.strftime("%m-%d").isin(SUMMERS.strftime("%m-%d"))]
    weather = pd.DataFrame({"date": days, "t": 1.0})
    notes = with_notes(clbart.case_crossover, visits(season, 250), weather)[1]
    assert "from 01 June to 14 June of any year" in notes


def test_chance_outbreaks_and_closed_weekends_raise_no_alarm():
    rng, days = np.random.default_rng(0), DAYS[:365]
    weather = ONE_AREA[:365]
    for mean in (0.003, 0.02, 0.2, 1, 5):
        for shape in (0.5, 2, 1e6):
            rate = mean * rng.gamma(shape, 1 / shape, (8, 365)) * (days.day_of_week < 5)
            number = rng.poisson(rate)
            number[0, 180] += 25
            area, day = np.nonzero(number)
            cases = pd.DataFrame({"zip": area, "date": days[day]})
            cases = cases.loc[cases.index.repeat(number[area, day])]
            areas = weather.merge(pd.DataFrame({"zip": range(8)}), how="cross")
            assert with_notes(clbart.case_crossover, cases, areas, by="zip")[1] == "", (mean, shape)


@pytest.mark.parametrize("mean", [0.5, 40])
def test_forgotten_weights_are_noticed_also_in_a_file(tmp_path, mean):
    daily = counts(mean)
    sets = clbart.case_crossover(daily, daily, by="zip", count="n").rename(columns={"set": "id"})
    keys = SETS | {"strata": "id"}
    assert "Set weights to 'weight'" in with_notes(clbart.clogit, sets, **keys)[1]
    assert with_notes(clbart.clogit, sets, **keys, weights="weight")[1] == ""
    data = {"path": "s.csv", "strata": "id", "outcome": "case"}
    found = prepared(tmp_path, {"s.csv": sets}, data=data, exposure="t", moderators=["zip"])
    assert "Set weights to 'weight'" in sentences(found)[0]


def test_a_case_list_or_a_body_weight_needs_no_weights():
    sets = clbart.case_crossover(visits(DAYS, 300), ONE_AREA)
    people = matched_sets().rename(columns={"z": "t", "age": "weight"})
    assert [with_notes(clbart.clogit, frame, **SETS)[1] for frame in (sets, people)] == ["", ""]


def test_a_trait_of_the_day_is_no_moderator(tmp_path):
    long = by_group(3)
    long = long.assign(wind=long["date"].dt.day % 3, month=long["date"].dt.month)

    def study(rows, design=None, **roles):
        design = {"cases": {"path": "d.csv"}, "by": "zip", "count": "n"} | (design or {})
        files = {"d.csv": rows, "w.csv": WEATHER.assign(rain=WEATHER["t"] > 20)}
        roles = {"exposure": "t", "moderators": ["age", "month", "zip"]} | roles
        return prepared(tmp_path, files, design=design, **roles)

    apart = {"exposures": {"path": "w.csv"}}
    assert sentences(study(long)) == sentences(study(long[long["n"] > 0], apart)) == []
    for rows, design, roles in [
        (long, None, {"moderators": ["wind"]}),
        (long[: len(WEATHER)], None, {"subgroups": {"by": "wind"}}),
        (long, apart, {"confounders": "t:wind"}),
        (long, apart, {"moderators": ["rain"]}),
        (long.assign(rain=long["t"] > 20)[::9], apart | {"count": None}, {"moderators": ["rain"]}),
    ]:
        with pytest.raises(clbart.InputError, match="changes from day to day"):
            study(rows, design, **roles)
    (note,) = sentences(
        study(long.sample(2000, random_state=0), apart | {"count": None}, moderators="wind")
    )
    assert "'wind' seems to describe the day" in note

    sets = clbart.case_crossover(long.drop(columns="t"), WEATHER, by="zip", count="n")
    assert (sets["wind"] == sets["date"].dt.day % 3).all()
    assert (sets.groupby("set")[["age", "sex", "month"]].nunique() == 1).all(axis=None)


def test_the_refusal_to_mix_draws_says_when_the_release_read_otherwise(tmp_path):
    """The release took a day with no count as a referent, and so made this run of these rows."""
    folder = unpack(1, tmp_path, "counts")
    daily = pd.read_csv(folder / "daily.csv")
    daily.loc[(daily["lung"] == 0) & (daily["date"] < "2019-06-20"), "lung"] = np.nan
    daily.to_csv(folder / "daily.csv", index=False)
    status, output, _ = inline("run", folder / "study.yaml")
    output = " ".join(output.split())
    assert status == 2
    assert "made by clbart 0.1.0, which misread" in output
    assert "referent days on which the count is missing" in output.partition("New notes:")[2]
    assert clbart.open_run(folder / "run").finished
    shutil.copy(unpack(1, tmp_path / "again", "counts") / "daily.csv", folder)
    status, output, _ = inline("run", folder / "study.yaml", "sampler.seed=1")
    assert (status, "misread" in output) == (2, False)


def test_another_scheme_gives_its_own_window_within_the_period():
    def a_fortnight_around(days):
        return Window(days - 14, np.full(len(days), 3), 14)

    table = Table(pd.DataFrame({"date": ["2015-06-03", "2015-08-30"]}))
    cases = list_cases(table, DesignSettings(period=["1 May", "31 August"]), a_fortnight_around)
    sets = build_sets(cases, [Series(Table(ONE_AREA), ["date"], [], None)])
    days = list(as_dates(sets.days).strftime("%m-%d"))
    assert days == ["05-20", "06-03", "06-17", "08-16", "08-30"]
    assert sets.case.tolist() == [0, 0, 0, 1, 1] and sets.is_case.tolist() == [0, 1, 0, 0, 1]
    assert list(ONE_AREA["date"][sets.places[0]].dt.strftime("%m-%d")) == days
