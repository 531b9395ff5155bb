"""Tables in memory are matched by their labels, whichever library they come from."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import distmem
from distmem import InputError

ROWS = pd.DataFrame(np.eye(3), columns=["x", "y", "z"])
LIMITS = [1, 10, 100]
POINTS = pd.DataFrame({"z": [50.0, 99.75, 0.0], "x": [0.5, 0.0, 0.0], "y": [5, 0, 12]})
MARGINS = [0.5, 0.25, -2]
TABLES = {
    "pandas": lambda frame: frame,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, 2),
    "records": lambda frame: frame.to_records(index=False),
}
KINDS = TABLES | {"xarray": xr.DataArray}


@pytest.fixture(scope="module")
def index():
    return distmem.build((ROWS, LIMITS))


@pytest.mark.parametrize("kind", KINDS)
def test_rows_keep_their_column_names(build, kind):
    index = build((KINDS[kind](ROWS), LIMITS))
    assert index.column_names == ["x", "y", "z"]
    assert index.margin(POINTS)[0].tolist() == MARGINS


@pytest.mark.parametrize("kind", KINDS)
def test_points_go_by_name_or_are_refused(index, kind):
    assert index.margin(KINDS[kind](POINTS))[0].tolist() == MARGINS
    for names in (["u", "v", "w"], ["z", "x", "w"]):
        with pytest.raises(InputError, match="'y'"):
            index.margin(KINDS[kind](POINTS.set_axis(names, axis=1)))


@pytest.mark.parametrize("kind", TABLES)
def test_points_may_have_an_id_column(index, kind):
    assert index.margin(TABLES[kind](POINTS.assign(hour=["a", "b", "c"], run=7)))[0].tolist() == MARGINS


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars", "dask"])
def test_an_empty_cell_is_named(index, kind):
    with pytest.raises(InputError, match="column 'y' has no value"):
        index.margin(TABLES[kind](POINTS.assign(y=pd.array([1, None, 2], "Int64"))))


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars"])
def test_a_column_of_lists_is_passed_over(index, kind):
    assert index.margin(TABLES[kind](POINTS.assign(tags=[[1], [2, 3], []])))[0].tolist() == MARGINS


def test_a_square_data_array_is_read_along_its_labelled_axis(index):
    points = xr.DataArray(POINTS.to_numpy().T, dims=["zone", "hour"], coords={"zone": list(POINTS)})
    assert index.margin(points)[0].tolist() == index.margin(points.T)[0].tolist() == MARGINS
    A = xr.DataArray([[1.0, 2], [0, 1]], dims=["zone", "line"], coords={"zone": ["x", "y"]})
    small = distmem.build((A, xr.DataArray([1.0, 1], dims="line")))
    assert small.column_names == ["x", "y"] and small.separate([0.75, 0]) == 1
    with pytest.raises(InputError, match="transpose"):
        index.margin(POINTS.T)


def test_a_polytope_without_names_goes_by_position():
    index = distmem.build((np.eye(3), LIMITS))
    assert index.column_names is None
    assert index.margin(POINTS[["x", "y", "z"]])[0].tolist() == MARGINS
    with pytest.raises(InputError, match="'a' in column 'note' is not a number"):
        index.margin(POINTS[["x", "y"]].assign(note="a"))


def test_a_direction_may_be_a_mapping(index):
    assert index.maximize({"z": 2, "x": 1}).value == 201
    assert index.shoot([0, 0, 0], {"y": 2}).t == 5
    with pytest.raises(InputError, match=r"no coordinate 'zz'\. Did you mean 'z'"):
        index.maximize({"zz": 1})


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars"])
def test_rays_with_the_same_ids_in_another_order_are_refused(index, kind):
    origins = (POINTS * 0).assign(hour=[1, 2, 3])
    directions = POINTS.assign(hour=[1, 2, 3])
    assert index.shoot(TABLES[kind](origins), TABLES[kind](directions)).facet.tolist() == [0, 2, 1]
    with pytest.raises(InputError, match="'hour' in different orders"):
        index.shoot(TABLES[kind](origins), TABLES[kind](directions.assign(hour=[2, 1, 3])))
