"""Grids over the exposure and the confounders, and which model is featured."""

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.reducer.test_findings import report, study_of
from tests.report.test_reading import abstract_of, text_of
from tests.report.test_sentences import daily_counts, heat
from tests.studies import inline, write_study

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

GRID = {"exposure": {"noisy": "guess", "true": "z"}, "confounders": {"none": None, "full": "x1"}}


def with_a_guess():
    frame = study_of(lambda f: (0.2 + 0.5 * f["a"]) * f["z"] + 0.4 * f["x1"], 1500)
    frame["guess"] = np.random.default_rng(1).normal(size=len(frame))
    frame.loc[frame.index % 50 == 0, "guess"] = np.nan
    return frame


@pytest.mark.slow
def test_alternatives_are_fitted_to_the_same_cases_and_the_true_one_is_featured(tmp_path):
    frame = with_a_guess()
    settings = {"exposure": None, "confounders": None, "moderators": ["a", "b"], "grid": GRID}
    _, tables, page = report(tmp_path, frame, **settings)
    rows = tables["alternatives"].set_index("alternative")
    assert rows.index[rows["featured"]].tolist() == ["exposure=true,confounders=full"]
    assert rows["term"].tolist() == ["guess", "guess", "z", "z"]
    assert rows["named"].fillna("").tolist() == ["", "", "a", "a"]
    complete = frame.dropna()
    complete = complete[complete.groupby("set")["case"].transform("any")]
    assert set(tables["effects"]["cases"]) == {complete["case"].sum()}
    waic = tables["waic"].set_index("model")["waic"]
    for name, terms in {
        "noisy,confounders=none": "guess",
        "true,confounders=full": "z + x1",
    }.items():
        best = clbart.clogit(complete, strata="set", outcome="case", terms=terms)
        aic = -2 * best.loglik + 2 * len(best.coef)
        assert waic[f"clr,exposure={name}"] == pytest.approx(aic, abs=1.5)
    assert "these results are for exposure=true,confounders=full" in abstract_of(page)["Study"]
    text = text_of(page)
    assert "Who is most affected by z" in text and "adjusted for x1." in text
    assert "these definitions of the exposure on the same sets: noisy (guess) and true (z)." in text
    figure = clbart.open_run(tmp_path / "run").plot("alternatives")
    named = [label.get_text() for label in figure.axes[0].child_axes[0].get_yticklabels()]
    assert named == ["none named", "none named", "a", "a"]

    study = tmp_path / "study.yaml"
    assert not inline("run", study)[2]
    assert "cannot be mixed" in inline("run", study, "grid.confounders.more=b:x1")[1]
    assert "needs the data" in inline("resume", tmp_path / "run", "grid.exposure=z,x1")[1]


def test_alternative_curves_have_the_columns_that_each_has_alone(tmp_path):
    daily = pd.concat(daily_counts(heat, 4.0 * i, i).assign(city=i)[:700] for i in range(2))
    curves = {
        "mean": {"heat": {"curve": "t", "lag": 2, "centre": 18}},
        "ranks": {"heat": {"curve": "t", "lag": 2, "centre": 18, "relative": True}},
        "smog": {"heat": {"curve": "pm", "lag": 2, "linear": True}, "wave": "wave"},
    }
    design = {"cases": {"path": "sets.csv"}, "by": "city", "count": ["a", "b"]}
    keys = {"data": None, "design": design, "confounders": None, "moderators": "group"}

    def subgroups(**settings):
        study = write_study(tmp_path, daily, **keys, **settings)
        return prepare(load_study(str(study), [])).subgroups

    together = subgroups(grid={"exposure": curves})
    assert [each.variant for each in together] == [f"exposure={name}" for name in curves]
    for own, curve in zip(together, curves.values(), strict=True):
        data, alone = own.data, subgroups(exposure=curve)[0].data
        assert data.coding.term_names == alone.coding.term_names
        np.testing.assert_array_equal(data.sets.ids, together[0].data.sets.ids)
        np.testing.assert_array_equal(data.areas.percentiles, alone.areas.percentiles)
        np.testing.assert_allclose(data.mode.coefficients, alone.mode.coefficients, atol=1e-6)


@pytest.mark.parametrize(
    ("grid", "said"),
    [
        ({"exposure": "z"}, "gives each alternative a name"),
        ({"exposure": {"a": "z", "b": {"heat": "x1"}}}, "exposure=b is unlike the other"),
        ({"exposure": {"a": "z", "b": None}}, "exposure=b is unlike the other"),
        ({"confounders": {"a": "x1", "b": "ns(x2"}}, "ns(x2"),
        ({"confounders": {"a": "x1", "b": "x9"}}, "x9"),
    ],
)
def test_a_wrong_alternative_is_named(tmp_path, grid, said):
    status, output, _ = inline("check", write_study(tmp_path, grid=grid))
    assert status == 2 and said in output


def test_an_override_replaces_the_files_alternatives(tmp_path):
    study = load_study(str(write_study(tmp_path, grid=GRID)), ["exposure=x2"])
    assert study.exposure == "x2" and list(study.variants()) == [
        "confounders=none",
        "confounders=full",
    ]


@pytest.mark.slow
def test_the_nearest_to_the_studys_own_model_is_featured_unless_another_is_asked_for(tmp_path):
    def featured():
        waic = pd.read_csv(tmp_path / "run" / "tables" / "waic.csv")
        assert waic["tie"].all()
        return waic.loc[waic["featured"], "model"].item()

    frame, grid = study_of(lambda f: 0.2 * f["z"], 400), {"trees": [1, 10, 40], "k": [0.5, 1]}
    page = report(tmp_path, frame, model={}, grid=grid)[2]
    assert featured() == "trees=40" and "so the nearest to the study's own is shown" in text_of(
        page
    )
    run = tmp_path / "run"
    assert inline("report", run, "report.model=trees=1,k=0.5", publish=True)[0] == 0
    assert featured() == "trees=1,k=0.5"
    assert pd.read_csv(run / "tables" / "who.csv")["model"].unique().tolist() == ["trees=1,k=0.5"]
    assert "trees=1,k=0.5, was our own choice" in text_of((run / "report.html").read_text())
    status, output, _ = inline("report", run, "report.model=trees=2", publish=True)
    assert status == 2 and "The models to feature are: trees=1,k=0.5; trees=1;" in output
