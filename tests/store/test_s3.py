"""A run in object storage, against an S3 server on loopback."""

import json
import os
import time

import boto3
import numpy as np
import pytest
import s3fs
import zarr
from aiobotocore.client import AioBaseClient
from botocore.exceptions import ClientError
from moto.server import ThreadedMotoServer

import clbart
from clbart._base.errors import RunError
from clbart._store import arrays, lease
from clbart._store.chains import ChainStore
from clbart._store.location import open_folder
from clbart._store.s3_files import Files
from tests.studies import Driver, inline, same_runs, write_study

pytestmark = pytest.mark.slow

RUN = "s3://studies/heat/run"
BRIEF = {"chains": 1, "warmup": 30, "draws": 40}


@pytest.fixture
def s3(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Files.clear_instance_cache()
    client = boto3.client("s3")
    client.create_bucket(Bucket="studies")
    boto3.resource("s3").Bucket("studies").objects.delete()  # Buckets outlast a server.
    client.stop_server = server.stop
    yield client
    server.stop()


def intercept(monkeypatch, objection):
    """Answer a request with the error code that a function of it returns, if any."""
    usual = AioBaseClient._make_api_call

    async def call(client, operation, request):
        if code := objection(operation, request):
            raise ClientError({"Error": {"Code": code, "Message": code}}, operation)
        return await usual(client, operation, request)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", call)


def stored(s3, prefix):
    listed = s3.list_objects_v2(Bucket="studies", Prefix=prefix).get("Contents", [])
    return {each["Key"]: each["ETag"] for each in listed}


def test_a_run_under_the_only_prefix_allowed_grows_recovers_and_reports(s3, tmp_path, monkeypatch):
    def policy(operation, request):
        key = request.get("Key", request.get("Prefix", ""))
        hidden = operation in ("GetObject", "HeadObject") and key not in stored(s3, key)
        return "AccessDenied" if hidden or not key.startswith("heat/run/") else None

    intercept(monkeypatch, policy)
    study = write_study(tmp_path, sampler=BRIEF)
    assert inline("run", study, f"output={RUN}", "sampler.draws=20")[0] == 0
    keys = stored(s3, "heat/")
    s3.delete_object(Bucket="studies", Key=next(k for k in keys if k.endswith("tau_bar/c.0.0")))
    status, output, _ = inline("resume", RUN, "sampler.draws=40", publish=True)
    assert status == 0
    assert "missing or damaged" in output
    inline("run", study)
    assert same_runs(RUN, tmp_path / "run")
    assert "The run is complete" in inline("status", RUN)[1]
    folder = open_folder(RUN)
    assert {"report.html", "tables", "clbart.log"} <= set(folder.names())
    assert "waic.csv" in folder.names("tables")
    assert inline("run", study, "output=s3://absent/heat/run")[0] == 2
    assert "may list s3://studies/other/" in inline("run", study, "output=s3://studies/other")[1]


def test_real_ray_writes_to_a_bucket(s3, tmp_path):
    study, run = write_study(tmp_path, sampler=BRIEF), "s3://studies/ray"
    with Driver(tmp_path, "run", study, f"output={run}") as driver:
        assert driver.finish().splitlines()[-1].startswith(f"The report is {run}")
    inline("run", study)
    assert same_runs(run, tmp_path / "run")


def test_an_outage_is_named_with_the_command_that_carries_on(s3, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    commit, run = ChainStore.commit, "s3://studies/outage"

    def commit_and_lose_the_server(store, block):
        done = commit(store, block)
        s3.stop_server()
        return done

    monkeypatch.setattr(ChainStore, "commit", commit_and_lose_the_server)
    status, output, _ = inline("run", write_study(tmp_path), f"output={run}")
    assert status == 1
    assert f"Cannot write to {run}: Could not connect" in output
    assert f"clbart resume {run}" in output
    assert "damaged" not in output


def test_a_live_lease_is_refused_and_a_dead_one_is_no_obstacle(s3, monkeypatch):
    folder = open_folder("s3://studies/leased")
    with folder.lock(), pytest.raises(clbart.InputError, match="already running"):
        open_folder("s3://studies/leased").lock().__enter__()
    monkeypatch.setattr(lease, "LEASE_SECONDS", 2)
    for host in (lease._host(), "elsewhere"):
        dead = {"host": host, "pid": 2**22 + 1, "token": "old", "renewed": time.time()}
        folder.write("clbart.lock", json.dumps(dead).encode())
        with folder.lock():
            assert json.loads(folder.read("clbart.lock"))["token"] != "old"
        assert not folder.is_locked()


def test_a_driver_that_has_lost_its_lease_changes_nothing(s3, monkeypatch):
    folder = open_folder("s3://studies/lost")
    changes = [
        lambda: folder.write("file", os.urandom(8)),
        lambda: arrays.write_array(folder.zarr("draws"), "x", ["draw"], np.arange(3.0)),
        lambda: zarr.open_array(folder.zarr("draws"), path="x").set_basic_selection(0, 7.0),
        lambda: folder.delete("file"),
    ]
    with folder.lock():
        for change in changes[:2]:
            change()
        s3.put_object(Bucket="studies", Key="lost/clbart.lock", Body=b'{"token": "another"}')
        monkeypatch.setattr(lease, "_TRUSTED_SECONDS", 0)
        before = stored(s3, "lost/")
        for change in changes:
            with pytest.raises(RunError, match="taken over"):
                change()
    assert stored(s3, "lost/") == before


@pytest.mark.parametrize("abandoned", [False, True])
def test_of_two_drivers_that_find_the_lease_free_the_later_is_refused(s3, monkeypatch, abandoned):
    key = f"race-{abandoned}/clbart.lock"
    if abandoned:
        s3.put_object(Bucket="studies", Key=key, Body=b"{}")
        monkeypatch.setattr(lease, "LEASE_SECONDS", -2)

    def get_in_first(operation, _):
        if operation == "PutObject":
            s3.put_object(Bucket="studies", Key=key, Body=b'{"token": "first"}')

    intercept(monkeypatch, get_in_first)
    with pytest.raises(clbart.InputError, match="already running"):
        open_folder(f"s3://studies/race-{abandoned}").lock().__enter__()
    assert b"first" in s3.get_object(Bucket="studies", Key=key)["Body"].read()


def test_a_server_without_conditional_writes_can_still_be_used(s3, monkeypatch):
    conditions = {"IfMatch", "IfNoneMatch"}
    intercept(monkeypatch, lambda _, request: conditions & set(request) and "NotImplemented")
    folder = open_folder("s3://studies/plain")
    with folder.lock():
        folder.write("file", b"kept")
        assert folder.is_locked()
    assert folder.names() == ["file"]


def renewed_at(folder):
    return json.loads(folder.read("clbart.lock"))["renewed"]


@pytest.mark.parametrize("refused", ['"', ""], ids=["a quoted tag, as by Ceph", "any tag"])
def test_a_server_that_refuses_a_true_condition_still_has_its_lease_renewed(
    s3, monkeypatch, refused
):
    writes = []

    def ceph(operation, request):
        if "IfMatch" in request and request["IfMatch"].startswith(refused):
            return "PreconditionFailed"
        if operation == "PutObject" and request["Key"].endswith("clbart.lock"):
            writes.append(request)
        return None

    intercept(monkeypatch, ceph)
    monkeypatch.setattr(lease, "_TRUSTED_SECONDS", 0)
    folder = open_folder("s3://studies/ceph")
    killed = {"host": lease._host(), "pid": 2**22 + 1, "token": "old"}
    s3.put_object(Bucket="studies", Key="ceph/clbart.lock", Body=json.dumps(killed))
    with folder.lock():
        taken = renewed_at(folder)
        folder.write("file", b"kept")
        assert renewed_at(folder) > taken
    assert {"IfMatch" in request for request in writes} == {bool(refused)}


def test_a_renewal_that_is_acknowledged_but_not_kept_does_not_count(s3, monkeypatch):
    folder = open_folder("s3://studies/forgetful")
    with folder.lock():
        monkeypatch.setattr(lease, "_TRUSTED_SECONDS", 0)
        keep = folder._files.pipe_file
        monkeypatch.setattr(
            folder._files,
            "pipe_file",
            lambda path, *rest, **named: path.endswith(".lock") or keep(path, *rest, **named),
        )
        with pytest.raises(OSError, match="does not keep"):
            folder.write("file", b"unguarded")
    assert folder.read("file") is None


def test_a_passing_conflict_does_not_make_the_lease_unconditional(s3, monkeypatch):
    answers, conditions = ["ConditionalRequestConflict"] * 2, []

    def conflict(operation, request):
        if operation == "PutObject":
            conditions.append(request.get("IfNoneMatch"))
            return answers and answers.pop()
        return None

    intercept(monkeypatch, conflict)
    monkeypatch.setattr(lease, "_CONFLICT_PAUSES", (0, 0))
    lease.Lease(open_folder(RUN)._files, RUN).acquire()
    assert conditions == ["*"] * 3
