"""Large designs are worked on in pieces, and their days are looked up in a calendar."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clbart._design import design as designs
from clbart._design.crossover.series import DayIndex, day_keys, look_up
from clbart._design.sets import build
from tests.crossover.test_referents import counts
from tests.crossover.tools import VISITS, WEATHER, fingerprint, from_files


@given(seed=st.integers(0, 999), listed=st.integers(0, 200), span=st.sampled_from([9, 60, 30_000]))
def test_a_day_is_found_at_its_first_place_however_full_the_calendar_is(seed, listed, span):
    rng = np.random.default_rng(seed)
    known = np.sort(day_keys(rng.integers(1, 4, listed), rng.integers(-span, span, listed)))
    wanted = day_keys(rng.integers(-1, 7, 300), rng.integers(-2 * span, 2 * span, 300))
    wanted, known_list = np.concatenate([wanted, known, known + 1]), known.tolist()
    expected = [known_list.index(key) if key in known_list else -1 for key in wanted.tolist()]
    assert look_up(known, wanted).tolist() == expected
    assert DayIndex(known).find(wanted, at_once=37).tolist() == expected


@pytest.mark.parametrize("kind", ["cases", "counts"])
def test_the_size_of_the_pieces_changes_neither_the_data_nor_a_note(kind, tmp_path, monkeypatch):
    daily = counts(2).drop(columns="t").assign(age=lambda rows: (rows["zip"] == "90011") * 1)
    daily.loc[::50, "n"] = np.nan
    cases, design = (
        (VISITS, {}) if kind == "cases" else (daily.drop(daily.index[7::9]), {"count": "n"})
    )
    weather = WEATHER.drop(WEATHER.index[::40])
    whole = from_files(tmp_path, cases, weather, **design)
    monkeypatch.setattr(designs, "build_sets", partial(designs.build_sets, at_once=37))
    monkeypatch.setattr(designs, "design_days", partial(designs.design_days, at_once=37))
    monkeypatch.setattr(build, "canonical_rows", partial(build.canonical_rows, at_once=23))
    pieced = from_files(tmp_path, cases, weather, **design)
    assert len(whole.notes) > 1 and pieced.notes == whole.notes
    assert fingerprint(pieced) == fingerprint(whole) and pieced.account == whole.account
    np.testing.assert_equal(pieced.subgroups[0].data.days, whole.subgroups[0].data.days)
