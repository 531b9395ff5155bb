"""What is built on the oracles, against its peers. Run: python -m jobs.benchmark.geometry [CASE ...]

The metabolic cases read BiGG's iLJ478.mat and e_coli_core.mat from the folder that MODELS names.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pprint import pprint
from typing import Any

import numpy as np

import distmem
from jobs import peers
from jobs.benchmark import bodies, solver_peers, workloads
from jobs.benchmark.racing import HARD, Entrant, medians, race
from jobs.benchmark.workloads import model
from jobs.cores import on_processes, on_threads
from jobs.measure import RESULTS, THREADS, run_cases, timed

Result = dict[str, Any]
Make = Callable[[], Any]
N_QUERIES = 1024
PROPOSALS = ("UniformCoordinateHitAndRunProposal", "UniformHitAndRunProposal", "BilliardWalkProposal")


def fresh(source: Any, call: Callable[[distmem.Index], Any], rounds: int = 3) -> tuple[Any, float]:
    """The median time of a call, each on a new index whose kernels are compiled, so that nothing is remembered."""
    runs = []
    for _ in range(rounds):
        index = distmem.build(source)
        index.contains(index.center)
        runs.append(timed(call, index))
    return runs[0][0], statistics.median(seconds for _, seconds in runs)


def reduction(make: Make, rivals: tuple[Callable[..., tuple[int, float]], ...], _: Path) -> Result:
    A, b = make()
    distmem.build(workloads.grid(57, "zones" if A.shape[1] < 20 else "buses")).reduce()  # compiles
    small, seconds = fresh((A, b), distmem.Index.reduce, 3 if rivals else 1)
    directions = np.random.default_rng(0).standard_normal((2000, A.shape[1]))
    np.testing.assert_allclose(
        small.shoot(0 * directions, directions).t, distmem.build((A, b)).shoot(0 * directions, directions).t, 1e-9
    )
    result = {"shape": A.shape, "kept": small.n_facets, "seconds": seconds, "peers": {}}
    for rival in rivals:
        kept, taken = rival(A, b)
        result["peers"][rival.__name__] = {"kept": kept, "seconds": taken}
    return result


def batch(kind: str, make: Make, n_peer: int, _: Path) -> Result:
    A, b = make()
    if kind == "maximize":
        queries, rival = np.random.default_rng(0).standard_normal((N_QUERIES, A.shape[1])), solver_peers.cutting_planes
        ours, seconds = fresh((A, b), lambda index: index.maximize(queries).value, 5)
    else:
        queries, rival = workloads.at_gauges(distmem.build((A, b)), [1.5], N_QUERIES)[0], solver_peers.daqp_distances
        ours, seconds = fresh((A, b), lambda index: index.project(queries)[1], 5)
    expected, taken = on_processes(partial(rival, A, b), queries[:n_peer], rounds=3)
    np.testing.assert_allclose(expected, ours[:n_peer], rtol=2e-6)
    taken *= N_QUERIES / n_peer
    return {"shape": A.shape, "seconds": seconds, "peers": {rival.__name__: {"seconds": taken}}}


def tightest(_: Path) -> Result:
    A, b = workloads.paper(1_000_000, 100)
    index, planes = distmem.build((A, b)), np.column_stack([-A, b]) / np.linalg.norm(A, axis=1, keepdims=True)
    x = workloads.at_gauges(index, HARD, 4096)[0]
    answer = partial(peers.in_batches, partial(solver_peers.least_margins, planes, 1024, 10), 512, 2)
    entrants = {"distmem": Entrant(lambda x: index.tightest(x, 10)[0], len(x)), "numpy": Entrant(answer, 1024)}
    rates = race(entrants, index.tightest(x, 10)[0], x, rounds=3)
    seconds = {name: N_QUERIES / rates[name]["rate"] for name in rates}
    return {"shape": A.shape, "seconds": seconds["distmem"], "peers": {"least_margins": {"seconds": seconds["numpy"]}}}


def long_ranking(_: Path) -> Result:
    (A, b), x, k = workloads.paper(300_000, 10), np.full(10, 0.01), 100_000
    index, planes = distmem.build((A, b)), np.column_stack([-A, b]) / np.linalg.norm(A, axis=1, keepdims=True)

    def least(margins: np.ndarray) -> np.ndarray:
        picks = np.argpartition(margins, k)[:k]
        return picks[np.argsort(margins[picks])]

    def of_share(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margins = planes[places[0] : places[-1] + 1] @ np.append(x, 1)
        picks = least(margins)
        return margins[picks], places[picks]

    def by_shares(shares: list[np.ndarray]) -> np.ndarray:
        margins, places = map(np.concatenate, zip(*on_threads(of_share, shares), strict=True))
        return places[np.argsort(margins, kind="stable")[:k]]

    rivals = {
        "whole": lambda: least(planes @ np.append(x, 1)),
        "shares": partial(by_shares, np.array_split(np.arange(len(b)), THREADS)),
    }
    for rival in rivals.values():
        np.testing.assert_array_equal(index.tightest(x, k)[1], rival())
    seconds = medians({"distmem": partial(index.tightest, x, k)} | rivals, 9)
    best = min(seconds[name] for name in rivals)
    return {"shape": A.shape, "seconds": seconds["distmem"], "peers": {"by_sorting": {"seconds": best}}}


def wide_box(_: Path) -> Result:
    A, b = workloads.paper(100_000, 100)
    (lower, upper), seconds = fresh((A, b), distmem.Index.bounding_box)
    expected, _ = on_processes(partial(solver_peers.cutting_planes, A, b), np.eye(100)[:2])
    np.testing.assert_allclose(upper[:2], expected, rtol=2e-6)
    assert np.isfinite(lower).all()
    return {"shape": A.shape, "seconds": seconds, "peers": {}}


def box_then_reduce(_: Path) -> Result:
    """Some sides are checked by HiGHS on the rows that are kept, and those rows by rays."""
    A, b = workloads.grid(300, "buses")
    distmem.build(workloads.grid(57, "buses")).reduce()
    index, rng = distmem.build((A, b)), np.random.default_rng(0)
    (_, upper), for_box = timed(index.bounding_box)
    small, seconds = timed(index.reduce)
    axes = np.eye(len(upper))[::150]
    expected, _ = on_processes(partial(solver_peers.cutting_planes, A[small.rows], b[small.rows]), axes)
    np.testing.assert_allclose(upper[::150], expected, rtol=2e-6)
    rays = np.vstack([rng.standard_normal((2000, A.shape[1])), A[rng.choice(len(b), 20_000)]])
    np.testing.assert_allclose(small.shoot(0 * rays, rays).t, index.shoot(0 * rays, rays).t, 1e-9)
    return {"shape": A.shape, "kept": small.n_facets, "seconds": seconds, "box": for_box, "peers": {}}


def _rounded_for_hopsy(source: Any) -> tuple[np.ndarray, ...]:
    """Rows in coordinates where a long sample's covariance is the identity, and the way back. That takes no time."""
    index = distmem.build(source)
    x, rows = index.sample(20_000), index._opened.rows(index.rows).dense()
    _, spreads, axes = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    back = (axes.T * spreads)[:, : index.info()["dimension"]] / len(x) ** 0.5
    A, b = rows.A @ back, rows.b - rows.A @ x.mean(axis=0)
    varying = np.linalg.norm(A, axis=1) > 1e-9 * np.linalg.norm(rows.A, axis=1)
    return A[varying], b[varying], np.zeros(A.shape[1]), back


