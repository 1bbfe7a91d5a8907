"""Whatever the options, a study ends in a true report that reveals nobody, or is refused."""

import collections
import functools
import operator
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, event, given, settings
from hypothesis import strategies as st

import clbart
from tests.sampler.tools import SCALE
from tests.studies import inline, write_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::clbart.DataWarning")]

LEAST = 11
LAGS = ["pm0", "pm1", "pm2"]
EXPOSURES = {
    "coded 1 and 2": "wave",
    "centred": "I(t - mean(t))",
    "two terms": {"wave": "wave", "t": "t"},
    "line": {"pm": {"curve": LAGS, "linear": True}},
    "curve and term": {"wave": "wave", "t": {"curve": "t", "knots": [50]}},
    "term and adjusted": {"wave": "wave", "pm": {"curve": LAGS, "linear": True, "varies": False}},
}
SUBGROUPS = [
    {},
    {"by": "site"},
    {"by": "site", "pooled": True},
    {"where": {"big": "site != 'Lilliput'", "women": "sex == 'F'"}, "pooled": True},
]
LABELS = {"age": "Years lived", "sex": "Gender", "site": "Clinic", "wave": "Hot spell"}
_COMPARE = {"=": operator.eq, "!=": operator.ne, "<=": operator.le, ">": operator.gt}


def people_and_days(seed, weighted):
    """Sets of four days. A few people live in Atlantis or Lilliput, and no two have one age."""
    rng, n = np.random.default_rng(seed), 700
    people = pd.DataFrame({"set": range(n), "age": rng.uniform(40, 95, n).round(5)})
    people["sex"], people["site"] = rng.choice(["F", "M"], n), rng.choice(["a", "b"], n)
    people["region"] = rng.choice(["north", "south", "east"], n)
    people["deaths"] = rng.integers(1, 4, n) if weighted else 1
    people.loc[:1, "region"], people.loc[2, "region"] = "Atlantis", "ATLANTIS"
    people.loc[3:5, "site"], people.loc[6:7, "age"] = "Lilliput", np.nan
    people["town"] = np.where(people["set"].between(8, 9), "Hamlet", people["set"] % 3)
    frame = people.loc[people.index.repeat(4)].reset_index(drop=True)
    frame["wave"] = 1 + rng.binomial(1, 0.25, len(frame))
    frame["t"] = rng.integers(-3, 4, len(frame)) + 10 + (frame["site"] == "a")
    frame[LAGS] = rng.gamma(4, 2, (len(frame), 3)).round(1)
    utility = (0.3 + 1.2 * (frame["sex"] == "F") + 0.5 * (frame["age"] > 80)) * frame["wave"]
    utility += 0.12 * (frame["t"] - 10) ** 2 + 0.05 * frame["pm1"] + rng.gumbel(size=len(frame))
    return frame.assign(case=1 * (utility == utility.groupby(frame["set"]).transform("max")))


def meets(cases, label):
    """Say who is in a subgroup, or in a group, from its name alone."""
    inside = pd.Series(True, cases.index)
    named = {"all": [], "(all records)": [], "everybody": [], "big": ["site != Lilliput"]}
    named |= {"women": ["sex = F"]} | {f"site={s}": [f"site = {s}"] for s in "ab"}
    label = re.sub(r"^(\S+) < age <=", r"age > \1 and age <=", label)
    for condition in named.get(label, label.split(" and ")):
        name, sign, value = condition.split()
        inside &= _COMPARE[sign](cases[name], float(value) if name == "age" else value)
    return inside


def plain_eta(fit, term, reference, cases, frame):
    """Return each case's log odds ratio against the reference, from public results alone."""
    if term == "pm":
        lags = np.log(fit.lags()["odds_ratio"].to_numpy())
        return (cases[LAGS[: len(lags)]] - reference) @ lags
    if term != "wave" and {"t:high", "t:low"} & set(fit.terms):
        curve = np.log(fit.curves().groupby("value")["odds_ratio"].first())
        sign = {"t": 0, "t:low": -1, "t:high": 1}[term]
        return cases["t"].map(curve) * (sign * (cases["t"] - reference) >= 0)
    z = cases[term] if term in cases else cases["t"] - frame["t"].mean()
    seen = cases["region"].str.lower().isin(fit.descriptives()["level"].str.lower())
    tau = fit.term(term).predict(cases[seen]).mean(["chain", "draw"]).to_numpy()
    return pd.Series(tau, cases.index[seen]) * (z - reference)  # NaN for a level never fitted


