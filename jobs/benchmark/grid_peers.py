"""How grid tools screen outages today. A case must be one island, with every bus on and every branch rated."""

import statistics
from typing import Any

import highspy
import numba
import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2
from scipy.sparse.linalg import splu

from distmem.forms.grid.reading.literals import read_literals
from jobs.cores import on_threads
from jobs.measure import THREADS, timed

Array = np.ndarray
_MOST_IDLE_HOURS = 32  # after which a row that has not bound leaves HiGHS, which is slow on many dense rows


def read(path: Any) -> dict[str, Any]:
    case = {name.removeprefix("mpc."): each.values for name, each in read_literals(str(path)).items() if each}
    return case | {"baseMVA": case["baseMVA"].item()}


class Factors:
    """Flows from SciPy's sparse LU, and the dense table of outage factors."""

    def __init__(self, case: dict[str, Any]) -> None:
        bus, gen = case["bus"][case["bus"][:, 1] != 4], case["gen"][case["gen"][:, 7] > 0]
        self.rows = np.flatnonzero((case["branch"][:, 10] > 0) & np.isin(case["branch"][:, :2], bus[:, 0]).all(axis=1))
        branch, order = case["branch"][self.rows], np.argsort(bus[:, 0])
        ends, self.gen_at = (order[np.searchsorted(bus[order, 0], at)] for at in (branch[:, :2], gen[:, 0]))
        self.free, self.ratings, self.gen, self.load = bus[:, 1] != 3, branch[:, 5], gen, bus[:, 2] + bus[:, 4]
        places = np.repeat(np.arange(len(ends)), 2), ends.ravel()
        self._links = sparse.csr_array((np.tile([1.0, -1], len(ends)), places), (len(ends), len(bus)))[:, self.free]
        susceptance = 1 / (branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8]))
        self._by_angle = sparse.csr_array(self._links * susceptance[:, None])
        self._lu = splu(sparse.csc_array(self._links.T @ self._by_angle), "MMD_AT_PLUS_A")
        self._pushed = -susceptance * np.radians(branch[:, 9]) * case["baseMVA"]

    def injections(self, outputs: Array) -> Array:
        return (np.bincount(self.gen_at, outputs, len(self.load)) - self.load)[self.free]

    def flows(self, injections: Array) -> Array:
        angles = self._lu.solve((injections - self._links.T @ self._pushed).T)
        return np.ascontiguousarray((self._by_angle @ angles).T + self._pushed)

    def shares(self, lines: Array) -> tuple[Array, Array]:
        """Which of these outages leave the grid whole, and for each the share of its flow that every line takes."""
        moved = self._by_angle @ self._lu.solve(self._links[lines].T.toarray())
        rest = 1 - moved[lines, np.arange(len(lines))]
        whole = np.abs(rest) > 1e-7
        shares = moved[:, whole] / rest[whole]
        shares[lines[whole], np.arange(whole.sum())] = -1
        return lines[whole], shares

    def table(self) -> tuple[Array, Array]:
        outages, shares = zip(*map(self.shares, np.array_split(np.arange(len(self.rows)), 32)), strict=True)
        return np.concatenate(outages), np.ascontiguousarray(np.hstack(shares))


def written_out(case: dict[str, Any], kind: str) -> tuple[Array, Array]:
    """A and b, with their rounding noise. `kind` is "buses", "generators" or "zones". The first takes the balance."""
    factors = Factors(case)
    constant, *others = factors.flows(np.eye(len(factors.free) + 1, len(factors.free), -1)[:, factors.free])
    slopes, (outages, shares) = np.transpose(others) - constant[:, None], factors.table()
    if kind == "zones":
        zones = kmeans2(slopes.T, 14, minit="++", seed=0)[1]
        slopes = np.column_stack([slopes[:, zones == zone].mean(axis=1) for zone in np.unique(zones)])
    elif kind == "generators":
        slopes = slopes[:, np.unique(factors.gen_at)]
    flows = np.column_stack([slopes[:, 1:] - slopes[:, :1], constant])
    failed, line = np.nonzero(outages[:, None] != np.arange(len(flows)))
    after = flows[line] + shares[line, failed, None] * flows[outages[failed]]
    rows, ratings = np.vstack([flows, after]), np.append(factors.ratings, factors.ratings[line])
    return np.vstack([rows[:, :-1], -rows[:, :-1]]), np.append(ratings - rows[:, -1], ratings + rows[:, -1])


