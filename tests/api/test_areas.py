"""Areas' own effects: from Python, and from a study to its tables, sentences and map."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import clbart
from clbart._posterior.pointwise import DistinctCases
from tests.helpers import log_probability_of_case, matched_sets, quick_fit, same_draws, shared
from tests.sampler.tools import Z
from tests.studies import inline, same_runs

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

TOWNS = pd.DataFrame(
    {
        "town": [f"T{i:02}" for i in range(8)],
        "title": ["Ash", "Birch", "Cedar", "Dock", "Elm", "Fir", "Gorse", "=Holly <b>"],
        "lon": np.arange(8.0),
        "lat": [50, 51] * 4,
        "green": [3, 1, 4, 1.5, 5, 9, 2, 6],
        "warmer": np.arange(8) * 2.0,
        "heat": [0.002, 0.002, 0.003, 0.003, 0.004, 0.004, 0.005, 0.008],
    }
)
AREAS = {"area": "region", "area_effects": True}


@pytest.fixture(scope="module")
def frame():
    return matched_sets(500)


@pytest.fixture(scope="module")
def fit(frame):
    return quick_fit(frame, **AREAS, moderators=["age", "sex"], weights="deaths")


def own_tau(fit, people):
    """Return τ (chain, draw, row) in each person's own area, from public results."""
    effects = fit.posterior["area_effect"].sel(area=people["region"].tolist())
    return fit.predict(people).to_numpy() + effects.to_numpy()


@pytest.mark.parametrize("homogeneous", [False, True])
def test_predictions_and_area_effects_give_the_samplers_likelihood(frame, homogeneous):
    fit = quick_fit(frame, **AREAS, confounders=None, homogeneous=homogeneous)
    loglik = log_probability_of_case(frame, own_tau(fit, frame) * frame["z"].to_numpy())
    np.testing.assert_allclose(loglik.sum(axis=-1), fit.posterior["loglik"], rtol=1e-7)
    cases = DistinctCases(fit._sample)
    total = sum(cases.weight[piece] @ each for piece, each in cases.log_likelihoods())
    np.testing.assert_allclose(total, fit.posterior["loglik"].to_numpy().ravel(), rtol=1e-7)


@pytest.mark.slow
def test_an_areas_row_is_the_mean_over_its_own_cases(fit, frame):
    cases, table = frame[frame["case"] == 1], fit.areas(increment=2, reference=-1)
    assert table["area"].tolist() == ["east", "north", "south", "west"]
    for row in table.itertuples():
        own = cases[cases["region"] == row.area]
        tau = own_tau(fit, own)
        draws = 2 * np.average(tau, axis=-1, weights=own["deaths"])
        expected = np.exp([draws.mean(), *np.quantile(draws, [0.025, 0.975])])
        np.testing.assert_allclose([row.odds_ratio, row.lower, row.upper], expected, rtol=1e-6)
        fractions = -np.expm1(-tau.mean(axis=(0, 1)) * (own["z"] + 1))
        assert row.fraction == pytest.approx(np.average(fractions, weights=own["deaths"]))
    assert table["attributable"].sum() == pytest.approx(fit.burden(reference=-1)["attributable"][0])
    average = np.average(own_tau(fit, cases), axis=-1, weights=cases["deaths"])
    np.testing.assert_allclose(fit.posterior["tau_bar"], average, atol=1e-6)
    np.testing.assert_allclose(fit.partial_average({}), average, atol=1e-6)


def test_it_is_saved_whole_and_the_order_of_the_rows_changes_no_draw(fit, frame, tmp_path):
    fit.save(tmp_path / "fit")
    again = clbart.load(tmp_path / "fit")
    assert same_draws(again, fit) and again.areas().equals(fit.areas())
    tree = xr.open_datatree(tmp_path / "fit", engine="zarr", consolidated=False)
    (model,) = (node for name, node in tree.children.items() if name != "data")
    assert model["posterior"]["area_effect"].equals(
        fit.posterior["area_effect"].drop_vars(["chain", "draw"])
    )
    shuffled = frame.sample(frac=1, random_state=0)
    assert same_draws(
        quick_fit(shuffled, **AREAS, moderators=["age", "sex"], weights="deaths"), fit
    )


