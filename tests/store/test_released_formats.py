"""What a release wrote opens in every later one. Never remake these archives: add one for each new format.

format1.zip holds `cross.zarr` (block bounds, two shards), `named.zarr` (a flat scan, an equality and names),
and `results.zarr`, the answers to `contains named.zarr points.npy`. format2.zip holds `reduced.zarr`, the unit square
as rows 1, 2, 4 and 5 of six. format3.zip holds a store of each other form: `sparse.zarr`, a model that minimises,
`hull.zarr`, `family.zarr` and `grid.zarr`. format5.zip holds `doubles.zarr`, a ring of three buses with a spur, under
every two outages.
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
    for name in ("format1.zip", "format2.zip", "format3.zip", "format5.zip"):
        shutil.unpack_archive(Path(__file__).with_name(name), tmp_path)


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


def test_a_format_1_store_gets_its_proofs_when_they_are_first_needed(tmp_path):
    for _ in range(2):  # the second time, from the store
        index = distmem.open(tmp_path / "named.zarr")
        assert (index.info()["dimension"], index.info()["unbounded"]) == (2, False)
        assert index.maximize([1, 2, 3]).value == 3 and index.contains(index.sample(5)).all()
        index.verify()
    assert distmem.open(tmp_path / "cross.zarr").project(np.eye(14)[0] * 3)[1] == pytest.approx(2)


def test_a_format_2_store_with_its_own_row_numbers(tmp_path):
    index = distmem.open(tmp_path / "reduced.zarr")
    index.verify()
    assert index.info()["format"] == 2 and index.rows.tolist() == [1, 2, 4, 5]
    assert index.separate([[2, 0.5], [0.5, 2], [-1, 0.5], [0.5, -1], [0.5, 0.5]]).tolist() == [1, 2, 4, 5, -1]


def opened_whole(path, open_store=distmem.open):
    index = open_store(path)
    index.verify()
    assert index.info()["format"] == 3
    return index


def test_a_format_3_model_with_its_objective_and_an_edit(tmp_path):
    model = opened_whole(tmp_path / "sparse.zarr")
    assert model.objective[:3].tolist() == [2, 1, 0]
    assert model.maximize().value == 4
    assert model.facet_names(model.rows[-3:]).tolist() == ["x126 >= 0", "x0 <= 1", "x127 = 0"]
    assert model.edit(add="x1 <= 1").maximize().value == 3


def test_a_format_3_hull_family_and_grid(tmp_path):
    hull = opened_whole(tmp_path / "hull.zarr")
    assert hull.contains([[0.5, 0.5], [2, 2]]).tolist() == [True, False]
    assert (hull.column_names, hull.facet_names(1)) == (["u", "v"], "b")
    family = opened_whole(tmp_path / "family.zarr", distmem.open_family)
    assert family.contains([[1.5], [1.5]], ["early", "late"]).tolist() == [False, True]
    grid = opened_whole(tmp_path / "grid.zarr")
    assert grid.loading([15, 0]).loading == pytest.approx([0.5])


def test_a_format_5_grid(tmp_path):
    grid = distmem.open(tmp_path / "doubles.zarr")
    grid.verify()
    worst = grid.loading([0, -300, 300])  # without 1-3 and the spur, bus 3's load passes through bus 2
    assert (grid.info()["format"], worst.outage_name[0]) == (5, "1-3 and 3-4")
    assert worst.loading == pytest.approx([3])


@pytest.mark.parametrize(("n_dims", "without_constant"), [(2, 1), (128, 3)], ids=["dense", "sparse"])
def test_only_a_store_that_earlier_releases_would_misread_has_format_4(n_dims, without_constant, tmp_path):
    terms = " + ".join(f"x{k}" for k in range(n_dims))
    for constant, expected in ((0, without_constant), (5, 4)):
        (tmp_path / "m.lp").write_text(f"Minimize\n obj: x0 + {constant}\nSubject To\n {terms} <= 1\nEnd\n")
        distmem.build(tmp_path / "m.lp", tmp_path / "m.zarr", overwrite=True)
        index = distmem.open(tmp_path / "m.zarr")
        assert (index.info()["format"], index.maximize().value) == (expected, -constant)
