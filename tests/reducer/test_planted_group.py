"""Plant a few cases in a synthetic study, and try to work their number out from what is shared.

Each attack goes through the numbers that the few could be, and keeps those that fit an exact
identity, as far as the published digits can tell. It must succeed on tables that have only lost
their counts, and fail on those that passed the gate.
"""

import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.studies import inline

pytestmark = pytest.mark.slow

LEAST, FEW, CASES = 11, 4, 2000
POSSIBLE = set(range(1, LEAST))
STUDIES = {
    "level": {},
    "subgroup": {"subgroups": {"by": "stage", "pooled": True}},
    "area": {"area_effects": True},
    "year": {},
    "cell": {"moderators": ["late", "alone"]},
}


def write_study(folder, planted):
    """The few are of stage 3, in Hamlet, in 2012, and both late and alone. None had a hot day."""
    rng, dates = np.random.default_rng(0), pd.date_range("2011-01-01", "2012-01-31")
    days = pd.DataFrame({"date": dates, "t": rng.normal(15, 5, len(dates)).round(1)})
    days["hot"] = 1 * (days["t"] > 19)
    stage = np.repeat([3, 2, 1], [FEW, 1200, CASES - 1200 - FEW])
    cases = pd.DataFrame({"stage": stage, "town": np.where(stage == 3, "Hamlet", "City")})
    cases["late"], cases["alone"] = 1 * (stage > 1), 1 * (stage == 3)
    cases.loc[CASES - 400 :, "alone"] = 1
    is_last = dates.year == 2012
    for each, chance in enumerate([~is_last * 3 ** days["hot"], ~is_last * 1.5 ** days["hot"]], 1):
        cases.loc[stage == each, "date"] = rng.choice(
            dates, (stage == each).sum(), p=chance / chance.sum()
        )
    cases.loc[stage == 3, "date"] = rng.choice(dates[is_last & (days["hot"] == 0)], FEW)
    cases["stage"] = pd.Categorical(cases["stage"].map("s{}".format), ordered=True)
    cases.to_parquet(folder / "cases.parquet"), days.to_csv(folder / "days.csv", index=False)
    design = {"cases": {"path": "cases.parquet"}, "exposures": {"path": "days.csv", "by": []}}
    study = {
        "design": design | {"by": "town"},
        "exposure": "hot",
        "moderators": "stage",
        "model": {"trees": 3},
        "sampler": {"chains": 1, "warmup": 100, "draws": 100, "thin": 1},
        "output": "run",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study | STUDIES[planted]))
    return folder / "study.yaml"


def read(run):
    paths = (path for path in run.glob("tables/*.csv") if path.stem != "people")
    return {path.stem: pd.read_csv(path) for path in paths}


def one(tables, name, column, query):
    """Return the least and the most that a number can be; any at all, if it is withheld."""
    values = tables[name].query(query)[column].dropna()
    if not len(values):
        return np.array([-np.inf, np.inf])
    decimals = len(np.format_float_positional(values.iloc[0]).partition(".")[2])
    return values.iloc[0] + np.array([-1, 1]) * max(0.5 * 10.0 ** -max(decimals, 2), 1e-10)


def overlap(one, other):
    return max(min(one), min(other)) <= min(max(one), max(other))


def by_burden(name, part):
    """Everybody's attributable cases are the sum of each part's cases times its fraction."""

    def fits(tables, few):
        total = one(tables, "burden", "attributable", "model == 'clr' and group == 'all'")
        fraction = one(tables, name, "fraction", f"model == 'clr' and {part}")
        return overlap(total, (CASES - few) * fraction)

    return fits


def levels(tables, few):
    """Return one level whose count is given and then the other, each with its cases."""
    given = tables["descriptives"].dropna(subset=["level", "cases"]).nlargest(1, "cases").iloc[0]
    (other,) = {"s1", "s2"} - {given["level"]}
    return {given["level"]: given["cases"], other: CASES - given["cases"] - few}


def by_levels_burden(tables, few):
    def burden(column, group):
        return one(tables, "burden", column, f"model == 'clr' and group == '{group}'")

    (given, _), (other, cases) = levels(tables, few).items()
    rest = burden("attributable", "all") - burden("attributable", f"stage = {given}")[::-1]
    return overlap(rest, cases * burden("fraction", f"stage = {other}"))


def is_average(tables, name, cases):
    """Say whether the average log odds ratio is that of some rows, weighted by so many cases."""
    logs = [n * np.log(one(tables, name, "odds_ratio", row)) for row, n in cases.items()]
    average = np.log(one(tables, "effects", "odds_ratio", "model != 'clr'"))
    return overlap(average, sum(logs) / CASES)


def by_odds_ratios(tables, few):
    """The few are too few for a leaf, and so have the odds ratio of the next level."""
    cases = levels(tables, few)
    cases["s2"] += few
    return is_average(tables, "partial_averages", {f"level == '{k}'": n for k, n in cases.items()})


def by_cells(tables, few):
    """The margins of a two-way table leave one count free."""
    late, alone = 1200 + FEW, 400 + FEW
    first, second = (late, alone) if tables["two_way"]["moderator"][0] == "late" else (alone, late)
    cases = {(1, 1): few, (1, 0): first - few, (0, 1): second - few}
    cases[0, 0] = CASES - sum(cases.values())
    rows = {f"level == {i} and other_level == {j}": n for (i, j), n in cases.items()}
    return is_average(tables, "two_way", rows)


def by_denominator(tables, few):
    """The mean of a 0/1 exposure is a whole number over the number of cases."""
    mean = one(tables, "exposures", "mean", "subgroup == 'stage=s1' and days == 'case'")
    low, high = mean * (CASES - 1200 - few)
    return np.ceil(low) <= high


ATTACKS = {
    "level": [by_levels_burden, by_odds_ratios],
    "subgroup": [by_denominator],
    "cell": [by_cells],
    "area": [by_burden("areas", "area == 'City'")],
    "year": [by_burden("years", "year == 2011 and group == 'all'")],
}


@pytest.mark.parametrize("planted", STUDIES)
def test_the_number_of_the_few_does_not_follow_from_what_is_shared(tmp_path, planted):
    status, output, _ = inline("run", write_study(tmp_path, planted), publish=True)
    assert status == 0, output
    run = tmp_path / "run"
    before = read(run)
    assert inline("report", run, f"report.min_count={LEAST}", publish=True)[0] == 0
    after = read(run)
    for attack in ATTACKS[planted]:
        assert {few for few in POSSIBLE if attack(before, few)} == {FEW}
        assert len({few for few in POSSIBLE if attack(after, few)}) > len(POSSIBLE) / 2

    # Nor is the number printed, or that of the others whom they would be subtracted from.
    complements = {"level": 1200, "subgroup": CASES - 1200 - FEW}
    secret = {FEW, complements.get(planted, CASES - FEW)}
    for name, table in after.items():
        assert not table.filter(["cases", "sets", "clusters"]).isin(secret).any(axis=None), name
    page = re.sub(r"<style>.*?</style>|<[^>]*>", " ", (run / "report.html").read_text(), flags=re.S)
    text = f"{page} {json.loads((run / 'results.json').read_text())}"
    assert not re.search(rf"\b{FEW} (case|set)|\bs3\b|Hamlet", text)
    for number in secret - {FEW}:
        assert not re.search(rf"(?<![\w.,]){number:,}(?![\w.,]?\d)", text)