def test_thousands_of_areas_with_a_few_cases_each():
    rng, frame = np.random.default_rng(0), matched_sets(12_000, effect=0)
    places = rng.uniform(0, 10, (3000, 2))
    truth, area = 0.3 + 0.4 * np.sin(places[:, 0] / 2), frame["set"] % 3000
    utility = truth[area] * frame["z"] + rng.gumbel(size=len(frame))
    frame["case"] = 1 * (utility == utility.groupby(frame["set"]).transform("max"))
    frame["region"], frame[["lon", "lat"]] = area, places[area]
    options = {"moderators": None, "confounders": None, "chains": 1, "warmup": 100, "draws": 200}
    table = quick_fit(frame, **AREAS, **options, coordinates=["lon", "lat"]).areas()
    truth, found = truth[table["area"].astype(int)], np.log(table[["odds_ratio", "lower", "upper"]])
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9
    assert np.std(found["odds_ratio"] - truth) < np.std(truth) / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": None}, "needs cases in two or more areas"),
        ({"area": "x2"}, "A set lies in one area"),
        ({"coordinates": ["age"]}, "lists two columns"),
        ({"coordinates": ["age", "deaths"]}, "'age' has several values in 4 areas"),
        ({"coordinates": ["one", "far"]}, "'far' is to be a latitude"),
        ({"coordinates": ["one", "gap"]}, "'gap' is missing in 1 area"),
        ({"coordinates": ["one", "sex"]}, "holds labels"),
        ({"area": None, "area_effects": False, "coordinates": ["one", "far"]}, "name the areas"),
        ({"method": "paper"}, "use fast"),
    ],
)
def test_refusals(frame, options, message):
    frame = frame.assign(one=1.0, far=5e5, gap=np.where(frame["region"] == "east", np.nan, 1))
    with pytest.raises(clbart.InputError, match=message):
        quick_fit(frame, **AREAS | options)


def test_without_them_there_is_no_table_of_areas(frame):
    with pytest.raises(clbart.InputError, match="again with area_effects"):
        quick_fit(frame, area="region").areas()


def towns_study(folder, **settings):
    """Synthetic deaths. Each town's risk is lowest 3 degrees above its own mean.

    The towns have the same anomalies in another order, so that a relative curve is true of each.
    """
    rng, dates, parts = np.random.default_rng(0), pd.date_range("2015-01-01", "2017-12-31"), []
    anomalies = 5 * rng.standard_normal(len(dates))
    for town in TOWNS.itertuples():
        anomaly = rng.permutation(anomalies)
        rise = np.where(anomaly > 3, town.heat, 0.001) * (anomaly - 3) ** 2
        deaths = rng.poisson((0.003 if town.title == "Dock" else 150) * np.exp(rise))
        days = {"date": dates, "t": (10 + town.warmer + anomaly).round(2), "deaths": deaths}
        parts.append(pd.DataFrame(days).assign(town=town.town))
    folder.mkdir(exist_ok=True)
    pd.concat(parts).to_csv(folder / "daily.csv", index=False)
    TOWNS.to_csv(folder / "towns.csv", index=False)
    areas = {"path": "towns.csv", "coordinates": ["lon", "lat"], "name": "title"}
    study = {
        "design": {"cases": {"path": "daily.csv"}, "by": "town", "count": "deaths", "areas": areas},
        "exposure": {"t": {"curve": "t", "relative": True}},
        "area_effects": True,
        "model": {"trees": 3},
        "sampler": {"chains": 1, "warmup": 100, "draws": 200, "thin": 1},
        "output": "run",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study | settings, sort_keys=False))
    return folder / "study.yaml", pd.concat(parts)


