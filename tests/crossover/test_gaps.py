"""Gaps in an exposure, and ``design.fill``."""

import numpy as np
import pandas as pd
import pytest
import yaml

import clbart
from clbart._pipeline.prepare import prepare
from clbart._settings.compose import load_study
from tests.helpers import sentences

DATES = pd.date_range("2019-01-01", "2020-12-31")


@pytest.fixture
def daily():
    rng, frame = np.random.default_rng(0), pd.DataFrame({"date": DATES.repeat(3)})
    frame["zip"], frame["deaths"] = ["a", "b", "c"] * len(DATES), rng.poisson(4, len(frame)) + 1
    frame["t"] = rng.normal(size=len(frame)).round(2)
    frame["smoke"] = rng.gamma(2, 5, len(frame)).round(1) * (rng.random(len(frame)) < 0.1)
    return frame.assign(smoke=frame["smoke"] * (frame["zip"] != "c"))


def prepared(folder, daily, exposures, column, fill=None):
    folder.mkdir(exist_ok=True)
    daily[["date", "zip", "deaths"]].to_csv(folder / "deaths.csv", index=False)
    exposures[["date", "zip", column]].to_csv(folder / "series.csv", index=False)
    design = {"cases": {"path": "deaths.csv"}, "exposures": {"path": "series.csv"}, "by": "zip"}
    study = {"design": design | {"count": "deaths", "fill": fill}}
    study["exposure"] = {"x": {"curve": column, "lag": 6, "linear": True}}
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    return prepare(load_study(str(folder / "study.yaml"), []))


def histories(found):
    data = found.subgroups[0].data
    return sorted(
        zip(
            data.sets.weight,
            *data.windows.histories[:, data.rows.case_pattern].round(9),
            strict=True,
        )
    )


def test_short_gaps_are_interpolated_within_an_area_and_counted(tmp_path, daily):
    rng = np.random.default_rng(1)
    lost = (rng.random(len(daily)) < 0.05) & daily["date"].between("2019-01-02", "2020-05-25")
    long = (daily["zip"] == "a") & daily["date"].between("2020-06-01", "2020-06-05")
    with_gaps = daily.assign(t=daily["t"].mask(lost | long))
    listed = with_gaps[~(lost & (daily.index % 2 == 0))]  # Some are blank, and some have no row.
    unfilled = prepared(tmp_path, daily, listed, "t")
    (note,) = (note for note in sentences(unfilled) if "design.fill" in note)
    lost_share = 1 - unfilled.account[-1]["cases"] / unfilled.account[0]["cases"]
    assert f"cost {lost_share:.0%} of the cases" in note

    filled = prepared(tmp_path, daily, listed, "t", {"t": 4})
    by_hand = with_gaps.groupby("zip")["t"].transform(lambda t: t.interpolate()).mask(long)
    assert histories(filled) == histories(prepared(tmp_path, daily, daily.assign(t=by_hand), "t"))
    assert any(f"Filled 't' on {lost.sum()} days" in note for note in sentences(filled))
    assert not any("design.fill" in note for note in sentences(filled))


def test_a_file_of_smoky_days_alone_gives_what_the_whole_series_would(tmp_path, daily):
    smoky = daily[daily["smoke"] > 0]
    filled = prepared(tmp_path, daily, smoky, "smoke", {"smoke": "zero"})
    assert histories(filled) == histories(prepared(tmp_path, daily, daily, "smoke"))
    assert any(f"as 0 on {len(daily) - len(smoky):,} days" in note for note in sentences(filled))
    with pytest.raises(clbart.InputError, match=r"design\.fill"):
        prepared(tmp_path, daily, smoky, "smoke")


def test_no_zero_is_made_up_for_a_year_that_the_file_lacks(tmp_path, daily):
    smoky = daily[(daily["smoke"] > 0) & (daily["date"] >= "2020")]
    data = prepared(tmp_path, daily, smoky, "smoke", {"smoke": "zero"}).subgroups[0].data
    assert set(data.years) == {2020}


@pytest.mark.parametrize(
    ("fill", "message"),
    [({"t": 0}, "from 1 to 31 days"), ({"t": "linear"}, "or 'zero'"), ({"u": 2}, "no file of")],
)
def test_refusals(tmp_path, daily, fill, message):
    with pytest.raises(clbart.InputError, match=message):
        prepared(tmp_path, daily, daily, "t", fill)