def check_burden(table, run, frame, cases):
    """Compare every term of the homogeneous fits, and the trees' plain terms."""
    inside = functools.cache(lambda label: meets(cases, label))
    for (subgroup, model, term), rows in table.groupby(["subgroup", "model", "term"]):
        is_homogeneous, own = model.startswith("clr"), cases[inside(subgroup)]
        fit = run.fits[f"{subgroup}/{model}"]
        if not is_homogeneous and (
            term == "pm"
            or (term != "wave" and term[0] == "t" and len(fit._sample.data.coding.surfaces))
        ):
            continue
        eta = plain_eta(fit, term, rows["reference"].iloc[0], own, frame)
        for row in rows.itertuples():
            chosen = inside(row.group)[own.index]
            weight = own["deaths"][chosen]
            expected = np.average(-np.expm1(-eta[chosen]), weights=weight)
            if pd.isna(row.cases):
                expected = round(expected, 3 if row.upper - row.lower > 0.005 else 4)
            assert np.isnan(expected) or row.fraction == pytest.approx(expected, abs=1e-8), row
            assert pd.isna(row.cases) or row.cases == weight.sum(), row


def check_parts(tables, min_count):
    """The areas' burdens add up to everybody's, in each range and under each scenario."""
    for name, key in (("ranges", "range"), ("scenarios", "scenario")):
        for _, rows in (
            tables[name].groupby(["subgroup", "model", "term", key]) if name in tables else ()
        ):
            of_areas, whole = rows.dropna(subset="area"), rows[rows["group"] == "all"].iloc[0]
            if min_count:
                assert of_areas[["cases", "attributable"]].isna().all(axis=None)
            elif len(of_areas) and of_areas["cases"].sum() == whole["cases"]:
                assert of_areas["attributable"].sum() == pytest.approx(whole["attributable"])


def published_counts(tables, cases, fitted):
    """Yield the families that each count is in, and the sets that it counts."""
    analysed = cases[cases["set"].isin(fitted)]
    described = tables["descriptives"].dropna(subset="level")
    listed = [
        (tables["case_flow"].query("step == 'analysed'").assign(group="all"), analysed),
        (tables["effects"].assign(group="all"), analysed),
        (
            described.assign(group=described["characteristic"] + " = " + described["level"]),
            analysed,
        ),
        (
            tables["cart"].assign(group=tables["cart"]["rule"], family=tables["cart"]["term"]),
            analysed,
        ),
        *((tables[name], cases) for name in ("burden", "ranges", "scenarios") if name in tables),
    ]
    inside = functools.cache(lambda label: meets(cases, label))
    for table, among in listed:
        for row in (
            table.dropna(subset="cases")
            .drop_duplicates(["subgroup", "group", "cases"])
            .itertuples()
        ):
            own = among[(inside(row.subgroup) & inside(row.group))[among.index]]
            assert own["deaths"].sum() == row.cases, row
            family = getattr(row, "family", re.sub(r"^\S+ < | .*", "", row.group))
            families = [
                (row.subgroup, family, len(among)),
                (row.subgroup[:5], row.group, len(among)),
            ]
            yield families, frozenset(own["set"])


