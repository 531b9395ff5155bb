"""Queries in pairs of files, in folders and in pipes."""

import io
import os
import threading
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

POINTS = pd.DataFrame({"hour": np.arange(24) % 3, "y": np.linspace(-3, 3, 24), "x": 0.0})
INSIDE = POINTS.y.abs() <= 2
pytestmark = pytest.mark.usefixtures("pentagon")


def test_ids_that_contradict_the_pairing_are_refused(cli, write):
    write("o.csv", "hour,x,y", "1,0,0", "2,0.5,0", "3,0,1")
    job = "shoot s.zarr o.csv v.csv --id-column hour"
    write("v.csv", "hour,x,y", "1.0,1,0", "02,1,0", "3,0,1")
    assert cli(job).table.t.tolist() == [1, 0.5, 1]
    for ids in ("132", "234", "abc"):
        write("v.csv", "hour,x,y", *(f"{hour},1,0" for hour in ids))
        assert "the same ids in the same order" in cli(job, code=2).stderr
    write("v.csv", "hour,x,y", "1,1,0", "3,1,0", "2,0,1")
    assert "'hour' in different orders" in cli("shoot s.zarr o.csv v.csv", code=2).stderr
    assert len(cli("shoot s.zarr o.csv v.csv --ignore hour").table) == 3


def test_so_is_a_shuffled_index(cli):
    POINTS[["x", "y"]].to_parquet("o.parquet", index=True)
    POINTS[["x", "y"]].sample(frac=1, random_state=0).to_parquet("v.parquet")
    assert "same order" in cli("shoot s.zarr o.parquet v.parquet", code=2).stderr


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("path", ["x.zarr", "x.parquet", "parts", "keyed"])
def test_a_folder_is_filtered_and_its_job_resumes_only_for_the_same_queries(cli, path):
    def save(points):
        if path == "x.zarr":
            xr.Dataset.from_dataframe(points).to_zarr(path, mode="w")
        else:
            dd.from_pandas(points, 12).to_parquet(path, partition_on=["hour"] * (path == "keyed"), overwrite=True)

    save(POINTS)
    job = f"contains s.zarr {path} --where hour=1 -o out.zarr"
    cli(job)
    assert xr.open_zarr("out.zarr").inside.values.tolist() == INSIDE[POINTS.hour == 1].tolist()
    assert "resumed: 8" in cli(job).stderr
    for other in (POINTS.assign(x=0.5), POINTS[:-3], pd.concat([POINTS, POINTS], ignore_index=True)):
        save(other)
        assert "other queries" in cli(job, code=2).stderr


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("path", ["x.zarr", "parts"])
def test_results_that_number_their_queries_do_not_resume_once_those_have_moved(cli, path):
    def save(points):
        if path == "x.zarr":
            xr.Dataset.from_dataframe(points).to_zarr(path, mode="w")
        else:
            dd.from_pandas(points, 2).to_parquet(path, write_index=False, overwrite=True)

    save(POINTS)
    job = f"tightest s.zarr {path} -k 1 --where hour=1 -o out.zarr"
    cli(job)
    assert "resumed: 8" in cli(job).stderr
    save(POINTS[1:])
    assert "another numbering" in cli(job, code=2).stderr
    cli(f"{job} --overwrite")
    assert xr.open_zarr("out.zarr").point.values.tolist() == list(range(0, 23, 3))


def test_parts_are_read_in_the_order_of_their_numbers(cli):
    dd.from_pandas(POINTS, 12).to_parquet("x.parquet")
    assert cli("contains s.zarr x.parquet").table.inside.tolist() == INSIDE.tolist()


def test_points_and_rows_come_through_standard_input(run):
    said = run("contains", "s.zarr", "-", input=POINTS.to_csv(index=False)).stdout
    assert pd.read_csv(io.StringIO(said)).inside.tolist() == INSIDE.tolist()
    assert "/dev/stdin, line 3" in run("contains", "s.zarr", "/dev/stdin", input="x,y\n0,0\n0,a\n", code=2).stderr
    assert (
        "5 facets"
        in run("build", "-", "t.zarr", "--rhs", "cap", "--id-column", "name", input=Path("poly.csv").read_text()).stderr
    )


def test_a_named_pipe_may_carry_an_array(cli):
    os.mkfifo("pipe")
    np.save(data := io.BytesIO(), POINTS[["x", "y"]])
    threading.Thread(target=Path("pipe").write_bytes, args=[data.getvalue()], daemon=True).start()
    cli("contains s.zarr pipe -o out.csv")
    assert pd.read_csv("out.csv").inside.tolist() == INSIDE.tolist()


@pytest.mark.parametrize("query", ["maximize", "project"])
def test_a_query_that_is_not_finite_counts_as_invalid(cli, write, query):
    write("c.csv", "1,0", "nan,1")
    said = cli(f"{query} s.zarr c.csv --mark-invalid -o out.zarr").stderr
    assert ", 1 invalid" in said and "unproved" not in said
    os.remove("out.zarr/x/zarr.json")  # so that the blocks are counted again
    assert ", 1 invalid" in cli(f"{query} s.zarr c.csv --mark-invalid -o out.zarr").stderr
