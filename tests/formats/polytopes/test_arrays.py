"""Polytopes given as arrays, .npz archives and Zarr, and the files that distmem writes."""

import io
import os
import pickle
import re
import tracemalloc
import zipfile
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial import ConvexHull

from distmem._errors import InputError
from distmem.formats.polytopes.arrays import check_shapes
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.polytopes.writer import write_polytope
from distmem.formats.sources import ReadOptions

A = np.arange(21.0).reshape(7, 3) - 10
B = np.array([1, 2, np.inf, 4, -np.inf, 6, 0.1])


def opened(source, **options):
    return open_polytope(source, ReadOptions(**options))


def assert_holds(source, A=A, b=B):
    blocks = list(source.blocks(3))
    assert source.n_dims == A.shape[1]
    assert source.n_rows in (len(b), None)
    assert [len(block.b) for block in blocks] == [min(3, len(b) - at) for at in range(0, len(b), 3)]
    for at, block in zip(range(0, len(b), 3), blocks, strict=True):
        assert_array_equal(block.A, A[at : at + 3], strict=True)
        assert_array_equal(block.b, b[at : at + 3], strict=True)


def assert_workers_can_read(source, monkeypatch):
    sent = pickle.dumps(source.read)
    assert len(sent) < 5000
    monkeypatch.chdir(os.sep)
    block = pickle.loads(sent)(2, 6)
    assert_array_equal(block.A, A[2:6], strict=True)
    assert_array_equal(block.b, B[2:6], strict=True)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.int8,
        np.float32,
        sparse.coo_matrix,
        sparse.csc_array,
        sparse.dok_array,
        pd.DataFrame,
        zarr.array,
        lambda values: [[Fraction(value) for value in row] for row in values],
    ],
)
@pytest.mark.parametrize("b", [B, B[:, None], list(B), zarr.array(B)])
def test_arrays_of_every_kind_give_the_same_rows(convert, b):
    source = opened((convert(A), b))
    assert_holds(source)
    assert source.read is None
    assert source.column_names is None


def test_blocks_do_not_share_memory_with_the_input():
    block = next(opened((A, B)).blocks(7))
    assert not np.shares_memory(block.A, A)
    assert not np.shares_memory(block.b, B)


def test_a_sparse_matrix_is_dense_one_block_at_a_time():
    matrix = sparse.eye_array(200_000, 5000, format="coo")
    tracemalloc.start()
    block = next(opened((matrix, np.ones(200_000))).blocks(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(block.A, np.eye(10, 5000))
    assert peak < 20e6


def test_frames_name_rows_and_columns():
    frame = pd.DataFrame({"p": [1, 2], "q": [0.5, 3]}, index=["north", "south"])
    source = opened((frame, pd.Series([1, 2], index=frame.index)))
    assert source.column_names == ("p", "q")
    assert [block.names for block in source.blocks(1)] == [["north"], ["south"]]
    assert_holds(source, np.array([[1, 0.5], [2, 3]]), np.array([1.0, 2]))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ((A + 1j, B), "A holds complex"),
        ((sparse.csr_array(A + 1j), B), "A holds complex"),
        ((np.ma.masked_less(A, 0), B), "masked"),
        ((A, B.astype(str)), "b holds text"),
        (([[1, 2], [3]], [1, 2]), "ragged"),
        (([[1, 2], [3, None]], [1, 2]), "row 1: None"),
        (([[10**400]], [1]), "too large"),
        ((A.T, B), "transposed"),
        ((B, B), r"shape \(7,\)"),
        ((np.empty((7, 0)), B), "at least one dimension"),
        ((np.empty((0, 10_001)), []), "limit of 10,000"),
        ((pd.DataFrame({"day": ["mon"]}), [1]), "column 'day'"),
        ((pd.DataFrame(A)[::-1], pd.Series(B)), "different indexes"),
        ((A, "b.csv"), "two arrays or two paths"),
        (A, "got ndarray"),
    ],
)
def test_unusable_arrays_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        opened(source)


def test_unknown_lazy_sizes_are_refused():
    with pytest.raises(InputError, match="compute_chunk_sizes"):
        check_shapes((np.nan, 3), (np.nan,), "(A, b)")


