"""Stores, queries and results on a local S3 server."""

import gc
import io
import os
import re

import fsspec
import numpy as np
import pandas as pd
import pytest

import distmem
from distmem.files.folder import Folder
from tests import brute
from tests.processes import A, X, b, check_answers, check_zarr

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")


FAULTS = set()


def with_faults(app):
    """How real servers go wrong on a conditional PUT."""

    def serve(request, respond):
        if request["REQUEST_METHOD"] != "PUT" or "HTTP_IF_NONE_MATCH" not in request or not FAULTS:
            return app(request, respond)
        if "lost reply" in FAULTS:  # the client repeats the request, which then finds the file there
            list(app(request, lambda *_: None))
            status = "500 Internal Server Error"
            code = "InternalError"
        else:
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            status = "501 Not Implemented"
            code = "NotImplemented"
        FAULTS.discard("lost reply")
        respond(status, [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code><Message>no</Message></Error>".encode()]

    return serve


@pytest.fixture(scope="module")
def s3():
    server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    server._server.app = with_faults(server._server.app)
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if re.match("AWS_|FSSPEC_|.*_PROXY$", name.upper())]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        s3fs.S3FileSystem.clear_instance_cache()
        fs = fsspec.filesystem("s3", use_listings_cache=False)
        assert fs.s3.meta.endpoint_url == endpoint
        fs.mkdir("bucket")
        for name, array in {"x": X, "rows": np.column_stack([A, b])}.items():
            data = io.BytesIO()
            np.save(data, array)
            fs.pipe_file(f"bucket/{name}.npy", data.getvalue())
        yield fs
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()
    del fs
    gc.collect()  # s3fs warns of its open session, which a later test would take for its own


def test_workers_build_and_answer_on_s3(s3, batch, processes, command):
    scheduler = processes.scheduler("--no-dashboard")
    processes.worker(scheduler)
    remote = ("--scheduler", scheduler.address)
    command("build", "s3://bucket/rows.npy", "s3://bucket/p.zarr", "--layout", "A,b", "--shards", 2, *remote)
    command("verify", "s3://bucket/p.zarr", *remote)
    job = ("contains", "s3://bucket/p.zarr", "s3://bucket/x.npy", "-o", "s3://bucket/out.zarr", *remote)
    command(*job)
    check_zarr("s3://bucket/out.zarr")
    s3.rm_file("bucket/out.zarr/inside/c.3")
    assert "resumed: 1,050" in command(*job)
    check_zarr("s3://bucket/out.zarr")
    assert not s3.exists("bucket/out.zarr/unfinished")


def test_text_in_and_out_on_s3(s3, batch, command):
    s3.pipe_file("bucket/x.csv", pd.DataFrame(X).to_csv(header=False, index=False).encode())
    command("contains", "p.zarr", "s3://bucket/x.csv", "-o", "s3://bucket/out.csv")
    check_answers(pd.read_csv(io.BytesIO(s3.cat_file("bucket/out.csv"))))
    assert not s3.exists("bucket/out.csv.unfinished")


def test_a_store_on_s3_is_replaced_only_on_request_and_its_name_is_no_pattern(s3):
    url = "s3://bucket/cube[1].zarr"
    old = distmem.build(brute.cube(2), url)
    (build,) = [name for name in Folder(url).names() if name != "zarr.json"]
    neighbour = f"bucket/cube1.zarr/{build}/mine"
    s3.pipe_file(neighbour, b"mine")
    with pytest.raises(ValueError, match="overwrite"):
        distmem.build(brute.cube(3), url)
    with pytest.raises(FileExistsError):
        Folder(url).write("zarr.json", b"", exclusive=True)
    assert distmem.build(brute.cube(3), url, overwrite=True).separate([0, 0, 2]) == 2
    with pytest.raises(distmem.StoreError, match="replaced"):
        old.contains([0, 0])
    assert len(Folder(url).names()) == 2 and s3.exists(neighbour)


def test_a_missing_bucket_or_key_is_named(s3, batch, command):
    assert "s3://bucket/none.zarr does not exist" in command("info", "s3://bucket/none.zarr", code=1)
    assert "s3://bucket/none.npy" in command("contains", "p.zarr", "s3://bucket/none.npy", code=2)
    assert "s3://none/out.zarr" in command("contains", "p.zarr", "x.npy", "-o", "s3://none/out.zarr", code=1)


@pytest.mark.parametrize("fault", ["no conditional write", "lost reply"])
def test_a_conditional_write_that_goes_wrong_still_commits(s3, batch, command, fault, request):
    request.addfinalizer(FAULTS.clear)
    FAULTS.add(fault)
    url = f"s3://bucket/{fault}.zarr"
    assert distmem.build(brute.cube(2), url).separate([0, 2]) == 1
    FAULTS.add(fault)
    command("contains", "p.zarr", "x.npy", "-o", f"s3://bucket/{fault}-out.zarr")
    check_zarr(f"s3://bucket/{fault}-out.zarr")
    with pytest.raises(FileExistsError):
        Folder(url).write("zarr.json", b"", exclusive=True)
    assert distmem.open(url).n_facets == 4


def test_a_generated_polytopes_name_is_no_pattern(s3, command):
    for name in ("run1", "run[1]", "run[1]"):
        command("generate", "cross", "--dims", 3, "-o", f"s3://bucket/{name}.zarr")
    assert s3.exists("bucket/run1.zarr/zarr.json") and s3.exists("bucket/run[1].zarr/zarr.json")
