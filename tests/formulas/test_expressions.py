"""Random formulas and conditions, against an evaluation row by row in plain Python."""

import contextlib
import operator
import random

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._design.sets.matched import Roles, match
from clbart._design.sets.subgroups import _memberships
from clbart._files.table import Table
from clbart._formulas.formula import Terms
from clbart._formulas.functions import FUNCTIONS
from clbart._settings.exposure import Exposure
from clbart._settings.subgroups import SubgroupSettings
from tests.helpers import sentences

RACES = ["Black", "Hispanic", "White"]
_rng = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "age": _rng.integers(1, 9, 60).astype(float),
        "pm2.5": _rng.integers(-4, 5, 60) / 2,
        "body mass": _rng.integers(1, 4, 60).astype(float),
        "race": pd.Categorical(_rng.choice(RACES, 60)),
    }
)
GAPPY = PEOPLE.mask(_rng.random(PEOPLE.shape) < 0.15)
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
COMPARISONS = {
    operator.eq: ["==", "eq"],
    operator.ne: ["!=", "~=", "^=", "NE"],
    operator.lt: ["<", "lt"],
    operator.ge: [">=", "GE"],
}


def bracketed(part, least):
    """Write a part with only the parentheses that R needs."""
    text, binding, _ = part
    return text if binding >= least else f"({text})"


def known(function, *parts):
    """Apply a function to a row's values, unless one of them is missing."""

    def compute(row):
        values = [part[2](row) for part in parts]
        return None if None in values else function(*values)

    return compute


def column(name):
    text = f"`{name}`" if " " in name else name
    return text, ATOM, lambda row: None if pd.isna(row[name]) else row[name]


def quantity(rng, depth):
    """Return the text of a random number, how tightly it binds, and its value in a row."""
    kind = rng.randrange(7) if depth else 0
    if kind == 0:
        return column(rng.choice(["age", "pm2.5", "body mass"]))
    if kind == 1:
        return f"({(part := condition(rng, depth - 1))[0]})", ATOM, known(float, part)
    a, b = quantity(rng, depth - 1), quantity(rng, depth - 1)
    if kind == 2:
        return f"-{bracketed(a, SIGN)}", SIGN, known(operator.neg, a)
    if kind == 3:
        return f"{bracketed(a, ATOM)}{rng.choice(['^', '**'])}2", POWER, known(lambda v: v * v, a)
    if kind == 4:
        return f"pmax({a[0]}, {b[0]})", ATOM, known(max, a, b)
    sign, binding, function = rng.choice(
        [("+", SUM, operator.add), ("-", SUM, operator.sub), ("*", PRODUCT, operator.mul)]
    )
    text = f"{bracketed(a, binding)} {sign} {bracketed(b, binding + 1)}"
    return text, binding, known(function, a, b)


def condition(rng, depth):
    """Return the same for a random condition, which may be unknown."""
    kind = rng.randrange(6) if depth else rng.randrange(2)
    if kind == 0:
        function, a, limit = rng.choice(list(COMPARISONS)), quantity(rng, depth), rng.randrange(5)
        text = f"{bracketed(a, SUM)} {rng.choice(COMPARISONS[function])} {limit}"
        return text, COMPARISON, known(lambda value: function(value, limit), a)
    if kind == 1:
        labels = rng.sample(RACES, rng.choice([1, 2]))
        quoted = ", ".join(repr(rng.choice([str, str.lower, str.upper])(each)) for each in labels)
        forms = ["race %in% c({})", "race in [{}]", "race IN ({})", "inlist(race, {})"]
        text = rng.choice([*forms, "race.isin([{}])"] if labels[1:] else [*forms, "race == {}"])
        return text.format(quoted), COMPARISON, known(labels.__contains__, column("race"))
    a, b = condition(rng, depth - 1), condition(rng, depth - 1)
    if kind == 2:
        sign = rng.choice(["!", "~", "not "])
        simple = sign == "not " or a[0].startswith("race")
        return sign + bracketed(a, COMPARISON if simple else ATOM), NOT, known(operator.not_, a)
    decisive, binding, signs = rng.choice([(True, OR, "| || or OR"), (False, AND, "& && and AND")])

    def compute(row):
        values = a[2](row), b[2](row)
        return decisive if decisive in values else None if None in values else not decisive

    text = f"{bracketed(a, binding)} {rng.choice(signs.split())} {bracketed(b, binding)}"
    return text, binding, compute


