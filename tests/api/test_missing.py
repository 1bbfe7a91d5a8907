"""Cases that lack a moderator, under ``keep_missing``."""

import numpy as np
import pandas as pd
import pytest

import clbart
from tests.helpers import COLUMNS, matched_sets, pointwise_by_hand, quick_fit, same_draws
from tests.studies import inline, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")


def with_gaps(frame, share, *names, seed=1):
    rng, frame = np.random.default_rng(seed), frame.copy()
    for name in names:
        frame[name] = frame[name].mask(rng.random(frame["set"].max() + 1)[frame["set"]] < share)
    return frame


def planted(name, sets=2500):
    """The effect is 0.3, but 1.2 for the 30% of people whose ``name`` is not recorded."""
    frame = with_gaps(matched_sets(sets, effect=0), 0.3, name)
    utility = (0.3 + 0.9 * frame[name].isna()) * frame["z"] + 0.4 * frame["x1"]
    utility += np.random.default_rng(2).gumbel(size=len(frame))
    return frame.assign(case=1 * (utility == utility.groupby(frame["set"]).transform("max")))


@pytest.fixture(scope="module")
def frame():
    return with_gaps(matched_sets(400), 0.3, "age", "sex", "region")


@pytest.fixture(scope="module")
def fit(frame):
    return quick_fit(frame, keep_missing=True)


def test_without_it_they_are_left_out_and_the_note_suggests_it(frame):
    fit = quick_fit(frame)
    assert fit.descriptives()["cases"][0] == frame.dropna()["set"].nunique()
    assert any("set keep_missing to true" in note for note in fit.notes)


def test_it_changes_nothing_if_nothing_is_missing():
    assert same_draws(quick_fit(matched_sets(), keep_missing=True), quick_fit(matched_sets()))


def test_predictions_for_the_missing_give_the_samplers_likelihood(fit, frame):
    loglik = pointwise_by_hand(fit, frame).sum(axis=-1)
    np.testing.assert_allclose(loglik, fit.posterior["loglik"], rtol=1e-10)


def test_they_are_counted_and_have_partial_averages(fit, frame):
    cases = frame[frame["case"] == 1]
    counts = fit.descriptives().query("level == '(missing)'").set_index("characteristic")["cases"]
    assert counts.to_dict() == cases[["age", "sex", "region"]].isna().sum().to_dict()
    groups = fit.burden("age", reference=0).set_index("group")["cases"]
    assert groups["age = (missing)"] == counts["age"] and groups.iloc[1:].sum() == len(cases)

    def average(**values):
        return float(fit.predict(cases.assign(**values)).mean())

    ratios = fit.contrasts().query("level == '(missing)'").set_index("moderator")["ratio"]
    known = np.mean([average(age=age) for age in cases["age"].dropna()])
    assert np.log(ratios["age"]) == pytest.approx(average(age=np.nan) - known)
    assert np.log(ratios["sex"]) == pytest.approx(average(sex=None) - average(sex="F"))
    assert np.log(ratios["region"]) == pytest.approx(average(region=None) - average(region="east"))
    assert float(fit.partial_average({"age": None}).mean()) == pytest.approx(average(age=np.nan))


def test_a_gap_that_the_fit_never_saw_is_refused():
    fit = quick_fit(matched_sets(), keep_missing=True)
    with pytest.raises(clbart.InputError, match="no case of the fit lacked"):
        fit.predict(pd.DataFrame({"age": [np.nan], "sex": ["F"], "region": ["east"]}))
    with pytest.raises(clbart.InputError, match="No case has a value of 'age'"):
        quick_fit(matched_sets().assign(age=np.nan), keep_missing=True)


def test_a_moderator_with_more_values_than_bins_keeps_one_for_the_missing():
    frame = matched_sets(900)
    frame = with_gaps(frame.assign(age=frame["set"] / 7), 0.1, "age")
    fit = quick_fit(frame, keep_missing=True, moderators="age")
    groups = fit.burden("age", reference=0).set_index("group")["cases"]
    assert groups["age = (missing)"] == frame.query("case == 1")["age"].isna().sum()


@pytest.mark.parametrize("name", ["age", "sex", "region"])
def test_an_effect_of_being_missing_is_found(name):
    frame, moderators = planted(name), ["age", "sex", "region"]
    tests = clbart.heterogeneity(
        frame, **COLUMNS, moderators=moderators, confounders="x1", keep_missing=True
    )
    assert tests.query("named")["moderator"].tolist() == [name]
    fit = quick_fit(frame, keep_missing=True, warmup=300, draws=150)
    (row,) = fit.contrasts().query("moderator == @name and level == '(missing)'").itertuples()
    assert 1 < row.lower < np.exp(0.9) < row.upper
    leaves = fit.cart_summary(depth=1).leaves.set_index("rule")["cases"]
    assert leaves[f"{name} = (missing)"] == frame.query("case == 1")[name].isna().sum()


@pytest.mark.slow
def test_the_report_names_them_and_a_run_cannot_mix_the_two(tmp_path):
    subgroups = {"where": {"known": "!is.na(age)", "unknown": "is.na(age)"}, "pooled": True}
    study = write_study(tmp_path, planted("age", 1200), keep_missing=True, subgroups=subgroups)
    status, output, _ = inline("run", study, publish=True)
    assert status == 0, output
    page = (tmp_path / "run" / "report.html").read_text()
    assert "higher at age = (missing) than at age up to" in page
    assert "Cases that lacked a moderator were kept" in page
    status, output, _ = inline("run", study, "keep_missing=false", "subgroups.where=null")
    assert status == 2 and "keep_missing was True and is now False" in " ".join(output.split())
