"""A store and queries on a plain web server, which can be neither listed nor written."""

import re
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


@pytest.fixture
def ranged(batch):
    """A server that answers range requests, and the sizes of its answers."""
    sent = []

    class Ranges(SimpleHTTPRequestHandler):
        def do_GET(self):
            data = (batch / self.path[1:]).read_bytes()
            start, last = map(int, re.findall(r"\d+", self.headers.get("Range", f"0-{len(data)}")))
            part = data[start : last + 1]
            sent.append(len(part))
            self.send_response(206 if "Range" in self.headers else 200)
            self.send_header("Content-Length", len(part))
            self.end_headers()
            self.wfile.write(part)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Ranges, directory=batch)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}", sent
        server.shutdown()


@pytest.mark.parametrize("output", [(), ("-o", "out.zarr")])
def test_an_array_moves_about_once(ranged, command, output):
    site, sent = ranged
    command("contains", "p.zarr", f"{site}/x.npy", *output)
    assert X.nbytes <= sum(sent) < 1.1 * X.nbytes


def test_a_rerun_notices_other_queries_at_the_same_url(ranged, command):
    job = "contains", "p.zarr", f"{ranged[0]}/x.npy", "-o", "out.zarr"
    np.save("x.npy", X[:1100])
    command(*job)
    assert "resumed: 1,100" in command(*job)
    for other in (X, X[:1000], np.vstack([X[:1099], X[:1]])):
        np.save("x.npy", other)
        assert "other queries" in command(*job, code=2)
