"""Each pair of the main options goes through a whole run: Ray, tables, figures and page."""

import contextlib
import itertools
import json
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import clbart
from clbart._base.console import Console
from clbart._base.interrupt import Interrupt
from clbart._pipeline import commands
from clbart._pipeline.worker import Worker
from clbart._settings.model import ClusterSettings
from clbart._workers.opening import open_pool

LEAST = 11
SOURCES, EXPOSURES = ["counts", "cases", "sets"], ["plain", "curve", "several"]
SWITCHES = """relative min_count subgroups grid area_effects trend keep_missing scenarios
    varying_only populations dispersion intervals""".split()
IMPOSSIBLE = [{"plain", "relative"}, *({"sets", n} for n in ("trend", "populations", "relative"))]
STUDIES = [
    "counts plain grid trend scenarios populations dispersion intervals",
    "counts curve relative min_count subgroups grid area_effects trend keep_missing scenarios "
    "varying_only populations dispersion",
    "counts several relative trend intervals",
    "cases plain min_count area_effects trend varying_only populations dispersion intervals",
    "cases curve min_count subgroups scenarios intervals",
    "cases several relative subgroups grid keep_missing scenarios varying_only populations",
    "sets plain subgroups grid area_effects keep_missing varying_only intervals",
    "sets curve dispersion",
    "sets several min_count subgroups grid area_effects scenarios dispersion intervals",
    "counts plain keep_missing scenarios",
]


def test_the_studies_cover_every_pair():
    options = [SOURCES, EXPOSURES, *([name, f"no {name}"] for name in SWITCHES)]
    chosen = [{*s.split(), *(f"no {n}" for n in SWITCHES if n not in s.split())} for s in STUDIES]
    for one, other in itertools.combinations(options, 2):
        for pair in map(set, itertools.product(one, other)):
            assert any(pair <= study for study in chosen) == (pair not in IMPOSSIBLE), pair


@pytest.fixture(scope="module")
def worker():
    """One real Ray actor serves every run, so that the libraries load once."""
    with open_pool(ClusterSettings(workers=1), 1, Interrupt(), Console(), 0, Worker) as executor:
        with mock.patch.object(commands, "open_pool", lambda *_: contextlib.nullcontext(executor)):
            yield executor


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Synthetic deaths in each form. Hamlet has five. One town and a few people lack a value."""
    folder, rng = tmp_path_factory.mktemp("pairs"), np.random.default_rng(0)
    towns = pd.DataFrame({"town": ["Ash", "Elm", "Oak", "Yew", "Hamlet"], "people": 50_000})
    towns = towns.assign(side=["n", "n", "s", "s", "s"], green=[1, 4, 2, np.nan, 3])
    days = towns[["town"]].merge(
        pd.date_range("2011-10-01", "2012-03-31").to_frame(name="date"), how="cross"
    )
    days["t"] = rng.normal(15, 5, len(days)).round(1)
    days["hot"] = 1 * (days["t"] > 20)
    is_hamlet = days["town"] == "Hamlet"
    for sex, slope in {"F": 0.008, "M": 0.002}.items():
        days[sex] = rng.poisson(np.exp(slope * (days["t"] - 14) ** 2)) * ~is_hamlet
    days.loc[days.index[is_hamlet][20::30][:5], "F"] = 1
    cases = days.melt(["town", "date"], ["F", "M"], "sex")
    cases = cases.loc[cases.index.repeat(cases.pop("value"))].reset_index(drop=True)
    cases["age"] = rng.integers(50, 90, len(cases)) * np.where(cases.index % 300, 1, np.nan)

    def window(frame):
        return frame.assign(window=frame["date"].dt.strftime("%m %a"))

    sets = window(cases).reset_index(names="set").merge(window(days), on=["town", "window"])
    sets = sets.assign(case=1 * (sets["date_x"] == sets["date_y"])).merge(towns)
    for name, table in {"towns": towns, "days": days, "cases": cases, "sets": sets}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def settings(folder, options):
    def path(name):
        return {"path": str(folder / f"{name}.csv")}

    curve = {"curve": "t", "knots": [50], "relative": "relative" in options}
    curve |= {"contrasts": {"heat": 95}} | ({} if "sets" in options else {"lag": 1})
    exposures = {"plain": "hot", "curve": {"t": curve}, "several": {"hot": "hot", "t": curve}}
    (exposure,) = (exposures[name] for name in options & set(EXPOSURES))
    changed = "hot" if "plain" in options else "t"
    study = {
        "exposure": exposure,
        "moderators": ["sex", "green" if "counts" in options else "age"],
        "subgroups": {"by": "side"} if "subgroups" in options else {},
        "grid": {"trees": [2, 3]} if "grid" in options else {},
        "dispersion": 1 if "dispersion" not in options else 1.5 if "sets" in options else "auto",
        "intervals": "model" if "intervals" in options else "clustered",
        **{name: name in options for name in ("area_effects", "keep_missing")},
        "report": {
            "min_count": LEAST * ("min_count" in options),
            "scenarios": {"less": {changed: {"multiply": 0.9}}} if "scenarios" in options else {},
        },
        "model": {"trees": 2},
        "sampler": {"chains": 1, "warmup": 30, "draws": 30, "thin": 1},
    }
    varying = {"varying_only": "varying_only" in options}
    if "sets" in options:
        roles = {"strata": "set", "outcome": "case", "area": "town"}
        return study | {"data": path("sets") | roles | varying}
    design = {"cases": path("cases"), "exposures": path("days")}
    if "counts" in options:
        design = {"cases": path("days"), "count": ["F", "M"], "group": "sex"}
    areas = path("towns") | ({"population": "people"} if "populations" in options else {})
    design |= {"by": "town", "areas": areas, "trend": 4 * ("trend" in options)}
    return study | {"design": design | varying}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:No kind is declared", "ignore::clbart.DataWarning")
@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_a_study_ends_in_a_whole_report(tmp_path, files, worker, study):
    options, run = set(study.split()), tmp_path / "run"
    assert clbart.run(settings(files, options) | {"output": str(run)}).finished

    contents = json.loads((run / "results.json").read_text())
    tables = {name: pd.read_csv(run / "tables" / f"{name}.csv") for name in contents["tables"]}
    assert np.isfinite(tables["effects"][["odds_ratio", "lower", "upper"]]).all(axis=None)
    assert tables["effects"]["subgroup"].nunique() == 1 + ("subgroups" in options)
    assert tables["effects"]["model"].nunique() == 2 + ("grid" in options)
    assert ("curves" in tables) == ("plain" not in options)
    assert ("areas" in tables) == ("area_effects" in options)
    assert ("scenarios" in tables) == ("scenarios" in options)
    assert ("rate" in tables["burden"]) == ("populations" in options)
    assert all((run / "figures" / f"{f['file']}.png").stat().st_size for f in contents["figures"])
    page = re.sub(r'base64,[^"]*', "", (run / "report.html").read_text())
    assert not re.findall(r".{0,60}(?:\bnan\b|&lt;NA&gt;)", page)
    if "min_count" in options:
        del tables["people"]
        assert "Hamlet" not in page + "".join(table.to_csv() for table in tables.values())
        for name, table in tables.items():
            assert "cases" not in table or not table["cases"].between(1, LEAST - 1).any(), name


@pytest.mark.slow
def test_what_comes_back_from_ray_can_be_changed(worker):
    assert type(worker).__name__ == "RayPool"
    ((_, (counts, _)),) = worker.map(np.histogram, [("Counting", lambda: (np.arange(50),))])
    counts[0] = 0
