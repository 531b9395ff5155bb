"""Scenarios of bounds on awkward polytopes, against exact arithmetic on the rows as changed.

For a long run: python -m tests.geometry.changed_bounds FIRST_SEED COUNT
"""

import itertools
import sys
import warnings
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd

import distmem
from distmem import OptimumStatus
from tests import brute, rational
from tests.geometry import hostile

# The last has HiGHS fetch the rows that it lacks, as a grid's does.
ROUTES = ("dense", "highs", "sparse", "oracle", "fetching")
LIMITS = [*[(0, 0)] * 5, (1, 1), (-2, 3), (0.5, np.nan), (np.nan, -1), (np.nan, 0), (-9, 9), (-np.inf, np.inf), (2, 1)]


def taking(route):
    if route != "fetching":
        return hostile.taking(route)
    stack = ExitStack()
    stack.enter_context(hostile.taking("sparse"))
    stack.enter_context(mock.patch("distmem.forms.rows.oracles.few_rows", lambda _: 0))
    return stack


def with_bounds_and_links(exact, rng):
    """Some coordinates get bounds, a few of them twice or fixed, and two may be multiples of each other."""
    d = exact.A.shape[1]
    axes = np.vstack([np.eye(d), -2 * np.eye(d), 4 * np.eye(d)])[rng.random(3 * d) < 0.5]
    rows = [(a, rng.choice([0, 4, 8, 8]), rng.random() < 0.05) for a in axes]
    if d > 1 and rng.random() < 0.5:
        rows.append((np.eye(d)[0] - rng.choice([2, -0.5]) * np.eye(d)[1], 0, True))
    A, b, equal = zip(*zip(*exact, strict=True), *rows, strict=True)
    return rational.Exact(np.array(A, float), np.array(b, float), np.array(equal, bool))


def changed(exact, changes):
    """The rows after these changes, by the contract's words."""
    d = exact.A.shape[1]
    rows = list(zip(*exact, strict=True))
    for j, limits in changes.items():
        for sign, limit in zip((-1, 1), limits, strict=True):
            if np.isnan(limit):
                continue
            own = [np.count_nonzero(a) == 1 and a[j] != 0 for a, _, _ in rows]
            halves = [
                (s * a, s * b, False) for (a, b, e), o in zip(rows, own, strict=True) if o for s in (1, -1)[: 1 + e]
            ]
            rows = [row for row, o in zip(rows, own, strict=True) if not o]
            rows += [row for row in halves if row[0][j] * sign < 0]
            rows += [(sign * np.eye(d)[j], sign * limit, False)] * bool(np.isfinite(limit))
    A, b, equal = zip((np.zeros(d), 1.0, False), *rows, strict=True)
    return rational.Exact(np.array(A), np.array(b), np.array(equal, bool))


def as_table(scenarios):
    rows = [(k, j, *limits) for k, changes in enumerate(scenarios) for j, limits in changes.items()]
    return pd.DataFrame(rows, columns=["scenario", "coordinate", "lower", "upper"])


def trial(kind, seed, n_scenarios=12, digits=0):
    """Check one polytope's scenarios, in other units if there are `digits`. Returns the counts of the statuses."""
    rng = np.random.default_rng([seed, rational.KINDS.index(kind)])
    exact = with_bounds_and_links(rational.awkward(kind, rng, 4), rng)
    d = exact.A.shape[1]
    units = 2.0 ** rng.integers(-3 * digits, 3 * digits + 1, d)
    index = distmem.build((exact.A / units, exact.b), equalities=np.flatnonzero(exact.equal))

    pool = [(j, LIMITS[k]) for j in range(d) for k in rng.choice(len(LIMITS), 2)]
    scenarios = [dict(pool[k] for k in rng.choice(len(pool), rng.integers(1, 3))) for _ in range(n_scenarios)]
    in_units = [{j: tuple(units[j] * np.array(limits)) for j, limits in each.items()} for each in scenarios]
    C = rng.integers(-3, 4, (2, d))[rng.integers(0, 1 + seed % 2, n_scenarios)]
    directions = (C if seed % 2 else C[0]) / units
    table = distmem.Scenarios(bounds=as_table(in_units))
    best = index.maximize(directions, scenarios=table)
    bare = index.maximize(directions, scenarios=table, points=False)

    for k, changes in enumerate(scenarios):
        after = changed(exact, changes)
        value, terms = (-np.inf, 0) if after.is_empty() else map(float, after.bound(C[k]))
        status = {np.inf: OptimumStatus.UNBOUNDED, -np.inf: OptimumStatus.EMPTY}.get(value, OptimumStatus.OPTIMAL)
        for found in (best, bare):
            if found.status[k] != OptimumStatus.UNPROVED:
                assert found.status[k] == status, (changes, found.status[k], value)
                assert found.value[k] == value or abs(found.value[k] - value) <= 1e-9 * terms + 1e-12, (changes, value)
        if best.status[k] == OptimumStatus.OPTIMAL and k % 3 == 0:
            rows = index.edit(bounds=in_units[k]).constraints()
            A = rows.A.toarray() if hasattr(rows.A, "toarray") else rows.A
            places = np.where(best.facets[k] < 0, -1, np.searchsorted(rows.rows, best.facets[k]))
            assert np.isin(best.facets[k], [-1, *rows.rows]).all()
            answer = best.value[k], best.point[k], 0, places, best.weights[k]
            brute.assert_proved(A, rows.b, np.flatnonzero(rows.equal), C[k] / units, *answer)
    return Counter(OptimumStatus(status).name for status in [*best.status, *bare.status])


def long_run(first, count):
    totals = Counter()
    for seed, kind in itertools.product(range(first, first + count), rational.KINDS):
        route = ROUTES[seed % len(ROUTES)]
        with taking(route):
            try:
                counts = trial(kind, seed, digits=seed % 3 * 3)
                totals.update(counts)
                if counts["UNPROVED"]:
                    print(kind, route, seed, dict(counts), flush=True)
            except Exception as error:
                totals["failed"] += 1
                print(kind, route, seed, "FAILED", " ".join(repr(error).split()), flush=True)
    print(dict(totals))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*could not prove")
    long_run(*map(int, sys.argv[1:3]))
