"""Totals by way of classes, against those of a plain table of who is in which group."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from clbart._posterior.membership import joined, of_members, of_one_each


@given(seed=st.integers(0, 999), groups=st.integers(1, 40), years=st.integers(1, 3))
def test_totals_by_class_are_the_groups_own(seed, groups, years):
    rng = np.random.default_rng(seed)
    of_kind, kind = rng.random((groups, 30)) < 0.4, rng.integers(30, size=200)
    area, year = rng.integers(-1, 4, 200), rng.integers(years, size=200)
    weight, row = rng.random(200), np.arange(200) % 7
    plain = np.vstack([of_kind[:, kind], area == np.arange(4)[:, None]])
    plain = np.vstack([plain & (year == each) for each in range(years)]).T * weight[:, None]

    found = joined([of_members(list(of_kind)).take(kind), of_one_each(area, 4)])
    found = found.split_by(year, years)
    np.testing.assert_allclose(found.totals(weight), plain.sum(axis=0))
    by_row = (found.weights(weight, row) @ found.in_group).toarray()
    np.testing.assert_allclose(by_row, np.eye(7)[row].T @ plain)
