"""Points are read from tables in every format and dialect."""

import json
import pickle
from csv import QUOTE_ALL, QUOTE_MINIMAL

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distmem._errors import InputError
from distmem.formats.coordinates import Coordinates
from distmem.formats.sources import ReadOptions
from distmem.formats.tables.points import open_points
from distmem.formats.tables.readers import arrow, delimited, parquet
from distmem.formats.text import lines as text

FLOATS = st.floats(allow_nan=False)
POINTS = [[1.5, -2.0], [0.25, 4.0]]


def load(path, n_dims=2, names=None, **options):
    blocks = list(open_points(str(path), Coordinates(n_dims, names), ReadOptions(**options)).blocks(3))
    assert all(len(block.values) == 3 for block in blocks[:-1])
    return [row for b in blocks for row in b.values.tolist()], [i for b in blocks for i in b.ids or ()]


@pytest.fixture
def csv(tmp_path):
    def write(content, encoding="utf-8"):
        (tmp_path / "p.csv").write_bytes(content.encode(encoding))
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n0.25,4",
        "x,y\n1.5, -2\n\n,\n0.25, 4\n",
        "x;y\n1,5;-2\n0,25;4\n",
        "1,5 -2\n0,25 4\n",
        '"1,5","-2"\n"0,25","4"\n',
        "  1.5   -2\n 0.25\t4\n",
        "flow rate\ty\n1.5\t-2\n0.25\t4\n",
        "Run 7 of 9\n\nx,y\n1.5,-2\n0.25,4\n",
        "Results\n1.5,-2\n0.25,4\n",
        "Source,me\n,x,y\n0,1.5,-2\n1,0.25,4\n",
        "Results,\nx,y\n1.5,-2\n0.25,4\n",
        "Exported,2024-01-01\n\nx,y\n1.5,-2\n0.25,4\n",
        "sep=|\nx|y\n1.5|-2\n0.25|4\n",
        ",x,y\n0,1.5,-2\n1,0.25,4\n",
        ",0,1\n0,1.5,-2\n1,0.25,4\n",
        '"x" "y"\n"1" 1.5 -2\n"2" 0.25 4\n',
        "x,y,\n1.5,-2,\n0.25,4,\n",
        "# made by hand\n1.5,-2\n# 9,9\n0.25,4\n",
        'x, y\n "1.5", "-2"\n0.25,4,,\n',
        "15D-1,\u22122\n.25,+4.\n",
    ],
)
def test_a_table_as_people_save_it_gives_the_clean_values(csv, content):
    assert load(csv(content))[0] == POINTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("x,y\n1,2\n3,\n", "line 3: column 'y' is empty"),
        ("1,\n3,4\n", "line 1: column 1 .* is empty"),
        (",2\n3,4\n", "line 1: column 0 .* is empty"),
        ("1,n/a\n3,4\n", "line 1: 'n/a'"),
        ("n/a,n/a\n3,4\n", "line 1: 'n/a'"),
        ("1,oops\n3,4\n", "line 1: 'oops'.*header="),
        ("1,2\n#N/A,4\n", "line 2: '#N/A'"),
        ("1,2\n1_0,4\n", "line 2: '1_0'"),
        ("1\n1,2\n3,4\n", "line 1: 1 value,"),
        ("x,y\noops\n1,2\n3,4\n", "line 2: 1 value,"),
        ("1,2\n3,4\n5,6,7\n", "line 3: 3 values"),
        ("1,2,3\n", "line 1: 3 values, but the polytope has 2 dimensions"),
        ("0,1\n0.5,0.5\n", "header=False or header=True"),
        ("x,y\n\nm,kg\n", "line 3: a second row of text"),
        ("x,y\n1 2,3\n", "line 2: '1 2'"),
        ("x,y\nm,kg\n1,2\n", "skip_rows="),
        ("1,234;5\n", "line 1: '1,234'.*decimal="),
        ('0.5,"1,234"\n', "line 1: '1,234'.*decimal="),
        ("1.234;5\n", "line 1: '1.234'.*decimal="),
        ("1,5;2\n1.5;2\n", "line 2: '1.5'.*decimal="),
        ('1,2\n"3,4\n5,6\n', "line 2: a quote"),
    ],
)
def test_a_bad_or_ambiguous_table_names_its_line_and_option(csv, content, message):
    with pytest.raises(InputError, match=message):
        load(csv(content))


def test_a_labelled_first_row_without_values_is_not_a_header(csv):
    with pytest.raises(InputError, match="line 1: 'n/a'"):
        load(csv("a,n/a,n/a\nb,1,2\n"), id_column="0")


