"""What a run claims, what it explains, and what it keeps back."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

import clbart
from tests.helpers import COLUMNS, matched_sets
from tests.studies import inline, same_runs, write_study

CHAINS = {"chains": 1, "warmup": 300, "draws": 300, "thin": 1}


def study_of(log_odds, sets=4000, seed=0):
    """Sets of four days in twelve areas, which differ in z; x1 goes with z."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {name: rng.integers(0, n, sets) for name, n in {"a": 2, "b": 2, "south": 12}.items()}
    )
    frame = people.loc[people.index.repeat(4)].rename_axis("set").reset_index()
    anomaly = rng.normal(size=len(frame))
    frame["z"], frame["x1"] = (
        anomaly + frame["south"] / 4,
        anomaly + 0.6 * rng.normal(size=len(frame)),
    )
    utility = log_odds(frame) + rng.gumbel(size=len(frame))
    return frame.assign(
        case=(utility == utility.groupby(frame["set"]).transform("max")).astype(int)
    )


def report(folder, frame, **settings):
    settings = {
        "confounders": "x1",
        "moderators": ["a", "b", "south"],
        "sampler": CHAINS,
    } | settings
    status, output, _ = inline("run", write_study(folder, frame, **settings), publish=True)
    assert status == 0, output
    tables = {p.stem: pd.read_csv(p) for p in (folder / "run" / "tables").iterdir()}
    return output, tables, (folder / "run" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trap", "log_odds", "confounders"),
    [
        ("bend", lambda f: 0.2 * np.maximum(f["z"], 0) ** 2, None),
        ("leak", lambda f: 0.1 * f["z"] + 0.6 * f["a"] * f["x1"], "x1"),
    ],
)
def test_a_trap_is_named_with_lines_that_model_it(tmp_path, trap, log_odds, confounders):
    # The test rejects one null study in twenty, and only the others have a trap to explain.
    columns = COLUMNS | {"moderators": ["a", "b", "south"], "confounders": confounders}
    frames = (study_of(log_odds, seed=seed) for seed in range(4))
    frame = next(each for each in frames if clbart.heterogeneity(each, **columns)["p"][0] > 0.05)
    output, tables, page = report(tmp_path, frame, confounders=confounders)
    verdict = tables["comparison"].loc[0, ["waic_evidence", "evidence", "trap"]]
    assert verdict.tolist() == ["clear", "none", trap]
    assert "no evidence of heterogeneity" in output and "does not rule it out" in output
    assert "One small tree" not in page

    lines = yaml.safe_load(re.search(r"^    (exposure: .*)$", output, re.M)[1])
    _, tables, _ = report(tmp_path / "again", frame, confounders=None, **lines)
    evidence = tables["comparison"].set_index("term")["evidence"].to_dict()
    assert evidence == ({"z": "none", "x1": "clear"} if trap == "leak" else {"z:high": "none"})


@pytest.mark.slow
def test_moderators_that_matter_only_together_are_reported(tmp_path):
    output, tables, page = report(tmp_path, study_of(lambda f: 0.5 * (f["a"] ^ f["b"]) * f["z"]))
    assert tables["heterogeneity"]["p"].min() > 0.05
    assert tables["comparison"]["evidence"].tolist() == ["weak"]
    assert "matter only together" in output and "One small tree" in page


