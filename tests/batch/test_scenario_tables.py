"""Tables of scenarios: how they are read, how queries find theirs, and how results are labelled."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray

import distmem
from distmem import InputError, Scenarios
from distmem.batch.scenarios import shelves
from distmem.batch.summary import Totals
from tests import brute

BOUNDS = pd.DataFrame(
    [("b", "x", None, 0.5), ("a", "y", 0, 0), ("b", "y", -1, 0.25), ("none", None, None, None), ("a", "y", 0, None)],
    columns=["scenario", "coordinate", "lower", "upper"],
)
SUMS = [0.75, 1, 2]  # the most of x + y in each of those


@pytest.fixture(scope="module")
def square():
    A, b = brute.cube(2)
    return distmem.build((pd.DataFrame(A, columns=["x", "y"]), b))


def two_buses(coordinates):
    """One line of 100 MW, from a generator's bus to a load of 50 MW, where another generator stands idle."""
    bus = np.zeros((2, 13))
    bus[:, :3] = [[1, 3, 0], [2, 1, 50]]
    gen = np.zeros((2, 21))
    gen[:, [0, 1, 7, 8]] = [[1, 50, 1, 500], [2, 0, 1, 500]]
    branch = np.zeros((1, 13))
    branch[0, [0, 1, 3, 5, 10]] = [1, 2, 0.1, 100, 1]
    case = {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch}
    return distmem.build(distmem.Grid(case, coordinates=coordinates, outages="none"))


@pytest.fixture(scope="module")
def line():
    """The one coordinate is a further transfer over the line."""
    return two_buses(pd.DataFrame({"more": [1.0, -1.0]}, ["bus1", "bus2"]))


def sums(index, bounds, **options):
    return index.maximize([1, 1], scenarios=Scenarios(bounds=bounds, **options), points=False).value.tolist()


def test_bounds_come_from_any_table_in_order_of_first_appearance(square, tmp_path):
    BOUNDS.to_csv(tmp_path / "plain.csv")
    BOUNDS.to_csv(tmp_path / "german.csv", sep=";", decimal=",", index=False)
    BOUNDS.assign(coordinate=[0, 1, 1, None, 1]).to_csv(tmp_path / "floats.csv")
    BOUNDS.to_parquet(tmp_path / "b.parquet")
    renamed = BOUNDS.rename(columns=str.title).assign(gene="g").iloc[:, ::-1]
    numbered = BOUNDS.assign(coordinate=BOUNDS.coordinate.map({"x": 0, "y": 1}))
    spaced = BOUNDS.assign(scenario=["b 1", "a", "b\N{NO-BREAK SPACE}1", "none", "a "])
    tables = [
        BOUNDS,
        spaced,
        BOUNDS.set_index("scenario"),
        pl.from_pandas(BOUNDS),
        BOUNDS.to_dict("list"),
        renamed,
        numbered,
    ]
    for table in [*tables, *tmp_path.iterdir()]:
        assert sums(square, table) == SUMS
    assert sums(square, BOUNDS[:0]) == []
    assert list(square.table("maximize", [1, 1], bounds=BOUNDS[:0], points=False)) == ["scenario", "value", "status"]


