"""The burden by range, by year and under scenarios, against plain calculations and R's dlnm."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from lagged_deaths import LAG_COLUMNS, TRUTHS, daily_deaths, matched_deaths

import clbart
from tests.api.test_areas import TOWNS, towns_study
from tests.helpers import matched_sets, quick_fit, shared
from tests.studies import inline, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

LAGS = LAG_COLUMNS[:3]


def tables_of(study, *overrides):
    status, output, _ = inline("run", study, *overrides, publish=True)
    assert status == 0, output
    found = {p.stem: pd.read_csv(p) for p in (study.parent / "run" / "tables").iterdir()}
    return found, " ".join(output.split())


def spared(fit, actual, other, weight, group="all", by=None):
    """Sum 1 − exp(−η) over some days, from the curve at each of their values and lags."""
    values = np.unique([actual, other])
    curve = fit.predict_curve(values, by=by).sel(group=group).mean(["chain", "draw"]).to_numpy()
    one, two = (
        curve[np.searchsorted(values, x), range(x.shape[1])].sum(axis=1) for x in (actual, other)
    )
    return (np.asarray(weight) * -np.expm1(two - one)).sum()


@pytest.fixture(scope="module")
def sets():
    daily = daily_deaths(TRUTHS["scaled"], np.random.default_rng(0), years=1)
    return matched_deaths(daily.round(dict.fromkeys(LAGS, 0)))


@pytest.fixture(scope="module")
def fit(sets):
    options = {"weights": "weight", "confounders": None, "moderators": "old"}
    return quick_fit(sets, **options, exposure={"t": {"curve": LAGS}})


def test_a_curve_at_any_value_is_the_tables(fit):
    rows = fit.curves("old").query("percentile in [2.5, 50, 99]")
    for group, own in rows.groupby("group"):
        draws = fit.predict_curve(own["value"], by="old").sel(group=group).sum("lag")
        np.testing.assert_allclose(np.exp(draws.mean(["chain", "draw"])), own["odds_ratio"])
    against = fit.predict_curve([5, 20], reference=5)
    assert against.dims == ("chain", "draw", "group", "value", "lag")
    np.testing.assert_allclose(
        against[..., 1, :], fit.predict_curve([5, 20]).diff("value")[..., 0, :]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "plain"),
    [
        ({"add": 2}, lambda x: x + 2),
        ({"at_most": 20}, lambda x: np.minimum(x, 20)),
        ({"at_least": 5, "multiply": 0.5}, lambda x: np.maximum(x / 2, 5)),
    ],
)
def test_a_scenario_is_the_plain_calculation(fit, sets, change, plain):
    table = fit.scenarios({"s": {"t": change}}, "old").set_index("group")
    cases, total = sets[sets["case"] == 1], 0
    for old, own in cases.groupby("old"):
        actual, group = own[LAGS].to_numpy(), f"old = {old}"
        expected = spared(fit, actual, plain(actual), own["weight"], group, "old")
        assert table.loc[group, "attributable"] == pytest.approx(expected)
        total += expected
    assert table.loc["all", "attributable"] == pytest.approx(total)
    assert table.dropna(subset="area")["attributable"].sum() == pytest.approx(total)
    beyond = ~plain(cases["t0"]).between(sets[LAGS].min(axis=None), sets[LAGS].max(axis=None))
    assert table.loc["all", "beyond_data"] == pytest.approx(
        np.average(beyond, weights=cases["weight"])
    )


@pytest.mark.slow
def test_a_scenario_on_a_column_is_in_that_columns_units(tmp_path):
    frame = matched_sets(600, effect=0).assign(pm=lambda f: 20 + 10 * f["z"])
    report = {"scenarios": {"guideline": {"pm": {"at_most": 15}}}}
    study = write_study(
        tmp_path, frame, exposure="I(pm / 10)", report=report, labels={"pm": "PM (µg)"}
    )
    tables, output = tables_of(study)
    fit, cases = clbart.open_run(tmp_path / "run").fits["all/trees=5"], frame[frame["case"] == 1]
    eta = (
        fit.predict(cases).mean(["chain", "draw"]).to_numpy() * np.maximum(cases["pm"] - 15, 0) / 10
    )
    row = tables["scenarios"].query("model == 'trees=5' and group == 'all'").iloc[0]
    assert row["attributable"] == pytest.approx(-np.expm1(-eta).sum())
    assert (
        f"With PM held to at most 15 µg on every day (guideline), there would have been "
        f"{row['fraction']:.1%} ({row['lower']:.1%} to {row['upper']:.1%}) fewer cases: "
        f"{row['attributable']:,.0f} in all."
    ) in output


@pytest.mark.parametrize(
    ("exposure", "scenario", "message"),
    [
        ("z", {"x1": {"add": 1}}, "'x1' is in no term"),
        ("I(z - mean(z))", {"z": {"add": 1}}, "no straight line in it"),
        ({"a": "z", "b": "I(z**2)"}, {"z": {"add": 1}}, "is in several terms"),
        ("z", {"z": {"ad": 1}}, "Did you mean 'add'"),
        ("z", {"z": {"add": "two"}}, "must be a number"),
        ("z", {"z": 2}, "needs one or more of"),
        ("z", {"z": {"add": 1}, "x1": {"add": 1}}, "changes one exposure"),
    ],
)
def test_refusals(tmp_path, exposure, scenario, message):
    study = write_study(tmp_path, exposure=exposure, report={"scenarios": {"s": scenario}})
    status, output, _ = inline("check", study)
    assert status == 2 and message in " ".join(output.split()), output


@pytest.mark.slow
@pytest.mark.parametrize("relative", [False, True])
def test_ranges_years_rates_and_scenarios_by_area(tmp_path, relative):
    exposure, report = (
        {"t": {"curve": "t", "relative": relative}},
        {"scenarios": {"s": {"t": {"at_most": 25}}}},
    )
    study, daily = towns_study(tmp_path, exposure=exposure, area_effects=False, report=report)
    TOWNS.assign(pop=100_000 * (1 + TOWNS["lon"])).to_csv(tmp_path / "towns.csv", index=False)
    tables, _ = tables_of(study, "design.areas.population=pop")
    fit, centre = (
        clbart.open_run(tmp_path / "run").fits["all/clr"],
        tables["burden"]["reference"][0],
    )
    by_town = daily.groupby("town")["t"]
    own = daily.query("town == 'T07'")
    is_extreme, capped, x = own["t"] > own["t"].quantile(0.975), own["t"].clip(upper=25), own["t"]
    if relative:
        common = np.mean([np.sort(t) for _, t in by_town], axis=0)
        x, capped = (np.interp(each, np.sort(own["t"]), common) for each in (x, capped))
    x, capped, deaths = np.c_[x], np.c_[capped], own["deaths"].to_numpy()
    close = {"rel": 0.02 if relative else 1e-6}  # A relative scale is kept by half percentiles.

    def row(name, query):
        return tables[name].query(f"area == 'T07' and {query}").iloc[0]

    extreme = row("ranges", "term == 't:high' and range == 'extreme'")["attributable"]
    assert extreme == pytest.approx(spared(fit, x, x * 0 + centre, deaths * is_extreme), **close)
    scenario = row("scenarios", "scenario == 's'")
    assert scenario["attributable"] == pytest.approx(spared(fit, x, capped, deaths), **close)
    assert scenario["rate"] == pytest.approx(1e5 * scenario["attributable"] / 3 / 800_000)
    year, in_year = row("years", "term == 't' and year == 2016"), own["date"].dt.year == 2016
    assert year["attributable"] == pytest.approx(
        spared(fit, x, x * 0 + centre, deaths * in_year), **close
    )
    assert year["rate"] == pytest.approx(1e5 * year["attributable"] / 800_000)

    whole = tables["burden"].set_index("term")
    assert whole.loc["t", "rate"] == pytest.approx(
        1e5 * whole.loc["t", "attributable"] / 3 / 3_600_000
    )
    for name in ("ranges", "years"):  # With no lags, a side's two parts add up to it.
        parts = tables[name].query("group == 'all'").groupby("term")["attributable"].sum()
        np.testing.assert_allclose(parts, whole.loc[parts.index, "attributable"])


@pytest.mark.slow
def test_england_and_wales_has_rs_extreme_and_moderate_fractions(tmp_path):
    answers = json.loads(shared("data/two_stage_answers.json").read_text())["england_wales"]
    cases = {"path": str(shared("data/england_wales.csv.gz"))}
    curve = {"curve": "tmean", "lag": 21, "relative": True, "contrasts": {"cold": 1, "heat": 99}}
    study = {"design": {"cases": cases, "by": "region", "count": "death"}, "exposure": {"t": curve}}
    study |= {"output": "run", "sampler": {"chains": 1, "draws": 500, "thin": 1}}
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    rows = tables_of(tmp_path / "study.yaml")[0]["ranges"].query("group == 'all'")
    assert len(rows) == 4
    for row in rows.itertuples():
        theirs = answers["one_curve"]["percent_backward"][f"{row.range}_{row.term[2:]}"]
        assert 100 * row.fraction == pytest.approx(theirs, abs=0.05)
