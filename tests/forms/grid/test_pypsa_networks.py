"""PyPSA's networks are read as its own linear power flow reads them."""

import logging
import urllib.request

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import distmem
from distmem import Grid, InputError
from distmem.forms.grid.reading.nets import quietly
from tests.nets import pypsa_elements, pypsa_flows, random_network


@pytest.fixture(scope="module")
def solved():
    return pypsa_flows(random_network(1))


@pytest.fixture
def network(solved):
    return solved[0].copy()


def ratings_of(n):
    return np.concatenate([table.s_nom * table.s_max_pu for table in (n.lines, n.transformers)])


def assert_flows(found, flows):
    assert (found.branch >= 0).all()
    np.testing.assert_allclose(found.flow, np.take_along_axis(flows, found.branch, axis=-1), atol=1e-8)


@settings(max_examples=1, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000))
@example(1)
def test_contingencies_load_as_in_a_fresh_flow(seed):
    n = random_network(seed)
    outages = {"a": [("Line", "typed"), ("Line", "9")], "b": [("Transformer", "1")], "c": [("Line", "cable b")]}
    before, flows = pypsa_flows(n)
    worst = np.abs([flows, *(pypsa_flows(n, lost)[1] for lost in outages.values())]).max(axis=0)
    index = distmem.build(Grid(n, outages=outages))
    found = index.loading(before.buses_t.p, len(pypsa_elements(n)) - 1)
    expected = np.take_along_axis(worst, found.branch, axis=1) / ratings_of(n)[found.branch]
    np.testing.assert_allclose(found.loading, expected, atol=1e-9)
    assert {"Line 1", "Transformer 1", "2", "shifter"} <= set(
        index.table("loading", before.buses_t.p, k=15).branch_name
    )


def test_the_slack_is_pypsas(network, solved):
    schedule = network.buses_t.p.assign(**{"town E": 0.0, "dc 1": 0.0})  # so that it matters which bus balances
    assert_flows(distmem.build(Grid(network, outages="none")).loading(schedule, 15), solved[1])
    with pytest.raises(InputError, match="'lonely' holds 1, but that bus is switched off, or on an island"):
        distmem.build(network).loading(schedule.assign(lonely=1.0))


def test_generators_need_one_snapshot(network, solved):
    for coordinates in ("generators", {"valley": 1.0}):
        with pytest.raises(InputError, match="p_set that changes between snapshots, at Load 'town A'"):
            distmem.build(Grid(network, coordinates))
    with quietly():
        hour = network.copy(snapshots=network.snapshots[1:2])
    index = distmem.build(Grid(hour, "generators", "none"))
    assert index.column_names == ["coal", "gas", "wind"]
    assert_flows(index.loading(hour.generators_t.p, 15), solved[1][1:2])
    assert_flows(distmem.build(Grid(hour, {"valley": 1.0}, "none")).loading([[0.0]], 15), solved[1][1:2])


def test_an_optimised_line_has_the_capacity_that_was_chosen(network, solved):
    network.lines.loc["typed", ["s_nom_extendable", "s_nom_opt"]] = True, 1e-3
    found = distmem.build(Grid(network, outages="none")).loading(network.buses_t.p)
    np.testing.assert_allclose(found.loading[:, 0], np.abs(network.lines_t.p0["typed"]) / 1e-3)


def test_a_file_is_read_without_the_internet_and_without_a_trace(network, solved, tmp_path, monkeypatch):
    import pypsa

    requests = []
    monkeypatch.setattr(urllib.request, "urlopen", requests.append)
    monkeypatch.setattr(logging.root, "handlers", [])
    with quietly():
        network.export_to_netcdf(tmp_path / "n.nc")
    with pypsa.option_context("general.allow_network_requests", True):
        index = distmem.build(Grid(tmp_path / "n.nc", outages="none"))
    assert_flows(index.loading(network.buses_t.p, 15), solved[1])
    assert not requests
    assert not logging.root.handlers

    (tmp_path / "cut.nc").write_bytes((tmp_path / "n.nc").read_bytes()[:3000])
    network.lines.to_xarray()[["x"]].to_netcdf(tmp_path / "other.nc")
    for name, message in (("cut.nc", "PyPSA cannot read it"), ("other.nc", "holds no PyPSA network")):
        with pytest.raises(InputError, match=message):
            distmem.build(tmp_path / name)


def test_the_network_stays_as_it_was():
    n = random_network(0)
    before = n.copy()
    distmem.build(n)
    assert n.equals(before)


def test_what_could_be_read_in_two_ways_is_refused(network, tmp_path):
    (tmp_path / "list.csv").write_text("contingency,element\nx,3\n")
    with pytest.raises(InputError, match="'3' could be any of 'Line 3', 'Line 4'"):
        distmem.build(Grid(network, outages=tmp_path / "list.csv"))
    with pytest.raises(InputError, match="no branch or generator 'cable d'"):
        distmem.build(Grid(network, outages=["cable d"]))
    network.lines_t.s_max_pu["typed"] = [1, 0.9, 1]
    with pytest.raises(InputError, match="s_max_pu that changes between snapshots, at Line 'typed'"):
        distmem.build(network)
    network.lines_t.s_max_pu["typed"] = 0.0
    with pytest.raises(InputError, match="Line 'typed' is rated at 0 MW"):
        distmem.build(network)


def test_a_link_with_no_set_point_and_a_line_not_yet_built_are_refused():
    with quietly():
        import pypsa

        n = pypsa.Network()
        n.add("Bus", ["a", "b"], v_nom=220)
        n.add("Line", ["old", "new"], bus0="a", bus1="b", x=10, s_nom=100, build_year=[2000, 2040], lifetime=60)
        n.add("Generator", "g", bus="a", p_nom=300)
        n.add("Load", "l", bus="b", p_set=150)
        n.add("Link", "dc", bus0="a", bus1="b", p_nom=50)
    assert distmem.build(Grid(n, "generators", "none")).loading([150.0]).loading[0] == pytest.approx(0.75)
    n.links_t.p0["dc"] = 50.0
    with pytest.raises(InputError, match="Link 'dc', which carries power but has no p_set"):
        distmem.build(Grid(n, "generators", "none"))
    n.links.p_set = 50.0
    assert distmem.build(Grid(n, "generators", "none")).loading([150.0]).loading[0] == pytest.approx(0.5)

    with quietly():
        n.investment_periods = [2030]
    with pytest.raises(InputError, match="Line 'new' is not there in every investment period"):
        distmem.build(n)