def write_outlines(path, towns):
    features = [
        {
            "type": "Feature",
            "properties": {"CODE": town.town.lower()},
            "geometry": {
                "type": "Polygon",
                "coordinates": [
                    np.add([[0, 0], [0, 1], [1, 1], [0, 0]], [town.lon, town.lat]).tolist()
                ],
            },
        }
        for town in towns.itertuples()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    folder = tmp_path_factory.mktemp("towns")
    report = {"outlines": {"path": "towns.geojson", "by": "code"}, "min_count": 11}
    study, daily = towns_study(folder, moderators=["green"], report=report)
    write_outlines(folder / "towns.geojson", TOWNS[1:])
    status, output, _ = inline("run", study, publish=True, figures=True)
    assert status == 0, output
    return folder / "run", daily, " ".join(output.split())


@pytest.mark.slow
def test_each_areas_curve_is_in_its_own_units(towns):
    run, daily, _ = towns
    areas, curves = (pd.read_csv(run / "tables" / f"{n}.csv") for n in ("areas", "area_curves"))
    rows = areas.query("model == 'trees=3' and term == 't:high'").merge(
        TOWNS, left_on="area", right_on="town"
    )
    assert len(rows) == 7
    for row in rows.itertuples():
        assert row.value == pytest.approx(
            daily.query("town == @row.area")["t"].quantile(0.99), abs=0.1
        )
        assert row.lowest == row.reference == pytest.approx(13 + row.warmer, abs=2)
        truth = row.heat * (row.value - 13 - row.warmer) ** 2
        assert abs(np.log(row.odds_ratio) - truth) < Z * np.log(row.upper / row.lower) / 3.92
        own = curves.query("model == 'trees=3' and area == @row.area").set_index("percentile")
        assert own.loc[99, ["value", "odds_ratio"]].tolist() == [
            row.value,
            pytest.approx(row.odds_ratio),
        ]
        assert (
            own.loc[1:99, "odds_ratio"].min() == own.loc[row.lowest_percentile, "odds_ratio"] == 1
        )
    assert rows["odds_ratio"].idxmax() == len(rows) - 1


@pytest.mark.slow
def test_the_findings_say_where_it_is_worst_and_credit_no_trait(towns):
    run, _, output = towns
    heat = output.split("t:high:")[1]
    assert "There is no evidence of heterogeneity" in heat and "The 8 areas differ (p" in heat
    assert re.search(
        r"run from [\d.]+ \(.*?\) in (Ash|Birch) to [\d.]+ \(.*?\) in =Holly <b>\.", heat
    )
    assert "rests on only 8 areas" in output and "Without the areas' coordinates" not in output
    page = (run / "report.html").read_text()
    assert "=Holly &lt;b&gt;" in page and "<b>" not in page
    assert "no outline for 1 area" in page and "Each area had its own normal departure" in page
    assert "'=Holly" in (run / "tables" / "areas.csv").read_text()
    assert len([*(run / "figures").glob("*_map.png"), *(run / "figures").glob("*_areas.png")]) == 4


def test_a_small_area_is_in_nothing_that_is_shared(towns):
    run, daily, _ = towns
    assert 0 < daily.query("town == 'T03'")["deaths"].sum() < 11
    for path in [run / "report.html", *(run / "tables").iterdir()]:
        text = re.sub(r'base64,[^"]*', "", path.read_text())
        assert "Dock" not in text and "T03" not in text, path
    assert (
        pd.read_csv(run / "tables" / "areas.csv")[["cases", "attributable"]].isna().all(axis=None)
    )


@pytest.mark.slow
def test_a_run_resumes_to_the_same_draws_and_keeps_its_model(tmp_path):
    whole, _ = towns_study(tmp_path / "whole", moderators=["green"])
    halved, _ = towns_study(tmp_path / "halved", moderators=["green"])
    assert inline("run", whole, "sampler.draws=40")[0] == 0
    assert inline("run", halved, "sampler.draws=17")[0] == 0
    assert inline("resume", halved.parent / "run", "sampler.draws=40")[0] == 0
    assert same_runs(whole.parent / "run", halved.parent / "run")
    status, output, _ = inline("run", whole, "area_effects=false")
    assert status == 2 and "area_effects was True" in " ".join(output.split())


@pytest.mark.slow
def test_a_trait_without_area_effects_gets_a_caution(tmp_path):
    study, _ = towns_study(tmp_path, moderators=["green"], area_effects=False)
    status, output, _ = inline("run", study, "design.areas.coordinates=null", publish=True)
    output = " ".join(output.split())
    assert status == 0 and "green describes areas, and the areas have no effects" in output
    assert "Without the areas' coordinates, the test of green cannot rule out" in output
    assert "the likely cause is that areas differ" in output and "area_effects: true" in output
    assert (clbart.open_run(tmp_path / "run").tables()["comparison"]["evidence"] == "none").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot open the outlines"),
        ("town,lon\n", "is not a GeoJSON file: line 1"),
        ('{"type": "Feature", "properties": {"kode": 1}, "geometry": null}', "Did you mean 'kode'"),
        ('{"type": "Feature", "properties": {"code": 1}, "geometry": null}', "has no polygons"),
        ('{"type": "FeatureCollection", "features": [3]}', "is not valid GeoJSON"),
        (TOWNS.assign(lon=5e5), "not in degrees"),
        (TOWNS.assign(lon=np.nan), "lacks a coordinate"),
        (TOWNS.assign(town="elsewhere"), "has the code of an area"),
    ],
)
def test_bad_outlines_are_refused_before_anything_is_sampled(tmp_path, content, message):
    study, _ = towns_study(tmp_path, report={"outlines": {"path": "map.json", "by": "code"}})
    if isinstance(content, str):
        (tmp_path / "map.json").write_text(content)
    elif content is not None:
        write_outlines(tmp_path / "map.json", content)
    status, output, _ = inline("check", study)
    assert status == 2 and message in " ".join(output.split()), output


