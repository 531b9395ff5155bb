import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import distmem
from tests import brute

FORMATS = ["csv", "tsv", "csv.gz", "parquet", "npy", "zarr"]


def load(path):
    if path.endswith(".zarr"):
        return xarray.open_zarr(path, consolidated=False).to_dataframe()
    if path.endswith(".npy"):
        return pd.DataFrame(np.load(path))
    if path.endswith(".parquet"):
        return pd.read_parquet(path)
    separator = "\t" if path.endswith(".tsv") else ","
    return pd.read_csv(path, sep=separator, dtype={"id": str}, keep_default_na=False)


@pytest.fixture
def case(cli):
    A, b = brute.random_polytope(600, 6)
    rng = np.random.default_rng(0)
    points = brute.at_gauge(A, b, np.zeros(6), rng.choice([0.99, 1.01], 300), rng)
    np.savez("poly.npz", A=A, b=b)
    np.savetxt("points.csv", points, delimiter=",")
    cli("build poly.npz s.zarr --shards 2")
    return A, b, points


def test_contains_agrees_with_brute_force(cli, case):
    A, b, points = case
    output = cli("contains s.zarr points.csv")
    table, inside = output.table, brute.contains(A, b, points)
    assert list(table) == ["inside", "facet"]
    assert_array_equal(table.inside, inside)
    assert (table.facet[inside] == -1).all()
    assert brute.violations(A, b, points)[~inside, table.facet[~inside]].all()
    assert f"{inside.sum()} inside, {(~inside).sum()} outside" in output.stderr


def test_margin_agrees_with_brute_force_and_lists_the_most_frequent_row(cli, case):
    output, distances = cli("margin s.zarr points.csv"), brute.distances(*case)
    assert_allclose(output.table.distance, distances.min(axis=1), atol=1e-14)
    assert_array_equal(output.table.facet, distances.argmin(axis=1))
    times = np.bincount(distances.argmin(axis=1))
    assert output.stderr.splitlines()[2].split() == [str(times.max()), "row", str(times.argmax())]


@pytest.mark.parametrize(("n_origins", "n_directions"), [(1, 50), (50, 1), (50, 50), (1, 1)])
def test_a_file_with_one_row_serves_every_ray(cli, case, n_origins, n_directions):
    A, b, points = case
    origins, directions = points[:n_origins] / 2, points[-n_directions:]
    np.savetxt("origins.csv", origins, delimiter=",")
    np.save("directions.npy", directions)
    table = cli("shoot s.zarr origins.csv directions.npy").table
    assert list(table) == ["t", "facet", "status", "steps"]
    assert_allclose(table.t, brute.shoot(A, b, origins, directions), rtol=1e-12)
    assert not table.status.any()


def test_each_status_of_a_ray_is_written(cli, write):
    write("half.csv", "1,0,1")
    write("origins.csv", "0,0", "0,0", "2,0", "0,0")
    write("directions.csv", "4,0", "-1,0", "1,0", "0,0")
    cli("build half.csv s.zarr --layout A,b")
    table = (output := cli("shoot s.zarr origins.csv directions.csv")).table
    assert output.stderr.split("most often hit:")[1].split() == ["1", "row", "0"]
    assert_array_equal(table.t, [0.25, np.inf, np.nan, np.nan])
    assert (table.status.tolist(), table.facet.tolist()) == ([0, 1, 2, 3], [0, -1, 0, -1])


@pytest.mark.parametrize("kind", FORMATS)
def test_ids_and_names_reach_every_format(cli, pentagon, write, kind):
    write("p.csv", "y,id,note,X", "1.5,007,a,0", "3,Zürich,b,-0.9", "0,c d,c,-4")
    assert cli(f"contains s.zarr p.csv --id-column id --names -o r.{kind}").stdout == ""
    assert load(f"r.{kind}").to_dict("list") == {
        "id": ["007", "Zürich", "c d"],
        "inside": [True, False, False],
        "facet": [-1, 2, 1],
        "constraint": ["", "top", "left"],
    }


@pytest.mark.parametrize("kind", FORMATS)
def test_no_points_give_an_empty_table(cli, pentagon, write, kind):
    write("p.csv", "x,y")
    cli(f"margin s.zarr p.csv -o r.{kind}")
    assert load(f"r.{kind}").to_dict("list") == {"distance": [], "facet": []}


def test_one_point_gives_one_row(cli, pentagon, write):
    write("p.csv", "1,1.5")
    output = cli("contains s.zarr p.csv")
    assert output.stdout == "inside,facet\ntrue,-1\n"
    assert output.stderr.startswith("1 point in ")


def test_only_one_file_of_a_ray_needs_the_id_column(cli, pentagon, write):
    write("origin.csv", "0,0")
    write("directions.csv", "way,y,x", "up,1,0", "west,0,-2")
    table = cli("shoot s.zarr origin.csv directions.csv --id-column way").table
    assert (table.way.tolist(), table.t.tolist()) == (["up", "west"], [2, 0.5])
    assert "'road', but no file" in cli("shoot s.zarr origin.csv directions.csv --id-column road", 2).stderr


def test_frames_are_matched_by_name(pentagon):
    index = distmem.open("s.zarr")
    frame = pd.DataFrame({"note": ["a", "b"], "y": [1.5, 0], "x": [0, 1.5]})
    assert index.contains(frame).tolist() == [True, False]
    with pytest.raises(ValueError, match="'x'"):
        index.contains(frame.rename(columns={"x": "z"}))


