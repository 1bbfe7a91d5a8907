"""Tables of populations as agencies publish them, and the rates that groups get from them."""

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._design.populations.bands import read_band
from tests.helpers import sentences
from tests.posterior.test_impact import tables_of
from tests.promises.released import unpack
from tests.rates.tools import by_area, cases_in, everybody, prepared, weather, write
from tests.studies import inline

DAYS = weather("AB")
CASES = cases_in(DAYS, 2)
BANDS = {"40-59": (40, 59), "60-79": (60, 79), "80+": (80, 200)}
LONG = pd.MultiIndex.from_product(
    [["A", "B"], [2015, 2016], ["F", "M"], list(BANDS)], names=["town", "year", "sex", "age"]
).to_frame(index=False)
LONG["population"] = np.random.default_rng(0).integers(1_001, 90_000, len(LONG))
BY_TOWN = LONG.groupby("town")["population"].sum().to_dict()
GROUPS = {"groups": ["age", "sex"]}


def wide(*keys, name="{}"):
    rest = [key for key in ("town", "year") if key not in keys]
    table = LONG.pivot_table("population", rest, list(keys), "sum")
    table.columns = [name.format(*np.atleast_1d(each)) for each in table.columns]
    return table.reset_index().assign(area_name="Somewhere", pm25=12)


def with_totals():
    rows = LONG
    for key, label in (("sex", "Both sexes"), ("age", "All ages")):
        rest = [each for each in ("town", "year", "sex", "age") if each != key]
        total = rows.groupby(rest, as_index=False)["population"].sum()
        rows = pd.concat([rows, total.assign(**{key: label})])
    older = rows[rows["age"].isin(["60-79", "80+"])].groupby(
        ["town", "year", "sex"], as_index=False
    )
    return pd.concat([rows, older["population"].sum().assign(age="60 and over")])


def marked(mark, separator):
    text = LONG.assign(population=[f"{n:,}".replace(",", mark) for n in LONG["population"]])
    return text.to_csv(index=False, sep=separator)


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (LONG, GROUPS),
        (with_totals(), GROUPS),
        (
            LONG.rename(columns={"age": "band", "year": "TIME", "town": "GEO"}),
            {"groups": {"age": "band", "sex": "sex"}, "year": "TIME", "by": "GEO"},
        ),
        (LONG.replace({"F": 2, "M": 1}), GROUPS | {"recode": {"sex": {1: "M", 2: "F"}}}),
        (LONG.assign(year=LONG["year"].map("1 July {}".format)), GROUPS),
        (wide("year", name="POPESTIMATE{}"), {"count": "POPESTIMATE{year}"}),
        (wide("year"), {"count": "{year}"}),
        (wide("sex"), {"count": "{sex}"}),
        (wide("sex"), {"count": ["F", "M"]}),
        (wide("sex", "age", name="{}{}"), {"count": "{sex}{age}"}),
        (wide("age", "year", name="n_{}_{}"), {"count": "n_{age}_{year}"}),
        *[(marked(mark, separator), GROUPS) for mark in ",. '" for separator in ",;"],
    ],
    ids=lambda value: str(value)[-30:] if isinstance(value, dict) else "",
)
def test_every_layout_gives_the_same_person_years(tmp_path, table, keys):
    (subgroup,) = prepared(tmp_path, CASES, DAYS, table, keys).subgroups
    assert by_area(subgroup) == pytest.approx(BY_TOWN)