@pytest.mark.parametrize("row", [[2**53 + 1, 1], [2**53 + 1, 0.5], [2**70 + 1, 1], [2**63 - 1, 1]])
def test_a_long_integer_is_the_nearest_float64(row):
    assert next(opened(([row], [1])).blocks(1)).A[0, 0] == float(row[0])


def test_a_convex_hull_has_its_points_inside():
    points = np.random.default_rng(0).normal(size=(30, 3)) + 5
    block = next(opened(ConvexHull(points)).blocks(1000))
    assert (points @ block.A.T - block.b).max() < 1e-12
    assert (block.b < 0).any()  # the origin is outside


@pytest.mark.parametrize("source", [(A, B), "p.ine", "p.npz", "p.mps", "p.mat"])
def test_an_option_for_tables_is_refused_elsewhere(source):
    with pytest.raises(InputError, match="layout does not apply"):
        opened(source, layout="A,b")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("matrix", [A, np.asfortranarray(A), A.astype(">i2")])
def test_npz_archives(save, matrix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("p.npz", b=B[:, None], A=matrix, equalities=[3, 0])
    source = opened("p.npz")
    assert_holds(source)
    assert source.equalities() == [0, 3]
    if save is np.savez:
        assert_workers_can_read(source, monkeypatch)
    else:
        assert source.read is None


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_an_npz_is_never_loaded_whole(save, order, tmp_path):
    save(tmp_path / "p.npz", A=np.ones((100_000, 20), order=order), b=np.ones(100_000))
    tracemalloc.start()
    total = sum(block.A.sum() for block in opened(tmp_path / "p.npz").blocks(2000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2_000_000
    assert peak < 4e6


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"A": A}, "no array named b"),
        ({"A": A.astype(object), "b": B}, "Python objects"),
        ({"A": A, "b": B, "lb": B}, "has lb, which could be constraints"),
        ({"A": A, "b": B, "equalities": [0, 1, 0, 0, 0, 0, 1]}, "flags or row numbers"),
        ({"A": A, "b": B, "equalities": [7]}, "names row 7"),
        ({"A": A, "b": B, "equalities": [0.5]}, "row numbers"),
    ],
)
def test_unusable_archives_are_refused(members, message, tmp_path):
    np.savez(tmp_path / "p.npz", **members)
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "p.npz")


@pytest.mark.parametrize(("suffix", "save"), [("npz", np.savez), ("zarr", zarr.save_group)])
@pytest.mark.parametrize(
    "extra",
    [{"lower": np.ones(3), "upper": np.ones(3)}, {"xmax": np.ones(1)}, {"C": np.ones((2, 3))}, {"floor": np.ones(7)}],
    ids=lambda extra: next(iter(extra)),
)
def test_an_array_that_could_be_a_constraint_is_refused_until_it_is_ignored(suffix, save, extra, tmp_path):
    harmless = {"x0": np.ones(3), "c": np.ones(3), "points": np.ones((5, 3)), "seed": np.array([4])}
    save(tmp_path / f"p.{suffix}", A=A, b=B, **harmless, **extra)
    with pytest.raises(InputError, match=re.escape(f"ignore={list(extra)}")):
        opened(tmp_path / f"p.{suffix}")
    assert_holds(opened(tmp_path / f"p.{suffix}", ignore=tuple(extra)))


@pytest.mark.parametrize("name", ["lower", "equalities"])
def test_constraints_among_a_groups_attributes_are_refused(name):
    group = zarr.create_group({}, attributes={name: [0, 1, 2], "title": "a test"})
    group["A"], group["b"] = A, B
    with pytest.raises(InputError, match=rf"ignore=\['{name}'"):
        opened(group)
    assert_holds(opened(group, ignore=name))


@pytest.mark.parametrize(
    ("layout", "lost"),
    [
        ({}, "A/c/1/0"),
        ({}, "A/c/0/1"),
        ({}, "b/c/0"),
        ({}, "equalities/c/0"),
        ({"shards": (4, 2)}, "A/c/1/1"),
        ({"zarr_format": 2}, "A/3.1"),
    ],
)
def test_a_lost_chunk_is_refused(layout, lost, tmp_path):
    group = zarr.open_group(tmp_path / "p.zarr", mode="w", zarr_format=layout.get("zarr_format", 3))
    group.create_array("A", data=A, chunks=(2, 2), shards=layout.get("shards"))
    group["b"], group["equalities"] = B, np.array([2])
    assert_holds(opened(group))
    (tmp_path / "p.zarr" / lost).unlink()
    pairs = {"A": [(group["A"], group["b"]), (group["A"], B)], "b": [(A, group["b"])]}
    for source in (tmp_path / "p.zarr", *pairs.get(lost[0], ())):
        with pytest.raises(InputError, match=f"has no chunk {lost.partition('/')[2]}"):
            opened(source)