@pytest.mark.parametrize("is_scattered", [False, True])
def test_many_scenarios_go_through_several_shelves_and_pieces(square, monkeypatch, is_scattered):
    monkeypatch.setattr(shelves, "_SHELF_VALUES", 100)
    monkeypatch.setattr(shelves, "_MOST_UNWRITTEN_BYTES", 1000)
    monkeypatch.setattr("distmem.formats.tables.base._PIECE_VALUES", 150)
    rng = np.random.default_rng(0)
    uppers = pd.DataFrame(rng.integers(0, 3, (200, 2)) / 2, rng.permutation(200), ["x", "y"])
    table = uppers.melt(ignore_index=False, var_name="coordinate", value_name="upper").assign(lower=np.nan)
    table = table.loc[slice(None) if is_scattered else uppers.index].rename_axis("scenario")
    found = square.table("maximize", [1, 1], bounds=table, points=False)
    assert found.scenario.tolist() == uppers.index.tolist() and found.value.tolist() == uppers.sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (BOUNDS.replace("x", "X_"), r"bounds, row 0 .*no coordinate 'X_'. Did you mean 'x'"),
        (BOUNDS.rename(columns={"upper": "ub"}), "no column 'upper'"),
        (BOUNDS.replace({"scenario": {"none": None}}), "row 3 .*no scenario"),
        (BOUNDS.replace({"coordinate": {"x": None}}), "row 0 .*no coordinate"),
        (BOUNDS.assign(lower=[0, 0, 0, None, -1]), "'a' gives 'y' two different bounds"),
        (BOUNDS.assign(upper=[1, "high", 1, None, 1]), "'high' in column 'upper' is not a number"),
        (BOUNDS.assign(hour=range(5)), "has a column 'hour', but only 'scenario'"),
        ([("a", "x", 0, 0)], "bounds is a list: give a table"),
    ],
)
def test_bad_bounds_are_refused_with_their_cause(square, table, said):
    with pytest.raises(InputError, match=said):
        sums(square, table)


def test_scenarios_are_refused_where_they_cannot_apply(square, line):
    scenarios = Scenarios(bounds=BOUNDS)
    hull = distmem.build(distmem.Hull(np.eye(2)))
    family = distmem.build_family(brute.cube(2), keys=[0, 0, 1, 1])
    for call, said in [
        (lambda: Scenarios(), "no table"),
        (lambda: square.maximize([1, 1], scenarios=BOUNDS), "give distmem.Scenarios"),
        (lambda: square.contains([0, 0], scenarios=scenarios), "contains takes no scenarios of bounds"),
        (lambda: square.table("margin", [0, 0], scenarios=scenarios), "margin takes no scenarios"),
        (lambda: square.maximize([1, 1], scenarios=Scenarios(loads=[1])), "loads are for a grid"),
        (lambda: square.table("maximize", [1, 1], scenarios=scenarios, bounds=BOUNDS), "two ways"),
        (lambda: square.table("maximize", [1, 1], bounds=BOUNDS, id_column="hour"), "no table of queries"),
        (lambda: hull.maximize([1, 1], scenarios=scenarios), "form 'hull'"),
        (lambda: family.maximize([1, 1], scenarios=scenarios), "a family takes no scenarios"),
        (lambda: family.table("maximize", [1, 1], bounds=BOUNDS), "form 'family'"),
        (lambda: line.contains([0], mode="lsh", scenarios=Scenarios(ratings=[1])), "answered exactly"),
    ]:
        with pytest.raises(InputError, match=said):
            call()


def test_queries_go_by_label_or_else_by_position(square):
    scenarios = Scenarios(bounds=BOUNDS)
    directions = pd.DataFrame([[3, 0], [1, 0], [0, 2]], ["none", "b", "a"], ["x", "y"])
    in_columns = [directions.rename_axis(name).reset_index() for name in ("scenario", "when")]
    for labelled in (directions, *in_columns, pl.from_pandas(in_columns[1])):
        assert square.maximize(labelled, scenarios=scenarios).value.tolist() == [0.5, 0, 3]
    for bare in (directions.to_numpy(), directions.reset_index(drop=True)):
        assert square.maximize(bare, scenarios=scenarios).value.tolist() == [1.5, 1, 2]
    lazy = square.maximize(da.from_array(directions.to_numpy(), (2, 2)), scenarios=scenarios)
    assert lazy.value.compute().tolist() == [1.5, 1, 2]

    found = square.table("maximize", directions, scenarios=scenarios)
    assert found.index.tolist() == found.scenario.tolist() == ["b", "a", "none"]
    assert list(found) == ["scenario", "value", "status", "x", "y"] and found.value.tolist() == [0.5, 0, 3]
    for wrong, said in [
        (directions[:2], "no row for the scenario 'a'"),
        (directions.rename({"a": "c"}), "directions has the label 'c', which bounds lacks"),
        (directions.rename({"a": "b"}), "label 'b' twice"),
        (directions.assign(name=["a", "b", "none"]), "'name' and 'its index' both have"),
        (np.eye(2), "3 scenarios, but directions has 2"),
    ]:
        with pytest.raises(InputError, match=said):
            square.maximize(wrong, scenarios=scenarios)


