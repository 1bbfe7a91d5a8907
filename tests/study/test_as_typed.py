"""A study file and its overrides mean what was typed."""

import contextlib
import glob
import json
import random

import pytest

import clbart
from clbart._settings.as_typed import read_yaml
from clbart._settings.compose import load_study
from clbart._settings.overrides import apply_overrides
from tests.studies import inline, write_study

BASE = {
    "data": "{path: sets.csv, strata: set, outcome: case}",
    "exposure": "z",
    "moderators": "[age]",
}


def load(folder, *overrides, **lines):
    folder.mkdir(exist_ok=True)
    text = "".join(f"{key}: {value}\n" for key, value in (BASE | lines).items())
    (folder / "study.yaml").write_text(text, encoding="utf-8")
    return load_study(str(folder / "study.yaml"), overrides)


def setting(study, key):
    for name in key.split("."):
        study = study[name] if isinstance(study, dict) else getattr(study, name)
    return study


@pytest.mark.parametrize(
    ("key", "typed", "expected"),
    [
        ("exposure", "NO", "NO"),
        ("moderators", "[on, No, y, 010, 2.50, 1e3]", ["on", "No", "y", "010", "2.50", "1e3"]),
        ("data.outcome", "1_0", "1_0"),
        ("confounders", "1:2", "1:2"),
        ("confounders", "[ns(TEMP, 4), HOLIDAY]", "ns(TEMP, 4) + HOLIDAY"),
        ("confounders", "[ns(T, knots=[1, 2]), log(`a, b`)]", "ns(T, knots=[1, 2]) + log(`a, b`)"),
        ("confounders", "[a:b, I(c == 'x, y')]", "a:b + I(c == 'x, y')"),
        (
            "subgroups.where",
            "{no: race %in% c('A', 'B'), 65: age in [1, 2]}",
            {"no": "race %in% c('A', 'B')", "65": "age in [1, 2]"},
        ),
        ("subgroups.pooled", "yes", True),
        ("sampler.seed", "010", 10),
        ("design.exposures", "{area: 02139}", {"area": "02139"}),
        ("design.months", "[06, 07, 08]", [6, 7, 8]),
        ("design.terms", "{H: {holidays: NO}}", {"H": {"holidays": "NO"}}),
        ("design.terms", "{P: [2019-06-15, 2019-08-15]}", {"P": ["2019-06-15", "2019-08-15"]}),
        (
            "design.diagnoses.conditions",
            "{A: {icd9: [016.00, 331.0, 042]}}",
            {"A": {"icd9": ["016.00", "331.0", "042"]}},
        ),
        ("title", "Effect of ${exposure}", "Effect of z"),
        ("title", r"Cost in \${dollars}", "Cost in ${dollars}"),
    ],
)
def test_a_value_is_read_as_typed_in_a_file_and_in_an_override(tmp_path, key, typed, expected):
    section, *inner = key.split(".")
    nested = "".join(f"\n{'  ' * depth}{name}: " for depth, name in enumerate(inner, 1))
    assert setting(load(tmp_path, **{section: nested + typed}), key) == expected
    assert setting(load(tmp_path, f"{key}={typed}"), key) == expected


def test_hydras_mappings_need_no_spaces(tmp_path):
    study = load(tmp_path, "moderators=pm2.5,010", "report.partial_averages=[{pm2.5:3,010:NO}]")
    assert study.report.partial_averages == [{"pm2.5": 3, "010": "NO"}]


def test_what_yaml_offers_still_works(tmp_path, monkeypatch):
    monkeypatch.setenv("RECORDS", str(tmp_path / "records"))
    study = load(
        tmp_path,
        "sampler.seed=7",
        "exposure=pm",
        exposure="???",
        data="{path: ${oc.env:RECORDS}/a.csv, strata: set, outcome: case}",
        moderators="&who [age,  # in years\n  sex]",
        categorical="*who",
        model="{<<: {k: 2, trees: 3}, trees: 4}",
        grid="{sparse: [yes, no]}",
        sampler="{seed: 1}",
        title="!!str null",
        output="runs/${exposure}-${sampler.seed}",
    )
    assert study.categorical == study.moderators == ["age", "sex"]
    assert [(m.k, m.trees, m.sparse) for m in study.models()] == [(2, 4, True), (2, 4, False)]
    assert study.title == "null"
    assert study.data.path == str(tmp_path / "records" / "a.csv")
    assert study.output == str(tmp_path / "runs" / "pm-7")


