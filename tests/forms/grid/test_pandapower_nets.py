"""pandapower's nets are read as its own DC power flow reads them."""

import copy
import json
import logging
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import distmem
from distmem import Grid, InputError
from tests.nets import by_branch, pandapower_elements, pandapower_flows, pandapower_loadings, random_net


@pytest.fixture(scope="module")
def pp():
    import pandapower

    return pandapower


@pytest.fixture(scope="module")
def solved():
    return pandapower_flows(random_net(2))[0]


@pytest.fixture
def net(solved):
    return copy.deepcopy(solved)


def assert_flows(found, flows):
    is_listed = found.branch >= 0
    assert is_listed.sum() > 10
    np.testing.assert_allclose(found.flow[is_listed], flows[found.branch[is_listed]], atol=1e-8)


@settings(max_examples=1, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000))
@example(1)
@example(3)
def test_every_outage_loads_as_in_a_fresh_flow(seed):
    net = random_net(seed)
    elements = pandapower_elements(net)
    before, flows = pandapower_flows(net)
    fresh = {-1: (before, flows)} | {elements.index(lost): pandapower_flows(net, [lost]) for lost in set(elements)}
    found = distmem.build(net).loading(-before.res_bus.p_mw, len(elements))

    for branch, outage, flow in zip(found.branch, found.outage, found.flow, strict=True):
        if branch >= 0:
            first = elements.index(elements[outage]) if outage >= 0 else -1
            assert flow == pytest.approx(fresh[first][1][branch], abs=1e-8)
    ours = pd.Series(by_branch(found, len(elements)), pd.MultiIndex.from_tuples(elements)).groupby(level=[0, 1]).max()
    theirs = pd.DataFrame([pandapower_loadings(after) for after, _ in fresh.values()]).max()
    for element, loading in ours.items():
        assert loading == pytest.approx(theirs.get(element, 0), abs=1e-9), element


def test_generators_and_shift_keys_start_from_the_nets_own_loads(net):
    _, flows = pandapower_flows(net)
    index = distmem.build(Grid(net, "generators", "none"))
    assert index.column_names == ["gen3", "ext_grid0", "ext_grid1", "sgen1"]
    dispatch = [net.res_gen.p_mw[3], *net.res_ext_grid.p_mw, net.res_sgen.p_mw[1]]
    assert_flows(index.loading(dispatch, 30), flows)
    assert {"gen3 Pmax", "sgen1 Pmin"} <= set(index.facet_names(index.rows[-12:]))

    keys = pd.DataFrame({"more load": -1.0}, [net.load.bus[4]])
    index = distmem.build(Grid(net, keys, "none"))
    net.load.loc[4, "p_mw"] += 5
    assert_flows(index.loading([5], 30), pandapower_flows(net)[1])


def test_a_contingency_may_name_a_generator_and_a_whole_transformer(net):
    net.trafo3w["name"] = ["east", "west"]
    net.ext_grid.loc[1, "in_service"] = False
    before, flows = pandapower_flows(net)
    _, after = pandapower_flows(net, [("gen", 3), ("trafo3w", 1), ("line", net.line.index[2])])
    index = distmem.build(Grid(net, "generators", {"storm": ["gen3", "west", 2]}))
    dispatch = [before.res_gen.p_mw[3], before.res_ext_grid.p_mw[0], before.res_sgen.p_mw[1]]
    found = index.loading(dispatch, 30)
    listed = found.branch[found.branch >= 0]
    np.testing.assert_allclose(np.abs(found.flow[: len(listed)]), np.abs([flows, after]).max(axis=0)[listed], atol=1e-8)
    table = index.table("loading", [dispatch], k=30)
    assert "storm" in set(table.outage_name)
    assert "east hv" in set(table.branch_name)


def test_a_balanced_schedule_leaves_nothing_to_share_out(net, tmp_path):
    net.ext_grid.loc[1, "in_service"] = False
    solved, flows = pandapower_flows(net)  # whose `res_bus` does not sum to 0, since it lacks the DC line
    index = distmem.build(Grid(net, outages="none", balance="generators"))
    assert_flows(index.loading(-solved.res_bus.p_mw, 30), flows)
    assert index.run("loading", -solved.res_bus[["p_mw"]].T, output=tmp_path / "out.csv")["greatest_mismatch"] < 1e-9


