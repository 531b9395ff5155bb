import json
import math

import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import distmem
from tests import brute

LIMITS = "name,u,value,b\nfar,1,0,5\nright,1,0,1\ntop,0,1,2\ntwin,0,3,6\nleft,-1,0,1\nbottom,0,-1,0\n"


@pytest.fixture(autouse=True)
def rectangle(cli, tmp_path, request):
    if "batch" in request.fixturenames:
        return
    (tmp_path / "limits.csv").write_text(LIMITS)
    (tmp_path / "x.csv").write_text("hour,u,value\nnoon,0.5,1\nnight,4,6\n")
    cli("build limits.csv p.zarr --rhs b --id-column name")


def test_tightest_gives_k_rows_a_point(cli):
    output = cli("tightest p.zarr x.csv -k 2 --id-column hour --names")
    assert output.table.to_dict("list") == {
        "hour": ["noon", "noon", "night", "night"],
        "point": [0, 0, 1, 1],
        "distance": [0.5, 1, -4, -4],
        "facet": [1, 2, 2, 3],
        "constraint": ["right", "top", "top", "twin"],
    }
    assert "2 points" in output.stderr and "row 3 (twin)" in output.stderr and "(right)" not in output.stderr


def test_maximize_and_project_keep_a_coordinate_that_has_a_results_name(cli):
    best = cli("maximize p.zarr x.csv --id-column hour")
    assert best.table.drop(columns="hour").to_dict("list") == {
        "value": [2.5, 16],
        "status": [0, 0],
        "u": [1, 1],
        "value_1": [2, 2],
    }
    assert "2 directions" in best.stderr and "2 optimal" in best.stderr
    near = cli("project p.zarr x.csv --columns u,value")
    assert near.table.to_dict("list") == {"distance": [0, 5], "u": [0.5, 1], "value": [1, 2]}
    assert "1 inside, 1 moved" in near.stderr


@pytest.mark.parametrize("line", ["tightest p.zarr x.npy -k 3", "maximize p.zarr x.npy", "project p.zarr x.npy"])
def test_a_batch_that_has_lost_a_block_resumes(batch, command, line):
    np.save("x.npy", np.load("x.npy")[:450])
    command(*line.split(), "-o", "whole.csv")
    command(*line.split(), "-o", "r.zarr")
    column = "value" if "maximize" in line else "distance"
    (batch / "r.zarr" / column / "c.1").unlink()
    assert "resumed" in command(*line.split(), "-o", "r.zarr")
    found, expected = xarray.open_zarr("r.zarr").to_dataframe(), pd.read_csv("whole.csv")
    assert len(found) == 450 * (3 if "tightest" in line else 1)
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-12)
    assert "tightest" not in line or "other options" in command(*line.split(), "-k", "2", "-o", "r.zarr", code=2)


def test_the_box(cli):
    expected = {"coordinate": ["u", "value"], "lower": [-1, 0], "upper": [1, 2]}
    assert cli("box p.zarr").table.to_dict("list") == expected
    cli("box p.zarr -o box.zarr")
    assert {name: array[:].tolist() for name, array in zarr.open_group("box.zarr", mode="r").arrays()} == expected
    assert "would write over" in cli("box p.zarr -o p.zarr", code=2).stderr


def test_the_box_numbers_coordinates_without_names_as_other_commands_do(cli):
    cli("generate cross -d 2 -o bare.npz")
    cli("build bare.npz bare.zarr")
    assert cli("box bare.zarr").table["coordinate"].tolist() == ["x0", "x1"]


