"""The measuring jobs, on small input."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import distmem
from jobs import cores, measure, peers
from jobs.benchmark import racing, solver_peers, workloads
from tests import brute


def test_the_peers_equal_brute_force():
    A, b = brute.random_polytope(3000, 9)
    rng, U = np.random.default_rng(0), A / b[:, None]
    x, v = brute.at_gauge(A, b, np.zeros(9), np.resize([0.99, 1.01], 90), rng), rng.standard_normal((90, 9))
    inside = brute.contains(A, b, x)
    for function in (peers.blocked, peers.dropping):
        np.testing.assert_array_equal(peers.tuned(function, U, x)[0](x), inside)
    np.testing.assert_allclose(peers.ratio_test(U, 128, x, v), np.where(inside, brute.shoot(A, b, x, v), np.nan))
    planes = np.column_stack([-A, b]) / np.linalg.norm(A, axis=1, keepdims=True)
    np.testing.assert_allclose(peers.least_distance(planes, 128, x), brute.distances(A, b, x).min(axis=1))


def test_the_peer_for_equalities_minds_both_of_their_sides():
    U, x = np.array([[1e7, 0], [0, 1]]), np.array([[0, 0.5], [1e-6, 0], [-1e-6, 0], [0, 2], [0, -2]])
    assert peers.with_equalities(1, U, 128, x).tolist() == [True, False, False, False, True]


def test_three_rows_in_four_tie_at_a_vertex_of_the_cut_polytope():
    A, b, x = workloads.cut(7, 20)
    assert (np.sort(b - x @ A.T) == np.repeat([0, 2], [105, 35])).all()


def test_the_papers_walk_is_uniform_once_it_has_mixed():
    x = workloads.hit_and_run(distmem.build(workloads.cross(4)), 4000, burn_in=60, thin=20, chains=1500)
    share = np.abs(x).sum(axis=1) ** 4  # of the volume, in the copy of the polytope that just holds the point
    assert x.shape == (4000, 4)
    np.testing.assert_allclose(np.sort(share), np.linspace(0, 1, 4000), atol=0.04)
    np.testing.assert_allclose(x.mean(axis=0), 0, atol=0.02)


def test_a_wrong_entrant_stops_the_race():
    with pytest.raises(AssertionError, match="careless"):
        racing.race({"careless": racing.Entrant(lambda x: x > 0, 3)}, np.array([True, False, True]), np.ones(3))


def test_the_papers_experiments_resume(tmp_path):
    def run(*facets):
        command = [
            sys.executable,
            "-m",
            "jobs.paper.run",
            "--dims",
            "10",
            "--polytopes",
            "1",
            "-o",
            tmp_path / "r.json",
        ]
        subprocess.run([*command, "--facets", *facets], cwd=Path(__file__).parents[1], check=True)
        return json.loads((tmp_path / "r.json").read_text())

    first, second = run("300"), run("300", "400")
    assert second["10 300 0"] == first["10 300 0"]
    assert second["10 400 0"]["success"] > 0.9


def test_a_peer_in_two_processes_finds_the_needed_rows():
    A, b = brute.random_polytope(300, 3)
    found, seconds = cores.on_processes(partial(solver_peers.clarkson_rows, A, b), np.arange(300))
    np.testing.assert_array_equal(np.unique(found), np.sort(ConvexHull(A / b[:, None]).vertices))
    assert seconds > 0


def test_results_say_which_cases_another_cpu_measured(tmp_path):
    path = tmp_path / "r.json"
    path.write_text(json.dumps({"machine": {"cpu": "abacus"}, "one": 1, "other": 2}))
    measure.save(path, "one", 3)
    measure.save(path, "new", 4)
    assert measure.load(path)["machine"]["older"] == {"other": "abacus"}
