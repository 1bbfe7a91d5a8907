"""Inputs that would bias the estimate get a message, and sound ones that resemble them get none."""

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.crossover.tools import from_files, with_notes
from tests.helpers import sentences, without_examples

DAYS = pd.date_range("2012-01-01", "2015-12-31")


def _weather(area):
    noise = pd.Series(np.random.default_rng(area).normal(size=len(DAYS))).ewm(alpha=0.3).mean()
    season = 13 - 9 * np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365)
    return pd.DataFrame({"zip": area, "date": DAYS, "t": (season + 7 * noise).round(1)})


WEATHER = pd.concat(map(_weather, range(4)), ignore_index=True)
DATES = WEATHER["date"]
COARSE = {
    "Mondays": ("week", DATES.dt.to_period("W").dt.start_time),
    "Saturdays": ("week", DATES.dt.to_period("W-SAT").dt.end_time.dt.normalize()),
    "fortnights": ("week", DATES - pd.to_timedelta((DATES - DAYS[0]).dt.days % 14, "D")),
    "weeks of the year": ("week", DATES - pd.to_timedelta((DATES.dt.day_of_year - 1) % 7, "D")),
    "firsts": ("month", DATES.dt.to_period("M").dt.start_time),
    "15ths": ("month", DATES.dt.to_period("M").dt.start_time + pd.Timedelta(days=14)),
    "lasts": ("month", DATES + pd.offsets.MonthEnd(0)),
    "half months": (
        "month",
        DATES - pd.to_timedelta(DATES.dt.day - np.where(DATES.dt.day < 16, 1, 16), "D"),
    ),
    "years": ("year", pd.to_datetime(DATES.dt.year.astype(str) + "-07-01")),
}


def counts(rate, seed=0):
    number = np.random.default_rng(seed).poisson(rate, len(WEATHER))
    return WEATHER[["zip", "date"]].assign(n=number.astype(float), age=70 + WEATHER["zip"])


def totals(daily, dates):
    return daily.assign(date=dates).groupby(["zip", "date", "age"], as_index=False)["n"].sum()


def as_list(daily):
    return daily.loc[daily.index.repeat(daily["n"].astype(int))].drop(columns="n")


@pytest.fixture(params=["python", "study"])
def notes(request, tmp_path):
    """Build sets either way, and return the notes as one text."""

    def build(cases, weather=WEATHER, **design):
        design |= {"count": "n"} if "n" in cases else {}
        if request.param == "python":
            return with_notes(clbart.case_crossover, cases, weather, by="zip", **design)[1]
        return " ".join(sentences(from_files(tmp_path, cases, weather, **design)))

    return build


@pytest.mark.slow
@pytest.mark.parametrize("kind", COARSE)
def test_totals_by_period_are_refused(notes, kind):
    period, dates = COARSE[kind]
    with pytest.raises(clbart.InputError, match=f"not daily.*each {period}.*counts by day"):
        notes(totals(counts(3), dates))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Saturdays", "lasts", "years"])
@pytest.mark.parametrize("part", [WEATHER["zip"] == 2, DATES.dt.year == 2015])
def test_totals_in_some_areas_or_years_get_a_note(notes, kind, part):
    period, dates = COARSE[kind]
    assert f"one day of their {period}" in notes(totals(counts(3), dates.where(part, DATES)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Mondays", "15ths", "years"])
def test_a_case_list_with_half_of_its_dates_blurred_gets_a_note(notes, kind):
    period, dates = COARSE[kind]
    cases = as_list(counts(0.3))
    blurred = np.arange(len(cases)) % 2 == 0
    cases["date"] = np.where(blurred, dates[cases.index], cases["date"])
    assert f"one day of their {period}" in notes(cases)


def test_only_the_area_with_monthly_totals_is_blamed(notes):
    monthly = WEATHER["zip"] == 1
    daily = counts(3)
    said = notes(totals(daily, COARSE["15ths"][1].where(monthly, DATES)))
    assert f"{daily['n'][monthly].sum():,.0f} cases fall on one day" in said
    assert said.count("zip ") == said.count("zip 1") == 1


def test_one_summer_of_cases_on_the_15th_is_refused(notes):
    daily = counts(1).assign(date=COARSE["15ths"][1])
    with pytest.raises(clbart.InputError, match="one day of each month"):
        notes(as_list(daily[DATES.between("2013-06-01", "2013-08-31")]))


def test_a_total_that_is_written_on_each_of_its_days_gets_a_note(notes):
    daily = counts(4)
    daily["n"] = daily.groupby(["zip", COARSE["Mondays"][1]])["n"].transform("sum")
    assert "repeats the day before's count" in notes(daily)


def test_a_clinic_that_opens_once_a_week_can_be_analysed(notes):
    daily = counts(8 * (DATES.dt.day_of_week == 2))
    assert "one day of their week" in notes(as_list(daily))
    assert "one day of their week" in notes(daily[daily["n"] > 0], absent_days="zero")


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.002, 0.05, 6])
@pytest.mark.parametrize("week", [[3, 1, 1, 1, 1, 0, 0], [1, 0, 0, 1, 0, 0, 0]])
def test_clinics_small_lists_and_sparse_counts_get_no_note(notes, mean, week):
    daily = counts(mean * np.array(week)[DATES.dt.day_of_week])
    assert notes(daily[daily["n"] > 0]) == notes(as_list(daily)) == ""