@pytest.mark.parametrize("content", ['"1,234.5",2\n', "1.234,5;2\n", "1\u00a0234,5;2\n", "1'234.5;2\n"])
def test_a_separator_of_thousands_that_is_clearly_one_needs_no_option(csv, content):
    assert load(csv(content))[0] == [[1234.5, 2]]


def test_options_settle_what_is_ambiguous(csv):
    assert load(csv("0,1\n2,3\n"), header=True)[0] == [[2, 3]]
    assert load(csv("0,1\n2,3\n"), header=False)[0] == [[0, 1], [2, 3]]
    assert load(csv("1.234,5;1,234\n"), decimal=",")[0] == [[1234.5, 1.234]]
    assert load(csv("1,5\n2,5\n"), 1, decimal=",")[0] == [[1.5], [2.5]]
    assert load(csv("7\n1:2\n"), skip_rows=1, delimiter=":")[0] == [[1, 2]]


@pytest.mark.parametrize(
    ("content", "n_dims", "option"),
    [
        ("0,1,2\n1.0,2.5,3.0\n", 3, "header=False or header=True"),
        ("2,0,1\n0.5,2.5,3.25\n", 3, "header=False or header=True"),
        ("x\n1,5\n2,5\n", 2, "delimiter=',' or decimal=','"),
        ("1;a,2\n3;b,4\n", 1, "delimiter="),
        ("id,x\na,1\nb,2\n# c,3\n", 1, "line 4: .* could be a comment"),
        ("1;2\n" * 300 + "1.234;5\n", 2, "line 301: '1.234'.*decimal="),
    ],
    ids=range(6),
)
def test_what_reads_in_two_ways_is_refused(csv, content, n_dims, option):
    with pytest.raises(InputError, match=option):
        load(csv(content), n_dims, id_column="id" if "id" in content else None)