def sampling(make: Make, count: int, against_hopsy: bool, _: Path) -> Result:
    """Our time includes the rounding and the diagnostics; hopsy's is its walk's alone."""
    import arviz

    source = make()
    distmem.build(workloads.cross(12)).sample(1), distmem.build(workloads.cross(3)).sample(1)
    found, seconds = fresh(source, lambda index: index.sample_with_diagnostics(count), 3 if against_hopsy else 1)
    x = found.points[: count // found.chains * found.chains].reshape(-1, found.chains, found.points.shape[1])
    worth = min(arviz.ess(x[..., j].T) for j in np.flatnonzero(np.ptp(x, axis=(0, 1)) > 1e-9))
    assert found.trusted
    result = {"count": count, "seconds": seconds, "ess": worth, "rate": worth / seconds, "hopsy": {}}
    if against_hopsy:
        problem = _rounded_for_hopsy(source)
        for proposal in PROPOSALS:
            if "Billiard" not in proposal or len(problem[1]) < 5000:  # it keeps a table of rows by rows
                result["hopsy"][proposal] = solver_peers.hopsy_rate(proposal, *problem, 4.0)
    return result


def volumes(_: Path) -> Result:
    result = {}
    for name in ("cube 3", "cross 12", "cross 20", "cube 100", "simplex 50"):
        A, b, log = bodies.known(name)
        size, seconds = fresh((A, b), distmem.Index.volume, 1)
        result[name] = {"rows": len(b), "seconds": seconds, "log": size.log, "error": size.error, "true": log}
    return {name: result[name] for name in list(result)[2:]}  # the first two compiled the kernels


def coverage(_: Path) -> Result:
    """For each of many seeds, the error in standard errors."""
    names = "cube 7", "cube 20", "simplex 7", "simplex 15", "cross 8", "cross 13"
    names += "cube 4 x simplex 6", "simplex 4 x cross 5"
    result = {}
    for name in (*names, "Birkhoff 4", "Birkhoff 5"):
        A, b, log = bodies.known(name)
        index = distmem.build((A, b))
        scores = np.array([(size.log - log) / size.error for size in (index.volume(seed=seed) for seed in range(60))])
        result[name] = {
            "runs": len(scores),
            "within": int((np.abs(scores) < 2).sum()),
            "mean": scores.mean(),
            "spread": scores.std(),
        }
    return result


ZONES, PAPER = {n: partial(workloads.grid, n, "zones") for n in (118, 300)}, partial(workloads.paper, 200_000, 40)
CASES: dict[str, Callable[[Path], Result]] = {
    **{f"reduce-{n}-zones": partial(reduction, ZONES[n], (solver_peers.clarkson,)) for n in ZONES},
    "reduce-57-buses": partial(
        reduction, partial(workloads.grid, 57, "buses"), (solver_peers.clarkson, solver_peers.daqp_minrep)
    ),
    "reduce-118-buses": partial(reduction, partial(workloads.grid, 118, "buses"), ()),
    "reduce-300-buses": box_then_reduce,
    "reduce-500-generators": partial(reduction, partial(workloads.grid, 500, "generators"), ()),
    **{f"{kind}-paper": partial(batch, kind, PAPER, 32) for kind in ("maximize", "project")},
    **{
        f"{kind}-{n}-zones": partial(batch, kind, ZONES[n], N_QUERIES)
        for kind in ("maximize", "project")
        for n in ZONES
    },
    "tightest": tightest,
    "tightest-long": long_ranking,
    "box-paper": wide_box,
    "sample-cross": partial(sampling, partial(workloads.cross, 16), 10_000, True),
    "sample-paper": partial(sampling, partial(workloads.paper, 100_000, 40), 4000, True),
    "sample-zones": partial(sampling, ZONES[118], 10_000, True),
    "sample-simplex": partial(sampling, lambda: bodies.known("simplex 100")[:2], 4000, True),
    "sample-e_coli_core": partial(sampling, partial(model, "e_coli_core"), 10_000, True),
    "sample-million": partial(sampling, partial(workloads.paper, 1_000_000, 100), 1000, False),
    "sample-iLJ478": partial(sampling, partial(model, "iLJ478"), 1000, False),
    "volumes": volumes,
    "coverage": coverage,
}
FURTHER = *(f"reduce-{n}-buses" for n in (57, 118, 300)), "tightest", "tightest-long", "box-paper", "volumes"


if __name__ == "__main__":
    pprint(run_cases(CASES, __doc__, RESULTS / "geometry.json", FURTHER))