def test_an_external_grid_may_fail(net):
    fresh = [pandapower_flows(net, lost)[1] for lost in ([], [("ext_grid", 0)], [("ext_grid", 1)])]
    index = distmem.build(Grid(net, "generators", ["ext_grid0", "ext_grid1"]))
    found = index.loading([net.res_gen.p_mw[3], *net.res_ext_grid.p_mw, net.res_sgen.p_mw[1]], 30)
    listed = found.branch[found.branch >= 0]
    np.testing.assert_allclose(np.abs(found.flow[: len(listed)]), np.abs(fresh).max(axis=0)[listed], atol=1e-8)


def test_names_are_kept_and_numbers_still_match(net):
    net.bus["name"] = [f"Bus {row}" for row in range(len(net.bus))]  # which are not their indexes
    net.bus.loc[net.bus.index[[2, 3]], "name"] = "twin"
    net.bus.loc[net.bus.index[4], "name"] = 7
    net.line["name"] = [f"circuit {index}" for index in net.line.index]
    index = distmem.build(Grid(net, outages="none"))
    assert index.column_names[:5] == ["Bus 1", *(f"bus{number}" for number in net.bus.index[2:5]), "Bus 5"]

    schedule = -net.res_bus.p_mw
    by_name = schedule.rename(net.bus.name.drop(net.bus.index[2:5]))
    for labelled in (schedule[::-1], schedule.rename("bus{}".format), by_name):
        found = index.loading(labelled, 30)
        assert_flows(found, pandapower_flows(net)[1])
    assert f"by circuit {net.line.index[0]}" in index.facet_names([0])[0]
    with pytest.raises(InputError, match="'Hamburg' holds 5, but names no bus"):
        index.loading(pd.concat([by_name, pd.Series({"Hamburg": 5.0})]))
    for dead in net.bus.index[-2:]:
        with pytest.raises(InputError, match="holds 5, but that bus is switched off, or on an island"):
            index.loading(schedule.where(schedule.index != dead, 5.0))


def test_outages_go_by_row_or_as_pandapower_lists_them(net):
    schedule = -net.res_bus.p_mw
    expected = distmem.build(Grid(net, outages=[1, 4])).loading(schedule, 30)
    numbers = net.line.index[[1, 4]]
    net.impedance["name"] = "Line"  # which is not the table of that name
    for outages in ({"line": {"index": numbers}}, [("line", k) for k in numbers], [f"line {k}" for k in numbers]):
        found = distmem.build(Grid(net, outages=outages)).loading(schedule, 30)
        np.testing.assert_array_equal(found.outage, expected.outage)
    with pytest.raises(InputError, match="pandas index whose numbers are not"):
        distmem.build(Grid(net, outages=numbers))


def test_a_line_with_no_reactance_is_a_coupler(net):
    schedule = -net.res_bus.p_mw
    net.line.loc[net.line.index[3], "x_ohm_per_km"] = 0
    found = distmem.build(Grid(net, outages="none")).loading(schedule, 30)
    net.line.loc[net.line.index[3], "x_ohm_per_km"] = 1e-7
    _, nearly = pandapower_flows(net)
    is_listed = found.branch >= 0
    np.testing.assert_allclose(found.flow[is_listed], nearly[found.branch[is_listed]], atol=1e-3)


def test_the_net_and_the_host_stay_as_they_were(pp, net):
    net.shunt["vn_kv"] = np.nan  # which pandapower fills in as it converts
    before = pp.to_json(net), net["_ppc"]["branch"].copy(), dict(net["_options"])
    host = list(warnings.filters), list(logging.root.handlers), logging.root.level, logging.root.manager.disable
    distmem.build(net)
    assert host == (warnings.filters, logging.root.handlers, logging.root.level, logging.root.manager.disable)
    np.testing.assert_equal((pp.to_json(net), net["_ppc"]["branch"], net["_options"]), before)


