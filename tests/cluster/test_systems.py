"""Other shells and systems, as far as they can be shown on this one; and a job that is requeued."""

import errno
import os
import runpy
import shutil
import stat
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from clbart._base.errors import InputError
from clbart._base.machine import shell
from clbart._store import folder
from clbart._workers import allocation
from tests.helpers import ROOT
from tests.studies import inline, write_study

WINDOWS = SimpleNamespace(platform="win32")
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs a POSIX system")


@pytest.mark.parametrize(
    ("word", "written"),
    [
        (r"C:\Users\zoë\runs", r"C:\Users\zoë\runs"),
        (r"C:\My Studies\O'Neil", '"C:\\My Studies\\O\'Neil"'),
        ("heat & cold\\", '"heat & cold\\\\"'),
        ("model.trees=10,25", '"model.trees=10,25"'),
        ('title=a "b"', r'"title=a \"b\""'),
    ],
)
def test_words_are_quoted_for_cmd_and_powershell(monkeypatch, word, written):
    monkeypatch.setattr(shell, "sys", WINDOWS)
    assert shell.command("resume", word).endswith(f" resume {written}")


@pytest.mark.slow
@posix_only
def test_a_printed_command_can_be_pasted_where_the_environment_is_not_activated(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", os.defpath)
    where = tmp_path / "Zoë's $tudy (new)"
    printed = inline("init", where)[1].split("then: ")[1]
    shutil.copy(write_study(where / "real"), where)
    shutil.copy(where / "real" / "sets.csv", where)
    pasted = subprocess.run(printed, shell=True, capture_output=True, text=True, check=True)
    assert "Nothing was sampled" in pasted.stdout


def test_the_launcher_names_a_python_or_computer_that_will_not_do():
    obstacle = runpy.run_path(str(ROOT / "scripts" / "launch.py"))["obstacle"]
    assert "this is 3.9" in obstacle((3, 9), "macosx-14.0-arm64", "arm64")
    assert not obstacle((3, 14), "win-amd64", "")
    assert "Intel Macs" in obstacle((3, 12), "macosx-10.9-universal2", "x86_64")
    assert "Windows on ARM" in obstacle((3, 12), "win-arm64", "")
    assert not obstacle((3, 13), "macosx-10.9-universal2", "arm64")
    assert not obstacle((3, 11), "win-amd64", "")


def test_windows_waits_for_a_reader_to_let_go_of_a_file(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError()] * 2

    def held_open(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(folder, "sys", WINDOWS)
    monkeypatch.setattr(os, "replace", held_open)
    folder.LocalFolder(tmp_path).write("record", b"new")
    assert (tmp_path / "record").read_bytes() == b"new"


def test_a_share_that_cannot_sync_folders_can_be_written(tmp_path, monkeypatch):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", files_only)
    folder.LocalFolder(tmp_path).write("a/record", b"new")
    assert (tmp_path / "a" / "record").read_bytes() == b"new"


@posix_only
@pytest.mark.parametrize(
    ("mode", "holds_a_run", "cause"),
    [
        (0o777, False, r"belongs to another user\. Name a new folder in it: output=.*/run$"),
        (0o755, False, "Cannot write in .*: Permission denied"),
        (0o755, True, "Cannot write in .*: Permission denied"),
    ],
)
def test_a_volume_of_another_owner_is_refused_for_the_right_cause(mode, holds_a_run, cause):
    if os.geteuid() != 0:
        pytest.skip("only root can act as another user")
    with tempfile.TemporaryDirectory(dir="/tmp") as volume:
        os.chmod(volume, mode)
        if holds_a_run:
            Path(volume, folder.LOG).touch()
        os.setresuid(65534, 65534, 0)
        try:
            with pytest.raises(InputError, match=cause), folder.LocalFolder(volume).lock():
                pass
            if "output=" in cause:
                with folder.LocalFolder(Path(volume, "run")).lock():
                    assert stat.S_IMODE(Path(volume, "run").stat().st_mode) == 0o700
        finally:
            os.setresuid(0, 0, 0)


@pytest.mark.slow
def test_a_slurm_job_overwrites_once_however_often_it_is_requeued(tmp_path, monkeypatch):
    study = write_study(tmp_path, sampler={"chains": 1, "warmup": 10, "draws": 10})

    def chains_run(job, restarts, *words):
        monkeypatch.setenv("SLURM_JOB_ID", str(job))
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
        status, _, begun = inline("run", study, "--overwrite", *words)
        assert status == 0
        return len(begun)

    assert chains_run(7, 0) == 2
    assert chains_run(7, 0) == 2  # typed again, in an interactive job
    assert chains_run(7, 1, "cluster.address=elsewhere:1") == 0
    assert chains_run(8, 1) == 2  # It was requeued before it had begun.
    assert chains_run(8, 2) == 0
    assert chains_run(8, 2, "sampler.seed=5") == 2


def test_a_slurm_node_keeps_within_its_jobs_share(monkeypatch):
    monkeypatch.setattr(allocation, "available_memory", lambda: 10**12)
    monkeypatch.setattr(os, "environ", {"SLURM_CPUS_PER_TASK": "3", "SLURM_MEM_PER_CPU": "1000"})
    share = allocation.resources()
    assert share["num_cpus"] == 3
    assert 2000 < (share["memory"] + share["object_store_memory"]) / 2**20 < 3000