def check_secrets(folder, tables, cases, fitted):
    shared = [folder / "report.html", *(folder / "tables" / f"{name}.csv" for name in tables)]
    text = " ".join(path.read_text() for path in [*shared, folder / "results.json"]).casefold()
    assert "atlantis" not in text and "lilliput" not in text and "hamlet" not in text
    ages = {f"{age:.5f}" for age in cases["age"]}
    assert not ages & {
        f"{float(x):.5f}" for x in re.findall(r"\b\d\d\.\d{1,5}\b(?![e\d])", text) if len(x) == 8
    }
    values = [tables[name]["value"] for name in ("dependence",) if len(tables[name])]
    assert not np.isin(np.concatenate([[], *values]), cases["age"]).any()
    for table in (table for table in tables.values() if "cases" in table):
        assert not table["cases"].between(1, LEAST - 1).any()

    families, deaths = collections.defaultdict(set), cases.set_index("set")["deaths"].to_dict()
    for own, members in published_counts(tables, cases, fitted):
        for family in [*own, members]:
            families[family].add(members)
    for whole in {members for family in families.values() for members in family}:
        for family in families.values():
            parts = [part for part in family if part < whole]
            if sum(map(len, parts)) == len(union := frozenset().union(*parts)):
                assert not 0 < sum(deaths[each] for each in whole - union) < LEAST


@settings(max_examples=5 * SCALE, phases=[Phase.generate])
@given(
    seed=st.integers(0, 999),
    exposure=st.sampled_from(sorted(EXPOSURES)),
    subgroups=st.sampled_from(SUBGROUPS),
    grid=st.sampled_from([{}, {}, {"trees": [2, 3]}, {"lag": [1, 2]}]),
    reference=st.sampled_from([None, 1.5, {"pm": 5}]),
    weighted=st.booleans(),
    varying_only=st.booleans(),
    min_count=st.sampled_from([LEAST, LEAST, 0]),
    areas=st.booleans(),
)
def test_any_study(
    tmp_path_factory,
    seed,
    exposure,
    subgroups,
    grid,
    reference,
    weighted,
    varying_only,
    min_count,
    areas,
):
    folder, frame = tmp_path_factory.mktemp("any"), people_and_days(seed, weighted)
    has_line = exposure in ("line", "term and adjusted")
    data = {"path": "sets.csv", "strata": "set", "outcome": "case", "weights": "deaths"}
    study = write_study(
        folder,
        frame,
        data=data | {"varying_only": varying_only} | ({"area": "town"} if areas else {}),
        area_effects=areas,
        labels=LABELS,
        exposure=EXPOSURES[exposure],
        confounders=None,
        subgroups=subgroups,
        grid=grid if has_line or "lag" not in grid else {},
        sampler={"chains": 1, "warmup": 60, "draws": 40, "thin": 1},
        report={
            "reference": reference if has_line or reference == 1.5 else None,
            "min_count": min_count,
            "scenarios": {"less": {"pm" if has_line else "wave": {"at_most": 1}}}
            if exposure != "centred"
            else {},
        },
    )
    status, output, _ = inline("run", study, publish=True)
    event(f"exit status {status}")
    if status:
        assert status == 2 and "site=Lilliput" in output, output  # Three sets fit few models.
        return
    paths = (path for path in folder.glob("run/tables/*") if path.stem != "people")
    tables = {path.stem: pd.read_csv(path, dtype={"level": str}) for path in paths}
    frame = frame.dropna().replace("ATLANTIS", "Atlantis")
    cases, fitted = frame[frame["case"] == 1], set(frame["set"])
    if varying_only:
        columns = {"coded 1 and 2": ["wave"], "centred": ["t"], "line": LAGS}.get(
            exposure, ["wave", "t"]
        )
        columns = ["wave", *LAGS] if exposure == "term and adjusted" else columns
        fitted = set(
            frame["set"][frame.groupby("set")[columns].transform("nunique").max(axis=1) > 1]
        )
    burden = tables["burden"].query("subgroup != 'site=Lilliput'")
    if not areas:  # tests/api/test_areas.py has the plain calculation with those.
        run = clbart.open_run(folder / "run")
        check_burden(burden, run, frame[frame["set"].isin(fitted)], cases)
    check_parts(tables, min_count)
    page = re.sub(
        r"<(style|pre)>.*?</\1>|<[^>]*>",
        " ",
        (folder / "run" / "report.html").read_text(),
        flags=re.S,
    )
    assert not re.findall(rf".{{20}}(?<![\w.])(?:{'|'.join(LABELS)})\b(?!\.\w)", page)
    if min_count:
        check_secrets(folder / "run", tables, cases, fitted)