@pytest.mark.parametrize(
    ("text", "keys", "people"),
    [
        ("town;population\nA;1.234.567\nB;980", {}, [1_234_567, 980]),
        ("town,population\nA,26728.714\nB,980.125", {}, [26_728.714, 980.125]),
        ("town,population\nA,267.714\nB,980.125", {"decimal": "."}, [267.714, 980.125]),
        ("town;population\nA;26.728,5\nB;9.980,25", {}, [26_728.5, 9980.25]),
        ("town,2010,2020\nA,1000,2000\nB,3000,", {"count": "{year}"}, [1550, 3000]),
    ],
)
def test_marks_and_years_between_censuses(tmp_path, text, keys, people):
    (subgroup,) = prepared(tmp_path, CASES, DAYS, text, keys).subgroups
    assert list(by_area(subgroup).values()) == pytest.approx(2 * np.array(people))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (LONG, {"groups": "sex"}, "list every other column that tells them apart under 'groups'"),
        (LONG.replace({"F": "Women", "M": "Men"}), GROUPS, "recode: {sex: {women: F}}"),
        (LONG.replace("60-79", "50-79"), GROUPS, "'40-59' and '50-79' of 'age' overlap"),
        (LONG.replace("60-79", "older"), GROUPS, "needs bands such as 65-69"),
        (LONG.assign(year=LONG["year"] - 2000), GROUPS, "which is no year"),
        (LONG.assign(population=-1), GROUPS, "but it is a population"),
        (wide("year"), {"count": [2015, 2016]}, "these are of different years"),
        (wide("year"), {"count": "pop{year}"}, "fits 'pop{year}'"),
        (wide("year"), {"count": {"year": None}}, 'in quotes, such as "{year}"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, table, keys, message):
    with pytest.raises(clbart.InputError) as refusal:
        prepared(tmp_path, CASES, DAYS, table, keys)
    assert message in str(refusal.value)


def test_a_row_that_is_lacking_is_not_taken_for_nobody(tmp_path):
    people = LONG.assign(population=1000)
    (subgroup,) = prepared(tmp_path, CASES, DAYS, people[1:], GROUPS).subgroups
    assert by_area(subgroup) == pytest.approx({"A": 12_000, "B": 12_000})
    lacking = people.query("not (town == 'A' and age == '80+')")
    assert np.isnan(everybody(prepared(tmp_path, CASES, DAYS, lacking, GROUPS).subgroups[0])[0])


def test_bands_in_agencies_words():
    spellings = {
        (65, 70): ["65-69", "65 to 69 years", "Y65-69", "age_65_69", "[65,70)", "(64,69]", "65–69"],
        (85, np.inf): ["85+", "85 and over", "Y_GE85", ">=85", "85plus", "over 84", "[85,Inf)"],
        (0, 5): ["<5", "Under 5 years", "Y_LT5", "0-4", "4 and under"],
        (7, 8): ["7", "Age 7"],
        None: ["Total", "0.5", "69-65"],
    }
    assert {label: read_band(label) for each in spellings.values() for label in each} == {
        label: band for band, each in spellings.items() for label in each
    }


def test_a_group_has_its_own_rate_and_those_of_unknown_age_are_shared_out(tmp_path):
    band = pd.cut(CASES["age"], [39, 79, 200], labels=["40-79", "80+"]).astype(str)
    cases = CASES.assign(age=band.mask((CASES.index % 2 == 0) & (CASES["sex"] == "M")))
    tables, text = tables_of(write(tmp_path, cases, DAYS, LONG, GROUPS))
    burden = tables["burden"].query("model != 'clr'").set_index("group")
    people = {
        "all": (LONG, CASES),
        "sex = M": (LONG.query("sex == 'M'"), CASES.query("sex == 'M'")),
        "age = 80+": (LONG.query("age == '80+'"), CASES.query("age >= 80")),
    }
    for group, (own, recorded) in people.items():
        row, person_years = burden.loc[group], own["population"].sum()
        assert row["person_years"] == pytest.approx(person_years)
        # Half the men's ages are unknown, which leaves a standard error of 2% in those of 80+.
        close = 0.06 if "age" in group else 1e-9
        assert row["rate"] == pytest.approx(
            1e5 * row["fraction"] * len(recorded) / person_years, rel=close
        )
    assert f"or {burden.loc['all', 'rate']:.0f} (" in text
    assert "The rate also counts the cases that were left out of the analysis" in text
    fit = clbart.open_run(tmp_path / "run").fits["all/trees=3"]
    np.testing.assert_allclose(fit.burden("sex", 0)["rate"][2], burden.loc["sex = M", "rate"])


@pytest.mark.slow
def test_a_continuous_age_is_divided_where_the_populations_are(tmp_path):
    people = LONG.replace({"40-59": "40-64", "60-79": "65-74", "80+": "75+"})
    tables, _ = tables_of(write(tmp_path, CASES, DAYS, people, GROUPS, design={"months": [6, 7]}))
    rows = tables["burden"].query("model != 'clr'").set_index("group")
    rows = rows.loc[["age <= 64.5", "64.5 < age <= 74.5", "age > 74.5"]]
    np.testing.assert_allclose(rows["person_years"], people.groupby("age")["population"].sum())
    np.testing.assert_allclose(rows["rate"], 1e5 * rows["attributable"] / rows["person_years"])
    page = (tmp_path / "run" / "report.html").read_text()
    assert "rate is that of June and July alone." in page


def test_a_subgroup_has_a_rate_if_its_people_are_known_and_else_a_reason(tmp_path):
    pd.DataFrame({"town": ["A", "B"], "coast": [1, 0]}).to_csv(tmp_path / "towns.csv", index=False)
    where = {
        "old": "age >= 80",
        "older": "age >= 85",
        "coastal": "coast == 1",
        "b": "town == 'B'",
        "ill": "ill == 1",
    }
    found = prepared(
        tmp_path,
        CASES.assign(ill=CASES.index % 2),
        DAYS,
        LONG,
        GROUPS,
        design={"areas": {"path": "towns.csv"}},
        subgroups={"by": "sex", "where": where},
    )
    queries = {
        "sex=F": "sex == 'F'",
        "sex=M": "sex == 'M'",
        "old": "age == '80+'",
        "coastal": "town == 'A'",
        "b": "town == 'B'",
    }
    reasons = {"older": "only part of a band", "ill": "populations are not given by ill"}
    for each in found.subgroups:
        if each.name in queries:
            expected = LONG.query(queries[each.name])["population"].sum(), each.data.cases
            assert everybody(each) == pytest.approx(expected), each.name
        else:
            assert np.isnan(everybody(each)[0]) and reasons[each.name] in " ".join(sentences(each))


@pytest.mark.slow
def test_a_run_of_format_3_says_that_its_rates_are_partial_until_it_is_run_again(tmp_path):
    folder, partial = unpack(3, tmp_path, "finished"), "stored without the cases that were left out"
    assert inline("report", folder / "run", publish=True)[0] == 0
    assert partial in (folder / "run" / "report.html").read_text()
    assert inline("run", folder / "study.yaml", publish=True)[::2] == (0, [])
    assert partial not in (folder / "run" / "report.html").read_text()
    row = pd.read_csv(folder / "run" / "tables" / "burden.csv").iloc[0]
    cases = len(pd.read_csv(folder / "cases.csv"))
    assert row["rate"] == pytest.approx(1e5 * row["fraction"] * cases / 1_000_000)
