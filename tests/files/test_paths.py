"""A path is never a pattern."""

import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest

import distmem
from tests import brute


@pytest.mark.parametrize("odd", ["run[1]", "run*", "ru?1", "run::1"])
@pytest.mark.parametrize("memory", [False, True], ids=["disk", "memory"])
def test_writing_twice_spares_the_neighbours(cli, tmp_path, memory, odd):
    if memory and "::" in odd:
        odd = "[r]un1"  # in a URL, "::" is fsspec's own syntax
    top = f"memory://{uuid.uuid4().hex}" if memory else str(tmp_path)
    for name in ("run1", odd, odd):
        cli(f"generate cross --dims 3 -o {top}/{name}.zarr")
        cli(f"build {top}/{name}.zarr {top}/{name}-index.zarr --overwrite")
        cli(f"sample {top}/{name}-index.zarr 5 --burn-in 1 --thin 1 -o {top}/{name}-points.zarr")
        for suffix in ("zarr", "csv"):
            cli(f"contains {top}/{name}-index.zarr {top}/{name}-points.zarr -o {top}/{name}-out.{suffix} --overwrite")
    for name in ("run1", odd):
        assert distmem.build(f"{top}/{name}.zarr", tmp_path / "again", overwrite=True).n_facets == 8
        assert np.all(cli(f"contains {top}/{name}-index.zarr {top}/{name}-points.zarr").table.inside)
    fs, folder = fsspec.url_to_fs(top)
    names = {entry.rpartition("/")[2] for entry in fs.ls(folder, detail=False)} - {"again"}
    ends = (".zarr", "-index.zarr", "-points.zarr", "-out.zarr", "-out.csv")
    assert names == {name + end for name in ("run1", odd) for end in ends}


@pytest.mark.parametrize("cache", ["filecache", "simplecache"])
def test_a_cache_in_front_of_a_url_is_no_local_folder(tmp_path, monkeypatch, cache):
    monkeypatch.chdir(tmp_path)
    place = f"memory://{tmp_path.name}/s.zarr"
    for size in (2, 3):
        distmem.build(brute.cube(size), f"{cache}::{place}", overwrite=True)
        assert distmem.open(place).n_dims == distmem.open(f"{cache}::{place}").n_dims == size
    assert not list(tmp_path.iterdir()) and not Path(f"/{tmp_path.name}").exists()
