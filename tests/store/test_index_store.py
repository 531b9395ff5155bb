import errno
import gc
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import distmem
from distmem.files.folder import Folder
from distmem.forms.dense.building import build as dense_build
from tests import brute


@pytest.fixture
def store(tmp_path):
    distmem.build(brute.cube(2), tmp_path / "p.zarr", shards=2)
    return tmp_path / "p.zarr"


def test_plain_zarr_reads_the_users_rows_and_every_other_array(tmp_path):
    A, b = brute.random_polytope(5000, 3)
    distmem.build((A, b), tmp_path / "p.zarr", equalities=[7])
    root = zarr.open_group(tmp_path / "p.zarr", mode="r")
    build = root[root.attrs["distmem"]["build"]]
    np.testing.assert_array_equal(build["rows/A"][:], A)
    np.testing.assert_array_equal(build["rows/equalities"][:], [7])
    for path, entry in build.attrs["distmem"]["arrays"].items():
        assert list(build[path][:].shape) == entry["shape"]


def test_opening_and_querying_write_nothing(store):
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    assert distmem.open(store).contains([0, 0])
    assert {path: path.stat().st_mtime_ns for path in store.rglob("*")} == before


def test_a_store_is_replaced_only_on_request_and_an_open_index_notices(store):
    old = distmem.open(store)
    assert old.contains([0, 0])
    with pytest.raises(ValueError, match="overwrite"):
        distmem.build(brute.cube(3), store)
    assert distmem.build(brute.cube(3), store, overwrite=True).n_dims == 3
    assert len(list(store.iterdir())) == 2
    with pytest.raises(distmem.StoreError, match="replaced"):
        old.contains([0, 0])


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_what_is_not_a_store_is_never_replaced(tmp_path, kind):
    path = tmp_path / "mine"
    if kind == "zarr":
        zarr.create_group(path, attributes={"mine": 1})
    else:
        target = path / "thesis.tex" if kind == "folder" else path
        target.parent.mkdir(exist_ok=True)
        target.write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="never replaced"):
        distmem.build(brute.cube(2), path, overwrite=True)
    with pytest.raises(distmem.StoreError, match="not a distmem store"):
        distmem.open(path)
    assert sorted(tmp_path.rglob("*")) == before


def test_missing_unfinished_and_newer_stores_say_which_they_are(store):
    with pytest.raises(distmem.StoreError, match="does not exist"):
        distmem.open(store.with_name("other"))
    fields = json.loads((store / "zarr.json").read_text())
    fields["attributes"]["distmem"]["format"] = 6
    (store / "zarr.json").write_text(json.dumps(fields))
    with pytest.raises(distmem.StoreError, match=r"format 6.*up to 5"):
        distmem.open(store)
    (store / "zarr.json").unlink()
    with pytest.raises(distmem.StoreError, match="not finished"):
        distmem.open(store)
    assert distmem.build(brute.cube(2), store).contains([0, 0])


@pytest.mark.parametrize("damage", ["lost", "cut short", "altered"])
def test_damage_to_any_file_never_gives_a_wrong_answer(tmp_path, damage):
    A, b = brute.cross(13)
    distmem.build((A, b), tmp_path / "whole.zarr", shards=2)
    x = brute.at_gauge(A, b, np.zeros(13), np.resize([0.99, 1.01], 40), np.random.default_rng(0))
    store = shutil.copytree(tmp_path / "whole.zarr", tmp_path / "p.zarr")
    files = [path for path in store.rglob("*") if path.is_file()]
    refused = 0
    for path in files:
        data = path.read_bytes()
        middle = len(data) // 2
        path.write_bytes(data[:middle] + (bytes([data[middle] ^ 1]) + data[middle + 1 :]) * (damage == "altered"))
        if damage == "lost":
            path.unlink()
        gc.collect(1)  # shards that are still in memory would hide the damage
        try:
            inside = distmem.open(store).contains(x)
        except distmem.StoreError as error:
            assert "cannot see" not in str(error)
            refused += 1
        else:
            assert inside.tolist() == [True, False] * 20
        shard = f"shard {path.parts[path.parts.index('shards') + 1]}:" if path.parents[1].name in "01" else None
        with pytest.raises(distmem.StoreError, match=shard):
            distmem.open(store).verify()
        path.write_bytes(data)
    assert refused >= 20
    distmem.open(store).verify()


def test_metadata_that_names_a_pickle_codec_runs_nothing(store):
    for path in store.glob("build-*/**/zarr.json"):
        metadata = json.loads(path.read_text())
        if metadata["node_type"] == "array":
            path.write_text(json.dumps(metadata | {"codecs": [{"name": "numcodecs.pickle"}]}))
    assert distmem.open(store).contains([[0, 0], [2, 0]]).tolist() == [True, False]


@pytest.mark.parametrize("last_write", ["rows/A/c.0.0", "shards/0/codes/c.0.0", "zarr.json"])
def test_a_failed_write_during_overwrite_leaves_the_old_store(store, monkeypatch, last_write):
    write = Folder.write

    def failing(self, name, *args, **options):
        if name == last_write:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, *args, **options)

    monkeypatch.setattr(Folder, "write", failing)
    with pytest.raises(OSError, match="No space"):
        distmem.build(brute.cube(3), store, overwrite=True)
    distmem.open(store).verify()
    assert distmem.open(store).n_dims == 2 and len(list(store.iterdir())) == 2


def test_of_builds_that_race_without_overwrite_one_wins(tmp_path):
    def attempt(d):
        try:
            return distmem.build(brute.cube(d), tmp_path / "p.zarr").n_dims
        except distmem.InputError:
            return None

    with ThreadPoolExecutor(4) as pool:
        winners = [d for d in pool.map(attempt, range(2, 6)) if d]
    index = distmem.open(tmp_path / "p.zarr")
    index.verify()
    assert winners == [index.n_dims]


def test_a_store_can_be_moved_or_live_at_a_url(store):
    assert distmem.open(store.rename(store.with_name("moved é.zarr"))).contains([1, 1])
    distmem.build(brute.cube(2), "memory://stores/p.zarr", overwrite=True)
    assert distmem.open("memory://stores/p.zarr").separate([0, 2]) == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda contents, manifest: contents.files.pop("rows/A/c.0.0"), "rows/A/c.0.0 was never written"),
        (lambda contents, manifest: manifest["shards"].pop(), "shards end at row 3 of 6"),
        (lambda contents, manifest: manifest["shards"].pop(0), "shard 0 does not hold"),
        (lambda contents, manifest: contents.arrays["shards/1/rows"].update(shape=[2]), "shard 1 does not hold"),
        (lambda contents, manifest: manifest.update(n_facets=7), "6 rows of 7"),
    ],
)
def test_a_commit_checks_that_every_row_is_accounted_for(tmp_path, monkeypatch, spoil, message):
    distmem.build(brute.cube(2), tmp_path / "p.zarr")
    check = dense_build._check_rows
    monkeypatch.setattr(dense_build, "_check_rows", lambda *args: (spoil(*args), check(*args)))
    with pytest.raises(distmem.StoreError, match=message):
        distmem.build(brute.cube(3), tmp_path / "p.zarr", shards=2, overwrite=True)
    assert distmem.open(tmp_path / "p.zarr").n_dims == 2
