"""A grid under scenarios, against fresh flows in the case as each scenario changes it."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import distmem
from distmem import Grid, InputError, OptimumStatus, Scenarios
from distmem.forms.grid import build, dispatch, memory, scenarios
from distmem.geometry.scenarios import in_waves
from tests.forms.grid.test_grid_queries import CLOSE, Drawn, grids, scattered
from tests.grids import Reference, Rows, random_case
from tests.nets import random_net, random_network

COUNT = 19  # scenarios, which is more than one set of lanes
LOOKED_AT = (0, 5, 18)


class Table(NamedTuple):
    rows: np.ndarray  # of the case, one for each column
    values: np.ndarray


class Drawing(NamedTuple):
    """Scenarios of a random grid."""

    grid: Drawn
    case: dict
    balance: object
    ratings: Table
    loads: Table

    @classmethod
    def of(cls, grid, reference, decades):
        """Most scenarios have ratings like the case's, and others have them some `decades` off."""
        rng = np.random.default_rng([grid.seed, 3])
        case = reference.case
        n_branches = len(case["branch"])
        rated = rng.permutation(n_branches)[: rng.choice([n_branches, n_branches // 2])]
        levels = rng.choice([0, 0, -decades, decades], (COUNT, 1))
        ratings = 20 * grid.n_buses * 10 ** (rng.uniform(-0.5, 0.5, (COUNT, len(rated))) + levels)
        ratings = np.where(rng.random(ratings.shape) < 0.1, rng.choice([0, np.inf, 1e10], ratings.shape), ratings)
        loaded = rng.permutation(len(case["bus"]))[: rng.integers(1, len(case["bus"]) + 1) * (grid.kind != "buses")]
        loads = rng.uniform(-10, 30, (COUNT, len(loaded)))
        return cls(grid, case, reference.balance, Table(rated, ratings), Table(loaded, loads))

    def scenarios(self, bounds=None):
        buses = [f"bus{number:.0f}" for number in self.case["bus"][self.loads.rows, 0]]
        ratings = pd.DataFrame(self.ratings.values, columns=[f"branch{row}" for row in self.ratings.rows])
        return Scenarios(bounds, ratings, pd.DataFrame(self.loads.values, columns=buses) if buses else None)

    def changed_case(self, scenario):
        branch = self.case["branch"].copy()
        bus = self.case["bus"].copy()
        bus[self.loads.rows, 2] = self.loads.values[scenario]
        for row, rating in zip(self.ratings.rows, self.ratings.values[scenario], strict=True):
            if 0 < branch[row, 5] < 1e10:
                branch[row, 7] *= rating / branch[row, 5] if rating < 1e10 else 0
            branch[row, 5] = rating
        return self.case | {"branch": branch, "bus": bus}

    def reference(self, scenario):
        return Reference(self.changed_case(scenario), self.balance)


@settings(max_examples=15)
@given(grids())
def test_loadings_and_membership_are_those_of_fresh_flows(grid):
    index, reference, options = grid.parts()
    coordinates, asked, emergency, scale = options
    drawing = Drawing.of(grid, reference, 3)
    points = scattered(index, COUNT)
    found = {k: index.loading(points, k, scenarios=drawing.scenarios()) for k in (1, 4, 100)}
    facets = index.separate(points, scenarios=drawing.scenarios())
    np.testing.assert_array_equal(index.contains(points, scenarios=drawing.scenarios()), facets < 0)

    for i in LOOKED_AT:
        changed = drawing.reference(i)
        ratings = changed.ratings(emergency, scale)
        losses = changed.losses(asked)
        outages = np.array(list(losses))
        flows = np.vstack([changed.flows(points[[i]], coordinates, loss) for loss in losses.values()])
        limited = np.isfinite(ratings[: min(2, len(outages))]).any(axis=0)
        expected = -np.sort(-(np.abs(flows) / ratings[1 * (outages >= 0)]).max(axis=0)[limited])
        for k, worst in found.items():
            n = min(k, limited.sum())
            np.testing.assert_allclose(worst.loading[i, :n], expected[:n], rtol=1e-9, atol=1e-9)
            at = np.searchsorted(outages, worst.outage[i, :n]), worst.branch[i, :n]
            np.testing.assert_allclose(worst.flow[i, :n], flows[at], **CLOSE)
            assert (worst.branch[i, n:] == -1).all()
            assert all(index.facet_names(worst.facet[i, :n]))

        rows = changed.written_out(*options)
        (margins,) = rows.margins(points[[i]])
        assert margins[rows.place(facets[i])] < 0 if facets[i] >= 0 else margins.min() >= 0


def drawn_bounds(index, seed):
    """Each scenario switches one generator off, and gives another wider limits or only one new limit."""
    rng = np.random.default_rng([seed, 4])
    entries = []
    for scenario in range(COUNT):
        off, other = np.sort(rng.choice(index.n_dims, 2, replace=False))
        limits = [(-20, 900), (np.nan, 900), (2, np.nan), (-np.inf, np.inf)][rng.integers(4)]
        entries += [(scenario, index.column_names[off], 0, 0), (scenario, index.column_names[other], *limits)]
    return pd.DataFrame(entries, columns=["scenario", "coordinate", "lower", "upper"])


def with_bounds(rows, index, bounds):
    """The rows that `edit` gives for these bounds, where `rows` are all of some grid's."""
    edited = index.edit(bounds={name: (low, high) for _, name, low, high in bounds.to_numpy()})
    stays = ~np.isin(rows.numbers, np.setdiff1d(index.rows, edited.rows))
    numbers = np.setdiff1d(edited.rows, index.rows)
    new = edited.constraints(numbers)
    added = numbers, new.A, new.b, np.array([" = " in name for name in new.names], bool)
    return Rows._make(np.concatenate([old[stays], more]) for old, more in zip(rows, added, strict=True))


def check_maxima(grid):
    index, reference, options = grid.parts()
    drawing = Drawing.of(grid, reference, 0.5)
    bounds = drawn_bounds(index, grid.seed) if grid.kind == "generators" and grid.seed % 2 else None
    directions = np.random.default_rng(3).normal(size=(COUNT, index.n_dims))
    directions = directions if grid.seed % 3 == 0 else np.tile(directions[0].round(), (COUNT, 1))
    best = index.maximize(directions, scenarios=drawing.scenarios(bounds))
    assert (best.status != OptimumStatus.UNPROVED).all()

    for i in LOOKED_AT:
        rows = drawing.reference(i).written_out(*options)
        if bounds is not None:
            rows = with_bounds(rows, index, bounds[bounds.scenario == i])
        soft = ~rows.equal
        sides = rows.A[soft], rows.b[soft], rows.A[~soft], rows.b[~soft]
        peer = linprog(-directions[i], *sides, bounds=(None, None), options={"presolve": False})
        assert best.status[i].item() == {0: 0, 2: OptimumStatus.EMPTY, 3: OptimumStatus.UNBOUNDED}[peer.status]
        if peer.status == 0:
            assert best.value[i] == pytest.approx(-peer.fun, rel=1e-7, abs=1e-6)
            assert best.point[i] @ directions[i] == pytest.approx(-peer.fun, rel=1e-7, abs=1e-6)
            assert rows.margins(best.point[[i]]).min() > -1e-6
            used = best.facets[i] >= 0
            places = rows.place(best.facets[i, used])
            weights = best.weights[i, used]
            assert (np.diff(places) > 0).all()
            assert (weights[soft[places]] > 0).all()
            np.testing.assert_allclose(weights @ rows.A[places], directions[i], atol=1e-7)
            assert weights @ rows.b[places] == pytest.approx(-peer.fun, rel=1e-7, abs=1e-6)
    return best


@settings(max_examples=15)
@given(grids())
def test_maxima_and_their_weights_are_those_of_the_rows_written_out(grid):
    check_maxima(grid)


DISPATCHES = [Drawn(seed, 10, 1, True, "generators", "all", "generators", "C", 1.0) for seed in (1, 4)]


@pytest.mark.parametrize("grid", DISPATCHES)
def test_the_waves_settle_a_usual_dispatch(monkeypatch, grid):
    monkeypatch.delattr(dispatch, "maximize_under")
    monkeypatch.setattr(in_waves, "_MOST_IDLE_ROWS", 1)
    assert {OptimumStatus.OPTIMAL, OptimumStatus.EMPTY} == set(check_maxima(grid).status)


@pytest.mark.parametrize("field", ["point", "weights", "status"])
def test_a_wrong_claim_of_the_waves_is_refused(monkeypatch, field):
    """Every answer must then come from the other solvers."""
    honest = in_waves.WaveSolver._claims

    def spoilt(*args):
        claims = honest(*args)
        wrong = {"point": 0.999 * claims.point, "weights": 1.001 * claims.weights, "status": 2 - claims.status}
        return claims._replace(**{field: wrong[field]})

    monkeypatch.setattr(in_waves.WaveSolver, "_claims", spoilt)
    check_maxima(DISPATCHES[0])


def check_prices(grid):
    """A price lies between the slopes of the value on either side. Those differ only at a kink."""
    index, reference, _ = grid.parts()
    own = reference.case["bus"][:, 2]
    direction = np.random.default_rng(5).normal(size=index.n_dims)
    ratings = reference.case["branch"][:, 5] * np.linspace(0.2, 3, 8)[:, None]
    hours = index.maximize(direction, scenarios=Scenarios(ratings=ratings))
    prices, buses = index.prices(hours)
    assert buses == [f"bus{number:.0f}" for number in reference.case["bus"][:, 0]]
    assert np.isnan(prices[hours.status != OptimumStatus.OPTIMAL]).all()

    for hour in np.flatnonzero(hours.status == OptimumStatus.OPTIMAL)[:1]:
        steps = 1e-3 * np.vstack([np.eye(len(own)), -np.eye(len(own))])
        nearby = Scenarios(ratings=np.tile(ratings[hour], (len(steps), 1)), loads=own + steps)
        more, less = index.maximize(direction, scenarios=nearby).value.reshape(2, -1) - hours.value[hour]
        np.testing.assert_array_equal(np.isnan(prices[hour]), ~reference.bus_on)
        assert (less / 1e-3 - 1e-5 <= prices[hour])[reference.bus_on].all()
        assert (prices[hour] <= 1e-5 - more / 1e-3)[reference.bus_on].all()
        return prices[hour][reference.bus_on], ((more + less) / 1e-3)[reference.bus_on]
    return None


@pytest.mark.parametrize(
    "grid",
    [
        Drawn(15, 10, 2, True, "generators", "meshed", "reference", "A", 1.0),
        Drawn(29, 10, 2, True, "generators", "list", "reference", "C", 0.3),
        Drawn(40, 10, 1, True, "generators", "list", "generators", "C", 1.0),
        Drawn(1, 7, 1, True, "keys", "n-2", "table", "A", 1.0),
    ],
)
def test_prices_are_the_slopes_of_the_value(grid):
    prices, kinks = check_prices(grid)
    assert len(np.unique(prices.round(6))) > 2
    assert np.abs(kinks).max() < 1e-5


def test_prices_need_a_grid_with_loads_and_weights(small):
    prices, _ = small.prices(small.maximize([-1, -2]))
    np.testing.assert_allclose(prices, [1, 1, 1, 1, np.nan])
    with pytest.raises(InputError, match="points=False"):
        small.prices(small.maximize([-1, -2], points=False))
    for index, message in ((distmem.build(small_case()), "no loads"), (distmem.build(([[1.0]], [1.0])), "for a grid")):
        with pytest.raises(InputError, match=message):
            index.prices(index.maximize(np.zeros(index.n_dims)))


def test_answers_do_not_depend_on_what_is_kept_or_held_at_once(monkeypatch):
    monkeypatch.setattr(build, "LEAST_WEIGHT", 0.3)
    monkeypatch.setattr(memory, "TAIL_BYTES", 1)
    monkeypatch.setattr(scenarios, "_MOST_SHIFTS", 1)
    grid = Drawn(7, 20, 1, True, "keys", "all", "reference", "C", 1.0)
    test_loadings_and_membership_are_those_of_fresh_flows.hypothesis.inner_test(grid)


def small_case():
    """A ring of the buses 10, 20 and 30 with a generator at the first two, a spur to 40, and 50 by itself."""
    bus = np.zeros((5, 13))
    bus[:, :3] = [[10, 3, 0], [20, 2, 0], [30, 1, 60], [40, 1, 20], [50, 1, 0]]
    branch = np.zeros((4, 13))
    branch[:, [0, 1, 3, 5, 10]] = [[10, 20, 1, 0, 1], [20, 30, 1, 0, 1], [30, 10, 1, 0, 1], [30, 40, 1, 25, 1]]
    gen = np.zeros((2, 21))
    gen[:, [0, 7, 8]] = [[10, 1, 100], [20, 1, 100]]
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


@pytest.fixture(scope="module")
def small():
    return distmem.build(Grid(small_case(), "generators", "none"))


def test_a_flow_that_no_generator_moves_decides_whether_there_is_a_dispatch(small):
    spur = Scenarios(loads=pd.DataFrame({"40": [25, 25.001, 40, 0]}), ratings=pd.DataFrame({"30-40": [25, 25, 0, 1]}))
    best = small.maximize([-1, -2], scenarios=spur)
    np.testing.assert_allclose(best.value, [-85, -np.inf, -100, -60])
    np.testing.assert_array_equal(small.contains([85, 0], scenarios=spur), [True, False, False, False])


def test_a_branch_that_has_no_limit_can_get_one(small):
    best = small.maximize([-1, -2], scenarios=Scenarios(ratings=pd.DataFrame({"10-30": [50, np.inf]})))
    np.testing.assert_allclose(best.point, [[70, 10], [80, 0]])
    assert "10 to 30" in small.facet_names(best.facets[0])


def test_an_optimum_is_not_left_far_out_where_the_objective_is_level():
    check_maxima(Drawn(158, 17, 1, True, "buses", "meshed", "generators", "C", 1.0))


def test_bounds_that_cross_are_empty_and_stop_no_other(small):
    bounds = {"scenario": ["a", "b"], "coordinate": "gen0", "lower": [5, 0], "upper": [4, 30]}
    np.testing.assert_allclose(small.maximize([-1, -2], scenarios=Scenarios(bounds)).value, [-np.inf, -130])


def test_a_summary_has_the_mismatch_under_each_scenarios_loads(small, tmp_path):
    hours = Scenarios(loads=pd.DataFrame({"bus30": [60, 67]}))
    summary = small.run("loading", [[80, 0], [80, 0]], scenarios=hours, output=tmp_path / "out.csv")
    assert summary["greatest_mismatch"] == 7


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"ratings": pd.DataFrame({"20-31": [1]})}, "no branch '20-31'. Did you mean '20-30'"),
        ({"ratings": pd.DataFrame({"gen0": [1]})}, "no branch 'gen0'"),
        ({"ratings": pd.DataFrame({"20-30": [1], "1": [2]})}, "'20-30' and '1' are both for 20-30"),
        ({"ratings": np.ones((1, 3))}, "3 columns, but the case has 4 branches"),
        ({"loads": pd.DataFrame({"bus31": [1]})}, "no bus 'bus31'. Did you mean 'bus30'"),
        ({"loads": pd.DataFrame({"30": [1], "bus30": [2]})}, "are both for bus30"),
        ({"loads": pd.DataFrame(np.ones((1, 4)))}, "4 columns, but the case has 5 buses"),
        ({"loads": np.ones((1, 5))}, "load at bus50, but its island has no running generator"),
        ({"loads": pd.DataFrame({"bus30": [1e200]})}, "give MW"),
    ],
)
def test_a_table_that_does_not_fit_the_grid_is_refused(small, tables, message):
    with pytest.raises(InputError, match=message):
        small.loading([80, 0], scenarios=Scenarios(**tables))


