"""What users would run to optimise, project, reduce and sample without distmem, each at its best."""

from functools import partial
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from jobs.cores import confined, on_processes
from jobs.measure import THREADS, timed

Array = np.ndarray


def empty_model(lower: Array, upper: Array) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(len(lower), lower, upper)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    return highs


def _add_rows(highs: Any, A: Array, lower: Array | float, upper: Array | float) -> None:
    rows = sparse.csr_array(A)
    sides = (np.broadcast_to(side, len(A)).astype(float) for side in (lower, upper))
    highs.addRows(len(A), *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


def _solve(highs: Any, objective: Array | None = None) -> Array:
    if objective is not None:
        highs.changeColsCost(len(objective), np.arange(len(objective), dtype=np.int32), objective)
    highs.run()
    return np.array(highs.getSolution().col_value)


def _about_origin(A: Array, b: Array) -> tuple[Array, float]:
    """Rows `U y <= 1` with entries up to 1, for `y = x * scale`."""
    U = A / b[:, None]
    return U / (scale := np.abs(U).max()), scale


def cutting_planes(A: Array, b: Array, directions: Array) -> Array:
    """Warm HiGHS, adding the worst 2d rows a round. Rows stay from one direction to the next while they are few."""
    (U, scale), d, values = _about_origin(A, b), A.shape[1], []
    highs = empty_model(np.full(d, -1e6), np.full(d, 1e6))
    for direction in directions:
        if highs.getNumRow() > max(1000, 12 * d) or (d > 20 and highs.getNumRow()):
            highs = empty_model(np.full(d, -1e6), np.full(d, 1e6))
        y = _solve(highs, direction)
        while len(violated := np.flatnonzero((reach := U @ y) > 1 + 2e-7)):
            worst = violated[np.argpartition(-reach[violated], min(2 * d, len(violated) - 1))[: 2 * d]]
            _add_rows(highs, U[worst], -np.inf, 1)
            y = _solve(highs)
        values.append(direction @ y / scale)
    return np.array(values)


def daqp_distances(A: Array, b: Array, points: Array) -> Array:
    """One DAQP workspace on all the rows, in which only the linear term changes."""
    import daqp

    model, distances = daqp.Model(), []
    model.setup(np.eye(A.shape[1]), -points[0], A, b, np.full(len(b), -1e30), np.zeros(len(b), np.int32))
    model.settings = {"primal_tol": 1e-10}
    for point in points:
        model.update(f=-point, sense=np.zeros(len(b), np.int32))
        distances.append(np.linalg.norm(model.solve()[0] - point))
    return np.array(distances)


def clarkson_rows(A: Array, b: Array, share: Array | None = None) -> Array:
    """The needed rows that Clarkson's method meets on one warm HiGHS model, while it tests all rows or this share."""
    U, d = _about_origin(A, b)[0], A.shape[1]
    distinct = np.unique(U.round(12) + 0.0, axis=0, return_index=True)[1]
    U = U[distinct]
    highs, open_, needed = empty_model(np.full(d, -1e6), np.full(d, 1e6)), np.ones(len(U), bool), []
    for row in range(len(U)) if share is None else np.flatnonzero(np.isin(distinct, share)):
        while open_[row] and U[row] @ (y := _solve(highs, U[row])) > 1 + 1e-7:
            needed.append(np.argmax(np.where(open_, U @ y, -np.inf)))
            highs.addRow(-np.inf, 1.0, d, np.arange(d, dtype=np.int32), U[needed[-1]])
            open_[needed[-1]] = False
        open_[row] = False
    return distinct[needed]


def clarkson(A: Array, b: Array) -> tuple[int, float]:
    """The number of needed rows, and the time. Each core tests its share of the rows, with rays against all."""
    # Rows are tested in the order of their entries, so that each starts from a like one's basis. The shares keep that.
    found, seconds = on_processes(partial(clarkson_rows, A, b), np.argsort(A[:, 0] / b))
    return len(np.unique(found)), seconds


def _minrep(A: Array, b: Array, share: Array) -> Array:
    import daqp

    return share[np.asarray(daqp.minrep(A[share], b[share])) == 0]


def daqp_minrep(A: Array, b: Array) -> tuple[int, float]:
    """The number of rows that it keeps, and the time. Each core thins its share, and then one thins what they left."""
    left, seconds = on_processes(partial(_minrep, A, b), np.arange(len(b)))
    (kept,), more_seconds = confined(_minrep, (A, b, left))
    return len(kept), seconds + more_seconds


def least_margins(planes: Array, step: int, k: int, x: Array) -> Array:
    """`planes` is `[-A, b]` with unit normals. Each block of rows is cut to its k least by `argpartition`."""
    columns, best = np.column_stack([x, np.ones(len(x))]), np.full((len(x), k), np.inf)
    for start in range(0, len(planes), step):
        margins = columns @ planes[start : start + step].T
        if len(some := np.flatnonzero(margins.min(axis=1) < best.max(axis=1))):
            both = np.hstack([best[some], margins[some]])
            best[some] = np.take_along_axis(both, np.argpartition(both, k, axis=1)[:, :k], 1)
    return np.sort(best, axis=1)


def _hopsy_chain(proposal: str, A: Array, b: Array, start: Array, seconds: float, seed: int) -> tuple[Array, float]:
    import hopsy

    chain = hopsy.MarkovChain(hopsy.Problem(A, b), getattr(hopsy, proposal), starting_point=start)
    run, thin = partial(hopsy.sample, chain, hopsy.RandomNumberGenerator(seed)), 1
    while (taken := timed(run, 20, thin)[1]) < seconds / 50:  # burns in, and finds the pace
        thin *= 2
    steps = 20 * thin * seconds / taken
    (_, draws), taken = timed(run, int(min(steps, 4000)), max(int(steps / 4000), 1))
    return draws[0], taken


def hopsy_rate(proposal: str, A: Array, b: Array, start: Array, back: Array, seconds: float) -> float:
    """Effective samples a second on all cores, the least over the coordinates `draws @ back.T`."""
    import arviz

    chains = confined(_hopsy_chain, *((proposal, A, b, start, seconds, seed) for seed in range(THREADS)))[0]
    count, back = min(len(draws) for draws, _ in chains), back[np.abs(back).max(axis=1) > 1e-9]
    draws = np.array([draws[:count] for draws, _ in chains]) @ back.T
    worth = min(arviz.ess(draws[..., j]) for j in range(draws.shape[2]))
    return float(worth / max(taken * count / len(each) for each, taken in chains))
