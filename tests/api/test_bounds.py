"""Replacing a coordinate's own bounds, in every form and by every way in."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.optimize import linprog

import distmem
from distmem import Grid, InputError, ReadOptions
from tests.grids import random_case

inf = np.inf
SQUARE = pd.DataFrame([[1.0, 0], [-1, 0], [0, 1], [0, -1]], ["right", "left", "top", "bottom"], ["x", "y"])
MODEL = """NAME one_term
ROWS
 N cost
 E dead_end
 L x_cap
 L max_y
COLUMNS
 x cost 1 x_cap 1
 y max_y 1
 z dead_end 2
RHS
 rhs x_cap 8 max_y 7
RANGES
 range x_cap 7
BOUNDS
 LO bound x 2
 UP bound x 3
 FX bound y 1
 UP bound z 5
ENDATA
"""


@pytest.fixture(scope="module")
def square():
    return distmem.build((SQUARE, np.ones(4)))


def named(index):
    return dict(zip(index.rows.tolist(), index.facet_names(index.rows), strict=True))


def box(index):
    return np.column_stack(index.bounding_box())


@pytest.mark.parametrize(
    ("sides", "kept", "new", "expected"),
    [
        ((2, 3.5), [], ["x >= 2", "x <= 3.5"], [2, 3.5]),
        ((0, 0), [], ["x = 0"], [0, 0]),
        ((None, 5), [1], ["x <= 5"], [-1, 5]),
        (np.array([-4, np.nan]), [0], ["x >= -4"], [-4, 1]),
        ((-inf, pd.NA), [0], [], [-inf, 1]),
        ((None, None), [0, 1], [], [-1, 1]),
    ],
)
def test_each_side_is_replaced_kept_or_removed(square, sides, kept, new, expected):
    other = square.edit(bounds={"x": sides})
    assert named(other) == {row: SQUARE.index[row] for row in [*kept, 2, 3]} | dict(enumerate(new, 4))
    assert box(other).tolist() == [expected, [-1, 1]]
    assert box(other.edit(bounds={0: (7, 8)})).tolist() == [[7, 8], [-1, 1]]


@pytest.mark.parametrize("sides", [(2, 1), (2, None), (inf, None), (None, -inf), (inf, inf)])
def test_bounds_that_cross_give_an_empty_index_that_can_be_mended(square, sides):
    empty = square.edit(bounds={"x": sides})
    assert empty.info()["empty"]
    assert box(empty.edit(bounds={"x": (0, 9)})).tolist() == [[0, 9], [-1, 1]]


def test_drop_comes_first_and_add_last(square):
    other = square.edit(add="x <= 4", drop="left", bounds={"y": (0, None), "x": (None, 5)})
    assert named(other) == {2: "top", 4: "x <= 5", 5: "y >= 0", 6: "x <= 4"}
    assert named(other.edit(bounds={"x": (-inf, inf)})) == {2: "top", 5: "y >= 0"}


def test_rows_that_say_nothing_are_no_bounds():
    index = distmem.build(([[1.0, 0], [0, 0], [-3, 0], [1, 1e-300]], [inf, 1, -inf, 9]))
    assert index.edit(bounds={0: (0, 1)}).rows.tolist() == [0, 1, 3, 4, 5]
    for A, b in (([[np.nan]], [1]), ([[inf]], [1]), ([[1]], [np.nan])):
        with pytest.raises(InputError, match="row 0"):
            distmem.build((A, b), bounds={0: (0, 1)})


@pytest.mark.parametrize("kind", ["dense", "sparse", "dask", "store"])
def test_any_rows_give_the_optimum_of_a_fresh_program(kind, tmp_path):
    rng = np.random.default_rng(0)
    d = 150 if kind == "sparse" else 6
    general = np.zeros((20, d))
    for row in general:
        row[rng.choice(d, 3, replace=False)] = rng.normal(size=3)
    scales = rng.uniform(0.5, 2, 2 * d)
    A = np.vstack([general, np.vstack([np.eye(d), -np.eye(d)]) * scales[:, None]])
    b = np.append(np.full(20, 9.0), scales)
    order = rng.permutation(len(b))
    source = (A[order], b[order])
    if kind == "sparse":
        source = (sparse.csr_array(source[0]), source[1])
    elif kind == "dask":
        source = (da.from_array(source[0], 7), source[1])
    elif kind == "store":
        distmem.build(source, tmp_path / "a.zarr", shards=2)
        source = tmp_path / "a.zarr"

    index = distmem.build(source, bounds={4: (1.5, 1.5), 0: (-3, None), 2: (-2, 2.5)})
    assert index.info()["form"] == ("sparse" if kind == "sparse" else "dense")
    assert index.n_facets == len(b) - 1
    limits = [(-3, 1), (-1, 1), (-2, 2.5), (-1, 1), (1.5, 1.5), *[(-1, 1)] * (d - 5)]
    directions = rng.normal(size=(4, d))
    expected = [-linprog(-c, general, b[:20], bounds=limits).fun for c in directions]
    assert index.maximize(directions).value == pytest.approx(expected)


def test_a_model_s_constraints_stay_though_they_have_one_term(tmp_path):
    (tmp_path / "m.mps").write_text(MODEL)
    model = distmem.build(tmp_path / "m.mps", add=["2X <= 5", "0 <= 'y' <= 6"])
    free = model.edit(bounds=dict.fromkeys("xyz", (-inf, inf)))
    assert box(free).tolist() == [[1, 8], [-inf, 7], [0, 0]]
    assert box(model.edit(bounds={"y": (None, 4)}))[1].tolist() == [1, 4]


def test_a_box_is_taken_as_a_table(square):
    table = square.table("box").assign(upper=[3, None])
    for given in (table, table.set_index("coordinate")[::-1], pl.DataFrame({"upper": [3], "coordinate": ["x"]})):
        assert box(square.edit(bounds=given)).tolist() == [[-1, 3], [-1, 1]]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"xx": (0, 1)}, "no coordinate 'xx'. Did you mean 'x'"),
        ({2: (0, 1)}, "no coordinate '2'"),
        ({"x": (0, 1), 0: (0, 2)}, "'x' twice"),
        ({"x": 0}, r"Give \(lower, upper\)"),
        ({"x": "01"}, r"Give \(lower, upper\)"),
        ({"x": (0, 1, 2)}, r"Give \(lower, upper\)"),
        ({"x": ("0", 1)}, "must be a number"),
        ({"x": (0, 10**400)}, "Give an infinity"),
        ([(0, 1), (0, 1)], "give a mapping"),
        (pd.DataFrame({"minimum": [0], "maximum": [1]}, ["x"]), "give lower and upper"),
        (pd.DataFrame({"scenario": [1], "lower": [0]}, ["x"]), "has the columns 'scenario'"),
    ],
)
def test_other_bounds_are_refused(square, bounds, message):
    with pytest.raises(InputError, match=message):
        square.edit(bounds=bounds)


def test_a_slack_and_a_hull_have_no_bounds():
    with pytest.raises(InputError, match=r"'y' is a slack.*add='y <= 100'"):
        distmem.build(SQUARE.assign(b=1), read=ReadOptions(rhs="b", slack="y"), bounds={"y": (0, 1)})
    with pytest.raises(InputError, match="no bounds of its own"):
        distmem.build(distmem.Hull(SQUARE), bounds={"x": (0, 1)})
    with pytest.raises(InputError, match="no bounds of its own"):
        distmem.build(distmem.Hull(SQUARE)).edit(add="y <= 0", bounds={"x": (0, 1)})


def test_a_given_centre_stays_unless_it_is_cut_off():
    index = distmem.build((SQUARE, np.ones(4)), center=[0.5, 0.25])
    assert index.edit(bounds={"x": (0, None)}).center.tolist() == [0.5, 0.25]
    assert 2 < index.edit(bounds={"x": (2, 3)}).center[0] < 3


def test_a_generator_s_limits_are_its_bounds():
    case = random_case(0)
    case["gen"][3, 8:10] = 0  # Pmax and Pmin
    grid = distmem.build(Grid(case, "generators", scale=30))
    first, second, third = ("gen2", "gen3", "gen4")
    other = grid.edit(bounds={third: (1, 2)}).edit(bounds={second: (None, 40), third: (-3, None), first: (-5, 900)})
    case["gen"][2:5, 8:10] = [900, -5], [40, 0], [2, -3]
    fresh = distmem.build(Grid(case, "generators", scale=30))
    assert box(other) == pytest.approx(box(fresh))
    assert box(other)[1:3] == pytest.approx(np.array([[0, 40], [-3, 2]]))
    assert list(other.facet_names(other.rows[-2:])) == [f"{second} <= 40", f"{third} >= -3"]
    assert grid.edit(bounds={first: (inf, None)}).maximize({first: 1}).value == -inf


def test_a_family_s_members_are_each_edited_as_if_alone(tmp_path):
    A = np.tile(SQUARE.to_numpy(), (3, 1))
    b = np.repeat([1.0, 2, 3], 4)
    family = distmem.build_family((A, b), tmp_path / "f.zarr", keys=np.repeat(list("abc"), 4), equalities=[4, 8])
    edits = {"bounds": {0: (None, 5), 1: (-7, -6)}, "add": "x0 + x1 <= 9"}
    other = family.edit(**edits)
    for key, lowest in zip("abc", (-1, 2, 3), strict=True):
        assert box(other[key]).tolist() == [[lowest, 5], [-7, -6]]
        assert list(named(other[key]).values()) == list(named(family[key].edit(**edits)).values())
    assert box(other.edit(bounds={0: (0, 0)})["c"]).tolist() == [[0, 0], [-7, -6]]


def test_a_family_s_build_does_not_guess_at_an_absent_coordinate():
    table = pd.DataFrame({"hour": [1, 1, 2], "x": [1, -1, 1], "y": [1, 1, None], "b": 1})
    options = {"by": "hour", "read": ReadOptions(rhs="b")}
    assert box(distmem.build_family(table, bounds={"x": (3, 4)}, **options)[2]).tolist() == [[3, 4], [0, 0]]
    with pytest.raises(InputError, match="'y' has no value in some members"):
        distmem.build_family(table, bounds={"y": (3, 4)}, **options)


def test_the_command_replaces_bounds(cli):
    SQUARE.set_axis(["x", "a=1,b"], axis=1).assign(b=1).to_csv("p.csv", index=False)
    cli(["build", "p.csv", "a.zarr", "--rhs", "b", "--bounds", "a=1,b=-10,"])
    cli(["build", "a.zarr", "b.zarr", "--bounds", "x = -inf, 0.5", "--bounds", "1=,2e1"])
    assert box(distmem.open("b.zarr")).tolist() == [[-inf, 0.5], [-10, 20]]
    for text in ("x=0", "x=0,5,1,5", "x=0;1", "x=0,05", "x=-1,000", "0,1", "x=a,b"):
        assert "give NAME=LOW,HIGH" in cli(["build", "a.zarr", "c.zarr", "--bounds", text], 2).stderr
    assert "twice" in cli("build a.zarr c.zarr --bounds x=0, --bounds x=,1", 2).stderr
