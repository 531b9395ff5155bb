"""Float64 rows that stay in the store's files until a recheck needs them."""

import os
import shutil
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import distmem
from distmem.forms.dense import footprint
from distmem.forms.dense.kernels.records import READS
from distmem.forms.dense.original_files import OriginalsInFiles
from distmem.forms.dense.search.cascade import Cascade
from tests import brute

pytestmark = pytest.mark.usefixtures("lean", "either_way")

A, b = brute.random_polytope(6000, 12)
RNG = np.random.default_rng(3)
V = RNG.standard_normal((300, 12))
X = brute.at_gauge(A, b, np.zeros(12), RNG.uniform(0.98, 1.02, 300), RNG)


def check(index, A=A, b=b, x=X, v=V, equalities=()):
    """Assert that the index leaves its rows in their files, and answers as brute force does."""
    assert isinstance(index._form.load(0).source, OriginalsInFiles)
    np.testing.assert_array_equal(index.contains(x), brute.contains(A, b, x, equalities))
    np.testing.assert_array_equal([index.contains(point) for point in x[:9]], brute.contains(A, b, x[:9], equalities))
    distances = brute.distances(A, b, x, equalities)
    np.testing.assert_allclose(index.margin(x)[0], distances.min(axis=1), rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(index.tightest(x, 3)[0], np.sort(distances)[:, :3], rtol=1e-9, atol=1e-14)
    if not len(equalities):
        np.testing.assert_allclose(index.shoot(0 * v, v).t, brute.shoot(A, b, 0 * v, v), rtol=1e-11)


def chunks(store, array):
    """Return the files of the array A or b of a store, in order."""
    return sorted(store.glob(f"build-*/rows/{array}/c.*"))


@pytest.mark.parametrize("shards", [1, 3])
def test_answers_are_those_of_brute_force(build, each_kernel, shards):
    check(build((A, b), shards=shards))


def test_rows_of_extreme_length_equalities_and_rows_that_say_nothing(build):
    scales = np.resize([1, 1e-200, 1e200, 1], len(b))
    wide = np.vstack([A * scales[:, None], np.zeros(12), np.eye(12)[0]])
    x = X.copy()
    x[::2, 0] = 0
    rhs = np.append(b * scales, [1, 0])
    check(build((wide, rhs), equalities=[6001], shards=2), wide, rhs, x, equalities=[6001])


def test_rows_that_tie(build):
    A, b = brute.cross(11)
    check(build((A, b)), A, b, np.vstack([np.eye(11), -1.001 * np.eye(11)] * 15), V[:, :11])


def test_optima_are_proved_on_rows_from_files(build):
    found = build((A, b), shards=2).maximize(V[:10])
    for k, c in enumerate(V[:10]):
        answer = (found.value[k], found.point[k], found.status[k], found.facets[k], found.weights[k])
        brute.assert_proved(A, b, [], c, *answer)


def test_a_store_of_some_rows_gives_the_users_numbers(tmp_path):
    shell = A / np.linalg.norm(A, axis=1, keepdims=True)
    rhs = np.resize([1.0, 50.0], len(b))[:1000]
    reduced = distmem.build((shell[:1000], rhs)).reduce(tmp_path / "p.zarr")
    assert isinstance(reduced._form.load(0).source, OriginalsInFiles)
    np.testing.assert_array_equal(reduced.shoot(0 * V, V).facet, brute.cuts(shell[:1000], rhs, 0 * V, V).argmin(axis=1))


def test_a_store_without_a_checksum_for_each_row(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(footprint, "CACHE_BYTES", 1 << 30)
        distmem.build((A, b), tmp_path / "p.zarr", shards=2)
    assert not list(tmp_path.glob("p.zarr/*/shards/*/checks"))
    check(distmem.open(tmp_path / "p.zarr"))


def test_a_remote_store_is_copied_once():
    url = f"memory://{uuid.uuid4().hex}/p.zarr"
    fs, path = fsspec.core.url_to_fs(url)
    try:
        index = distmem.build((A, b), url, shards=2)
        check(index)
        fs.rm(fs.glob(f"{path}/*/rows/A/c.*"))
        np.testing.assert_array_equal(index.contains(X[::-1]), brute.contains(A, b, X[::-1]))
    finally:
        fs.rm(path, recursive=True)


@pytest.fixture
def rows_read(monkeypatch):
    """A list that gets the number of rows read one by one, for each search of an index's shards."""
    counts = []
    exact = Cascade.exact

    def counted(cascade, **options):
        exact(cascade, **options)
        counts.append(cascade.answers.fetched[READS])

    monkeypatch.setattr(Cascade, "exact", counted)
    return counts


def near_a_vertex():
    """Return A, b and a vertex at which a quarter of the rows tie. The codes cannot tell the others from those."""
    A = np.random.default_rng(5).uniform(-1, 1, (40_000, 40))
    A[:, 0] = np.resize([1, 0.9999, 0.9998, 0.9997], len(A))
    return A, np.ones(len(A)), np.eye(40)[:1]


def test_a_hasty_search_stops_reading_only_when_it_has_enough(build, rows_read):
    A, b, vertex = near_a_vertex()
    A[-3:, 0] = 1.0001
    oracles = build((A, b), shards=3, center=np.zeros(40))._opened.oracles()
    x = np.vstack([vertex, vertex * 1.00005, vertex * 0.9999])
    found = oracles.violated(x, np.full(x.shape, 1e-15), 8, any_rows=True)
    assert found[0].tolist() == [39_997, 39_998, 39_999] + 5 * [-1] and (found[2] == -1).all()
    assert len(set(found[1])) == 8 and (A[found[1]] @ x[1] > 1).all()
    rows_read.clear()
    oracles.violated(x[1:2], 0 * vertex, 8, any_rows=True)
    assert oracles.violated(x[1:2], 0 * vertex, 8)[0, :3].tolist() == [39_997, 39_998, 39_999]
    assert rows_read[0] < 1000 < 30_000 < rows_read[1]


def test_a_batch_at_which_some_rows_tie_does_not_read_them_for_each_point(build, coded, rows_read):
    A, b, vertex = near_a_vertex()
    A[np.arange(len(A)) % 20 > 0, 0] = 0.5
    assert build((A, b), center=np.zeros(40)).contains(vertex.repeat(500, axis=0)).all()
    assert sum(rows_read) < 500 * 2000 / 4


@pytest.mark.usefixtures("unfiltered")  # the filter reads all its rows at once, and keeps them
def test_a_cache_with_room_for_every_row_reads_each_once(build, monkeypatch, rows_read):
    monkeypatch.setattr(footprint, "QUICK_CACHE_BYTES", 1 << 30)
    index = build((A, b))
    check(index)
    assert sum(rows_read) > 0
    rows_read.clear()
    check(index)
    assert rows_read and not sum(rows_read)


@pytest.mark.parametrize("cache_bytes", [4000, 1 << 30])
def test_threads_share_the_cache(build, monkeypatch, cache_bytes):
    monkeypatch.setattr(footprint, "QUICK_CACHE_BYTES", cache_bytes)
    index = build((A, b))
    with ThreadPoolExecutor(4) as pool:
        for t in pool.map(lambda _: index.shoot(0 * V, V).t, range(16)):
            np.testing.assert_allclose(t, brute.shoot(A, b, 0 * V, V), rtol=1e-11)


def overwrite(path):
    with path.open("r+b") as file:
        file.write((np.fromfile(path) * 1.0000001).tobytes())


def swap_rows(path):
    with path.open("r+b") as file:
        file.write(np.fromfile(path).reshape(-1, 12)[::-1].tobytes())


@pytest.mark.parametrize("harm", [overwrite, swap_rows, lambda path: os.truncate(path, 100)])
@pytest.mark.parametrize("ask", ["contains", "one point", "shoot", "margin", "maximize"])
def test_a_file_harmed_under_a_running_job_is_an_error(tmp_path, coded, harm, ask):
    index = distmem.build((A, b), tmp_path / "p.zarr")
    assert index.contains(np.zeros((3, 12))).all() and index.contains(np.zeros(12))
    for path in chunks(tmp_path / "p.zarr", "A"):
        harm(path)
    calls = {
        "contains": lambda: index.contains(X),
        "one point": lambda: [index.contains(x) for x in X],
        "shoot": lambda: index.shoot(0 * V, V),
        "margin": lambda: index.margin(X),
        "maximize": lambda: index.maximize(V[:5]),
    }
    for _ in range(2):
        with pytest.raises(distmem.StoreError, match=r"rows/A/c\.\d+\.0 is cut short or altered"):
            calls[ask]()


@pytest.mark.parametrize("array", ["A", "b"])
@pytest.mark.parametrize("harm", [overwrite, os.remove, lambda path: os.truncate(path, 100)])
def test_a_file_harmed_beforehand_is_an_error(tmp_path, harm, array):
    distmem.build((A, b), tmp_path / "p.zarr")
    harm(chunks(tmp_path / "p.zarr", array)[1])
    with pytest.raises(distmem.StoreError, match=f"rows/{array}/c.1"):
        distmem.open(tmp_path / "p.zarr").shoot(0 * V, V)


@pytest.mark.usefixtures("unfiltered")  # the filter reads all its rows at once, and keeps them
def test_a_store_that_is_replaced_never_lends_its_rows_to_the_old_index(tmp_path):
    index = distmem.build((A, b), tmp_path / "p.zarr")
    index.contains(X[:3])
    distmem.build((2 * A, b), tmp_path / "other.zarr")
    for old, new in zip(chunks(tmp_path / "p.zarr", "A"), chunks(tmp_path / "other.zarr", "A"), strict=True):
        shutil.copyfile(new, old)
    with pytest.raises(distmem.StoreError):
        index.contains(X)


@pytest.mark.slow
def test_more_files_than_the_process_may_open(tmp_path, monkeypatch):
    monkeypatch.setattr("distmem.forms.dense.building.ingest.CHUNK_BYTES", 5000)
    distmem.build((A, b), tmp_path / "p.zarr")
    assert len(chunks(tmp_path / "p.zarr", "A")) > 100
    np.save(tmp_path / "v.npy", V)
    script = """
import resource, numpy as np, distmem
from distmem.forms.dense import footprint
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
footprint.CACHE_BYTES = footprint.QUICK_CACHE_BYTES = 1
np.save("t.npy", distmem.open("p.zarr").shoot(np.zeros(12), np.load("v.npy")).t)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "t.npy"), brute.shoot(A, b, 0 * V, V), rtol=1e-11)


def test_lsh_tables_are_read_only_in_lsh_mode(tmp_path, coded):
    distmem.build((A, b), tmp_path / "p.zarr", lsh="paper")
    for path in tmp_path.glob("p.zarr/*/shards/*/members/c.*"):
        path.unlink()
    index = distmem.open(tmp_path / "p.zarr")
    check(index)
    with pytest.raises(distmem.StoreError, match="members"):
        index.contains(X, mode="lsh")


def held_bytes(value, seen):
    """Return the size of the arrays that can be reached from a value, and that are not yet in `seen`."""
    if id(value) in seen:
        return 0
    seen[id(value)] = value
    if isinstance(value, np.ndarray):
        return held_bytes(value.base, seen) if isinstance(value.base, np.ndarray) else value.nbytes
    parts = value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()
    return sum(held_bytes(part, seen) for part in parts)


def hull(n, d):
    """Return A and b of the convex hull of n random points on a sphere."""
    points = RNG.standard_normal((n, d))
    equations = ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True)).equations
    return equations[:, :-1], -equations[:, -1]


@pytest.mark.parametrize(
    "make",
    [
        lambda: brute.random_polytope(20_000, 5),
        lambda: brute.random_polytope(20_000, 101),
        lambda: brute.cross(14),
        lambda: hull(800, 5),
        lambda: brute.clustered_polytope(200, 100, 41),
        lambda: brute.clustered_polytope(500, 12, 301, spread=0.001),
    ],
)
def test_a_worker_holds_at_most_32_bytes_a_row_beyond_one_for_each_dimension(build, make):
    A, b = make()
    index = build((A, b))
    shard = index._form.load(0)
    held = held_bytes(shard, {})
    said = index.info()
    assert held - said["row_cache_bytes"] <= (A.shape[1] + 32) * (len(b) + 64)  # the last tiles are padded
    assert held == pytest.approx(said["memory_bytes"] + said["row_cache_bytes"], rel=0.05)