def test_points_that_are_not_finite_stop_the_job_unless_marked(cli, pentagon, write, tmp_path):
    write("p.csv", "0.5,0", "nan,1", "0,inf")
    assert "point 1 has nan" in cli("contains s.zarr p.csv -o r.csv", 2).stderr
    assert not list(tmp_path.glob("r.*"))
    output = cli("contains s.zarr p.csv --mark-invalid")
    assert output.stdout == "inside,facet\ntrue,-1\nfalse,-1\nfalse,-1\n"
    assert "1 inside, 2 invalid" in output.stderr
    assert_array_equal(cli("margin s.zarr p.csv --mark-invalid").table.distance, [0.5, np.nan, np.nan])
    assert cli("shoot s.zarr p.csv p.csv --mark-invalid").table.status.tolist() == [0, 3, 3]


@pytest.mark.parametrize("kind", ["zarr", "parquet"])
@pytest.mark.slow
def test_the_audit_counts_the_real_errors_of_lsh_mode(cli, kind):
    A, b = brute.random_polytope(5000, 20)
    rng = np.random.default_rng(1)
    points = brute.at_gauge(A, b, np.zeros(20), rng.choice([0.9, 1.01, 1.2], 400), rng)
    distmem.build((A, b), "s.zarr")
    np.save("p.npy", points)
    said = cli(f"contains s.zarr p.npy --mode lsh --probes 1 -o r.{kind}").stderr
    if kind == "zarr":
        audit = zarr.open_group("r.zarr", mode="r").attrs["distmem"]["summary"]["audit"]
    else:
        audit = json.loads(pyarrow.parquet.read_schema("r.parquet").metadata[b"distmem"])["audit"]
    inside, truth = load(f"r.{kind}").inside, brute.contains(A, b, points)
    wrong = (inside != truth).sum()
    assert inside[truth].all()
    assert (audit["sampled"], audit["wrong"]) == (400, wrong)
    assert 0 < audit["interval"][0] < wrong / 400 < audit["interval"][1]
    assert f"audit: {wrong} of 400 sampled points" in said


@pytest.mark.parametrize("kind", FORMATS)
def test_a_sample_reads_back_exactly_from_every_format(cli, pentagon, kind):
    cli(f"sample s.zarr 20 --seed 3 --burn-in 10 -o p.{kind}")
    points = distmem.open("s.zarr").sample(20, 3, burn_in=10)
    assert cli(f"contains s.zarr p.{kind}").table.inside.tolist() == [True] * 20
    rows = pd.read_csv("poly.csv")
    expected = brute.distances(rows[["x", "y"]].to_numpy(float), rows.cap.to_numpy(), points).min(axis=1)
    assert_allclose(cli(f"margin s.zarr p.{kind}").table.distance, expected, atol=1e-15)


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("contains s.zarr nowhere.csv", 2, "nowhere.csv: no such file"),
        ("contains s.zarr empty.csv", 2, "it is empty"),
        ("contains s.zarr wide.csv", 2, "line 1: 3 values, but the polytope has 2 dimensions"),
        ("contains s.zarr gap.csv", 2, "gap.csv, line 3"),
        ("contains s.zarr two.csv --id-column id", 2, "no column 'id'"),
        ("contains s.zarr two.csv --atol -1", 2, "atol is -1.0"),
        ("contains s.zarr two.csv --mode lsh --recall 2", 2, "recall is 2.0"),
        ("contains s.zarr two.csv --probes 2", 2, "--mode lsh"),
        ("contains s.zarr two.csv -o two.csv", 2, "would write over two.csv"),
        ("contains s.zarr two.csv -o s.zarr --overwrite", 2, "would write over /"),
        ("contains s.zarr two.csv -o r.xlsx", 2, "cannot tell the format"),
        ("contains s.zarr two.csv -o no/r.csv", 2, "does not exist"),
        ("contains s.zarr", 2, "POINTS"),
        ("shoot s.zarr two.csv three.csv", 2, "two.csv has 2 rows, but three.csv has 3"),
        ("build poly.csv t.zarr", 2, "--rhs"),
        ("build poly.csv s.zarr --rhs cap --id-column name", 2, "--overwrite"),
        ("build wide.csv t.zarr --layout A,b --equalities one", 2, "--equalities is 'one'"),
        ("build wide.csv t.zarr --layout A,b --paper --bits 3", 2, "--paper"),
        ("generate random -d 3 -o g.npz", 2, "add -n"),
        ("generate cube -d 3 -o s.zarr", 2, "exists"),
        ("contains nowhere.zarr two.csv", 1, "does not exist"),
        ("info two.csv", 1, "not a distmem store"),
    ],
)
def test_a_failure_names_its_cause_and_prints_no_results(cli, pentagon, write, line, code, cause):
    write("empty.csv")
    write("wide.csv", "1,2,3")
    write("gap.csv", "x,y", "1,2", "1,")
    write("two.csv", "0,0", "5,5")
    write("three.csv", "1,0", "1,1", "2,2")
    output = cli(line, code)
    assert cause in output.stderr
    assert output.stdout == ""


def test_a_sample_too_large_for_memory_is_refused_in_python(pentagon):
    with pytest.raises(distmem.InputError, match="writes any number to a file"):
        distmem.open("s.zarr").sample(10**18)


def test_margin_does_not_call_a_point_within_the_tolerance_outside(cli, pentagon, write):
    write("p.csv", "1.0000000000001,0")
    assert cli("contains s.zarr p.csv").table.inside.all()
    assert "1 with a negative margin" in cli("margin s.zarr p.csv").stderr