@pytest.mark.slow
def test_every_table_has_each_term_and_only_a_supported_moderator_is_named(tmp_path):
    frame = study_of(lambda f: (0.2 + 0.5 * f["a"]) * f["z"] + 0.1 * f["x1"], 3000)
    settings = {"exposure": {"heat": "z", "smog": "x1"}, "confounders": None}
    settings |= {"report": {"increment": {"smog": 10}, "reference": {"heat": -3}}}
    output, tables, _ = report(
        tmp_path, frame, **settings, grid={"prior": ["centred", "paper"]}, subgroups={"by": "b"}
    )
    assert set(tables["waic"]["model"]) == {"clr", "trees=5", "trees=5,prior=paper"}
    assert set(tables["waic"]["prior"].dropna()) == {"centred", "paper"}
    names = "effects partial_averages contrasts importance comparison people cart trends"
    for name in [*names.split(), "differences"]:
        assert (
            tables[name].columns.drop(["widened", "model", "other_model"], errors="ignore")[-1]
            == "term"
        )
        assert set(tables[name]["term"]) == {"heat", "smog"}
    assert tables["effects"].groupby("term")["increment"].first().tolist() == [1, 10]
    assert list(tables["heterogeneity"].columns[:4]) == ["subgroup", "term", "moderator", "p"]
    assert "clr" in set(tables["burden"]["model"])
    assert "2 subgroups, in 4 tests" in output
    heat = next(line for line in output.splitlines() if line.startswith("b=0, heat: "))
    assert "is higher at a = 1 than at 0" in heat and "south" not in heat
    fractions = tables["who"].query("subgroup == 'b=0' and moderator == 'a'").groupby("term")
    assert fractions["fraction"].count().to_dict() == {"heat": 2, "smog": 0}  # It has no reference.
    assert len(output[output.index("Models by WAIC") :].splitlines()) <= 30


@pytest.mark.slow
def test_small_groups_are_kept_out(tmp_path):
    frame = matched_sets(400)
    frame.loc[frame["set"] <= 7, "region"] = "Atlantis"
    frame.loc[frame["set"].between(8, 12), "site"] = "Lilliput"
    frame.loc[frame["set"].between(13, 15), "age"] = np.nan
    settings = {"moderators": ["age", "sex", "region"], "subgroups": {"by": "site", "pooled": True}}
    _, tables, page = report(tmp_path, frame, **settings, report={"two_way": [["sex", "region"]]})
    assert "Atlantis" in page and "Lilliput" in page and "Left out 3 sets" in page
    assert inline("report", tmp_path / "run", "report.min_count=11", publish=True)[0] == 0

    page = (tmp_path / "run" / "report.html").read_text()
    assert "Left out fewer than 11 sets" in page and "leaves out 1 subgroup" in page
    paths = [p for p in (tmp_path / "run" / "tables").iterdir() if p.stem != "people"]
    for text in (page, *(path.read_text() for path in paths)):
        assert "Atlantis" not in text and "Lilliput" not in text
    tables = {path.stem: pd.read_csv(path) for path in paths}
    assert min(table["cases"].min() for table in tables.values() if "cases" in table) >= 11
    regions = tables["descriptives"].query("subgroup == 'all' and characteristic == 'region'")
    assert regions["cases"].isna().sum() == 1  # Otherwise the seven follow by subtraction.
    assert tables["case_flow"].query("subgroup == 'all' and step == 'read'")["cases"].isna().all()
    assert len(tables["contrasts"].query("subgroup == 'all' and moderator == 'region'")) == 3


@pytest.mark.slow
def test_a_changed_dispersion_is_not_mixed_in(tmp_path):
    study = write_study(tmp_path, dispersion=2)
    assert inline("run", study)[0] == 0
    assert clbart.open_run(tmp_path / "run").fits["all/clr"].dispersion == 2
    status, output, _ = inline("run", study, "dispersion=1")
    assert status == 2 and "dispersion was 2.0 and is now 1.0" in output


@pytest.mark.slow
def test_a_run_of_two_terms_grows_to_the_draws_of_one_made_at_once(tmp_path):
    settings = {"exposure": {"a": "z", "b": {"curve": "x1", "knots": [50]}}, "confounders": "x2"}
    assert inline("run", write_study(tmp_path / "once", **settings), "sampler.draws=70")[0] == 0
    assert inline("run", write_study(tmp_path, **settings))[0] == 0
    assert inline("resume", tmp_path / "run", "sampler.draws=70")[0] == 0
    assert same_runs(tmp_path / "run", tmp_path / "once" / "run")