@numba.njit(nogil=True, fastmath=True)
def _greatest_flows(flows: Array, lost: Array, shares: Array) -> Array:
    """Sizes are compared by their bits, as integers, since the compiler then uses vectors."""
    greatest = np.abs(flows).view(np.int64)
    for line in range(len(shares)):
        row = shares[line]
        for point in range(len(flows)):
            before, others, top = flows[point, line], lost[point], greatest[point, line]
            for outage in range(len(row)):
                top = max(top, np.float64(abs(before + row[outage] * others[outage])).view(np.int64))
            greatest[point, line] = top
    return greatest.view(np.float64)


def every_pair(outages: Array, shares: Array, ratings: Array, flows: Array) -> Array:
    """Each point's worst loading. The flows with no outage are given, and so cost nothing."""

    def block(some: Array) -> Array:
        return (_greatest_flows(some, some.take(outages, axis=1), shares) / ratings).max(axis=1)

    return np.concatenate(on_threads(block, np.array_split(flows, -(-len(flows) // 32))))


def lightsim_seconds(case: dict[str, Any]) -> float:
    """For every branch's DC flow after every outage, under one schedule."""
    from lightsim2grid.lightsim2grid_cpp import AlgorithmType, ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    analysis = ContingencyAnalysisCPP(grid := init_from_matpower(case))
    analysis.change_algorithm(AlgorithmType.DC_KLU)
    analysis.add_all_n1()
    analysis.nb_thread = THREADS

    def once() -> None:
        analysis.compute(np.ones(grid.total_bus(), complex), 1, 1e-8)
        analysis.compute_power_flows()

    return statistics.median(timed(once)[1] for _ in range(3))


class Dispatch:
    """HiGHS, warm, which is given each overloaded line's worst row in every round."""

    def __init__(self, factors: Factors, scale: float) -> None:
        self._factors, self._ratings, (self._outages, self._shares) = factors, scale * factors.ratings, factors.table()
        units = np.vstack([np.zeros(len(factors.gen)), np.eye(len(factors.gen))])
        self._constant, *others = factors.flows(np.array([factors.injections(each) for each in units]))
        self._slopes = np.transpose(others) - self._constant[:, None]

    def _worst_flows(self, flows: Array, n_threads: int) -> Array:
        def of_lines(lines: slice) -> Array:
            return _greatest_flows(flows[None, lines], flows[None, self._outages], self._shares[lines])[0]

        if n_threads == 1:
            return of_lines(slice(None))
        step = -(-len(flows) // n_threads)
        return np.concatenate(on_threads(of_lines, [slice(k, k + step) for k in range(0, len(flows), step)]))

    def least_cost(self, costs: Array, n_threads: int = 1) -> float:
        """The threads share the search for the worst rows. One LP cannot be shared."""
        highs, gen, d = highspy.Highs(), self._factors.gen, len(costs)
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.addVars(d, gen[:, 9].copy(), gen[:, 8].copy())
        highs.changeColsCost(d, np.arange(d), costs)
        highs.addRow(demand := self._factors.load.sum(), demand, d, np.arange(d), np.ones(d))
        while True:
            highs.run()
            flows = self._constant + self._slopes @ highs.getSolution().col_value
            worst = self._worst_flows(flows, n_threads)
            if not len(lines := np.flatnonzero(worst > self._ratings * (1 + 1e-7) + 1e-5)):
                return float(highs.getObjectiveValue())
            after = np.abs(flows[lines, None] + self._shares[lines] * flows[self._outages])
            failed = after.argmax(axis=1)
            shares, failed = (
                self._shares[lines, failed] * (after.max(axis=1) > np.abs(flows[lines])),
                self._outages[failed],
            )
            rows = sparse.csr_array(self._slopes[lines] + shares[:, None] * self._slopes[failed])
            middle = -self._constant[lines] - shares * self._constant[failed]
            sides = middle - self._ratings[lines], middle + self._ratings[lines]
            highs.addRows(len(lines), *sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)


class HourlyDispatch(Dispatch):
    """One model in HiGHS for all the hours. Its basis and the rows in use stay, and only their sides change."""

    def _solved(self, highs: Any, rows: Array, hour: int, demand: float, at_zero: Array) -> tuple[float, Array]:
        """`rows` has the line, the failed line, the share and the last hour of use of each limit that HiGHS holds."""
        lines, failed = rows[:2].astype(int)
        middle = np.append(demand, -at_zero[lines] - rows[2] * at_zero[failed])
        room = np.append(0, self._ratings[lines])
        highs.changeRowsBounds(len(middle), np.arange(len(middle), dtype=np.int32), middle - room, middle + room)
        highs.run()
        solution = highs.getSolution()
        rows[3, np.array(solution.row_dual[1:]) != 0] = hour
        return highs.getObjectiveValue(), np.array(solution.col_value)

    def _worst_rows(self, flows: Array, lines: Array) -> Array:
        after = np.abs(flows[lines, None] + self._shares[lines] * flows[self._outages])
        failed = after.argmax(axis=1)
        shares = self._shares[lines, failed] * (after.max(axis=1) > np.abs(flows[lines]))
        return np.array([lines, self._outages[failed], shares])

    def least_costs(self, costs: Array, group: int, loads: Array) -> Array:
        """`group` hours are solved in turn, and then screened together, which reads the table of shares only once."""
        factors = self._factors
        d = len(costs)
        highs = highspy.Highs()
        for name, value in {"output_flag": False, "small_matrix_value": 1e-12, "threads": 1}.items():
            highs.setOptionValue(name, value)
        highs.addVars(d, factors.gen[:, 9].copy(), factors.gen[:, 8].copy())
        highs.changeColsCost(d, np.arange(d), costs)
        highs.addRow(0, 0, d, np.arange(d), np.ones(d))

        rows = np.empty((4, 0))
        least = np.empty(len(loads))
        at_zero = factors.flows(-loads[:, factors.free])
        for start in range(0, len(loads), group):
            idle = np.flatnonzero(rows[3] < start - _MOST_IDLE_HOURS) if start % _MOST_IDLE_HOURS == 0 else []
            if len(idle):
                highs.deleteRows(len(idle), (1 + idle).astype(np.int32))
                rows = np.delete(rows, idle, axis=1)
            hours = np.arange(start, min(start + group, len(loads)))
            while len(hours):
                solved = (self._solved(highs, rows, hour, loads[hour].sum(), at_zero[hour]) for hour in hours)
                least[hours], outputs = zip(*solved, strict=True)
                flows = at_zero[hours] + np.array(outputs) @ self._slopes.T
                worst = _greatest_flows(flows, flows.take(self._outages, axis=1), self._shares)
                is_over = worst > self._ratings * (1 + 1e-7) + 1e-5
                unsafe = np.flatnonzero(is_over.any(axis=1))
                hours = hours[unsafe]
                if len(hours):
                    new = np.unique(
                        np.hstack([self._worst_rows(flows[k], is_over[k].nonzero()[0]) for k in unsafe]), axis=1
                    )
                    lines, failed = new[:2].astype(int)
                    A = sparse.csr_array(self._slopes[lines] + new[2, :, None] * self._slopes[failed])
                    highs.addRows(len(lines), *np.zeros((2, len(lines))), A.nnz, A.indptr[:-1], A.indices, A.data)
                    rows = np.hstack([rows, np.vstack([new, np.full(len(lines), start)])])
        return least
