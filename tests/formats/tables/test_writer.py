"""Results and points are written in every format, whole or not at all."""

import json
import uuid

import fsspec
import numpy as np
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from distmem._errors import InputError
from distmem.formats.coordinates import Coordinates
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.points import open_points
from distmem.formats.tables.writer import check_output, write_points, write_table

SUFFIXES = [".csv", ".tsv.gz", ".parquet", ".npy", ".zarr"]
BLOCKS = [
    {"id": [], "inside": np.zeros(0, bool), "t": np.zeros(0)},
    {"id": ["=1+1"], "inside": np.array([True]), "t": np.array([-0.1])},
    {"id": ['débit, "b"', "-5"], "inside": np.array([False, True]), "t": np.array([np.inf, np.nan])},
]


def read_back(path, n_dims, names):
    blocks = open_points(path, Coordinates(n_dims, names), ReadOptions()).blocks(100)
    return np.concatenate([np.empty((0, n_dims)), *(block.values for block in blocks)])


def test_csv_has_words_for_bools_and_no_formulas(capsys):
    write_table(None, BLOCKS)
    assert capsys.readouterr().out == 'id,inside,t\n\'=1+1,true,-0.1\n"débit, ""b""",false,inf\n-5,true,nan\n'


def test_binary_formats_keep_text_and_types(tmp_path):
    write_table(str(tmp_path / "r.npy"), iter(BLOCKS), 3)
    write_table(str(tmp_path / "r.parquet"), iter(BLOCKS), metadata={"n": np.int64(3)})
    records = np.load(tmp_path / "r.npy")
    table = pq.read_table(tmp_path / "r.parquet")
    assert records["id"].tolist() == table["id"].to_pylist() == ["=1+1", 'débit, "b"', "-5"]
    assert records["inside"].tolist() == table["inside"].to_pylist() == [True, False, True]
    assert json.loads(table.schema.metadata[b"distmem"]) == {"n": 3}


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(points=arrays(np.float64, st.tuples(st.integers(0, 5), st.integers(1, 4))))
def test_points_round_trip_exactly(tmp_path_factory, suffix, points):
    path = str(tmp_path_factory.getbasetemp() / f"points{suffix}")
    write_points(path, [points[:1], points[1:]], points.shape, None)
    assert_array_equal(read_back(path, points.shape[1], None), points)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".zarr"])
@pytest.mark.parametrize("names", [("=a", "b/c;d"), ("2030", "2040"), ("x", "X"), ("# a", "..")])
def test_odd_names_round_trip_through_a_url(suffix, names):
    path = f"memory://{uuid.uuid4().hex}/p{suffix}"
    write_points(path, [np.array([[1.0, 2.0]])], (1, 2), names)
    assert read_back(path, 2, names[::-1]).tolist() == [[2, 1]]


@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, suffix, scheme):
    def failing():
        yield BLOCKS[1]
        raise KeyboardInterrupt

    path = f"{scheme}{tmp_path}/r{suffix}"
    fs, name = fsspec.core.url_to_fs(path)
    fs.pipe(name, b"old")
    with pytest.raises(KeyboardInterrupt):
        write_table(path, failing(), 2)
    assert fs.cat(name) == b"old" and len(fs.ls(str(tmp_path))) == 1


def test_zarr_opens_in_xarray_and_replaces_only_its_own_kind(tmp_path):
    path = tmp_path / "p.zarr"
    write_points(str(path), [np.eye(2)], (2, 2), ("u", "v"))
    assert xr.open_zarr(path, chunks=None)["v"].values.tolist() == [0, 1]
    (path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="choose another name"):
        write_points(str(path), [np.eye(2)], (2, 2), None)
    assert (path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(("name", "message"), [("r.xlsx", "format"), ("no/r.csv", "does not exist")])
def test_an_unusable_output_is_refused_early(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_output(str(tmp_path / name))
