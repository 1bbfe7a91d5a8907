"""Commits that survive kills, full disks and damage; and the format itself."""

import errno
import json
import os
import pathlib
import re
import shutil
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import clbart
from clbart._sampler.chain import Chain
from clbart._store.format import VERSION
from tests.helpers import matched_sets, quick_fit, same_draws
from tests.sampler.tools import SCALE
from tests.studies import inline, same_runs, write_study

SETTINGS = {
    "sampler": {"chains": 1, "warmup": 60, "draws": 60, "thin": 1},
    "cluster": {"checkpoint_seconds": 1e-9},
}


class Killed(Exception):
    """Stands for SIGKILL: nothing in the package catches it, and no write follows it."""


@pytest.fixture(autouse=True)
def a_commit_every_30_iterations(monkeypatch):
    advance = Chain.advance
    monkeypatch.setattr(Chain, "advance", lambda self, *_: advance(self, until=self.iteration + 30))


@pytest.fixture
def finished(tmp_path):
    study = write_study(tmp_path / "whole", **SETTINGS)
    assert inline("run", study)[0] == 0
    return study.parent / "run"


class Saboteur:
    """Counts the steps that change the disk, and from a chosen one on lets none happen."""

    def __init__(self, fatal_step=np.inf, error=Killed):
        self.steps, self._fatal_step, self._error = [], fatal_step, error

    def run(self, *command):
        def guarded(operation):
            def step(*arguments, **options):
                if ".staging" not in str(arguments[-1]) and "clbart.lock" not in str(arguments[-1]):
                    self.steps.append(str(arguments[-1]))
                    if len(self.steps) > self._fatal_step:
                        raise self._error
                return operation(*arguments, **options)

            return step

        with (
            mock.patch("os.replace", guarded(os.replace)),
            mock.patch("pathlib.Path.unlink", guarded(pathlib.Path.unlink)),
        ):
            return inline(*command)


@pytest.mark.slow
def test_a_kill_at_every_write_step_resumes_to_identical_draws(tmp_path, finished):
    counter = Saboteur()
    counter.run("run", write_study(tmp_path / "counted", **SETTINGS))
    whole = clbart.open_run(finished).fits
    # The steps of the first chain's four commits, and a seeded sample of those that set up arrays.
    steps = counter.steps[: next(i for i, path in enumerate(counter.steps) if "/clr-" in path)]
    commits = [
        i for i, path in enumerate(steps) if re.search(r"chain_0|/c\.0\.0$|/c\.0\.0\.0$", path)
    ]
    commits += [i for i, path in enumerate(steps) if path.endswith("zarr.json") and i > commits[4]]
    assert sum(path.endswith("chain_0/zarr.json") for path in steps) == 4
    others = np.random.default_rng(0).choice(
        sorted(set(range(len(steps))) - set(commits)), 8 if SCALE > 1 else 4, False
    )
    # The short form takes the first commit and the last, and the two between are like the last.
    ends = [i for i, path in enumerate(steps) if path.endswith("chain_0/zarr.json")]
    commits = [i for i in commits if SCALE > 1 or not ends[0] < i <= ends[2]]
    for step in sorted({*commits, *others}):
        study = write_study(tmp_path / str(step), **SETTINGS)
        run = study.parent / "run"
        with pytest.raises(Killed):
            Saboteur(step).run("run", study)
        if (run / "run.json").exists():
            for name, fit in clbart.open_run(run).fits.items():
                seen = fit.posterior
                assert seen.sizes["draw"] in (30, 60)
                xr.testing.assert_identical(
                    seen, whole[name].posterior.isel(draw=slice(seen.sizes["draw"]))
                )
        assert inline(*(("resume", run) if (run / "run.json").exists() else ("run", study)))[0] == 0
        assert same_runs(run, finished), counter.steps[step]


@pytest.mark.slow
def test_a_full_disk_is_reported_and_loses_nothing(tmp_path, finished):
    study = write_study(tmp_path / "full", **SETTINGS)
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    status, output, _ = Saboteur(55, full).run("run", study)
    assert status == 1
    assert "No space left on device" in output
    assert "clbart resume" in output
    assert ("all/trees=5 chain 0", True) in inline("resume", study.parent / "run")[2]
    assert same_runs(study.parent / "run", finished)


@pytest.mark.slow
def test_every_file_is_synced_before_it_is_put_in_place(tmp_path):
    events, (sync, rename) = [], (os.fsync, os.replace)
    with (
        mock.patch("os.fsync", lambda fd: (events.append(os.fstat(fd).st_ino), sync(fd))),
        mock.patch(
            "os.replace",
            lambda a, b: (
                events.append((os.stat(a).st_ino, b.parent.stat().st_ino, b.name)),
                rename(a, b),
            ),
        ),
    ):
        inline("run", write_study(tmp_path, **SETTINGS))
    renames = [(i, event) for i, event in enumerate(events) if isinstance(event, tuple)]
    assert len(renames) >= sum(path.is_file() for path in (tmp_path / "run" / "draws").rglob("*"))
    for i, (file, directory, _) in renames:
        since = max((j for j, event in renames if j < i and event[0] == file), default=0)
        assert file in events[since:i]  # An inode may be used again.
        record = next((j for j, event in renames if j > i and event[2] == "zarr.json"), None)
        assert directory in events[i:record]


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.slow
@pytest.mark.parametrize("damage", [pathlib.Path.unlink, halve, lambda path: path.write_bytes(b"")])
@pytest.mark.parametrize(
    "target", ["posterior/tau_bar/c.0.0", "forest_0/splits/c.0.0.0", "posterior/beta/zarr.json"]
)
def test_damaged_draws_are_never_read_and_are_made_again(tmp_path, finished, target, damage):
    run = shutil.copytree(finished, tmp_path / "damaged")
    damage(next(run.glob(f"draws/*/trees*/{target}")))
    with pytest.raises(clbart.InputError, match=r"missing or damaged.*clbart resume"):
        clbart.open_run(run).fits["all/trees=5"]
    status, output, begun = inline("resume", run)
    assert (status, begun) == (0, [("all/trees=5 chain 0", True)])
    assert "goes back to iteration 60" in output
    assert same_runs(run, finished)


