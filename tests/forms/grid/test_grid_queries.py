"""A grid's answers, against PYPOWER and against the same rows in a dense index."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.api import case30, case118, ppoption, rundcpf
from scipy.optimize import linprog

import distmem
from distmem import Grid, InputError, OptimumStatus, RayStatus
from distmem.forms.grid import build, couplings, memory
from tests.grids import ExactReference, Reference, as_outages, random_case, random_losses, varied

CLOSE = {"rtol": 1e-8, "atol": 1e-7}


def zones(case, count, seed=0):
    keys = np.random.default_rng(seed).random((len(case["bus"]), count)) * (case["bus"][:, 1:2] != 4)
    return keys * (keys > 0.4)


class Drawn(NamedTuple):
    seed: int
    n_buses: int
    islands: int
    odd: bool
    kind: str
    outages: str
    balance: str
    emergency: str
    scale: float

    def parts(self):
        """The index, its reference, and the arguments of `Reference.written_out`."""
        case = varied(random_case(self.seed, self.n_buses, self.islands, self.odd), self.seed)
        coordinates = zones(case, 3, self.seed) if self.kind == "keys" else self.kind
        outages = random_losses(case, self.seed, self.kind == "generators") if self.outages == "list" else self.outages
        balance = zones(case, 1, self.seed)[:, 0] ** 4 if self.balance == "table" else self.balance
        if self.balance == "table":
            balance[0] += 0.01
        index = distmem.build(Grid(case, coordinates, as_outages(outages), self.emergency, self.scale, balance))
        return index, Reference(case, balance), (coordinates, outages, self.emergency, self.scale)


CHOICES = {
    "islands": [1, 1, 2],
    "odd": [False, True],
    "kind": ["buses", "generators", "keys"],
    "outages": ["all", "n-2", "list", "meshed"],
    "balance": ["reference", "generators", "table"],
    "emergency": ["A", "C"],
    "scale": [1.0, 0.3, 2.5],
}


def grids():
    choices = {name: st.sampled_from(values) for name, values in CHOICES.items()}
    drawn = st.builds(Drawn, seed=st.integers(0, 10**6), n_buses=st.integers(6, 14), **choices)
    return drawn.map(lambda grid: grid._replace(n_buses=6) if grid.outages == "n-2" else grid)  # to keep it quick


def opened(grid):
    index, reference, options = grid.parts()
    return index, reference.written_out(*options)


def scattered(index, count=37):
    rng = np.random.default_rng(1)
    return rng.normal(size=(count, index.n_dims)) * 10 ** rng.uniform(0, 3, (count, 1))


def check_rankings(index, rows, points, lengths):
    margins = rows.margins(points)
    for k in lengths:
        distances, facets = index.tightest(points, k)
        expected = np.sort(np.pad(margins, [(0, 0), (0, k)], constant_values=np.inf))[:, :k]
        possible = expected[:, 0] > -np.inf
        np.testing.assert_allclose(distances[possible], expected[possible], **CLOSE)
        np.testing.assert_array_equal(distances[~possible, 0], -np.inf)
        for own, found, named in zip(margins, distances, facets, strict=True):
            assert len(set(named[named >= 0])) == (found < np.inf).sum()
            np.testing.assert_allclose(own[rows.place(named[named >= 0])], found[named >= 0], **CLOSE)


@given(grids())
def test_membership_and_margins_are_those_of_the_rows_written_out(grid):
    index, rows = opened(grid)
    margins, facets = rows.margins(points := scattered(index)), index.separate(points)
    np.testing.assert_array_equal(index.contains(points), margins.min(axis=1) >= 0)
    assert (margins[facets >= 0, rows.place(facets[facets >= 0])] < 0).all()
    check_rankings(index, rows, points, [1, 5, 70, len(rows.b) + 3])
    assert set(rows.numbers) <= set(index.rows)
    assert len(index.rows) == index.n_facets


def check_loadings(index, reference, points, lengths, coordinates, asked="all", emergency="A", scale=1.0):
    ratings = reference.ratings(emergency, scale)
    losses = reference.losses(asked)
    outages = np.array(list(losses))
    flows = np.array([reference.flows(points, coordinates, loss) for loss in losses.values()])
    shares = np.abs(flows) / ratings[1 * (outages >= 0)][:, None]
    limited = np.isfinite(ratings[: min(2, len(outages))]).any(axis=0)
    expected = -np.sort(-shares.max(axis=0)[:, limited])
    for k in lengths:
        worst, n = index.loading(points, k), min(k, limited.sum())
        np.testing.assert_allclose(worst.loading[:, :n], expected[:, :n], rtol=1e-9, atol=1e-9)
        at = np.searchsorted(outages, worst.outage[:, :n]), np.arange(len(points))[:, None], worst.branch[:, :n]
        np.testing.assert_allclose(worst.flow[:, :n], flows[at], **CLOSE)
        np.testing.assert_allclose(worst.loading[:, :n], shares[at], rtol=1e-9, atol=1e-9)
        facets = 2 * (worst.branch + len(reference.on) * (worst.outage + 1)) + (worst.flow < 0)
        np.testing.assert_array_equal(worst.facet[:, :n], facets[:, :n])
        assert all(len(set(row)) == n for row in worst.branch[:, :n])
        assert np.isnan(worst.loading[:, n:]).all()
        assert (worst.branch[:, n:] == -1).all()


@given(grids())
def test_loadings_are_those_of_fresh_flows(grid):
    index, reference, options = grid.parts()
    check_loadings(index, reference, scattered(index, 18), [1, 4, 100], *options)


@given(grids(), st.booleans())
def test_rays_end_where_those_of_a_dense_index_do(grid, one_origin):
    index, rows = opened(grid)
    dense = distmem.build((rows.A, rows.b), equalities=np.flatnonzero(rows.equal))
    origins, directions = scattered(index) / 30, np.random.default_rng(2).normal(size=(37, index.n_dims))
    if not dense.info()["empty"]:
        inner = dense.project(origins[:20])[0]
        origins[:20] = dense.center + 0.9 * (inner - dense.center)
        directions[:10] = inner[10:] - dense.center
    origins = origins[0] if one_origin else origins
    chords = (each.chord(origins, directions, rtol=1e-9) for each in (index, dense))
    for sign, ours, theirs in zip((-1, 1), *chords, strict=True):
        np.testing.assert_array_equal(ours.status, theirs.status)
        np.testing.assert_allclose(ours.t, theirs.t, rtol=1e-7, atol=1e-6)
        hit = ours.status == RayStatus.HIT
        margins = rows.margins((origins + sign * np.where(hit, ours.t, 0)[:, None] * directions)[hit])
        np.testing.assert_allclose(margins[np.arange(hit.sum()), rows.place(ours.facet[hit])], 0, atol=1e-6)


@given(grids())
def test_maxima_and_projections_are_those_of_the_rows_written_out(grid):
    index, rows = opened(grid)
    directions, soft = np.random.default_rng(3).normal(size=(5, index.n_dims)), ~rows.equal
    best, sides = index.maximize(directions), (rows.A[soft], rows.b[soft], rows.A[~soft], rows.b[~soft])
    for direction, value, status in zip(directions, best.value, best.status, strict=True):
        peer = linprog(-direction, *sides, bounds=(None, None), options={"presolve": False})
        assert status == {0: OptimumStatus.OPTIMAL, 2: OptimumStatus.EMPTY, 3: OptimumStatus.UNBOUNDED}[peer.status]
        assert peer.status or value == pytest.approx(-peer.fun, rel=1e-7, abs=1e-6)
    facts = index.info()
    assert facts["empty"] == (best.status[0] == OptimumStatus.EMPTY)
    if not facts["empty"]:
        dense, points = distmem.build((rows.A, rows.b), equalities=np.flatnonzero(rows.equal)), scattered(index, 5)
        nearest, distance = index.project(points)
        np.testing.assert_allclose(distance, dense.project(points)[1], rtol=1e-7, atol=1e-6)
        assert index.contains(nearest).all()
        np.testing.assert_allclose(box := index.bounding_box(), dense.bounding_box(), rtol=1e-7, atol=1e-6)
        assert facts["unbounded"] == (not np.isfinite(box).all())


@pytest.mark.parametrize("tail_bytes", [1, 1 << 26])
@pytest.mark.parametrize("least", [0.01, 0.3, 100.0])
def test_answers_do_not_depend_on_which_pairs_are_kept(monkeypatch, least, tail_bytes):
    monkeypatch.setattr(build, "LEAST_WEIGHT", least)
    monkeypatch.setattr(build, "LINES_PER_TASK", 32)
    monkeypatch.setattr(memory, "TAIL_BYTES", tail_bytes)
    reference = Reference(case := random_case(5, 60))
    index, rows = distmem.build(Grid(case, keys := zones(case, 6))), reference.written_out(keys)
    check_rankings(index, rows, points := scattered(index, 20), [1, 10, 300])
    check_loadings(index, reference, points[:3], [1, 10, 70], keys)
    np.testing.assert_array_equal(index.contains(points), rows.margins(points).min(axis=1) >= 0)
    speeds = points @ rows.A.T
    t = np.where(speeds > 1e-9, rows.b / np.where(speeds > 1e-9, speeds, 1), np.inf).min(axis=1)
    hits = index.shoot(np.zeros(6), points)
    np.testing.assert_allclose(hits.t, t, rtol=1e-8)
    assert index.contains(points * t[:, None] * (1 - 1e-8)).all()
    assert not index.contains(points * t[:, None] * (1 + 1e-8)).any()


@pytest.mark.parametrize(
    ("kind", "balance", "least", "coupled"), [("keys", "table", 0.01, 0.8), ("generators", "generators", 0.3, 0.01)]
)
def test_doubles_do_not_depend_on_what_is_kept_of_them(monkeypatch, kind, balance, least, coupled):
    monkeypatch.setattr(build, "LEAST_WEIGHT_OF_DOUBLES", least)
    monkeypatch.setattr(build, "LINES_PER_TASK", 16)
    monkeypatch.setattr(couplings, "COUPLED", coupled)
    monkeypatch.setattr(couplings, "LEAST_PARTNERS", 1)
    monkeypatch.setattr(memory, "ROW_CACHE_BYTES", 1)
    index, reference, options = Drawn(4, 20, 1, True, kind, "n-2", balance, "C", 2.5).parts()
    points = scattered(index, 20)
    check_rankings(index, reference.written_out(*options), points, [1, 10, 300])
    check_loadings(index, reference, points, [1, 10, 70], *options)


@settings(max_examples=20)
@given(grids())
def test_rows_are_written_out_as_fresh_flows_give_them(grid):
    index, rows = opened(grid)
    ours = index.constraints(rows.numbers)
    np.testing.assert_allclose(ours.A, rows.A, atol=1e-9)
    np.testing.assert_allclose(ours.b, rows.b, **CLOSE)
    np.testing.assert_array_equal(ours.equal, rows.equal)
    assert len(set(index.facet_names(index.rows))) == index.n_facets


def check_couplers(seed, outages, n_buses=6):
    """Half of the branches have no reactance, or next to none. They form chains and loops."""
    rng = np.random.default_rng(seed)
    case = random_case(seed, n_buses, odd=False)
    branch = case["branch"]
    tiny = rng.choice([0, 0, 1e-14, 1e-10, 1e-9, 1e-7, 1e-5], len(branch))
    branch[:, 3] = np.where(rng.random(len(branch)) < 0.5, tiny, branch[:, 3])
    index = distmem.build(Grid(case, outages=outages))
    check_loadings(index, ExactReference(case), scattered(index, 2), [1, 100], "buses", outages)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["n-2", "all"]))
def test_couplers_flow_as_in_exact_arithmetic(seed, outages):
    check_couplers(seed, outages)


def test_an_outage_whose_way_around_is_far_weaker_than_the_strongest_line():
    check_couplers(1010, "all", 15)


@pytest.mark.filterwarnings("ignore")
def test_the_case_itself_flows_as_in_rundcpf():
    case = case118()
    index, solved = (
        distmem.build(Grid(case, np.ones((118, 1)), "none")),
        rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0],
    )
    worst = index.loading([0.0], k=186)
    np.testing.assert_allclose(worst.flow, solved["branch"][worst.branch, 13], atol=1e-9)
    assert sorted(worst.branch) == list(range(186))


@pytest.mark.parametrize("coordinates", ["generators", "zones"])
def test_reduce_sample_and_volume_agree_with_a_dense_index(coordinates):
    case = case30()
    coordinates = zones(case, 3) / 10 if coordinates == "zones" else coordinates
    index, rows = distmem.build(Grid(case, coordinates, scale=1.8)), Reference(case).written_out(coordinates, scale=1.8)
    dense, small = distmem.build((rows.A, rows.b), equalities=np.flatnonzero(rows.equal)), index.reduce()
    assert small.n_facets == dense.reduce().n_facets < 60
    np.testing.assert_allclose(small.bounding_box(), dense.bounding_box(), atol=1e-6)
    assert list(small.facet_names(small.rows)) == list(index.facet_names(small.rows))
    assert rows.margins(index.sample(200)).min() > -1e-7
    assert index.volume(0.03).log == pytest.approx(dense.volume(0.03).log, abs=0.2)
    np.testing.assert_allclose(index.section([0, 1], dense.center), dense.section([0, 1], dense.center), atol=1e-6)


def radial(load):
    """Two generators feed a ring, from which one line of 50 MW leads to a load."""
    case = {"baseMVA": 100, "bus": np.zeros((4, 13)), "gen": np.zeros((2, 10)), "branch": np.zeros((4, 11))}
    case["bus"][:, :3] = [[1, 3, 0], [2, 2, 0], [3, 1, 0], [9, 1, load]]
    case["gen"][:, [0, 7, 8]] = [[1, 1, 100], [2, 1, 100]]
    case["branch"][:, [0, 1, 3, 5, 10]] = [
        [1, 2, 0.1, 99, 1],
        [2, 3, 0.3, 99, 1],
        [3, 1, 0.7, 99, 1],
        [3, 9, 0.1, 50, 1],
    ]
    return case


def test_a_flow_that_no_coordinate_moves():
    full, over = (distmem.build(Grid(radial(load), "generators")) for load in (50, 50.001))
    assert full.contains([20, 30])
    assert full.margin([20, 30])[0] == 0
    assert full.maximize([1, 0]).value == pytest.approx(50)
    assert over.margin([20, 30.001]) == (-np.inf, 6)
    assert over.maximize([1, 0]).status == OptimumStatus.EMPTY
    assert list(over.reduce().rows) == [6]
    assert over.info()["empty"]


def test_names():
    index = distmem.build(Grid(radial(10), "generators"))
    names = ["1 to 2", "2 to 1", "3 to 9 without 2-3", "gen0 Pmax", "gen1 Pmin", "balance", ""]
    assert list(index.facet_names([0, 1, 2 * (3 + 4 * 2), 40, 43, 44, -1])) == names
    with pytest.raises(InputError, match="row numbers that the index holds"):
        distmem.build(Grid(radial(10), outages="meshed")).facet_names([2 * 4 * 4])  # the radial line's outage


def test_what_cannot_be_answered_is_refused_at_once(monkeypatch):
    with pytest.raises(InputError, match="loading is for a grid"):
        distmem.build((np.eye(2), np.ones(2))).loading([0, 0])
    index = distmem.build(random_case(0))
    with pytest.raises(InputError, match="give MW"):
        index.contains(np.full(8, 1e200))
    for name in ("MOST_SOLVED_DIMS", "MOST_WALKED_DIMS"):
        monkeypatch.setattr(f"distmem.forms.grid.polytope.{name}", 3)
    for call in (index.reduce, index.volume, index.bounding_box, lambda: index.project(np.zeros(8))):
        with pytest.raises(InputError, match="generators or shift keys"):
            call()
    with pytest.raises(InputError, match="shards does not apply to a grid"):
        distmem.build(random_case(0), shards=2)


@pytest.mark.parametrize("scale", [0.3, 1.2])
def test_the_secure_dispatch_of_many_generators(scale):
    """HiGHS is given the violated rows as they are found, and the grid is not located first."""
    case = case30()
    case["gen"] = np.repeat(case["gen"], 25, axis=0) / np.where(np.arange(21) == 8, 15, 1)
    case["branch"][:, 5] *= 1.3
    index, rows = (
        distmem.build(Grid(case, "generators", scale=scale)),
        Reference(case).written_out("generators", scale=scale),
    )
    costs, soft = np.random.default_rng(0).random((4, 150)), ~rows.equal
    best = index.maximize(-costs)
    assert index._form.location is None
    peers = [linprog(each, rows.A[soft], rows.b[soft], rows.A[~soft], rows.b[~soft]) for each in costs]
    np.testing.assert_allclose(-best.value, [np.inf if peer.status == 2 else peer.fun for peer in peers], rtol=1e-8)
    assert index.info()["empty"] == (scale < 1)
    if scale > 1:
        assert index.contains(best.point).all()
        sums = (best.weights[..., None] * rows.A[np.searchsorted(rows.numbers, best.facets)]).sum(axis=1)
        np.testing.assert_allclose(sums, -costs, atol=1e-9)