def test_tables_of_a_grid_go_together_by_their_times(line, tmp_path):
    hours = pd.date_range("2030-01-01", periods=3, freq="h", tz="UTC", name="hour")
    ratings = pd.DataFrame({"1-2": [100.0, 200, 400]}, hours)
    loads = pd.DataFrame({"bus2": [10.0, 40, 120]}, hours)
    more = pd.DataFrame({"more": [0.0, 20, 40]}, hours)
    found = line.table("loading", more[::-1], ratings=ratings, loads=loads.tz_convert("Asia/Tokyo").iloc[[1, 2, 0]])
    assert found.loading.tolist() == pytest.approx([0.1, 0.3, 0.4]) and (found.scenario == hours).all()
    assert (found.index == hours).all()

    ratings.to_csv(tmp_path / "ratings.csv")
    more[::-1].to_csv(tmp_path / "more.csv")
    loads[::-1].to_parquet(tmp_path / "loads.parquet")
    files = {"ratings": tmp_path / "ratings.csv", "loads": tmp_path / "loads.parquet"}
    assert line.table("loading", tmp_path / "more.csv", **files).loading.tolist() == pytest.approx([0.1, 0.3, 0.4])

    only_once = {"scenario": hours[1:2], "coordinate": "gen0", "lower": np.nan, "upper": 5}
    scenarios = Scenarios(bounds=pd.DataFrame(only_once), ratings=ratings / 4, loads=loads)
    assert two_buses("generators").maximize([1, 0], scenarios=scenarios).value.tolist() == pytest.approx([10, 5, 100])


def test_levels_go_by_their_names_and_frames_that_lost_other_rows_are_refused(line):
    levels = pd.MultiIndex.from_tuples([(1, 2), (2, 1)], names=["day", "hour"])
    more = pd.DataFrame({"more": [1.0, 2]}, levels)
    loads = pd.DataFrame({"bus2": [10.0, 20]}, levels)
    for queries in (more, more[::-1], more.swaplevel(), more.swaplevel()[::-1], more[::-1].reset_index()):
        assert line.loading(queries, scenarios=Scenarios(loads=loads)).flow.ravel() == pytest.approx([11, 22])

    more = pd.DataFrame({"more": [1.0, 2, 3, 4]})
    loads = pd.DataFrame({"bus2": [10.0, 20, 30, 40]})
    from_1 = loads.set_axis(pd.RangeIndex(1, 5, name="hour"))
    assert line.loading(more, scenarios=Scenarios(loads=from_1)).flow.ravel() == pytest.approx([11, 22, 33, 44])
    with pytest.raises(InputError, match="has the label '3', which loads lacks"):
        line.loading(more.drop(1), scenarios=Scenarios(loads=loads.drop(3)))
    some = {"scenario": [1, 2], "coordinate": "gen0", "lower": 0, "upper": 5}  # which may count from 0 or from 1
    with pytest.raises(InputError, match="4 scenarios, but bounds has 2"):
        two_buses("generators").maximize([1, 0], scenarios=Scenarios(bounds=some, loads=loads))


def test_one_point_serves_bare_ratings_and_bad_ones_are_located(line):
    ratings = np.array([[60.0], [80], [0]])
    assert line.contains([20], scenarios=Scenarios(ratings=ratings)).tolist() == [False, True, True]
    assert line.table("contains", [20], ratings=ratings).scenario.tolist() == [0, 1, 2]
    for kind, table, said in [
        ("ratings", {"1-2": [1, -5]}, r"ratings, row 1 .*'1-2': -5 is no rating"),
        ("loads", {"bus2": [1, np.nan]}, r"loads, row 1 .*'bus2'"),
        ("loads", {"bsu2": [1]}, "Did you mean 'bus2'"),
    ]:
        with pytest.raises(InputError, match=said):
            line.loading([0], scenarios=Scenarios(**{kind: pd.DataFrame(table)}))


