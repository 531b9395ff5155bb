"""What a release wrote opens in every later one. Never remake these archives: add one for each new format.

format1.zip holds `cross.zarr` (block bounds, two shards), `named.zarr` (a flat scan, an equality and names),
and `results.zarr`, the answers to `contains named.zarr points.npy`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import distmem
from tests import brute


@pytest.fixture(autouse=True)
def unpacked(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format1.zip"), tmp_path)


def test_a_format_1_store_with_block_bounds(tmp_path, each_kernel):
    index = distmem.open(tmp_path / "cross.zarr")
    index.verify()
    assert index.info()["block_bounds"] and (index.n_facets, index.n_shards) == (16384, 2)
    v = np.random.default_rng(0).standard_normal((50, 14))
    v /= np.abs(v).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(index.shoot(np.zeros(14), v).t, 1, rtol=1e-13)
    assert index.contains(0.9999 * v).all() and not index.contains(1.0001 * v, mode="lsh", probes=64).any()


def test_a_format_1_store_with_names_and_its_results(tmp_path, run):
    index, x = distmem.open(tmp_path / "named.zarr"), np.load(tmp_path / "points.npy")
    index.verify()
    expected = brute.contains(*brute.simplex(3), x, equalities=[3])
    assert index.contains(x).tolist() == expected.tolist() == [True, False, False]
    assert index.facet_names(3) == "total"
    assert zarr.open_group(tmp_path / "results.zarr", mode="r")["inside"][:].tolist() == expected.tolist()
    assert "already done" in run("contains", "named.zarr", "points.npy", "-o", "results.zarr").stderr