@pytest.mark.parametrize("comment", ["", "# which keeps the file from being parsed in bulk\n"])
def test_names_like_formulas_survive_a_csv(cli, tmp_path, comment):
    (tmp_path / "signs.csv").write_text("n,x,y,b\n+x,1,0,1\n=top,0,1,1\n-x,-1,0,1\n'tis,0,-1,1\n")
    cli("build signs.csv signs.zarr --rhs b --id-column n")
    written = cli("reduce signs.zarr --names").stdout
    assert "'=top" in written
    (tmp_path / "again.csv").write_text(written + comment)
    cli("build again.csv again.zarr --rhs b --id-column constraint")
    assert list(distmem.open("again.zarr").facet_names([0, 1, 2, 3])) == ["+x", "=top", "-x", "'tis"]


def test_reduce_writes_a_file_a_store_or_both(cli):
    output = cli("reduce p.zarr --names")
    assert output.table.to_dict("list") == {
        "constraint": ["right", "top", "left", "bottom"],
        "u": [1, 0, -1, 0],
        "value": [0, 1, 0, -1],
        "b": [1, 2, 1, 0],
    }
    assert "kept 4 of 6 rows" in output.stderr
    assert not cli("reduce p.zarr -o small.npz --store small.zarr").stdout
    assert np.load("small.npz")["rows"].tolist() == distmem.open("small.zarr").rows.tolist() == [1, 2, 4, 5]
    for suffix in ("npz", "ine", "zarr", "csv"):
        cli(f"reduce p.zarr -o again.{suffix}")
        again = distmem.build(f"again.{suffix}", read=distmem.ReadOptions(rhs="b") if suffix == "csv" else None)
        np.testing.assert_array_equal(again.bounding_box(), [[-1, 0], [1, 2]])
    for line, message in (
        ("--store small.zarr", "already holds"),
        ("--overwrite", "no effect"),
        ("-o a.npz --names", "no effect"),
        ("-o a.txt", "End it in one of"),
        ("-o p.zarr", "would write over"),
    ):
        assert message in cli(f"reduce p.zarr {line}", code=2).stderr


def test_an_equality_in_csv_is_two_rows(cli):
    distmem.build(brute.simplex(2), "flat.zarr", equalities=[2])
    output = cli("reduce flat.zarr")
    assert (
        output.table.values.tolist() == [[-1, 0, 0], [0, -1, 0], [1, 1, 1], [-1, -1, -1]]
        and "two rows" in output.stderr
    )


def test_an_empty_polytope_has_its_conflict_named(cli, tmp_path):
    (tmp_path / "limits.csv").write_text(LIMITS + "demand,-1,-1,-4\n")
    cli("build limits.csv p.zarr --rhs b --id-column name --overwrite")
    assert "These rows conflict: right, top, demand" in cli("reduce p.zarr").stderr
    assert "empty" in cli("project p.zarr x.csv --id-column hour", code=2).stderr
    assert cli("maximize p.zarr x.csv --id-column hour").table.status.tolist() == [2, 2]
    assert json.loads(cli("volume p.zarr --json").stdout)["value"] == 0


@pytest.mark.parametrize("suffix", ["csv", "npy", "zarr", "parquet"])
def test_a_sample_streams_to_its_file(cli, monkeypatch, suffix):
    monkeypatch.setattr("distmem.geometry.sampling.sampler.SEGMENT_VALUES", 2048)
    expected = distmem.open("p.zarr").sample(2500, seed=3)
    monkeypatch.setattr("distmem.questions.sample.local_memory", lambda: 1000)
    said = cli(f"sample p.zarr 2500 --seed 3 -o s.{suffix}").stderr
    assert "effective sample size at least" in said and "R-hat at most 1.0" in said
    np.testing.assert_allclose(cli(f"project p.zarr s.{suffix}").table[["u", "value"]], expected, rtol=1e-12)


def test_volume(cli):
    facts = json.loads(cli("volume p.zarr --error 0.01 --json").stdout)
    assert facts["dimension"] == 2 and facts["error"] == 0 and facts["log"] == pytest.approx(math.log(4), rel=1e-12)
    assert float(cli("volume p.zarr").stdout.split()[1]) == pytest.approx(4, rel=0.1)
    assert "full-dimensional; bounded" in cli("info p.zarr").stdout