@pytest.mark.slow
def test_the_regions_of_england_and_wales_are_those_of_rs_two_stage_analysis(tmp_path):
    answers = json.loads(shared("data/two_stage_answers.json").read_text())["england_wales"]
    cases = {"path": str(shared("data/england_wales.csv.gz"))}
    study = {"design": {"cases": cases, "by": "region", "count": "death"}, "area_effects": True}
    study |= {"exposure": {"t": {"curve": "tmean", "lag": 21, "relative": True}}, "output": "run"}
    study |= {"dispersion": "auto", "sampler": {"chains": 1, "draws": 400, "thin": 1}}
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    assert inline("run", tmp_path / "study.yaml")[0] == 0
    ours = clbart.open_run(tmp_path / "run").fits["all/clr"].areas().set_index(["term", "area"])
    for region in answers["strata"]["regions"]:
        for term, ratio, side in (("t:low", "ratio_1", "cold"), ("t:high", "ratio_99", "heat")):
            row = ours.loc[term, region["region"]]
            error = np.log(row["upper"] / row["lower"]) / 3.92
            assert abs(np.log(row["odds_ratio"] / region[ratio])) < Z * error
            assert abs(row["lowest_percentile"] - region["lowest_percentile"]) <= 2
            error = (row["fraction_upper"] - row["fraction_lower"]) / 3.92
            assert abs(row["fraction"] - region[side] / 100) < Z * error
    assert ours.loc[("t:high", "London"), "value"] == pytest.approx(23.7, abs=0.05)


def test_a_curve_that_is_only_adjusted_for_has_no_rows(frame):
    exposure = {"z": "z", "other": {"curve": ["x1"], "varies": False}}
    rows = quick_fit(frame, **AREAS, exposure=exposure, confounders="x2").areas()
    assert set(rows["term"]) == {"z"} and len(rows) == frame["region"].nunique()