def test_buses_as_coordinates_take_neither_loads_nor_bounds():
    index = distmem.build(random_case(0))
    with pytest.raises(InputError, match="hold the loads already"):
        index.loading(np.zeros(index.n_dims), scenarios=Scenarios(loads=np.ones((1, 10))))
    bounds = {"scenario": [0], "coordinate": index.column_names[0], "lower": 0, "upper": 0}
    with pytest.raises(InputError, match="only on its generators"):
        index.maximize(np.ones(index.n_dims), scenarios=Scenarios(bounds))


def assert_same_loadings(index, tables, rebuilt):
    schedule = np.full(index.n_dims, 20.0)
    ours = index.loading(schedule, 30, scenarios=Scenarios(**tables))
    theirs = rebuilt.loading(schedule, 30)
    np.testing.assert_allclose(ours.loading[0], theirs.loading, atol=1e-9)
    assert np.nanmax(np.abs(index.loading(schedule, 30).loading - theirs.loading)) > 0.01


def test_a_pandapower_nets_loads_change_and_its_other_injections_stay(tmp_path):
    net = random_net(2)
    distmem.build(Grid(net, "generators"), tmp_path / "net.zarr")
    index = distmem.open(tmp_path / "net.zarr").edit(add=["gen3 <= 1000"])
    other = copy.deepcopy(net)
    other.load["p_mw"] = np.linspace(0, 30, len(net.load))
    other.load.loc[1, "p_mw"] = net.load.p_mw[1]  # at the first of two buses that are joined, and not in the table
    other.line.loc[net.line.index[0], "max_i_ka"] /= 4
    loads = other.load.drop(1).groupby("bus").p_mw.sum().to_frame(0).T
    found = index.loading(np.full(index.n_dims, 20.0), 30)
    rating = np.abs(found.flow / found.loading)[found.branch == 0] / 4
    tables = {"loads": loads, "ratings": pd.DataFrame({f"line{net.line.index[0]}": rating})}
    assert_same_loadings(index, tables, distmem.build(Grid(other, "generators")))

    number = next(k for k in net.line.index if k < len(net.line) and net.line.index[k] != k)
    for label, message in ((number, "could be any of"), ("trafo3w0", "Did you mean 'trafo3w0 .v'")):
        with pytest.raises(InputError, match=message):
            index.loading(np.zeros(index.n_dims), scenarios=Scenarios(ratings=pd.DataFrame({label: [9]})))