def test_a_text_table_of_a_grid_has_a_header_unless_told(line, tmp_path):
    (tmp_path / "named.csv").write_text("2\n10\n20\n")
    (tmp_path / "bare.csv").write_text("0,10\n0,20\n")
    assert line.table("loading", [0], loads=tmp_path / "named.csv").flow.tolist() == pytest.approx([10, 20])
    assert line.table("loading", [0], loads=tmp_path / "bare.csv", header=False).flow.tolist() == pytest.approx(
        [10, 20]
    )
    with pytest.raises(InputError, match=r"no bus '0'.*header=False"):
        line.table("loading", [0], loads=tmp_path / "bare.csv")


def test_labels_are_found_in_any_column_and_a_row_of_totals_is_refused(line, tmp_path):
    text = "bus2,remark,day,hour\n10,calm,1,1\n20,wind,1,2\n"
    (tmp_path / "loads.csv").write_text(text)
    assert line.table("loading", [0], loads=tmp_path / "loads.csv").scenario.tolist() == ["1 1", "1 2"]
    (tmp_path / "loads.csv").write_text(text + "30,Total,,\n")
    with pytest.raises(InputError, match="Total"):
        line.table("loading", [0], loads=tmp_path / "loads.csv")


def test_the_command_labels_its_results_and_resumes_only_the_same_scenarios(cli, square):
    square.edit(store="p.zarr")
    BOUNDS.to_csv("bounds.csv", index=False, sep=";")
    pd.DataFrame({"x": [1], "y": [1]}).to_csv("c.csv", index=False)
    job = "maximize p.zarr c.csv --bounds bounds.csv --no-points"
    printed = cli(job)
    assert printed.table.to_dict("list") == {"scenario": ["b", "a", "none"], "value": SUMS, "status": [0, 0, 0]}
    assert "3 scenarios" in printed.stderr and "3 optimal" in printed.stderr

    cli(f"{job} -o out.zarr")
    assert xarray.open_zarr("out.zarr").scenario.values.tolist() == ["b", "a", "none"]
    assert "resumed: 3" in cli(f"{job} -o out.zarr").stderr
    for other in (BOUNDS.replace(0.25, 0.3), BOUNDS.replace("b", "c"), BOUNDS[:3]):
        other.to_csv("bounds.csv")
        assert "other queries" in cli(f"{job} -o out.zarr", code=2).stderr
    assert "takes one file" in cli(f"{job} --bounds c.csv", code=2).stderr
    BOUNDS[:3].to_csv("failed.csv", na_rep="#N/A", index=False)
    assert "line 2: a bound is #N/A" in cli("maximize p.zarr c.csv --bounds failed.csv", code=2).stderr
    assert "other options" in cli("maximize p.zarr c.csv --no-points -o out.zarr", code=2).stderr
    assert "bounds.csv" in cli(f"{job} -o bounds.csv", code=2).stderr and len(pd.read_csv("bounds.csv")) == 3


def test_a_job_on_a_cluster_resumes_where_it_was_cut_short(square, client, tmp_path, monkeypatch):
    uppers = np.linspace(-1.5, 1, 300)
    pd.DataFrame({"scenario": range(300), "coordinate": "x", "lower": None, "upper": uppers}).to_parquet(
        tmp_path / "b.pq"
    )
    square.edit(store=tmp_path / "p.zarr")
    index = distmem.open(tmp_path / "p.zarr", client=client)
    options = {"bounds": tmp_path / "b.pq", "output": tmp_path / "out.parquet"}
    with dask.config.set({"distmem.block-rows": 20}):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Totals, "add", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
            index.run("maximize", [1, 1], **options)
        summary = index.run("maximize", [1, 1], **options)
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert 20 <= summary["resumed"] < 300 and summary["counts"]["empty"] == (uppers < -1).sum()
    assert found.scenario.tolist() == list(range(300))
    np.testing.assert_allclose(found.value, np.where(uppers < -1, -np.inf, uppers + 1), atol=1e-12)