@pytest.mark.parametrize(("mean", "limit"), [(1.5, 5), (5, 5), (9, 10), (1, 3)])
@pytest.mark.parametrize("put", [np.nan, 0, 1, 2, "limit", "no row"])
def test_suppressed_counts_get_a_note(mean, limit, put):
    daily = counts(mean)
    small = daily["n"].between(1, limit - 1)
    if put == "no row":
        daily = daily[daily["n"] >= limit]
    else:
        daily.loc[small, "n"] = limit if put == "limit" else put
    said = with_notes(clbart.case_crossover, daily, WEATHER, by="zip", count="n")[1]
    assert "Small counts of 'n' seem to be suppressed" in said


def test_counts_that_one_area_suppresses_name_it_only_as_an_example(notes):
    daily = counts(5)
    daily.loc[daily["n"].between(1, 4) & (daily["zip"] == 3), "n"] = np.nan
    (note,) = [each for each in notes(daily).split("Small counts") if "suppressed" in each]
    assert "zip 3" in note and "zip 3" not in without_examples(note)


@pytest.mark.parametrize("cell", ["<5", "*", "Suppressed", -1, 2.5])
def test_a_hidden_count_is_not_advised_to_be_left_empty(notes, cell):
    daily = counts(5)
    daily["n"] = daily["n"].astype(object).mask(daily["n"].between(1, 4), cell)
    with pytest.raises(clbart.InputError, match="ask the provider for the full counts") as caught:
        notes(daily)
    assert "'missing'" not in str(caught.value)


@pytest.mark.parametrize("mean", [0.3, 5, 14, 30])
def test_outages_are_not_taken_for_suppression(notes, mean):
    daily = counts(mean)
    daily.loc[::9, "n"] = np.nan
    assert "suppressed" not in notes(daily)


def test_a_code_for_missing_is_noted_once_in_each_kind_of_column(notes):
    weather, daily = WEATHER.copy(), counts(4)
    weather.loc[::97, "t"], daily.loc[::201, "n"] = -99.99, 9999
    said = notes(daily, weather)
    assert said.count("'t' seems to hold a code") == said.count("'n' seems to hold a code") == 1
    assert said.count("seems to hold a code") == 2
    cases = as_list(counts(0.1)).reset_index(drop=True)
    cases.loc[:3, "age"] = [999, 998, 999, 999]
    assert "Seen in the data: 998, 999." in notes(cases)


def test_a_code_is_noted_before_and_after_it_passes_through_a_term():
    weather = WEATHER.assign(t=WEATHER["t"].mask(WEATHER.index % 200 == 7, -999))
    terms = {"t3": {"moving_average": "t"}}
    derived, said = with_notes(clbart.exposure_terms, weather, terms, by="zip")
    assert "'t' seems to hold a code" in said
    cases, derived = as_list(counts(0.1)), derived.drop(columns="t")
    said = with_notes(clbart.case_crossover, cases, derived, by="zip")[1]
    assert "'t3' seems to hold a code" in said


HEAT = WEATHER.groupby("zip")["t"]
DRIVERS = {
    "same day": 5 * np.exp(0.5 * (WEATHER["t"] - 23)),
    "lag 2": 5 * np.exp(0.5 * (HEAT.shift(2).fillna(0) - 23)),
    "mean": 5 * np.exp(0.6 * (HEAT.transform(lambda t: t.rolling(4, 1).mean()) - 23)),
    "threshold": 4 * (WEATHER["t"] - 21).clip(0),
    "cold": 5 * np.exp(-0.5 * (WEATHER["t"] - 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("driver", DRIVERS)
def test_days_that_the_exposure_explains_are_no_gap(notes, driver):
    daily = counts(DRIVERS[driver])
    assert "no case" not in notes(daily)
    unrelated = WEATHER.assign(t=np.random.default_rng(1).normal(size=len(WEATHER)))
    assert "There is no case" in notes(daily, unrelated)


def test_a_true_gap_is_noticed_beside_a_strong_effect(notes):
    daily = counts(DRIVERS["same day"])
    daily.loc[DATES.between("2013-07-08", "2013-07-21"), "n"] = 0
    said = notes(daily)
    assert "in 1 run of" in said and "no case from 2013-07-08 to 2013-07-21" in said
    assert "2013" not in without_examples(said)
