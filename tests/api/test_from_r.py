"""What R's users bring: floats for whole numbers, pandas' object strings, and forked workers."""

import multiprocessing
import sys

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.crossover.tools import VISITS, WEATHER, fingerprint

pytestmark = pytest.mark.filterwarnings("ignore")
KEYS = {"strata": "set", "outcome": "case"}
CASES = VISITS.assign(
    sex=np.resize(["F", "M", "m ", None], len(VISITS)), dx=np.resize(["I10", None], len(VISITS))
)


def answers(folder, number):
    """Use the public functions, with ``number`` applied to every whole number."""
    cases, weather = (
        pd.DataFrame(frame.astype(object).to_dict("list")) for frame in (CASES, WEATHER)
    )
    terms = {"t3": {"moving_average": "t", "days": number(3), "from_lag": number(1)}}
    season = {"months": [number(m) for m in range(3, 11)], "period": [number(2015), number(2016)]}
    daily = clbart.exposure_terms(weather, terms, by="zip")
    cases = cases.join(clbart.diagnosis_flags(cases, "dx"))
    sets = clbart.case_crossover(cases, daily, by="zip", **season)
    sets["set"] = sets["set"].map(number)
    roles = {"exposure": "t3", "moderators": ["age", "sex", "HT"]}
    chain = {key: number(n) for key, n in {"chains": 1, "warmup": 5, "draws": 8, "seed": 1}.items()}
    fit = clbart.fit(sets, **KEYS, **roles, **chain, trees=number(3))
    fit.save(folder / "fit", overwrite=True)
    cases.drop(columns="HT").to_csv(folder / "c.csv"), weather.to_csv(folder / "w.csv")
    files = {"cases": {"path": folder / "c.csv"}, "exposures": {"path": folder / "w.csv"}}
    diagnoses = {"columns": "dx", "conditions": "paper"}
    design = files | season | {"by": "zip", "terms": terms, "diagnoses": diagnoses}
    others = {"model": {"trees": number(3)}, "report": {"min_count": number(5)}}
    study = load_study({"design": design, "sampler": chain} | roles | others, [])
    return [
        clbart.clogit(sets, **KEYS, terms="ns(t3, 2) + t:sex").coef.to_dict(),
        clbart.heterogeneity(sets, **KEYS, **roles)["p"].tolist(),
        clbart.load(folder / "fit").predict(cases.dropna(subset="sex")).to_numpy().tolist(),
        fit.contrasts().to_csv(),
        fit.individual_effects().to_csv(),
        repr(study),
        fingerprint(prepare(study)),
    ]


@pytest.mark.slow
def test_floats_and_object_strings_change_no_answer(tmp_path):
    expected = answers(tmp_path, int)
    assert answers(tmp_path, float) == expected
    with pd.option_context("future.infer_string", False):
        assert answers(tmp_path, int) == expected


def test_a_study_file_may_write_whole_numbers_as_floats(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_text("exposure: t\nmoderators: age\nmodel: {trees: 10.0}\ncluster: {workers: 2.0}")
    study = load_study(str(path), ["sampler.seed=7.0"])
    assert repr((study.model.trees, study.cluster.workers, study.sampler.seed)) == "(10, 2, 7)"
    with pytest.raises(clbart.InputError, match="seed"):
        load_study(str(path), ["sampler.seed=7.5"])


def test_a_period_of_years_runs_from_january_to_december():
    sets = clbart.case_crossover(VISITS, WEATHER, by="zip", period=[2016, 2016])
    assert sets["case"].sum() == (VISITS["date"].dt.year == 2016).sum()


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_a_forked_child_saves_and_loads(tmp_path):
    sets = clbart.case_crossover(VISITS, WEATHER, by="zip")
    fit = clbart.fit(sets, **KEYS, exposure="t", moderators="age", warmup=5, draws=8, trees=3)
    fit.save(tmp_path / "parent")
    child = multiprocessing.get_context("fork").Process(
        target=lambda: clbart.load(tmp_path / "parent").save(tmp_path / "child")
    )
    child.start()
    child.join(30)
    child.kill()
    assert clbart.load(tmp_path / "child").posterior.equals(fit.posterior)
