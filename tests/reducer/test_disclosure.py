"""What is meant for sharing holds nobody's record."""

import json
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._base.notes import About, Count, Note
from clbart._posterior.values import shared_quantiles
from clbart._report.display import readable
from clbart._report.sharing import columns, disclosure
from clbart._report.sharing.subtraction import publishable
from clbart._store.older import read_note
from tests.helpers import matched_sets
from tests.promises.released import unpack
from tests.studies import inline, write_study


def shared_text(run):
    paths = [run / "report.html", *(p for p in run.glob("tables/*") if p.stem != "people")]
    return " ".join(path.read_text() for path in paths)


def passed(sets, families=()):
    member = np.array([[case in each for case in range(100)] for each in sets], float)
    return publishable(member @ member.T, families, 11).tolist()


def test_a_count_is_withheld_if_any_arithmetic_would_give_a_small_one():
    everybody, young, old, few = range(100), range(40), range(40, 95), range(95, 100)
    assert passed([everybody, young, old], [[1, 2]]) == [True, True, False]
    assert passed([everybody, young, range(40, 100)], [[1, 2]]) == [True] * 3
    assert passed([everybody, range(94), few]) == [True, False, False]
    # The old are withheld, so they may not be made up of their two halves either.
    halves = [range(40, 70), range(70, 95)]
    assert passed([everybody, young, old, *halves], [[1, 2], [3, 4]]) == [
        True,
        True,
        False,
        True,
        False,
    ]
    # Two leaves together reach just beyond a group that holds neither.
    assert passed([range(3, 57), range(30), range(30, 60)], [[1, 2]]) == [True, True, False]


def test_a_quantile_that_few_share_is_a_mean_of_many():
    ages = np.r_[np.arange(40.0, 80) ** 1.1, np.full(20, 200.0)]
    found = shared_quantiles(ages, np.ones(60), [0.05, 0.25, 0.9], 10)
    np.testing.assert_allclose(found, [np.nan, ages[10:20].mean(), 200])


def test_a_quantile_does_not_show_the_number_of_cases():
    ages, levels = np.arange(500.0) ** 2, (np.arange(25) + 0.5) / 25
    sums = 11 * shared_quantiles(ages[:497], np.ones(497), levels, 11)
    np.testing.assert_allclose(sums, sums.round(), rtol=0, atol=1e-6)  # of whole cases only


def test_rounding_changes_no_number_that_the_page_shows():
    rng = np.random.default_rng(0)
    fraction, half = rng.uniform(0, 0.5, 200), 10 ** rng.uniform(-3.5, -0.5, 200)
    ends = {"fraction_lower": fraction - half, "fraction_upper": fraction + half}
    ends |= {"lower": np.exp(fraction - half), "upper": np.exp(fraction + half)}
    exact = pd.DataFrame({"odds_ratio": np.exp(fraction), "fraction": fraction, **ends})
    for end in ("", "_lower", "_upper"):
        exact[f"rate{end}"] = 70 * exact[f"fraction{end}"]
    rounded = exact.copy()
    disclosure._round_as_on_the_page(rounded, columns.COLUMNS["areas"], np.ones(200, bool))
    assert (rounded != exact).drop(columns=["lower", "upper"]).all(axis=None)
    shown = (readable(table, "odds_ratio area_fraction rate") for table in (rounded, exact))
    one, other = ([*map(float, re.findall(r"-?\d+\.?\d*", table.to_csv()))] for table in shown)
    assert one == other


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forget", "named"),
    [
        (lambda kinds: kinds.pop("exposures"), "the table 'exposures'"),
        (
            lambda kinds: kinds.update(effects=kinds["effects"]._replace(counts="")),
            "the column 'cases' of the table 'effects'",
        ),
    ],
)
def test_the_gate_refuses_what_has_no_kind_only_if_there_is_a_minimum(tmp_path, forget, named):
    study = write_study(tmp_path, sampler={"chains": 1, "warmup": 10, "draws": 10})
    run, said = tmp_path / "run", f"No kind is declared for {named}, so report.min_count cannot"
    with mock.patch.dict(columns.COLUMNS):
        forget(columns.COLUMNS)
        with pytest.warns(RuntimeWarning, match=re.escape(said)):
            assert inline("run", study, publish=True)[0] == 0
        assert (run / "report.html").exists()
        status, output, _ = inline("report", run, "report.min_count=11", publish=True)
    assert (
        status == 1 and said in output and "COLUMNS, in clbart/_report/sharing/columns.py" in output
    )
    assert not (run / "report.html").exists() and not list(run.glob("tables/*"))