def test_a_net_refuses_a_rating_of_0_and_a_table_that_may_go_by_its_loads():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, a, min_p_mw=-500, max_p_mw=500)
    for ends in (a, b), (b, c), (c, a):
        pp.create_line_from_parameters(net, *ends, 20, 0.1, 0.4, 10, max_i_ka=0.5)
    pp.create_loads(net, [b, c], [20, 30])
    index = distmem.build(Grid(net, "generators"))
    by_load = net.load[["p_mw"]].T
    for tables, message in [
        ({"loads": by_load}, "loads, or its buses"),
        ({"ratings": {"line0": [0]}}, "0 is no rating"),
    ]:
        with pytest.raises(InputError, match=message):
            index.maximize([1], scenarios=Scenarios(**tables))
    assert index.maximize([1], scenarios=Scenarios(loads=by_load.add_prefix("bus"))).value == pytest.approx([80])
    by_bus = Scenarios(ratings={"line0": [np.inf]}, loads=by_load.set_axis([b, c], axis=1))
    assert index.maximize([1], scenarios=by_bus).value == pytest.approx([50])


def test_a_pypsa_networks_loads_change_and_its_links_and_storage_stay():
    network = random_network(1)
    first, last = (network.copy(snapshots=network.snapshots[[k]]) for k in (0, 2))
    last.lines.loc["typed", "s_nom"] = 10
    tables = {"loads": last.loads_t.p_set, "ratings": pd.DataFrame({"typed": 10}, last.snapshots)}
    index, rebuilt = (distmem.build(Grid(each, "generators")) for each in (first, last))
    assert_same_loadings(index, tables, rebuilt)


def test_point_is_the_schedules_own_row_whatever_the_scenarios_order(small, tmp_path):
    schedules = pd.DataFrame([[60, 0], [40, 20]], columns=small.column_names, index=["night", "noon"])
    hours = Scenarios(loads=pd.DataFrame({"bus30": [60, 60]}, index=["noon", "night"]))
    small.run("loading", schedules, scenarios=hours, output=tmp_path / "out.csv")
    for table in (small.table("loading", schedules, scenarios=hours), pd.read_csv(tmp_path / "out.csv")):
        assert (list(table.scenario), list(table.point)) == (["noon", "night"], [1, 0])
    assert list(small.table("loading", [60, 0], scenarios=hours).point) == [0, 0]
