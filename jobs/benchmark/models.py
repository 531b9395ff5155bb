"""Sparse models. Run: python -m jobs.benchmark.models [CASE ...]

MODELS names a folder with iJO1366.mat, Recon1.mat and Recon3.mat. The peers need cobra, hopsy and PolyRound.
"""

import multiprocessing
import os
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import distmem
from distmem.geometry.checker import stated_box
from distmem.geometry.row_set import RowSet
from distmem.geometry.sampling.rounding import inscribed
from jobs.benchmark.commands import command
from jobs.benchmark.racing import Result, medians
from jobs.benchmark.solver_peers import empty_model, hopsy_rate
from jobs.cores import confined, on_processes, on_threads
from jobs.measure import RESULTS, THREADS, run_cases, timed

Array = np.ndarray


def model_path(name: str) -> Path:
    return Path(os.environ["MODELS"]).resolve() / f"{name}.mat"


def triangles(n_nodes: int) -> tuple[Any, Array]:
    """Over edges: no side of a triangle is longer than the others together, and the three sum to 2 at most."""
    edges = np.zeros((n_nodes, n_nodes), np.int32)
    edges[np.triu_indices(n_nodes, 1)] = np.arange(n_edges := n_nodes * (n_nodes - 1) // 2)
    i, j, k = np.array(list(combinations(range(n_nodes), 3))).T
    columns = np.tile(np.column_stack([edges[i, j], edges[i, k], edges[j, k]]), 4).ravel()
    values = np.tile(np.append(2 * np.eye(3) - 1, np.ones(3)), len(i))
    A = sparse.csr_array((values, columns, 3 * np.arange(4 * len(i) + 1)), (4 * len(i), n_edges))
    return A, np.tile([0.0, 0, 0, 2], len(i))


def contains(folder: Path) -> Result:
    """Half of the points are inside. Each of the others breaks a few triangles."""
    (A, b), rng = triangles(200), np.random.default_rng(0)
    index, x = distmem.build((A, b), folder / "p.zarr"), rng.uniform(0.34, 0.66, (256, A.shape[1]))
    x[np.arange(0, 256, 2), rng.integers(0, A.shape[1], 128)] = 0.75

    def product(parts: list[tuple[Any, Array]], some: Array) -> Array:
        table = np.ascontiguousarray(some.T)
        return np.all([(rows @ table <= sides).all(axis=0) for rows, sides in parts], axis=0)

    def peer(parts: list[tuple[Any, Array]], width: int) -> Array:
        return np.concatenate(on_threads(partial(product, parts), np.split(x, len(x) // width)))

    cut = ([(A[k : k + step], b[k : k + step, None]) for k in range(0, len(b), step)] for step in (2048, 16_384))
    best = min((partial(peer, parts, width) for parts in cut for width in (32, 128)), key=lambda each: timed(each)[1])
    np.testing.assert_array_equal(inside := index.contains(x), best())
    return medians({"distmem": partial(index.contains, x), "scipy": best}, 3) | {"inside": inside.mean()}


def build(folder: Path) -> Result:
    result = command(folder, f"build {model_path('Recon3')} m.zarr")
    index = distmem.open(folder / "m.zarr")
    edit = partial(index.edit, add=[f"`{index.column_names[9]}` = 0"], drop=index.facet_names([20_000]))
    disk = sum(file.stat().st_size for file in (folder / "m.zarr").rglob("*") if file.is_file())
    return result | {"disk": disk} | medians({"edit": edit}, 3)


def _cobrapy(path: Path, fraction: float) -> tuple[Array, float]:
    import cobra

    multiprocessing.set_start_method("fork", force=True)  # as in a user's process. Spawned workers lose the warm basis

    def whole() -> Array:
        model = cobra.io.load_matlab_model(path)
        return cobra.flux_analysis.flux_variability_analysis(model, fraction_of_optimum=fraction, processes=THREADS)

    table, seconds = timed(whole)
    return table.to_numpy().T, seconds


def variability(folder: Path, name: str) -> Result:
    """From the file, with neither side's imports."""
    result = {}
    for fraction in (1.0, 0.9):

        def ours(fraction: float = fraction) -> Array:
            return np.array(
                distmem.build(model_path(name), folder / "m.zarr", overwrite=True).bounding_box(fraction=fraction)
            )

        ((expected, seconds),), _ = confined(_cobrapy, (model_path(name), fraction))
        differences = np.abs(ours() - expected)
        facts = {"cobrapy": seconds, "differ": int((~(differences <= 1e-6)).sum()), "most": differences.max()}
        result[fraction] = medians({"distmem": ours}, 3) | facts
    return result


def _ranges(general: RowSet, bounds: Array, columns: Array) -> Array:
    highs, A, box = empty_model(*bounds), general.A, np.full((2, len(columns)), np.nan)
    highs.addRows(
        len(general.b), np.where(general.equal, general.b, -np.inf), general.b, A.nnz, A.indptr[:-1], A.indices, A.data
    )
    for side, place in np.ndindex(box.shape):
        if np.isnan(box[side, place]):
            highs.changeColCost(columns[place], 2 * side - 1)
            highs.run()
            x = np.array(highs.getSolution().col_value)[columns]
            highs.changeColCost(columns[place], 0)
            highs.setOptionValue("simplex_strategy", 4)
            np.copyto(box, x, where=x == bounds[:, columns])
            box[side, place] = x[place]
    return box.T


def warm_highs(index: distmem.Index, columns: Array) -> tuple[Array, float]:
    """The primal simplex from the last basis, with a share of the columns on each core; and its time.

    It skips each side that some solution has at its bound.
    """
    rows = index._opened.rows(index.rows)
    rows = rows._replace(A=sparse.csr_array(rows.A))
    ranges, seconds = on_processes(partial(_ranges, rows.take(np.diff(rows.A.indptr) > 1), stated_box(rows)), columns)
    return ranges.T, seconds


def some_sides(folder: Path) -> Result:
    index = distmem.build(model_path("Recon3"), folder / "m.zarr")
    columns = np.sort(np.random.default_rng(0).choice(index.n_dims, 500, replace=False))
    expected, seconds = warm_highs(index, columns)
    found, ours = timed(index.bounding_box, columns)
    differences = np.abs(np.array(found) - expected)
    return {"distmem": ours, "highs": seconds, "differ": int((~(differences <= 1e-6)).sum()), "most": differences.max()}


def sample(folder: Path) -> Result:
    """hopsy walks in the coordinates that distmem made round, and so is spared that work."""
    index = distmem.build(model_path("iJO1366"), folder / "m.zarr")
    drawn, seconds = timed(index.sample_with_diagnostics, 1000)
    oracles = index._opened.oracles()
    chart = inscribed(index._opened.location(), oracles)
    rows = oracles.outline.rows.take(chart.varying)
    problem = rows.A @ chart.axes, rows.b - rows.A @ chart.origin, np.zeros(chart.dimension), chart.axes
    rate = hopsy_rate("UniformCoordinateHitAndRunProposal", *problem, 30.0)
    return {"distmem": seconds, "trusted": drawn.trusted, "ess": drawn.ess.min(), "hopsy": rate}


def _polyround(path: Path) -> None:
    import cobra
    from PolyRound.api import PolyRoundApi
    from PolyRound.settings import PolyRoundSettings

    polytope = PolyRoundApi.cobra_model_to_polytope(cobra.io.load_matlab_model(path))
    PolyRoundApi.simplify_transform_and_round(polytope, PolyRoundSettings(backend="glpk"))


def polyround(folder: Path) -> Result:
    """What hopsy's users run first. None if it reaches the peers' limit of time."""
    try:
        return {"seconds": confined(_polyround, (model_path("iJO1366"),))[1]}
    except BrokenProcessPool:
        return {"seconds": None}


CASES = {
    "build": build,
    "contains": contains,
    **{name: partial(variability, name=name) for name in ("iJO1366", "Recon1")},
    "Recon3": some_sides,
    "sample": sample,
    "polyround": polyround,
}

if __name__ == "__main__":
    run_cases(CASES, __doc__, RESULTS / "models.json")
