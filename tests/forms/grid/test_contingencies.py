"""Small grids whose flows after a contingency can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import distmem
from distmem import Grid, InputError
from distmem.forms.grid import couplings

RING = [(1, 2, 0.1, 100), (2, 3, 0.1, 100), (1, 3, 0.1, 100)]


def case_of(buses, branches, generators=((1, 500),)):
    """A bus is (type, Pd), and they count from 1. A branch is (from, to, x, rateA), and a generator (bus, Pmax)."""
    bus = np.zeros((len(buses), 13))
    bus[:, 0] = np.arange(len(buses)) + 1
    bus[:, 1:3] = buses
    branch = np.zeros((len(branches), 13))
    branch[:, [0, 1, 3, 5]] = branches
    branch[:, 10] = 1
    gen = np.zeros((len(generators), 21))
    gen[:, [0, 8]] = generators
    gen[:, 7] = 1
    return {"baseMVA": 100.0, "bus": bus, "branch": branch, "gen": gen}


def plain_buses(count):
    return [(3, 0)] + [(1, 0)] * (count - 1)


def flows_after(case, point, lost, coordinates="buses", balance="reference"):
    """Each branch's flow after one contingency. The ratings are so tight then that it is every branch's worst."""
    case = case | {"branch": case["branch"].copy()}
    case["branch"][:, 5] = 0
    case["branch"][:, 7] = 1
    outages = {"it": lost}
    worst = distmem.build(Grid(case, coordinates, outages, "C", balance=balance)).loading(point, len(case["branch"]))
    flows = np.zeros(len(case["branch"]))
    flows[worst.branch[worst.branch >= 0]] = worst.flow[worst.branch >= 0]
    return flows


def test_a_dark_part_takes_its_power_and_its_own_flows_with_it():
    case = case_of(plain_buses(5), [*RING, (3, 4, 0.1, 400), (4, 5, 0.1, 400)])
    assert flows_after(case, [0, -300, 100, 200], [3]) == pytest.approx([100, 100, 200, 0, 0])


def test_the_largest_part_goes_on_if_it_has_a_generator():
    branches = [(1, 2, 0.1, 100), (2, 3, 0.1, 100), (3, 4, 0.1, 100)]
    with_generators = case_of(plain_buses(4), branches, [(1, 500), (4, 500), (3, 500)])
    assert flows_after(with_generators, [-60, 0, 10], [0]) == pytest.approx([0, -60, -10])  # bus 3 takes over
    assert flows_after(case_of(plain_buses(4), branches), [-60, 0, 10], [0]) == pytest.approx([0, 0, 0])
    assert flows_after(with_generators, [-60, 0, 10], [1]) == pytest.approx([60, 0, 0])  # a tie goes to the reference


@pytest.mark.parametrize(
    ("balance", "expected"), [("reference", [90, 0]), ("generators", [45, -45]), ([0.0, 0, 1], [30, -60])]
)
def test_who_makes_up_a_lost_generator(balance, expected):
    case = case_of([(3, 0), (2, 90), (2, 0)], RING[:2], [(1, 100), (2, 500), (3, 300)])
    assert flows_after(case, [30, 60, 0], ["gen1"], "generators", balance) == pytest.approx(expected)


def test_a_reference_that_loses_its_generator_hands_over_to_the_first_pv_bus():
    case = case_of([(3, 0), (1, 90), (2, 0)], RING[:2], [(1, 100), (2, 500), (3, 300)])
    assert flows_after(case, [0, 10, 0], ["gen0"], "generators") == pytest.approx([0, -80])


def test_a_mismatch_is_shared_out_however_the_points_come(tmp_path):
    case = case_of([(3, 0), (1, 0), (2, 0)], RING[:2], [(1, 100), (3, 300)])
    index = distmem.build(Grid(case, outages="none", balance="generators"), tmp_path / "g.zarr")
    frame = pd.DataFrame({"bus2": [-100.0], "bus1": 20.0, "bus3": 0.0})
    frame.to_csv(tmp_path / "x.csv", index=False)
    for points in ([[20, -100, 0]], frame, [[-100, 60]]):
        assert index.loading(points, 2).flow[0] == pytest.approx([-60, 40])
    for points in (np.array([[20.0, -100, 0]]), frame, tmp_path / "x.csv"):
        assert list(index.table("loading", points, k=2).flow) == pytest.approx([-60, 40])
        assert index.run("margin", points, output=tmp_path / "o.csv")["greatest_mismatch"] == 80
    assert index.shoot([0, 0], [0, -1, 0]).t == pytest.approx(100 / 0.75)


def test_the_summary_gives_the_mismatch_that_the_reference_took(cli, tmp_path):
    case = case_of([(3, 0), (1, 90), (2, 0)], RING, [(1, 100), (3, 300)])
    distmem.build(Grid(case), "buses.zarr")
    distmem.build(Grid(case, "generators"), "generators.zarr")
    (tmp_path / "x.csv").write_text("bus1,bus2,bus3\n90,-90,0\n10,-50,15\n,-5,0\n")
    assert "greatest mismatch that the reference took: 25 MW" in cli("contains buses.zarr x.csv").stderr
    (tmp_path / "x.csv").write_text("gen0,gen1\n45,45\n50,47\n")
    assert "greatest mismatch that the reference took: 7 MW" in cli("loading generators.zarr x.csv").stderr


def two_references():
    case = case_of([(3, 0), (1, 90), (3, 0)], RING[:2], [(1, 500), (3, 500)])
    case["bus"][2, 8] = np.degrees(-0.02)  # so 10 MW more pass from bus 1 to bus 3
    return case


def test_several_references_hold_their_angles():
    index = distmem.build(Grid(two_references(), outages="none"))
    for point in ([-90], [55, -90, 35]):
        assert index.loading(point, 2).flow == pytest.approx([55, -35])
    dispatch = distmem.build(Grid(two_references(), "generators", "none"))
    assert dispatch.maximize([1, 0]).point == pytest.approx([55, 35])
    assert flows_after(two_references(), [55, 35], ["gen1"], "generators") == pytest.approx([90, 0])


def test_one_of_several_references_has_no_value_of_its_own():
    index = distmem.build(Grid(two_references(), outages="none"))
    assert index.maximize([1, 0, 1]).value == pytest.approx(180)
    assert index.table("maximize", [[1.0]])[["bus1", "bus3"]].isna().all(axis=None)
    assert list(index.table("box").coordinate) == ["bus2"]
    for call in (lambda: index.maximize({"bus1": 1}), lambda: index.bounding_box(["bus3"])):
        with pytest.raises(InputError, match="only their sum is known"):
            call()


def test_names_tell_circuits_and_contingencies_apart():
    case = case_of(plain_buses(3), [*RING, (2, 1, 0.1, 100), (3, 3, 0.1, 100)], [(1, 500), (2, 500)])
    index = distmem.build(Grid(case, "generators", {"tower": [0, 3], "unit": ["gen1"], "7": [2], "again": [2]}))
    numbers = [6, 8, 9, 2 + 10 * 3, 2 + 10 * 6, 2 + 10 * 7, 2 + 10 * 8]
    after = [f"2 to 3 without {name}" for name in ("1-3", "tower", "unit", "again")]
    assert list(index.facet_names(numbers)) == ["2 to 1 #2", "3 to 3", "3 to 3 backward", *after]
    worst = index.loading([-90, 90])
    assert (worst.outage, worst.branch_name[0] in ("2-3", "1-3"), worst.outage_name) == (5, True, ["tower"])

    doubles = distmem.build(Grid(case, outages="n-2")).loading([90, 0])
    assert doubles.loading == pytest.approx([0.9])
    assert distmem.build(Grid(case, outages="n-2")).facet_names(2 + 10 * (5 + 3 + 1)) == "2 to 3 without 1-2 and 2-1 #2"


def test_a_limit_on_an_angle_has_a_name_and_can_be_dropped():
    case = case_of([(3, 0), (2, 100)], [(1, 2, 1.0, 200)], [(1, 500), (2, 500)])
    case["branch"][0, 11:13] = -30, 30
    index = distmem.build(Grid(case, "generators", "none"))
    best = index.maximize([1, 0])
    assert best.value == pytest.approx(100 * np.pi / 6)
    assert "1-2 angmax" in index.facet_names(best.facets)
    assert index.edit(drop="1-2 angmax").maximize([1, 0]).value == pytest.approx(100)


def test_a_phase_shifter_with_no_reactance():
    case = case_of(plain_buses(3), [(1, 2, 0, 100), *RING[1:]])
    case["branch"][0, 9] = np.degrees(0.02)
    worst = distmem.build(Grid(case, outages="none")).loading([0, 0], 3)
    assert worst.flow[np.argsort(worst.branch)] == pytest.approx([-10, -10, 10], rel=1e-12)
    case["branch"][:, 3] = 0
    with pytest.raises(InputError, match="its flow would be infinite"):
        distmem.build(Grid(case))


def test_a_dc_link_keeps_its_set_point_less_its_losses():
    case = case_of(plain_buses(3), RING[:2])
    case["dcline"] = np.zeros((2, 17))
    case["dcline"][:, [0, 1, 2, 3, 15, 16]] = [[2, 3, 1, 50, 1, 0.02], [1, 3, 0, 70, 0, 0]]
    assert distmem.build(Grid(case, "generators", "none")).loading([2], 2).flow == pytest.approx([-48, 2])


def test_an_island_with_no_generator_is_dead():
    case = case_of([(3, 0), (1, 0), (3, 0), (1, 40)], [(1, 2, 0.1, 100), (3, 4, 0.1, 100)])
    index = distmem.build(Grid(case))
    assert (index.column_names, index.info()["n_dead_buses"]) == (["bus2"], 2)
    with pytest.raises(InputError, match=r"Pd = 40: its island has no running generator"):
        distmem.build(Grid(case, "generators"))
    with pytest.raises(InputError, match="bus4 has a share, but no generator supplies its island"):
        distmem.build(Grid(case, balance=[1.0, 0, 0, 1]))


def test_what_cannot_be_computed_is_refused_by_name(monkeypatch):
    case = case_of(plain_buses(2), [(1, 2, 0.1, 100), (1, 2, 0.2, 100), (1, 2, -0.2, 100)], [(1, np.inf)])
    with pytest.raises(InputError, match="without tower, the grid's DC equations have no single solution"):
        distmem.build(Grid(case, outages={"tower": [0]}))
    with pytest.raises(InputError, match="'unit' loses gen0, whose output the coordinates do not give"):
        distmem.build(Grid(case, outages={"unit": ["gen0"]}))
    with pytest.raises(InputError, match="Pmax = inf: the generators make up power"):
        distmem.build(Grid(case, outages="none", balance="generators"))
    monkeypatch.setattr(couplings, "MOST_PAIRED", 2)
    with pytest.raises(InputError, match="n-2 takes up to 2 branches, but the grid has 3"):
        distmem.build(Grid(case, outages="n-2"))