def matched_people(people):
    frame = pd.concat([people.assign(case=c, z=c) for c in (1, 0)]).reset_index(names="set")
    roles = Roles(["set"], "case", Exposure("z"), Terms(None, "x"), [], grouping=list(people))
    return match(Table(frame), roles)


def members(matched, text):
    return _memberships(matched, SubgroupSettings(where={"chosen": text}))["chosen"].tolist()


def test_random_terms_equal_their_values_row_by_row():
    rng, rows = random.Random(0), PEOPLE.to_dict("records")
    for _ in range(250):
        text, _, compute = rng.choice([quantity, condition])(rng, 3)
        (found,) = Terms(f"I({text})", "terms").evaluate(PEOPLE)[1]
        assert found.tolist() == [float(compute(row)) for row in rows], text


def test_random_conditions_choose_the_people_that_r_would():
    rng, rows, matched = random.Random(1), GAPPY.to_dict("records"), matched_people(GAPPY)
    for _ in range(250):
        text, _, compute = condition(rng, 3)
        expected = [compute(row) for row in rows]
        matched.notes.clear()
        if any(expected):
            assert members(matched, text) == list(map(bool, expected)), text
        else:
            with pytest.raises(clbart.InputError, match="is empty"):
                members(matched, text)
        counts = [int(note.split()[4]) for note in sentences(matched)]
        assert counts == ([expected.count(None)] if None in expected else []), text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("is.na(age) | age > 6", GAPPY["age"].isna() | (GAPPY["age"] > 6)),
        ("!missing(race)", GAPPY["race"].notna()),
        ("2 <= age < 5", GAPPY["age"].isin([2, 3, 4])),
        ("~age.between(2, 7)", GAPPY["age"].isin([1, 8])),
        ("race = 'white' and not age gt 4", (GAPPY["race"] == "White") & (GAPPY["age"] <= 4)),
        ("race not in ('Black', 'White')", GAPPY["race"] == "Hispanic"),
        ("!race.str.contains('WHI')", GAPPY["race"].isin(["Black", "Hispanic"])),
        ("age > median(age, na.rm=TRUE)", GAPPY["age"] > GAPPY["age"].median()),
    ],
)
def test_conditions_with_missing_values(text, expected):
    assert members(matched_people(GAPPY), text) == expected.tolist()


PIECES = """age pm2.5 race `body mass` 'Black' "x" 0 1 2 2.5 1e400 007 TRUE NULL Inf NA T . , ( ) )
    [ ] { } + - * / ^ ** : ~ ! | & = == < >= %in% %% % in not and ' ` # $ \\ é I( c( ns( cut( C(
    offset( ifelse( np.log( .isin( .str .mean() df= levels= '\\x'"""
ARGUMENTS = [
    "age",
    "age",
    "pm2.5",
    "race",
    "age > 4",
    "2",
    "-1",
    "c(1, 5)",
    "'White'",
    "NULL",
    "[]",
]


def scrambled(rng):
    """Return a call with any arguments, a damaged condition, or a few pieces of expressions."""
    if rng.random() < 0.4:
        arguments = rng.choices(ARGUMENTS, k=rng.randint(1, 3))
        return f"{rng.choice(list(FUNCTIONS))}({', '.join(arguments)})"
    parts = condition(rng, 1)[0].split() if rng.random() < 0.5 else []
    for _ in range(rng.randint(1, 2 if parts else 5)):
        at = rng.randint(0, len(parts))
        parts[at : at + rng.randrange(2)] = [rng.choice(PIECES.split())]
    text = rng.choice([" ", " ", ""]).join(parts)
    return text + ")" * (text.count("(") - text.count(")"))


@pytest.mark.slow
def test_scrambled_text_ends_in_a_result_or_an_input_error():
    rng, matched, results = random.Random(2), matched_people(GAPPY), 0
    for text in (scrambled(rng) for _ in range(1500)):
        for formula in (text, f"I({text})"):
            with contextlib.suppress(clbart.InputError):
                terms = Terms(formula, "terms")
                names, values = terms.evaluate(PEOPLE)
                terms.offset(PEOPLE)
                assert values.shape == (len(names), len(PEOPLE)), formula
                assert np.isfinite(values).all(), formula
                results += 1
        with contextlib.suppress(clbart.InputError):
            assert len(members(matched, text)) == len(GAPPY), text
    assert results > 100
