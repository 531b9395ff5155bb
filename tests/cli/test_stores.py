import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distmem
from tests import brute


@pytest.mark.parametrize(("kind", "suffix"), [("cube", "npz"), ("cross", "ine"), ("simplex", "zarr"), ("cube", "csv")])
def test_generated_polytopes_are_the_ones_named(cli, kind, suffix):
    cli(f"generate {kind} -d 4 -o poly.{suffix}")
    cli(f"build poly.{suffix} s.zarr" + " --rhs b" * (suffix == "csv"))
    points = np.random.default_rng(0).normal(0.1, 0.4, (200, 4))
    np.save("p.npy", points)
    expected = brute.distances(*getattr(brute, kind)(4), points).min(axis=1)
    assert_allclose(cli("margin s.zarr p.npy").table.distance, expected, atol=1e-14)


def test_a_random_polytope_follows_the_paper_and_its_seed(cli):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(f"generate random -d 5 -n 400 --seed {seed} -o {name}.npz")
    a, b, c = (dict(np.load(f"{name}.npz")) for name in "abc")
    assert a["A"].shape == (400, 5)
    assert np.isin(a["A"], np.arange(-999, 1000)).all() and (a["b"] == 1000).all()
    assert (a["A"] == b["A"]).all() and (a["A"] != c["A"]).any()


def test_two_files_with_equalities(cli, write):
    write("A.csv", "1,1", "-1,0", "0,-1")
    write("b.csv", "1", "0", "0")
    write("p.csv", "0.25,0.75", "0.25,0.25")
    cli("build A.csv s.zarr --b b.csv --equalities 0")
    assert cli("contains s.zarr p.csv").stdout == "inside,facet\ntrue,-1\nfalse,0\n"


@pytest.mark.parametrize(
    ("bound", "shape", "empty", "flat"),
    [(1, "full-dimensional", False, False), (-1, "flat, of dimension 1", False, True), (-2, "empty", True, False)],
)
def test_info_tells_the_shape(cli, write, bound, shape, empty, flat):
    write("poly.csv", "1,0,1", f"-1,0,{bound}", "0,1,1", "0,-1,1", "0,0,5")
    assert ("is empty" in cli("build poly.csv s.zarr --layout A,b").stderr) == empty
    lines = {line[:16].strip(): line[16:] for line in cli("info s.zarr").stdout.splitlines()}
    assert lines["shape"].startswith(shape)
    assert (lines["facets"], lines["ignored rows"]) == ("5", "1")
    facts = json.loads(cli("info s.zarr --json").stdout)
    assert (facts["empty"], facts["flat"], facts["n_dims"]) == (empty, flat, 2)


@pytest.mark.parametrize(("rows", "cause"), [(["1,0,1"], "unbounded"), (["1,0,-1", "-1,0,-1"], "empty")])
def test_sample_refuses_what_has_no_uniform_distribution(cli, write, rows, cause):
    write("poly.csv", *rows)
    cli("build poly.csv s.zarr --layout A,b")
    assert cause in cli("sample s.zarr 5", 2).stderr


def test_verify_names_the_damaged_shard(cli, tmp_path):
    cli("generate random -d 5 -n 3000 -o poly.npz")
    cli("build poly.npz s.zarr --shards 3")
    assert "is intact" in cli("verify s.zarr").stdout
    files = (path for path in (tmp_path / "s.zarr").glob("**/shards/1/**/*") if path.is_file())
    largest = max(files, key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-1])
    said = cli("verify s.zarr", 1).stderr
    assert "shard 1" in said and "shard 0" not in said and "shard 2" not in said


def test_names_from_a_file_cannot_steer_the_terminal(cli, write):
    write("poly.csv", "name,x\x1b[2J,y,b", "r\x1b[2J,1,0,1")
    write("p.csv", "5,0")
    cli("build poly.csv s.zarr --rhs b --id-column name")
    for said in (cli("info s.zarr").stdout, cli("contains s.zarr p.csv").stderr, cli("plot s.zarr --axes a", 2).stderr):
        assert r"\x1b[2J" in said and "\x1b" not in said


@pytest.mark.parametrize("size", [None, 8])
def test_info_sees_a_file_that_is_lost_or_cut_short(pentagon, cli, tmp_path, size):
    (rows,) = tmp_path.glob("s.zarr/*/rows/A/c.*")
    rows.unlink() if size is None else rows.write_bytes(rows.read_bytes()[:size])
    assert "rows/A/c.0.0 is " in cli("info s.zarr", code=1).stderr


def test_generated_points_and_hours_are_ready_to_use(cli):
    for name in ("p.npy", "p.parquet"):
        cli(f"generate points -d 3 --count 2000 --spread 0.5 --seed 4 -o {name}")
    points = np.load("p.npy")
    assert points.shape == (2000, 3) and points.std() == pytest.approx(0.5, rel=0.05)
    np.testing.assert_array_equal(pd.read_parquet("p.parquet")[["x0", "x1", "x2"]], points)

    cli("generate hours -d 3 -n 20 --count 5 -o hours.csv")
    cli("build hours.csv hours.zarr --by hour --rhs b")
    hours = distmem.open("hours.zarr")
    assert hours.keys == [0, 1, 2, 3, 4] and hours[3].n_facets == 20
    for wrong in ("points -d 3", "cube -d 3 --count 2", "points -d 1 --count 1 -n 2"):
        assert "--count" in cli(f"generate {wrong} -o x.csv", code=2).stderr
    assert "--spread is only for points" in cli("generate cube -d 3 --spread 1 -o x.csv", code=2).stderr
