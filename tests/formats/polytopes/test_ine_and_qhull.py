"""The text formats of cddlib, lrs and qhull."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from distmem._errors import InputError
from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.sources import ReadOptions

SHARED = Path(__file__).resolve().parents[4] / "shared" / "data" / "ine"
ROWS = "0 1 0\n0 0 1\n2 -1 -0.25\n"
TRIANGLE = f"begin\n3 3 real\n{ROWS}end\n"
NORMALS = "3\n3\n-1 0 -0\n0 -1 0\n0.6 0.8 -2.4\n"


def load(path, size=2):
    source = open_polytope(path, ReadOptions())
    blocks = list(source.blocks(size))
    assert all(len(block.b) == size for block in blocks[:-1])
    A = np.concatenate([block.A for block in blocks])
    b = np.concatenate([block.b for block in blocks])
    assert source.n_rows in (None, len(b))
    return A, b, source


@pytest.fixture
def saved(tmp_path):
    def save(content, name="p.ine"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        TRIANGLE,
        "my triangle\n* V-representation, begin and linearity in a comment\nH-representation\n" + TRIANGLE,
        "hull of three points\nH-representation\n" + TRIANGLE,
        TRIANGLE + "maximize\n0 1 1\nincidence\n*Totals: facets=3\n",
        TRIANGLE.replace("3 3 real", "***** 3 rational").replace("-0.25", "-1/4"),
        TRIANGLE.replace("-0.25", f"-{10**400}/{4 * 10**400}"),
        TRIANGLE.replace(" -1 ", "\n\n* a remark\n-1\n"),
        "begin 3 3 real 0 1 0 0 0 1 2 -1 -.25 end",
        TRIANGLE.upper().replace("\n", "\r\n").encode("utf-16"),
        ("* caf\u00e9\n" + TRIANGLE).encode("cp1252"),
        gzip.compress(TRIANGLE.encode(), mtime=0),
    ],
    ids=range(11),
)
def test_ine_rows_are_b_then_minus_a(content, saved):
    A, b, source = load(saved(content))
    assert A.tolist() == [[-1, 0], [0, -1], [1, 0.25]]
    assert b.tolist() == [0, 0, 2]
    assert source.equalities() == []


@pytest.mark.parametrize("name", ["p.ine.gz", "P.INE", "p.txt", "p"])
def test_ine_is_recognised_under_other_names(name, saved):
    assert load(saved(gzip.compress(TRIANGLE.encode()), name))[1].tolist() == [0, 0, 2]


@pytest.mark.parametrize("keyword", ["linearity", "equality", "partial_enum"])
@pytest.mark.parametrize("form", ["{} 2 3 1\n" + TRIANGLE, "{} 2\n1\n3\n" + TRIANGLE, TRIANGLE + "{} 2 1 3"])
def test_linearity_counts_from_one(keyword, form, saved):
    assert open_polytope(saved(form.format(keyword)), ReadOptions()).equalities() == [0, 2]


@pytest.mark.parametrize("count", ["1", "*****"])
def test_nonnegative_adds_rows_after_the_users(count, saved):
    A, b, source = load(saved(f"nonnegative\nbegin\n{count} 3 integer\n5 -1 -1\nend\n"))
    assert A.tolist() == [[1, 1], [-1, 0], [0, -1]]
    assert b.tolist() == [5, 0, 0]
    assert [block.names for block in source.blocks(2)] == [["row 0", "x0 >= 0"], ["x1 >= 0"]]


def test_a_long_integer_is_the_nearest_float64(saved):
    assert load(saved(TRIANGLE.replace("2 -1", f"{2**70 + 1} -1")))[1][2] == 2.0**70


def test_lines_that_cut_across_rows_are_refused(saved):
    with pytest.raises(InputError, match="line 3: 2 values, but each row needs 3"):
        load(saved(TRIANGLE.replace("1 0\n0", "1\n0 0")))


def test_a_row_after_the_end_is_refused(saved):
    with pytest.raises(InputError, match="a row after `end`"):
        load(saved(TRIANGLE.replace("end", "end\n1 -1 0")))
    assert len(load(saved(TRIANGLE.replace("end", "end\nmaximize\n0 1 1")))[1]) == 3


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_file_of_many_batches(wrapped, saved):
    rows = np.random.default_rng(0).normal(size=(8000, 20))
    gap = "\n" if wrapped else " "
    body = "".join(f"{row[0]}{gap}{' '.join(map(str, row[1:]))}\n" for row in rows.tolist())
    A, b, _ = load(saved(f"begin\n8000 20 real\n{body}end\n"), 3000)
    assert_array_equal(np.column_stack([b, -A]), rows)
    with pytest.raises(InputError, match=f"line {2 + 4000 * (1 + wrapped) + 1}: more rows"):
        load(saved(f"begin\n4000 20 real\n{body}end\n"), 3000)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no `begin`"),
        ("V-representation\n" + TRIANGLE, "line 1: this is a V-representation"),
        ("name V-representation\n" + TRIANGLE, "V-representation"),
        (TRIANGLE + "hull\n", "line 7: this is a V-representation"),
        (TRIANGLE.replace("3 3", "4 3"), "line 6: 3 rows, but 4 are declared"),
        (TRIANGLE.replace("3 3", "2 3"), "line 5: more rows than the 2"),
        (TRIANGLE.replace("0 0 1", "0 0"), "line 4: 2 values, but each row needs 3"),
        (TRIANGLE.replace("0 0 1", "0 0 1 1"), "line 4: 4 values, but each row needs 3"),
        (TRIANGLE.replace("end\n", ""), "without `end`"),
        (TRIANGLE.replace("0.25", "0,25"), "line 5: '-0,25' is not a number"),
        (TRIANGLE.replace("0.25", "1_0"), "not a number"),
        (TRIANGLE.replace("0.25", "1/0"), "not a number"),
        (TRIANGLE.replace("2 -1", "1e999 -1"), "beyond the range"),
        (TRIANGLE.replace(" real", ""), "follows `begin`"),
        ("linearity 2 1\n" + TRIANGLE, "line 1: `linearity` must be followed"),
        ("linearity 1 1 2\n" + TRIANGLE, "line 1: `linearity` must be followed"),
        ("linearity 1 0\n" + TRIANGLE, "names row 0"),
        (TRIANGLE + "linearity 1 4\n", "line 7: names row 4"),
        ("nonnegative orthant\n" + TRIANGLE, "option or part of a name"),
        (TRIANGLE + "nonnegative\n", "only before `begin`"),
        (TRIANGLE * 2, "second `begin`"),
    ],
)
def test_a_faulty_ine_is_refused(content, message, saved):
    with pytest.raises(InputError, match=message):
        load(saved(content))


@pytest.mark.parametrize(
    ("size", "message"), [(f"{10**12} 3", "limit"), ("3 20000", "limit"), (f"{10**9} 3", "has only")]
)
def test_impossible_sizes_are_refused_on_opening(size, message, saved):
    with pytest.raises(InputError, match=message):
        open_polytope(saved(TRIANGLE.replace("3 3", size)), ReadOptions())


def test_an_ext_file_is_refused_by_name(saved):
    with pytest.raises(InputError, match="V-representation"):
        load(saved(TRIANGLE, "p.ext"))  # as rows; `build` reads it as a hull


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public polytopes are not here")
@pytest.mark.filterwarnings("error")
def test_public_polytopes_hold_the_expected_points():
    for name, expected in json.loads((SHARED / "expected.json").read_text()).items():
        A, b, source = load(SHARED / name, 1000)
        assert A.shape == (expected["n_facets"], expected["n_dims"]), name
        assert source.equalities() == expected["equalities"], name
        excess = np.array(expected["points"]) @ A.T - b
        excess[:, source.equalities()] = np.abs(excess[:, source.equalities()])
        assert (excess <= 1e-12 * np.linalg.norm(A, axis=1)).all(1).tolist() == expected["inside"], name


@pytest.mark.parametrize("name", ["hull.qhull", "hull.txt", "normals"])
def test_qhull_offsets_are_minus_b(name, saved):
    A, b, _ = load(saved(NORMALS, name))
    assert A.tolist() == [[-1, 0], [0, -1], [0.6, 0.8]]
    assert b.tolist() == [0, 0, 2.4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3\n2\n0.5 0.5 0.5\n-0.5 0.5 0.5\n", "If these are points"),
        ("3 rbox c\n2\n0.5 0.5 0.5\n-0.5 0.5 0.5\n", "qconvex n"),
        (NORMALS.replace("3\n3", "3\n4"), "3 rows, but 4"),
        (NORMALS.replace("0 -1 0", "0 -1"), "line 4: 2 values"),
    ],
)
def test_other_qhull_files_are_refused(content, message, saved):
    with pytest.raises(InputError, match=message):
        load(saved(content, "hull.txt"))


def test_an_unknown_format_lists_the_known_ones(saved):
    with pytest.raises(InputError, match=r"from a \.yaml file.*\.ine.*\.csv"):
        load(saved('{"A": [[1]], "b": [1]}', "p.yaml"))