def test_chunks_that_were_never_written_are_read_once_that_is_said(tmp_path):
    zarr.save_group(tmp_path / "p.zarr", A=A, b=np.zeros(7))
    assert_holds(opened(tmp_path / "p.zarr", ignore="missing-chunks"), b=np.zeros(7))


def test_an_npz_that_claims_more_than_it_holds_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**10, 3)})
    with zipfile.ZipFile(tmp_path / "p.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
        archive.writestr("b.npy", header.getvalue())
    with pytest.raises(InputError, match="holds 0 bytes"):
        opened(tmp_path / "p.npz")


def test_a_truncated_npz_is_refused(tmp_path):
    np.savez(tmp_path / "p.npz", A=A, b=B)
    os.truncate(tmp_path / "p.npz", 300)
    with pytest.raises(InputError, match="not a whole"):
        opened(tmp_path / "p.npz")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("form", ["path", "url", "group", "arrays"])
def test_stored_zarr_is_read_by_workers(form, zarr_format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    group = zarr.open_group("p.zarr", mode="w", zarr_format=zarr_format)
    group["A"], group["b"], group["equalities"] = A, B, np.arange(7) == 1
    url = (tmp_path / "p.zarr").as_uri()
    source = opened({"path": "p.zarr", "url": url, "group": group, "arrays": (group["A"], group["b"])}[form])
    assert_holds(source)
    assert source.equalities() == ([] if form == "arrays" else [1])
    assert_workers_can_read(source, monkeypatch)


@pytest.mark.parametrize("kind", ["npz", "zarr", "ine", "csv"])
@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(rows=arrays(float, st.tuples(st.integers(0, 5), st.integers(2, 4)), elements=st.floats(allow_nan=False)))
def test_written_files_read_back_exactly(kind, rows, tmp_path_factory):
    path = tmp_path_factory.mktemp("written") / f"p.{kind}"
    write_polytope(path, opened((rows[:, 1:], rows[:, 0])))
    assert_holds(opened(path, rhs="b" if kind == "csv" else None), rows[:, 1:], rows[:, 0])


@pytest.mark.parametrize("kind", ["npz", "zarr", "ine"])
@pytest.mark.parametrize("remote", [False, True])
def test_equalities_are_written_and_old_output_replaced(kind, remote, tmp_path):
    path = f"{'memory://' if remote else ''}{tmp_path}/p.{kind}"
    write_polytope(path, opened((A[:2], B[:2])))
    write_polytope(path, replace(opened((A, B)), equalities=lambda: [0, 5]))
    source = opened(path)
    assert_holds(source)
    assert source.equalities() == [0, 5]
    assert not remote or source.read is None


@pytest.mark.parametrize("kind", ["npz", "zarr", "ine", "csv"])
def test_a_failed_write_leaves_the_old_output(kind, tmp_path):
    path = tmp_path / f"p.{kind}"
    write_polytope(path, opened((A, B)))

    def failing(size):
        yield next(opened((-A, B)).blocks(2))
        raise OSError("cut short")

    with pytest.raises(OSError, match="cut short"):
        write_polytope(path, replace(opened((-A, B)), blocks=failing))
    assert os.listdir(tmp_path) == [path.name]
    assert_holds(opened(path, rhs="b" if kind == "csv" else None))


@pytest.mark.parametrize("ours", [False, True])
def test_a_folder_with_other_data_is_never_replaced(ours, tmp_path):
    path = tmp_path / "p.zarr"
    if ours:
        write_polytope(path, opened((A, B)))
    zarr.open_group(path, mode="a")["notes" if ours else "A"] = B
    with pytest.raises(InputError, match="Remove it"):
        write_polytope(path, opened((A, B)))
    assert_array_equal(zarr.open_group(path)["notes" if ours else "A"][:], B)
