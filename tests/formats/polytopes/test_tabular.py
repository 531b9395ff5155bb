"""Polytopes kept as tables: A and b side by side, or in two files."""

import pickle

import numpy as np
import pandas as pd
import pytest

from distmem._errors import InputError
from distmem.formats.polytopes.tabular import read_table
from distmem.formats.polytopes.two_tables import read_pair
from distmem.formats.sources import MAX_DIMS, ReadOptions

A = [[0, 1], [2, -3], [4, 5]]
B = [0, 7, 8]


def rows(source):
    blocks = list(source.blocks(2))
    return (
        np.concatenate([block.A for block in blocks]).tolist(),
        np.concatenate([block.b for block in blocks]).tolist(),
        [name for block in blocks for name in block.names or ()],
    )


def pair(folder, a, b, **options):
    (folder / "A.csv").write_text(a)
    (folder / "b.csv").write_text(b)
    return read_pair(str(folder / "A.csv"), str(folder / "b.csv"), ReadOptions(**options))


@pytest.mark.parametrize(
    ("layout", "table"),
    [("A,b", np.c_[A, B]), ("A,-b", np.c_[A, -np.array(B)]), ("b,-A", np.c_[B, -np.array(A)])],
)
def test_each_layout_has_its_signs_and_none_is_guessed(tmp_path, layout, table):
    path = str(tmp_path / "t.npy")
    np.save(path, table)
    source = read_table(path, ReadOptions(layout=layout))
    assert rows(source) == (A, B, [])
    assert pickle.loads(pickle.dumps(source.read))(1, 3).b.tolist() == B[1:]
    with pytest.raises(InputError, match=r"rhs=.*layout="):
        read_table(path, ReadOptions())


def test_a_table_with_dates_and_labels_needs_its_columns_chosen(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("day;line;ram;DE;FR\n1.2.24;p;0;0;1\n1.2.24;q;7,0;2;-3\n1.2.24;r;8;4;5\n")
    source = read_table(str(path), ReadOptions(rhs="ram", id_column="line", columns=("DE", "FR")))
    assert (rows(source), source.column_names) == ((A, B, ["p", "q", "r"]), ("DE", "FR"))
    with pytest.raises(InputError, match=r"'day'.*columns="):
        read_table(str(path), ReadOptions(rhs="ram", id_column="line"))


def test_a_pandas_pair_keeps_its_labels(tmp_path):
    labels = ["p", "q", "r"]
    source = pair(tmp_path, pd.DataFrame(A, labels, ["u", "v"]).to_csv(), pd.Series(B, labels).to_csv())
    assert (rows(source), source.column_names) == ((A, B, labels), ("u", "v"))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("0.0,1.0\n2.0,-3.0\n4.0,5.0\n", "0.0\n7.0\n8.0\n"),
        ("0.0,1.0\n2,-3\n4,5\n", "0\n7\n8\n"),
        ("0,1\n2,-3\n4,5\n", "0.0\n7\n8\n"),
        ("u,v\n0,1\n2,-3\n4,5\n", "0\n7\n8\n"),
        ("u,v\n0,1\n2,-3\n4,5\n", "0\n0\n7\n8\n"),
        ("0,0;1\n2;-3\n4;5\n", "0,0\n7,0\n8,0\n"),
        ("0.0,1\n2,-3\n4,5\n", "0,7,8\n"),
    ],
)
def test_a_pair_is_read_with_or_without_headers(tmp_path, a, b):
    assert rows(pair(tmp_path, a, b)) == (A, B, [])


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ("1,2\n3,4\n", "5\n6\n7\n", r"has 2 rows, but .* has 3"),
        (",u\np,1\nq,2\n", ",0\nq,1\np,2\n", r"'p' in .* but 'q' in"),
        ("0,1\n2,3\n", "0\n1\n", "header=False"),
        ("1,2\n3,4\n", "5,6\n7,8\n", "but b is one"),
        ("1,2\n3,4\n5,6\n", '5\n""\n6\n7\n', "line 2: .* is empty"),
        pytest.param(",".join("5" * (MAX_DIMS + 1)), "1\n", "limits", id="too wide"),
    ],
)
def test_a_pair_that_does_not_fit_is_refused(tmp_path, a, b, message):
    with pytest.raises(InputError, match=message):
        rows(pair(tmp_path, a, b))


def test_signs_that_b_is_elsewhere_are_reported(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("b,x,y\n1,2,3\n")
    with pytest.raises(InputError, match="other end is called 'b'"):
        read_table(str(path), ReadOptions(layout="A,b"))


def test_a_delimiter_at_the_end_of_each_line_makes_no_column(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("1,2,\n3,4,\n")
    assert rows(read_table(str(path), ReadOptions(layout="A,b"))) == ([[1], [3]], [2, 4], [])
