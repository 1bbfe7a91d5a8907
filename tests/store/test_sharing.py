"""A run's folder is private or says that it is not, and holds no report but the last."""

import errno
import os
import pathlib
import shutil
from unittest import mock

import pytest

from clbart._store import published
from clbart._store.folder import LocalFolder
from tests.helpers import matched_sets, quick_fit
from tests.studies import inline, write_study

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no modes")
BRIEF = {"sampler": {"chains": 1, "warmup": 10, "draws": 10}, "confounders": None}
OPEN = "holds individual-level data, and is open to other users (mode 755). Close it with"


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """A run whose report shows a subgroup of eight."""
    frame = matched_sets()
    frame["site"] = frame["set"].le(8).map({True: "Larkspur", False: "Other"})
    study = write_study(tmp_path_factory.mktemp("run"), frame, subgroups={"by": "site"}, **BRIEF)
    status, output, _ = inline("run", study, publish=True)
    assert status == 0 and "open to other users" not in output
    assert list(study.parent.glob("run/figures/*larkspur*"))
    return study.parent / "run"


@pytest.fixture
def run(reported, tmp_path):
    return shutil.copytree(reported, tmp_path / "run")


@posix_only
def test_a_new_folder_is_closed_despite_hidden_files(tmp_path):
    (tmp_path / ".DS_Store").touch(), tmp_path.chmod(0o755)
    with LocalFolder(tmp_path).lock():
        assert tmp_path.stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("command", ["report", "resume"])
def test_a_run_that_was_opened_stays_so_with_a_warning(run, command):
    run.chmod(0o755)
    assert f"Warning: {run} {OPEN}" in inline(command, run)[1]
    assert run.stat().st_mode & 0o777 == 0o755


@pytest.mark.slow
@posix_only
def test_a_disk_that_ignores_modes_gets_a_warning(tmp_path, monkeypatch):
    chmod = pathlib.Path.chmod
    monkeypatch.setattr(pathlib.Path, "chmod", lambda path, _: chmod(path, 0o755))
    assert OPEN in inline("run", write_study(tmp_path, **BRIEF))[1]
    with pytest.warns(UserWarning, match="fit.zarr holds individual-level data, and is open"):
        quick_fit(matched_sets()).save(tmp_path / "fit.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("lost", [".results", "results.json"])
def test_old_figures_go_and_the_users_own_files_stay_and_are_named(run, lost):
    (run / lost).unlink(), (run / "tables" / "areas.csv").write_text("mine")
    status, output, _ = inline("report", run, "report.min_count=11", publish=True)
    assert status == 0 and not list(run.glob("figures/*larkspur*"))
    assert (run / "tables" / "areas.csv").read_text() == "mine"
    assert f"Warning: This report did not write tables/areas.csv, in {run}. Before you" in output


def test_a_report_that_stops_half_way_leaves_no_file_unlisted(tmp_path):
    folder, write_all = LocalFolder(tmp_path), LocalFolder.write_all

    def stop_after_a_figure(self, files):
        write_all(self, files)
        if "figures/a.png" in files:
            raise KeyboardInterrupt

    with mock.patch.object(LocalFolder, "write_all", stop_after_a_figure):
        with pytest.raises(KeyboardInterrupt):
            published.replace(folder, {"figures/a.png": b""})
    published.replace(folder, {"figures/b.png": b""})
    assert folder.names("figures") == ["b.png"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("refused", "code"), [(["write_all"], errno.ENOSPC), (["write_all", "delete"], errno.EROFS)]
)
def test_a_report_that_cannot_be_written_says_what_is_left_and_what_to_do(run, refused, code):
    fail = mock.Mock(side_effect=OSError(code, os.strerror(code)))
    with mock.patch.multiple(LocalFolder, **dict.fromkeys(refused, fail)):
        status, output, _ = inline("report", run, "report.min_count=11", publish=True)
    assert status == 1 and f"Error: Cannot write to {run}: {os.strerror(code)}." in output
    assert "Once that is put right:" in output and f"report {run} report.min_count=11" in output
    is_left = "delete" in refused
    assert (run / "report.html").exists() == bool(list(run.glob("figures/*"))) == is_left
    assert ("is an earlier one, which may show small counts" in output) == is_left
