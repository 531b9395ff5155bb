"""A store and queries on a plain web server, which can be neither listed nor written."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr

import distmem
from tests import brute
from tests.processes import X, check_zarr


@pytest.fixture(params=[403, 404])
def site(request, batch):
    class Files(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(request.param)

        def send_error(self, code, *args):
            assert self.command in ("GET", "HEAD")
            super().send_error(request.param if "calibrations" in self.path else code)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=batch)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_it_is_verified_and_answers_in_both_modes(site, command, batch):
    command("verify", f"{site}/p.zarr")
    zarr.save_array("x.zarr", X)
    for queries in ("x.npy", f"{site}/x.zarr"):
        command("contains", f"{site}/p.zarr", queries, "--mode", "lsh", "-o", "out.zarr", "--overwrite")
        check_zarr("out.zarr")
    next(batch.glob("p.zarr/*/shards/1/codes/c.*")).unlink()
    assert "shard 1" in command("verify", f"{site}/p.zarr", code=1)


def test_what_a_plain_server_cannot_do_is_named(site, command):
    assert "download the file" in command("contains", "p.zarr", f"{site}/x.npy", code=1)
    assert "query string" in command("info", f"{site}/signed.zarr?key=1", code=1)


def test_it_is_not_written(site, command):
    with pytest.raises(ValueError, match="cannot write over HTTP"):
        distmem.build(brute.cube(2), f"{site}/new.zarr")
    assert "cannot write over HTTP" in command("generate", "cube", "-d", 2, "-o", f"{site}/c.npz", code=2)
    assert "does not exist" in command("info", f"{site}/none.zarr", code=1)
    assert np.all(distmem.open(f"{site}/p.zarr").contains(np.zeros(6)))