@given(
    rows=st.lists(st.tuples(st.text("aZ é,;|\t'\"\n#", max_size=6), FLOATS, FLOATS), min_size=2, max_size=8),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    quoting=st.sampled_from([QUOTE_MINIMAL, QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_whatever_pandas_saves_is_read_back(tmp_path, rows, marks, quoting, end):
    frame = pd.DataFrame([(f"<{label}>", x, y) for label, x, y in [("", 0.5, 0.25), *rows]], columns=["id", "x", "y"])
    frame.to_csv(tmp_path / "p.csv", sep=marks[0], decimal=marks[1], quoting=quoting, lineterminator=end, index=False)
    values, ids = load(tmp_path / "p.csv", names=("x", "y"), id_column="id")
    assert (values, ids) == (frame[["x", "y"]].to_numpy().tolist(), frame.id.tolist())


def test_columns_are_matched_by_name(csv):
    path = csv("Y,date,x\n-2,2024-01-01,1.5\n4,2024-01-02,0.25\n")
    assert load(path, names=("x", "y"), id_column="date") == (POINTS, ["2024-01-01", "2024-01-02"])
    assert load(path, names=("x", "y"), columns=("Y", "x"))[0] == POINTS
    assert load(path, columns=("2", "0"))[0] == POINTS
    with pytest.raises(InputError, match="no column for the polytope's 'z'"):
        load(path, names=("x", "z"))
    assert load(csv("# y x\n-2 1.5\n4 0.25\n"), names=("x", "y"))[0] == POINTS


def test_a_code_page_matters_only_where_its_text_is_used(csv):
    path = csv("é;x;y\nü.a,b;1,5;-2\nb;0,25;4\n", "cp1252")
    assert load(path, names=("x", "y"))[0] == POINTS
    with pytest.raises(InputError, match=r"xfc' is not UTF-8.*encoding="):
        load(csv("id;x;y\nü;1;2\n", "cp1252"), id_column="id")
    path = csv("é;x;y\nü.a,b;1,5;-2\nb;0,25;4\n", "cp1252")
    assert load(path, id_column="é", encoding="cp1252") == (POINTS, ["ü.a,b", "b"])


def test_line_numbers_hold_across_batches_and_quoted_line_breaks(csv, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 64)
    monkeypatch.setattr(delimited, "BATCH_VALUES", 1)
    content = "id,x,y\n" + '"a\nb",1,2\n\n' * 300
    assert load(csv(content), id_column="id") == ([[1, 2]] * 300, ["a\nb"] * 300)
    with pytest.raises(InputError, match="line 902: column 'x' is empty"):
        load(csv(content + "c,,2\n"), id_column="id")


@pytest.mark.parametrize("kind", ["C", "F", "parquet", "array", "matrix", "columns"])
def test_workers_read_any_range_from_any_folder(tmp_path, monkeypatch, kind):
    points = np.arange(2000.0).reshape(-1, 2)
    monkeypatch.chdir(tmp_path)
    path = {"C": "p.npy", "F": "p.npy", "parquet": "p.parquet"}.get(kind, "p.zarr")
    if kind in "CF":
        np.save(path, points.astype(">f4", order=kind))
    elif kind == "parquet":
        pd.DataFrame(points, index=np.arange(1000) ** 2).to_parquet(path, row_group_size=300)
    elif kind == "array":
        zarr.create_array(path, data=points, chunks=(300, 1))
    elif kind == "matrix":
        zarr.create_group(path, zarr_format=2).create_array("points", data=points)
    else:
        columns = {"x10": ("n", points[:, 1]), "x2": ("n", points[:, 0])}
        xr.Dataset(columns, {"n": np.arange(1000)}).to_zarr(path, consolidated=False)
    source = open_points(path, Coordinates(2), ReadOptions())
    monkeypatch.chdir(tmp_path.parent)
    pickled = pickle.dumps(source.read)
    assert source.n_rows == 1000 and len(pickled) < 2000
    for start, stop in [(0, 0), (299, 601), (990, 2000)]:
        assert_array_equal(pickle.loads(pickled)(start, stop).values, points[start:stop])
    assert [len(block.values) for block in source.blocks(400)] == [400, 400, 200]


def test_a_large_row_group_is_decoded_once(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "MOST_GROUP_VALUES", 1000)
    monkeypatch.setattr(arrow, "SLAB_COLUMNS", 1)
    points = np.arange(6000.0).reshape(-1, 2)
    pd.DataFrame(points).to_parquet(tmp_path / "p.parquet")
    assert open_points(str(tmp_path / "p.parquet"), Coordinates(2), ReadOptions()).read is None
    assert load(tmp_path / "p.parquet")[0] == points.tolist()


def test_a_vector_is_one_point(tmp_path):
    np.save(tmp_path / "p.npy", [1, 2])
    assert load(tmp_path / "p.npy")[0] == [[1, 2]]
    assert load(tmp_path / "p.npy", 1)[0] == [[1], [2]]
    with pytest.raises(InputError, match="2 values, but the polytope has 3"):
        load(tmp_path / "p.npy", 3)


@pytest.mark.parametrize(("rows", "message"), [(10**12, "above the limit"), (10**9, "cut short")])
def test_a_declared_size_is_checked_before_reading(tmp_path, rows, message):
    with open(tmp_path / "p.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (rows, 2)})
    with pytest.raises(InputError, match=message):
        load(tmp_path / "p.npy")


def test_a_lost_chunk_is_not_read_as_zeros(tmp_path):
    zarr.create_array(tmp_path / "p.zarr", data=np.ones((4, 2)), chunks=(2, 2))
    (tmp_path / "p.zarr/c/1/0").unlink()
    with pytest.raises(InputError, match=r"no chunk c/1/0.*ignore=..missing-chunks"):
        load(tmp_path / "p.zarr")
    assert load(tmp_path / "p.zarr", ignore="missing-chunks")[0] == [[1, 1], [1, 1], [0, 0], [0, 0]]
    zarr.create_array(tmp_path / "origin.zarr", data=np.zeros((1, 2)))
    assert load(tmp_path / "origin.zarr")[0] == [[0, 0]]


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "p.npy", np.array([[1, None]]))
    zarr.create_array(tmp_path / "p.zarr", data=np.ones((2, 2)), zarr_format=2)
    metadata = tmp_path / "p.zarr" / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}))
    for name in ("p.npy", "p.zarr"):
        with pytest.raises(InputError, match="never loaded"):
            load(tmp_path / name)


def test_missing_values_and_unordered_columns_are_errors(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, None]})
    frame.to_parquet(tmp_path / "p.parquet")
    with pytest.raises(InputError, match=r"row 1 .*'y' is null"):
        load(tmp_path / "p.parquet")
    frame.to_xarray().to_zarr(tmp_path / "p.zarr", consolidated=False, encoding={"y": {"_FillValue": -9.0}})
    with pytest.raises(InputError, match="columns="):
        load(tmp_path / "p.zarr")
    with pytest.raises(InputError, match=r"row 1 .*missing value"):
        load(tmp_path / "p.zarr", names=("x", "y"))
