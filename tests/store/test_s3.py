"""A run in object storage, against an S3 server on loopback."""

import json
import socket
import time

import boto3
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import clbart
from clbart._store import bucket
from clbart._store.chains import ChainStore
from clbart._store.location import open_folder
from tests.studies import inline, same_runs, write_study

RUN = "s3://studies/heat/run"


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
    s3fs.S3FileSystem.clear_instance_cache()
    client = boto3.client("s3")
    client.create_bucket(Bucket="studies")
    client.stop_server = server.stop
    yield client
    server.stop()


def test_a_run_in_a_bucket_grows_recovers_and_reports(s3, tmp_path):
    study = write_study(tmp_path, sampler={"chains": 1, "warmup": 30, "draws": 40})
    assert inline("run", study, f"output={RUN}", "sampler.draws=20")[0] == 0
    keys = [each["Key"] for each in s3.list_objects_v2(Bucket="studies")["Contents"]]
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
    assert inline("run", study, "output=s3://absent/run")[0] == 2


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
    monkeypatch.setattr(bucket, "_LEASE_SECONDS", 2)
    for host in (socket.gethostname(), "elsewhere"):
        dead = {"host": host, "pid": 2**22 + 1, "token": "old", "renewed": time.time()}
        folder.write("clbart.lock", json.dumps(dead).encode())
        with folder.lock():
            assert json.loads(folder.read("clbart.lock"))["token"] != "old"
        assert not folder.is_locked()
