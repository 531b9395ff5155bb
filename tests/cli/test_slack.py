"""A coordinate that the build dropped still counts."""

import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distmem
from distmem import InputError, ReadOptions

# With x + s + y = 0: x and y within [-1, 2], and s at most 1.5.
ROWS = "x,s,y,cap", "1,0,0,2", "-1,0,0,1", "0,0,1,2", "0,0,-1,1", "0,1,0,1.5"


@pytest.fixture
def index(cli, write):
    write("p.csv", *ROWS)
    cli("build p.csv s.zarr --rhs cap --slack s")
    return distmem.open("s.zarr")


def test_python_calls_speak_of_it(index):
    assert (index.slack, index.column_names, index.reduce().slack) == ("s", ["x", "y"], "s")
    for direction in ({"s": 1}, pd.Series({"y": 0, "s": 1, "x": 0}), [0, 1, 0], [-1, -1]):
        assert index.maximize(direction).value == pytest.approx(1.5)
    np.testing.assert_allclose(index.bounding_box(["s", "x"]), [[-4, -1], [1.5, 2]])


def test_commands_speak_of_it(index, cli, write):
    write("c.csv", "s,x,y", "1,0,0", "-1,0,0")
    best = cli("maximize s.zarr c.csv").table
    np.testing.assert_allclose([best.value, best.s, best.x + best.y], [[1.5, 4], [1.5, -4], [-1.5, 4]])
    assert cli("box s.zarr").table.to_numpy().tolist()[-1] == ["s", -4, 1.5]
    write("x.csv", "x,s,y", "3,-3,0")
    np.testing.assert_allclose(cli("project s.zarr x.csv").table[["x", "y", "s"]], [[2, 0, -2]], atol=1e-9)
    assert "5 sides" in cli("plot s.zarr --axes s,y -o p.svg").stderr
    assert ">s</text>" in Path("p.svg").read_text()


def test_its_column_must_balance_the_others(index, cli, write):
    wrong = np.array([[0.5, -0.75, 0.25], [0.5, 0.5, 0.25]])
    for points in (wrong, pd.DataFrame(wrong, columns=[*"xsy"]), da.from_array(wrong), [1, 0, 0]):
        with pytest.raises(InputError, match=r"the slack 's' is 0.*to balance the others it must be -"):
            np.asarray(index.contains(points))
    with pytest.raises(InputError, match="to balance"):
        index.shoot([0, 0], {"x": 1, "s": 5})
    assert index.shoot([0, 0], {"x": 1, "s": -1}).t == index.shoot([0, 0], {"x": 1}).t == 2
    write("x.csv", "s,x,y", "-0.67,0.33,0.33", ",1,1", "-0.70,0.33,0.33")
    assert "x.csv, line 4: the slack 's' is -0.7, but" in cli("contains s.zarr x.csv", 2).stderr
    assert cli("contains s.zarr x.csv --ignore s").table.inside.all()


@given(st.integers(0, 99), st.sampled_from(["%.0f", "%.2f", "%.4g", "%.6g", "%r"]), st.sampled_from("fd"))
def test_rounding_alone_never_unbalances_it(index, seed, spelling, kind):
    x, y = np.random.default_rng(seed).normal(0, 1000, (2, 20)).astype(kind)
    points = np.array([[float(spelling % float(each)) for each in row] for row in zip(x, -x - y, y, strict=True)], kind)
    np.testing.assert_array_equal(index.margin(points)[0], index.margin(points[:, ::2])[0])
    points[7, 1] += 30
    with pytest.raises(InputError, match="to balance"):
        index.margin(points)


def test_both_ways_to_say_it_agree_on_real_hours(shared_data):
    read = {"rhs": "RAM", "columns": ("BE", "DE", "FR", "NL"), "where": ("Period=1", "Date=01/11/2015")}
    values = [
        distmem.build(shared_data / "grids/PTDF6h.csv", read=ReadOptions(**read, **way)).maximize({"NL": 1}).value
        for way in ({"slack": "NL"}, {"sum_zero": True})
    ]
    assert values[0] == pytest.approx(values[1]) and values[0] > 1000


def test_an_older_store_refuses_a_weight_that_it_cannot_use(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "store/format2.zip").extractall(tmp_path)
    index = distmem.open(next(tmp_path.glob("*/build-*")).parent)
    names = index.column_names or [f"x{k}" for k in range(index.n_dims)]
    with pytest.raises(InputError, match=r"'NL' holds 1.*build the store again"):
        index.maximize(pd.DataFrame([dict.fromkeys(names, 0.0) | {"NL": 1.0}]))