def test_a_file_gives_its_tables_and_runs_none_of_its_classes(pp, net, tmp_path, monkeypatch):
    (tmp_path / "site_controls.py").write_text("class Controller: ...")
    monkeypatch.syspath_prepend(tmp_path)
    foreign = {"_module": "site_controls", "_class": "Controller", "_object": "{}"}
    pp.control.ConstControl(net, "load", "p_mw", [0])
    net.line["owner"] = [foreign] * len(net.line)
    saved = json.loads(pp.to_json(net))
    saved["_object"]["extra"] = foreign
    (tmp_path / "net.json").write_text(json.dumps(saved))

    distmem.build(Grid(tmp_path / "net.json", outages="none"), tmp_path / "net.zarr")
    assert_flows(distmem.open(tmp_path / "net.zarr").loading(-net.res_bus.p_mw, 30), pandapower_flows(net)[1])
    assert distmem.build(tmp_path / "net.json").n_dims == distmem.open(tmp_path / "net.zarr").n_dims
    assert "site_controls" not in sys.modules


def test_what_cannot_be_read_is_named(pp, net, tmp_path):
    from pandapower.converter.pypower import to_ppc

    (tmp_path / "net.p").write_bytes(pickle.dumps({}))
    (tmp_path / "cut.json").write_text(pp.to_json(net)[:5000])
    (tmp_path / "other.json").write_text("[1]")
    wrong = {
        "is a pickle": tmp_path / "net.p",
        "not valid JSON": tmp_path / "cut.json",
        "holds no pandapower net": Grid(tmp_path / "other.json"),
        "Give the net itself": to_ppc(copy.deepcopy(net), init="flat"),
    }
    for message, source in wrong.items():
        with pytest.raises(InputError, match=message):
            distmem.build(source)

    net.line.loc[net.line.index[0], "max_i_ka"] = 0
    with pytest.raises(InputError, match=f"line{net.line.index[0]} is rated at 0"):
        distmem.build(net)
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match=r"pandapower cannot convert it .*reference bus"):
        distmem.build(net)
    pp.create_tcsc(net, *net.bus.index[:2], 1, -10, 20, 140)
    with pytest.raises(InputError, match="tcsc0 is in service"):
        distmem.build(net)


def ring(pp, bus_names=None):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110, name=bus_names)
    pp.create_ext_grid(net, 0)
    for ends, current in zip([(0, 1), (1, 2), (2, 0), (2, 3)], [1, 0.5, 0.5, 0.1], strict=True):
        pp.create_line_from_parameters(net, *ends, 20, 0.1, 0.4, 10, current)
    return net


def test_a_name_that_looks_like_another_rows_index_is_still_its_own(pp):
    net = ring(pp, ["bus0", "bus3", "bus2", "bus1"])
    net.line.name = ["line1", "line2", "line3", "line4"]
    for outages, row in ((["line1"], 0), (["#line1"], 1), ([("line", 1)], 1), ({"line": {"index": 1}}, 1)):
        rows = distmem.build(Grid(net, outages=outages)).constraints().rows
        assert set(rows // 8 - 1) == {-1, row}

    index = distmem.build(Grid(net, outages="none"))
    for labels in (net.bus.name, net.bus.index):
        worst = index.loading(pd.Series([50, 0, 0, -50.0], index=labels))
        assert worst.loading[0] == pytest.approx(50 / (11 * 3**0.5)) and worst.branch_name[0] == "line4"


def test_what_could_be_read_in_two_ways_or_left_out_is_refused(pp):
    net = ring(pp)
    pp.create_sgen(net, 2, 1.0)
    pp.create_asymmetric_load(net, 3, 40, 40, 40)
    with pytest.raises(InputError, match="one contingency or a table"):
        distmem.build(Grid(net, outages={"line": [1, 2]}))
    with pytest.raises(InputError, match="only if it is controllable"):
        distmem.build(Grid(net, outages=["sgen0"]))
    with pytest.raises(InputError, match="asymmetric_load in service"):
        distmem.build(Grid(net, "generators"))