@pytest.mark.slow
def test_the_figures_heights_are_no_exact_counts(tmp_path):
    frame = matched_sets(400, effect=2)
    frame.loc[frame["set"] <= 6, "sex"] = "X"
    exposure = {"z": {"curve": "z", "knots": [50]}}
    study = write_study(tmp_path, frame, exposure=exposure, moderators="sex", confounders=None)
    assert inline("run", study, "report.min_count=11")[0] == 0
    run = clbart.open_run(tmp_path / "run")
    ((cases, _),) = run._results.assessments["all"].histograms
    assert cases.any() and not (cases % 11).any()
    for detail in run._results.details["all"].values():
        assert detail.people["cases"].tolist() == [1] * (400 // 11)
    larger = frame.query("case == 1")["sex"].mode()[0]
    assert set(run.tables()["curves"]["group"]) & {"sex = F", "sex = M"} == {f"sex = {larger}"}
    assert "the burden and curves of any group from which a small" in " ".join(run._results.notes)


@pytest.mark.slow
def test_a_small_subgroups_ages_and_size_stay_out_after_report_resume_and_run(tmp_path):
    frame = matched_sets(400)
    frame["age"] += frame["set"] / 1024
    frame["site"] = pd.cut(frame["set"], [0, 6, 30, 400], labels=["tiny", "small", "large"])
    study = write_study(tmp_path, frame, subgroups={"by": "site"}, confounders=None)
    run, own = tmp_path / "run", frame.loc[frame["site"] == "small", "age"]
    assert inline("run", study, publish=True)[0] == 0
    assert pd.read_csv(run / "tables" / "dependence.csv")["value"].isin(own).any()
    for command in (
        ["report", run, "report.min_count=11"],
        ["resume", run, "sampler.draws=50"],
        ["run", study],
    ):
        assert inline(*command, publish=True)[0] == 0
        assert "tiny" not in shared_text(run)
        assert pd.read_csv(run / "tables" / "heterogeneity.csv")["clusters"].isna().all()
        assert not [
            age for age in own if f"{age:.6g}" in shared_text(run) or repr(age) in shared_text(run)
        ]
        flow = pd.read_csv(run / "tables" / "case_flow.csv").set_index(["subgroup", "step"])[
            "cases"
        ]
        assert flow["(all records)"].isna().all()
        assert flow.xs("analysed", level="step").dropna().to_dict() == {
            "site=small": 24,
            "site=large": 370,
        }
    assert "site=tiny" not in set(clbart.open_run(run).tables()["effects"]["subgroup"])
    assert inline("report", run, "report.min_count=0", publish=True)[0] == 0
    assert "tiny" in shared_text(run)


@pytest.mark.slow
def test_a_small_level_of_an_ordered_moderator_is_not_named_by_a_cut(tmp_path):
    frame = matched_sets(900, effect=2)
    stage = np.where(frame["sex"] == "F", "early", np.where(frame["set"] % 2, "late", "last"))
    stage = np.where((frame["sex"] == "F") & (frame["set"] < 12), "Hansen", stage)
    frame["stage"] = pd.Categorical(stage, ["early", "Hansen", "late", "last"], ordered=True)
    frame.to_parquet(tmp_path / "sets.parquet")
    data = {"path": "sets.parquet", "strata": "set", "outcome": "case"}
    study = write_study(tmp_path, data=data, moderators="stage", report={"min_count": 11})
    assert inline("run", study, "sampler.warmup=300", publish=True)[0] == 0
    assert "stage <= early" in shared_text(tmp_path / "run")
    assert "Hansen" not in shared_text(tmp_path / "run")


def test_the_terminal_quotes_a_cell_and_the_page_does_not(tmp_path):
    frame = matched_sets()
    frame.loc[frame["set"] == 1, "region"] = "Ward 9"
    frame.loc[frame["set"] == 2, "region"] = "WARD 9"
    study = write_study(
        tmp_path, frame, moderators="age", subgroups={"where": {"n": "region != 'east'"}}
    )
    assert "Ward 9" in inline("run", study, publish=True)[1]
    assert "read as one label" in shared_text(tmp_path / "run")
    assert "ward 9" not in shared_text(tmp_path / "run").lower()


@pytest.mark.parametrize(
    "note",
    [
        "In 'DX1', 2 values did not look like one ICD code, such as SECRET, fell. Badly.",
        "In 'race', these spellings were read as one label: Secret/SECRET.",
        "In 'race', labels that differ only in punctuation stay apart: SECRET.",
        "'zip' holds digits as text, such as 'SECRET', and is read as numbers. If they are codes.",
        "'age' has SECRET, far from its other values, and that is read as a number.",
        "Column 'a' of b is read as its codes, among them 9 ('SECRET'). If that is no value, list.",
        "Column 'a' is read, since some have no label (SECRET). If they are categories, list it.",
        "There is no case on 2019-01-01 in SECRET, which is too few for chance, and yet those.",
        "Left out the footer of a.csv: 1 row from row 9, which starts 'SECRET'.",
    ],
)
def test_what_a_releases_notes_quote_is_kept_apart(note):
    read = read_note(note, version=2)
    assert "SECRET" in str(read) and "secret" not in read.for_sharing().lower()


def test_a_stored_sentence_gets_its_counts_and_its_kind_back():
    sentence = "Left out 3 sets (1,200 cases): the exposure does not vary."
    note = read_note(sentence, version=3)
    assert (str(note), note.about) == (sentence, About.UNVARYING)
    assert note.for_sharing(11, True).startswith("Left out fewer than 11 sets (some cases):")
    note = read_note("With lag=3: The spline in the lag is poor. Seen in the data: A, B.", 3)
    assert (note.variant, note.about, note.seen) == ("lag=3", About.CURVE, "A, B")


def test_only_a_count_is_blurred_and_not_a_number_that_reads_like_one():
    note = Note("Left out ", Count(2, "set"), ". To fill gaps of up to 3 days, set design.fill.")
    assert note.for_sharing(11).startswith("Left out fewer than 11 sets. To fill gaps of up to 3 d")
    assert Note.from_fields(json.loads(json.dumps(vars(note)))) == note


@pytest.mark.slow
def test_a_stored_run_loses_what_its_notes_quote(tmp_path):
    run = unpack(2, tmp_path, "run")
    manifest = json.loads((run / "run.json").read_text())
    manifest["notes"].append("In 'DX', 1 value did not look like one ICD code, such as Ms Roe.")
    (run / "run.json").write_text(json.dumps(manifest))
    for command in ("report", "resume"):
        assert inline(command, run, publish=True)[0] == 0
        assert "one ICD code" in shared_text(run) and "Ms Roe" not in shared_text(run)
