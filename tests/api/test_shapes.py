"""Curves that differ between people in their lowest point or timing, or have no moderator."""

import numpy as np
import pytest
from lagged_deaths import (
    LAG,
    LAG_COLUMNS,
    TRUTHS,
    Truth,
    daily_deaths,
    matched_deaths,
)

import clbart
from tests.api.test_curves import OPTIONS, design
from tests.helpers import data_of, matched_sets, quick_fit
from tests.studies import inline

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

CURVE = {"t": {"curve": LAG_COLUMNS}}
RUN = {"model": {"trees": 5}, "sampler": {"chains": 1, "warmup": 300, "draws": 200, "thin": 1}}


def deaths(truth, rate=400, years=6):
    return daily_deaths(truth, np.random.default_rng(0), years=years, rate=rate)


def findings(folder, daily, centre=None, **settings):
    exposure = {"t": {"curve": "t0", "lag": LAG, "centre": centre}}
    study = design(folder, daily, exposure, **RUN | settings)
    status, output, _ = inline("run", study, publish=True, figures=bool(centre))
    assert status == 0, output
    return " ".join(output.split()), clbart.open_run(folder / "run")


@pytest.fixture(scope="module")
def shared_sets():
    return matched_deaths(deaths(TRUTHS["shared"], 60, 2))


def test_each_direction_is_a_vector_of_the_cross_basis_and_leaves_the_contrasts_alone(shared_sets):
    data = data_of(shared_sets, ["old"], None, "weight", CURVE)
    (surface,) = data.coding.surfaces
    assert [term.name for term in data.coding.terms] == [
        *["t:low", "t:high"],
        *["t:low (timing)", "t:high (timing)", "t (lowest point)"],
    ]
    fitted = (
        np.linalg.lstsq(data.windows.confounders.T, data.windows.exposures.T)[0].T
        @ data.windows.confounders
    )
    np.testing.assert_allclose(fitted, data.windows.exposures, atol=1e-10)
    at_contrasts = [
        term.cumulative(np.array(surface.contrasts)[:, 1]) for term in data.coding.terms
    ]
    np.testing.assert_allclose(at_contrasts, np.eye(5, 2), atol=1e-7)
    for timing in data.coding.terms[2:4]:
        np.testing.assert_allclose(timing.cumulative(np.array(surface.percentiles)), 0, atol=1e-7)


@pytest.mark.parametrize(
    ("curve", "further"),
    [
        ({"curve": "t0"}, ["t (lowest point)"]),
        ({"curve": "t0", "knots": [60]}, []),
        ({"curve": LAG_COLUMNS[:3], "linear": True}, ["t (timing)"]),
        ({"curve": "t0", "linear": True}, []),
    ],
)
def test_a_curve_has_only_the_directions_that_it_has_room_for(shared_sets, curve, further):
    data = data_of(shared_sets, ["old"], None, "weight", {"t": curve})
    assert [direction.name for direction in data.coding.further] == further


def test_where_nothing_differs_the_burden_is_the_homogeneous_one(shared_sets):
    options = OPTIONS | {"exposure": CURVE, "warmup": 300, "draws": 300}
    trees, clr = (quick_fit(shared_sets, **options, homogeneous=each) for each in (False, True))
    assert trees.terms == ["t:low", "t:high"] == list(trees.posterior["term"])
    np.testing.assert_allclose(trees.burden()["fraction"], clr.burden()["fraction"], atol=0.003)


@pytest.mark.slow
def test_a_lower_lowest_point_is_found_and_said(tmp_path):
    daily = deaths(Truth(shift=-3.0))
    text, run = findings(tmp_path, daily)
    lowest = run.fits["all/trees=5"].lowest("old").set_index("group")
    for old in (0, 1):  # A spline rounds the truth off, so compare with the group's own spline.
        own = daily[daily["old"] == old]
        apart = quick_fit(matched_deaths(own), **OPTIONS | {"moderators": None}, exposure=CURVE)
        (row,), ours = apart.lowest().itertuples(), lowest.loc[f"old = {old}"]
        assert row.lower <= ours["upper"] and ours["lower"] <= row.upper
    assert lowest.loc["old = 1", "upper"] + 2 < lowest.loc["old = 0", "lower"]
    old, young = (f"{lowest.loc[group, 'value']:.1f} (" for group in ("old = 1", "old = 0"))
    assert "The lowest point of the curve of t differs by old (p" in text
    assert f"Risk is lowest at {old}" in text and f"for old = 1, and at {young}" in text
    assert "The timing of" not in text


@pytest.mark.slow
def test_a_difference_in_the_first_days_is_not_called_one_over_all_lags(tmp_path):
    truth = TRUTHS["displaced_more"]
    text, run = findings(tmp_path, deaths(truth), centre=17)
    assert "The timing of t:high differs by old (p" in text
    assert (run.tables()["comparison"]["evidence"] == "none").all()
    timing = run.fits["all/trees=5"].timing("old").query("percentile == 99 and group != 'all'")
    for row in timing.itertuples():
        by_lag = truth.effect(np.full(LAG + 1, row.value), row.group == "old = 1")
        error = np.log(row.odds_ratio) - by_lag[row.first_lag : row.last_lag + 1].sum()
        assert abs(error) < np.log(row.upper / row.lower)
    early = timing.query("first_lag == 0").set_index("group")["odds_ratio"]
    assert f"Over lags 0 to 3, the odds ratio is {early['old = 1']:.2f}"[:-1] in text
    assert list((tmp_path / "run" / "figures").glob("*_group_lags.png"))


@pytest.mark.slow
def test_a_curve_needs_no_moderator(tmp_path, shared_sets):
    grid = {"lag": [1, LAG]}
    text, run = findings(tmp_path, deaths(TRUTHS["shared"], 60, 2), moderators=None, grid=grid)
    assert set(run.fits) == {"all/clr,lag=1", f"all/clr,lag={LAG}"}
    assert run.tables()["comparison"]["model"].unique().tolist() == [f"clr,lag={LAG}"]
    assert "are attributable to it" in text
    page = (tmp_path / "run" / "report.html").read_text()
    for word in ("heterogeneity", "between people", "sum of trees", "Who is"):
        assert word not in text.split("Findings")[1] and word not in page

    fit = quick_fit(shared_sets, **OPTIONS | {"moderators": None}, exposure=CURVE)
    assert fit.predict(shared_sets[:3]).shape == (2, 40, 3, 2)
    fit.save(tmp_path / "fit")
    assert clbart.load(tmp_path / "fit").burden().equals(fit.burden())


def test_a_plain_exposure_still_needs_a_moderator():
    with pytest.raises(clbart.InputError, match="needs 'moderators', unless"):
        quick_fit(matched_sets(), moderators=None)