@pytest.mark.slow
def test_a_damaged_checkpoint_or_record_falls_back(tmp_path, finished):
    run = shutil.copytree(finished, tmp_path / "damaged")
    halve(next(run.glob("checkpoints/*/trees*/chain_0/120.npz")))
    halve(next(run.glob("draws/*/clr*/chain_0/zarr.json")))
    output = inline("resume", run, "sampler.draws=90")[1]
    assert "goes back to iteration 90" in output
    assert "goes back to iteration 0" in output
    inline("resume", finished, "sampler.draws=90")
    assert same_runs(run, finished)


@pytest.mark.slow
def test_damaged_sets_are_refused_and_run_restores_them(tmp_path, finished):
    copy = shutil.copytree(finished, tmp_path / "copy")
    next(finished.glob("draws/*/data/exposures/c.0.0")).unlink()
    status, output, _ = inline("resume", finished, "sampler.chains=2")
    assert status == 2
    assert "'clbart run' with the study file" in output
    assert inline("run", finished.parent / "study.yaml")[::2] == (0, [])
    assert same_runs(finished, copy)


def test_a_newer_format_is_refused_by_name(finished):
    manifest = json.loads((finished / "run.json").read_text())
    (finished / "run.json").write_text(
        json.dumps({"clbart_format_version": VERSION + 1, "new": manifest})
    )
    for command in (
        ("resume", finished),
        ("status", finished),
        ("run", finished.parent / "study.yaml"),
    ):
        status, output, _ = inline(*command)
        assert status == 2
        assert f"format version {VERSION + 1}" in output


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_xarray_reads_the_store_and_the_documented_forest_gives_tau(finished):
    tree = xr.open_datatree(next(finished.glob("draws/*.zarr")), engine="zarr", consolidated=False)
    fit = clbart.open_run(finished).fits["all/trees=5"]
    node = next(child for child in tree.children.values() if child.attrs.get("name") == "trees=5")
    for name, values in fit.posterior.items():
        np.testing.assert_array_equal(node["posterior"][name], values)

    forest, data = node["forest_0"], tree["data"]
    cuts = [moderator["cuts"] for moderator in data.attrs["moderators"]]
    bins = np.array(list(map(np.searchsorted, cuts, data["codes"].to_numpy())))
    splits, values = iter(forest["splits"][0].to_numpy()), iter(forest["values"][0].to_numpy())
    tau = np.zeros(bins.shape[1])
    for leaves in forest["leaves"][0, 0].to_numpy():
        leaf = np.zeros(len(tau), int)
        for k in range(1, leaves):
            parent, p, low, high = next(splits)
            leaf[(leaf == parent) & ((bins[p] < low) | (bins[p] > high))] = k
        tau += np.array([next(values) for _ in range(leaves)])[leaf]
    people = matched_sets().drop_duplicates("set").set_index("set").loc[data["ids"].to_numpy()]
    np.testing.assert_allclose(tau, fit.predict(people)[0, 0])


def test_the_folder_is_private_and_holds_no_pickle(finished):
    assert finished.stat().st_mode & 0o077 == 0
    for path in finished.rglob("*.npz"):
        assert all(array.dtype != object for array in np.load(path, allow_pickle=False).values())


@pytest.mark.slow
def test_opening_a_run_executes_nothing_in_it(tmp_path, finished):
    marker, manifest = tmp_path / "executed", json.loads((finished / "run.json").read_text())
    code = f"I(open('{marker}', 'w').write('x'))"
    manifest["study"] |= {"exposure": code, "confounders": code, "title": "${oc.env:HOME}"}
    manifest["study"]["subgroups"]["where"] = {"x": code}
    (finished / "run.json").write_text(json.dumps(manifest))
    assert inline("resume", finished, "sampler.draws=61", publish=True)[0] == 0
    clbart.open_run(finished).fits["all/trees=5"].predict(matched_sets())
    assert not marker.exists()
    assert "<h1>${oc.env:HOME}</h1>" in (finished / "report.html").read_text()


@pytest.mark.slow
def test_the_paper_method_resumes_from_the_store(tmp_path):
    study = write_study(tmp_path, **SETTINGS)
    inline("run", study, "sampler.method=paper", "sampler.draws=20")
    inline("resume", tmp_path / "run", "sampler.draws=60")
    expected = quick_fit(matched_sets(), method="paper", **SETTINGS["sampler"])
    assert same_draws(clbart.open_run(tmp_path / "run").fits["all/trees=5"], expected)
