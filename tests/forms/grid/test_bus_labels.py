"""A table of schedules is matched to buses by its labels, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distmem
from distmem import Grid, InputError, ReadOptions


def chain(numbers, dead=()):
    """Return a case whose buses are in a row by their numbers, the least being the reference, and `dead` ones off."""
    live = sorted(set(numbers) - set(dead))
    bus = np.zeros((len(numbers), 13))
    bus[:, 0] = numbers
    bus[:, 1] = [4 if number in dead else 3 if number == live[0] else 1 for number in numbers]
    branch = np.zeros((len(live) - 1, 13))
    branch[:, :2] = np.column_stack([live[:-1], live[1:]])
    branch[:, [3, 5, 10]] = 0.1, 100, 1
    gen = np.zeros((1, 10))
    gen[0, [0, 7, 8]] = live[0], 1, 500
    return {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch}


def flows(index, schedule):
    found = index.loading(schedule, index.n_dims)
    return found.flow.ravel()[np.argsort(found.branch.ravel())]


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    store = tmp_path_factory.mktemp("labels") / "grid.zarr"
    distmem.build(Grid(chain([1, 2, 3, 4], dead=[4]), outages="none"), store)
    return distmem.open(store)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    st.permutations(range(4)),
    st.permutations(range(4)),
    st.integers(0, 1),
    st.sampled_from([int, float, "bus{}".format]),
)
def test_the_order_of_the_case_and_of_the_table_changes_nothing(in_case, in_table, first, spelt):
    index = distmem.build(Grid(chain([first + k for k in in_case]), outages="none"))
    schedule = pd.DataFrame([[[7.0, -1, -2, -4][k] for k in in_table]], columns=[spelt(first + k) for k in in_table])
    np.testing.assert_allclose(flows(index, schedule), [7, 6, 4])


def test_labels_from_0_are_positions_only_where_no_bus_is_0(index):
    np.testing.assert_allclose(flows(index, pd.DataFrame([[-1.0, -2]])), [3, 2])
    from_zero = distmem.build(Grid(chain([2, 0, 1]), outages="none"))
    with pytest.raises(InputError, match="no column for the polytope's 'bus2'"):
        from_zero.loading(pd.DataFrame([[-1.0, -2]]))
    np.testing.assert_allclose(flows(from_zero, pl.DataFrame(np.array([[-2.0, 3, -1]]))), [3, 2])  # it has no labels


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"bus4": 9.0}, "'bus4' holds 9, but that bus is switched off"),
        ({4: 9.0}, "'4' holds 9, but that bus is switched off"),
        ({"bus5": 0.0}, "'bus5' names no bus"),
        ({"Bus 17": 9.0}, "'Bus 17' names no bus"),
        ({17: 9.0}, "'17' names no bus"),
        ({2: 9.0}, "'2' names the same bus as another column"),
    ],
)
def test_a_column_that_would_not_count_is_refused(index, extra, message):
    with pytest.raises(InputError, match=message):
        index.contains(pd.DataFrame([{"bus2": -1.0, "bus3": -2.0} | extra]))


def test_a_dead_bus_may_have_a_column_of_nothing(index):
    for nothing in (0.0, np.nan):
        schedule = pd.DataFrame({"price": [30.0], 4: nothing, 3: -2.0, 2: -1.0})
        np.testing.assert_allclose(flows(index, schedule), [3, 2])


def test_a_generator_that_is_off_gives_no_power():
    case = chain([1, 2, 3])
    case["gen"] = case["gen"][[0, 0, 0]]
    case["gen"][1, 7] = 0
    index = distmem.build(Grid(case, "generators", "none"))
    assert index.contains(pd.Series([0.0, 0, 0]))
    with pytest.raises(InputError, match="'1' holds 5, but that gen is switched off"):
        index.contains(pd.Series([0.0, 5, 0]))


def test_a_header_of_numbers_is_never_a_schedule(index, tmp_path):
    (tmp_path / "hours.csv").write_text("hour,4,3,2,1\n2024-02-01 00:00,0,-20,-10,30\n")
    assert index.table("loading", tmp_path / "hours.csv").flow.tolist() == pytest.approx([30])
    (tmp_path / "typo.csv").write_text("1,2,3,4,5,66\n5,-1,-1,-1,-1,-1\n")
    with pytest.raises(InputError, match="could be data, or a header"):
        distmem.build(chain(range(1, 7))).run("loading", tmp_path / "typo.csv", output=tmp_path / "out.csv")


def test_a_column_of_buses_is_never_a_shift_key():
    keys = pd.DataFrame({"Bus number": [3, 2, 1], "A": [1.0, 0, 0]})
    index = distmem.build(Grid(chain([1, 2, 3]), keys, "none"))
    assert index.column_names == ["A"]
    np.testing.assert_allclose(index.loading([5], 2).flow, -5)
    with pytest.raises(InputError, match="column 'Knoten' holds numbers of buses"):
        distmem.build(Grid(chain([1, 2, 3]), keys.set_axis(["Knoten", "A"], axis=1)))


def test_zones_may_sum_to_0():
    keys = pd.DataFrame({"A": {2: 1.0, 3: 0}, "B": {2: 0, 3: 1.0}})
    index = distmem.build(Grid(chain([1, 2, 3]), keys, "none"), read=ReadOptions(sum_zero=True))
    assert index.contains([[10, -10], [10, 10]]).tolist() == [True, False]
    with pytest.raises(InputError, match="only shift keys"):
        distmem.build(chain([1, 2, 3]), read=ReadOptions(sum_zero=True))
