"""The tests whose unit is the area."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import clbart
from clbart._claims.area_covariance import Covariance, Places
from clbart._data import space
from tests.simulation.test_validation import script

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

AREAS = script("areas")
Study, COLUMNS = AREAS["Study"], AREAS["COLUMNS"]


def p_of(frame, moderators, **options):
    table = clbart.heterogeneity(frame, **COLUMNS | options, moderators=moderators)
    return table.set_index("moderator")["p"]


def is_chance(p_values):
    return stats.binom.sf((np.array(p_values) <= 0.05).sum() - 1, len(p_values), 0.05) > 0.001


@pytest.mark.slow
def test_smooth_traits_mislead_the_test_only_without_coordinates():
    frames = [Study(60, "spatial", 0.0, seed).sets() for seed in range(20)]
    assert is_chance([p_of(frame, AREAS["TRAITS"])["(any)"] for frame in frames])
    assert not is_chance([p_of(f, AREAS["TRAITS"], coordinates=None)["(any)"] for f in frames])


def test_a_true_trait_is_named_and_explains_the_areas():
    frame = Study(60, "none", 0.08, 0).sets()
    table = clbart.heterogeneity(frame, **COLUMNS, moderators=AREAS["TRAITS"])
    assert table.query("named")["moderator"].tolist() == ["w0"]
    assert table["moderator"].iloc[-1] == "(areas)" and table["p"].iloc[-1] > 0.005
    assert p_of(frame, ["w1"])["(areas)"] <= 0.005


def test_no_p_depends_on_the_signs_that_a_computers_rounding_gives_a_basis(monkeypatch):
    frame, svd = Study(30, "none", 0.0, 0).sets(), np.linalg.svd
    expected = p_of(frame, AREAS["TRAITS"])

    def flipped(*arguments, **options):
        left, sizes, right = svd(*arguments, **options)
        signs = (-1.0) ** np.arange(len(sizes))
        return left * signs, sizes, signs[:, None] * right

    monkeypatch.setattr(np.linalg, "svd", flipped)
    pd.testing.assert_series_equal(p_of(frame, AREAS["TRAITS"]), expected)


def test_a_binary_traits_p_is_that_of_a_meta_regression():
    study = Study(30, "independent", 0.03, 1)
    study.traits = 1.0 * (study.traits > 0)
    for p, name in enumerate(AREAS["TRAITS"]):
        theirs = study.second_stage(study.traits[:, p])[0][0]
        # Ours takes one Newton step, fits the variance under the null, and is from 3,999 draws.
        assert p_of(study.sets(), name, coordinates=None)[name] == pytest.approx(theirs, abs=0.05)


@pytest.mark.slow
def test_a_personal_trait_gets_no_credit_for_the_areas_in_which_it_is_common():
    with_areas, without = [], []
    for seed in range(12):
        study, rng = Study(12, "independent", 0.2, seed), np.random.default_rng(seed)
        frame = study.sets()
        share = np.where(study.tau > np.median(study.tau), 0.9, 0.1)[frame["area"]]
        frame["poor"] = np.repeat(rng.random(len(frame) // 4), 4) < share
        with_areas.append(p_of(frame, "poor")["poor"])
        without.append(p_of(frame, "poor", area=None, coordinates=None)["poor"])
    assert np.median(without) < 0.005 and np.median(with_areas) > 0.05


def test_with_too_few_areas_nothing_is_said_of_a_trait():
    with pytest.warns(clbart.DataWarning, match="describe areas, of which there are too few"):
        p = p_of(Study(3, "none", 0.2, 0).sets(), "w0")
    assert p[["(any)", "w0"]].isna().all() and p["(areas)"] <= 0.005


def test_with_few_places_the_covariance_is_exact_and_areas_may_share_one():
    rng = np.random.default_rng(0)
    own, x = rng.uniform(1, 3, 20), rng.normal(size=(20, 3))
    points = rng.normal(size=(3, 13))[:, np.arange(20) % 13]
    dense = np.diag(own) + 2.0 * np.exp(-cdist(points.T, points.T) / 0.7)
    covariance = Covariance(own, Places(points).field(0.7), 2.0)
    white = covariance.whiten(x)
    np.testing.assert_allclose(white.T @ white, x.T @ np.linalg.solve(dense, x))
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("reach", [0.1, 1.0, 3.0])
def test_with_many_areas_a_smooth_traits_statistic_has_its_stated_variance(reach):
    points = space.positions(np.random.default_rng(0).uniform(0, 10, (2, 700)))
    spatial, own = np.exp(-cdist(points.T, points.T) / reach), np.ones(700)
    white = Covariance(own, Places(points).field(reach), 1.0).whiten(np.eye(700))
    precision = white.T @ white
    actual = np.trace(precision @ (spatial + np.diag(own)) @ precision @ spatial)
    # A variance 2% too large makes a false rate of 5% one of 5.2%.
    assert actual / np.trace(precision @ spatial) == pytest.approx(1, abs=0.02)


def test_the_field_has_its_correlation_across_the_date_line():
    coordinates = pd.DataFrame([[179, 0], [-179, 0], [170, 10], [-160, -5]]).to_numpy(float).T
    turned = np.array([(coordinates[0] + 360) % 360 - 180, coordinates[1]])
    one, other = space.field(coordinates), space.field(turned)
    np.testing.assert_allclose(one.T @ one, other.T @ other, atol=1e-12)
    assert np.corrcoef(one.T)[0, 1] == np.corrcoef(one.T)[0, 1:].max()