@pytest.mark.parametrize(
    ("lines", "overrides", "message"),
    [
        ({"confounders": "???"}, [], "'confounders' is still ???"),
        ({"confounders": "[a, '???']"}, [], "'confounders' is still ???"),
        ({"subgroups": "\n  by: ???"}, [], "'subgroups.by' is still ???"),
        ({}, ["data.weights=???"], "'data.weights' is still ???"),
        ({"confounders": "${controls}"}, [], "Setting 'confounders'"),
        ({}, ["output=runs/${nothing}"], "Setting 'output'"),
        ({"confounders": "{a + b}"}, [], "Put it in quotes"),
        ({"subgroups": "\n  where:\n    young: ! (age > 65)"}, [], "line 6 (young: ! (age > 65))"),
        ({"subgroups": "{where: {known: !is.na(age)}}"}, [], "Put quotes around"),
        ({"exposure": "`pm 10`"}, [], "Put quotes around"),
        ({"subgroups": "{where: {1: a > 1, 1: a > 2}}"}, [], "line 4 repeats the key '1'"),
        ({"model": "\n  k:\xa02\n  trees: 3"}, [], "non-breaking spaces"),
        ({"title": "&a [*a]"}, [], "refers to itself"),
        (
            {"a0": "&a0 [x]"} | {f"a{i + 1}": f"&a{i + 1} [{f'*a{i},' * 9}]" for i in range(12)},
            [],
            "more values than the limit",
        ),
        ({}, ["model.trees=range(1,1e9)"], "from 1 to 100,000 values"),
        ({}, ["grid.k=shuffle(range(1,2,1e-12))"], "from 1 to 100,000 values"),
        ({}, ["model.trees=range(1,5,0)"], "from 1 to 100,000 values"),
        ({}, ["model.trees=glob(*)"], "not a list of values"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, lines, overrides, message):
    with pytest.raises(clbart.InputError) as refusal:
        load(tmp_path, *overrides, **lines)
    assert message in str(refusal.value)


def test_every_path_follows_the_file_whose_folder_is_no_pattern(tmp_path, monkeypatch):
    folder = tmp_path / "heat [2019]"
    monkeypatch.chdir(tmp_path)
    design = "{cases: {path: a.csv}, exposures: [{path: [b.csv, c.csv]}, {path: w*.csv}]}"
    study = load(folder, "design.cases.path=mine.csv", design=design, output="2019")
    (folder / "w1.csv").touch()
    listed, pattern = (each["path"] for each in study.design.exposures)
    assert listed == [str(folder / "b.csv"), str(folder / "c.csv")]
    assert glob.glob(pattern) == [str(folder / "w1.csv")]
    assert study.design.cases.path == str(tmp_path / "mine.csv")
    assert study.output == str(folder / "2019")


def test_scrambled_settings_end_in_plain_values_or_an_input_error():
    pieces = [*"[]{}(),:'\"#!&*?|>%@`~-\\\n\t a1.", ": ", "${", "<<: ", "!!int ", "???", "range("]
    keys = ["confounders", "moderators", "subgroups", "grid", "title", "model", "output", "report"]
    rng, trees = random.Random(0), []
    for _ in range(1000):
        key, typed = rng.choice(keys), "".join(rng.choices(pieces, k=rng.randint(1, 6)))
        with contextlib.suppress(clbart.InputError):
            trees.append(read_yaml(f"{key}: {typed}", "the file"))
        with contextlib.suppress(clbart.InputError):
            apply_overrides(tree := {}, [f"{key}={typed}"])
            trees.append(tree)
    assert len(trees) > 200
    assert json.loads(json.dumps(trees)) == trees


def test_check_lists_the_columns_that_the_formulas_made(tmp_path):
    study = write_study(tmp_path / "heat [2019]", confounders="ns(x1, 2) + offset(x2)")
    status, output, _ = inline("check", study)
    assert status == 0
    listed = " ".join(output.split())
    assert "exposure z confounder ns(x1, 2)[1] confounder ns(x1, 2)[2] offset" in listed
