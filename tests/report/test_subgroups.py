"""What the abstract says of subgroups, and how amounts read. All data are synthetic."""

import re

import numpy as np
import pandas as pd
import pytest

from clbart._report.abstract import _differences
from clbart._report.results import Results
from clbart._settings.labels import Labels
from clbart._settings.study import Study
from clbart._store.manifest import Manifest
from tests.reducer.test_findings import report, study_of
from tests.report.test_reading import abstract_of
from tests.report.test_sentences import assert_near

pytestmark = pytest.mark.filterwarnings("ignore::clbart.DataWarning")

QUICK = {"chains": 1, "warmup": 100, "draws": 200, "thin": 1}


def abstract(folder, count, subgroups, **settings):
    """The last of so many causes has twice the others' odds ratio for z."""
    frame = study_of(lambda f: (0.1 + np.log(2) * (f["set"] % count == count - 1)) * f["z"], 3000)
    frame["cause"] = frame["set"] % count
    frame["ozone"] = np.random.default_rng(1).normal(size=len(frame))
    settings = {"subgroups": subgroups, "sampler": QUICK, "moderators": ["a"]} | settings
    _, tables, page = report(folder, frame, **settings)
    return abstract_of(page), tables["comparison"]


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_every_subgroup_and_their_difference_is_in_the_abstract(tmp_path, pooled):
    said, table = abstract(
        tmp_path,
        3,
        {"by": "cause", "pooled": pooled},
        exposure={"pm": "z", "o3": "ozone", "no2": "x1"},
        confounders=None,
        labels={"pm": "PM10 (10 µg/m³)"},
    )
    assert said["Effect"].startswith("For an increase of 10 µg/m³ in PM10, the odds ratio is")
    quoted = re.findall(r"([\d.]+) \([\d.]+ to", said["Effect"])
    np.testing.assert_allclose(sorted(map(float, quoted)), sorted(table["odds_ratio"]), atol=0.005)
    ratio = re.match(
        r"The effect of PM10 differs between subgroups: the odds ratio in cause=[01] is (\S+) "
        r"\((\S+) to (\S+)\) times that in cause=2, and there is evidence for 1 more pair\.",
        said["Subgroups"],
    )
    assert_near(0.5, *ratio.groups())
    assert said["Subgroups"].count("differs between subgroups:") == 1
    assert "Confounding by time was not checked." in said["Checks"]


@pytest.mark.slow
def test_many_subgroups_are_counted_and_their_extremes_named(tmp_path):
    said = abstract(tmp_path, 8, {"by": "cause"})[0]
    assert re.search(
        r"runs over 8 subgroups from .* in cause=\d to .* in cause=7\.", said["Effect"]
    )
    assert "times that in cause=7" in said["Subgroups"]


@pytest.mark.parametrize(
    ("z", "pairs", "expected"),
    [
        ([1.0], 1, "There is no evidence that the effect of z differs between subgroups."),
        ([2.2], 1, "The effect of z may differ between subgroups: the odds ratio in a is 1.25 ("),
        ([2.2, 0, 0], 3, "times that in b, but chance could explain that among 3 comparisons."),
        ([0, -3.3, 0], 3, "The effect of z differs between subgroups: the odds ratio in a is 0.72"),
        ([1.0], 3, "differs between subgroups. 2 pairs of subgroups could not be compared."),
        ([], 1, "1 pair of subgroups could not be compared."),
    ],
)
def test_a_difference_is_claimed_as_firmly_as_the_number_of_comparisons_allows(z, pairs, expected):
    manifest = Manifest.__new__(Manifest)
    vars(manifest)["study"] = Study(exposure="z")
    results = Results(manifest, featured=dict.fromkeys("ab" if pairs == 1 else "abc", ("", "")))
    rows = [
        (*pair, *np.exp(0.1 * (own + np.array([0, -1.96, 1.96]))), "z")
        for own, pair in zip(z, ["ab", "ac", "bc"], strict=False)
    ]
    if rows:
        columns = ["subgroup", "other", "ratio", "lower", "upper", "term"]
        results.tables["differences"] = pd.DataFrame(rows, columns=columns)
    assert expected in " ".join(_differences(results))


@pytest.mark.parametrize(
    ("unit", "number", "said"),
    [
        ("10 µg/m³", "1", "10 µg/m³"),
        ("10µg/m³", "2.5", "2.5 × 10µg/m³"),
        ("per 10 ppb", "1", "10 ppb"),
        ("1,000 €", "20 to 30", "20 to 30 × 1,000 €"),
        ("0.1 units", "0", "0 × 0.1 units"),
        ("per 1,000 people", "5", "5 per 1,000 people"),
        ("0-100", "1", "1 (0-100)"),
        ("0 to 10", "3", "3 (0 to 10)"),
        ("1/km²", "40", "40 (1/km²)"),
        ("°C", "1", "1 °C"),
    ],
)
def test_an_amount_reads_well_in_a_unit_that_has_a_number(unit, number, said):
    assert Labels({"x": f"X ({unit})"}).amount("x", number) == said
