"""Every query with a proof, on polytopes that fool tolerances, against exact arithmetic.

For a long run: python -m tests.geometry.hostile FIRST_SEED COUNT [TRAIT ...]
"""

import itertools
import sys
import warnings
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
from scipy.sparse.csgraph import connected_components

import distmem
from distmem import OptimumStatus
from tests import brute, rational

# What makes a small polytope take the way of a large one.
ROUTES = {
    "dense": {},
    "highs": {"geometry.outline.LEAST_SPARSE_DIMS": 1, "geometry.outline.is_sparse": lambda _: True},
    "sparse": {
        "forms.dense_or_sparse.LEAST_SPARSE_DIMS": 1,
        "forms.dense_or_sparse.MOST_SPARSE_SHARE": 1,
        "geometry.box.model_box.LEAST_SPARSE_DIMS": 1,
        "geometry.box.model_box.is_sparse": lambda _: True,
    },
    "oracle": {"forms.rows.oracles.few_rows": lambda _: 0, "geometry.lp.dense_lp.MOST_DIMS_WITHOUT_TILT": 0},
    "faces": {
        "forms.rows.oracles.few_rows": lambda _: 0,
        "geometry.outline.MOST_DIMS_WITHOUT_SAMPLE": 0,
        "geometry.lp.dense_lp.MOST_DIMS_WITHOUT_TILT": 0,
        "geometry.lp.dense_lp.MOST_SHARE_ON_FACES": 1,
        "geometry.lp.maximize.MOST_DIMS_WITHOUT_FACES": 0,
        "geometry.reduction.at_once.MOST_DIMS": 0,
        "geometry.reduction.sift.MOST_DIMS_FOR_VERTICES": 0,
    },
}


def taking(route):
    stack = ExitStack()
    for name, value in ROUTES[route].items():
        stack.enter_context(mock.patch(f"distmem.{name}", value))
    return stack


class Trial:
    """An answer must lie between those of the polytope as given and as meant. `counts` has the unproved.

    Where those differ by noise in place of 0, it must be that of both.
    """

    def __init__(self, kind, trait, seed):
        self.rng = np.random.default_rng([seed, rational.KINDS.index(kind), rational.TRAITS.index(trait)])
        self.given, self.meant = rational.hostile(rational.awkward(kind, self.rng, 4), trait, self.rng)
        only_meant = trait == "repeats" or self.given is self.meant
        self.all_readings = [self.meant] if only_meant else [self.given, self.meant]
        self.may_be_empty, self.readings = False, []
        for each in self.all_readings:
            self.may_be_empty |= (empty := each.is_empty())
            self.readings += [each] * (not empty)
        self.index = distmem.build(self.given[:2], equalities=np.flatnonzero(self.given.equal))
        self.has_noise = trait == "noise" and self.is_linked(self.meant.A)
        dimensions = {each.dimension() for each in self.readings}
        self.noise_decides = trait == "noise" and len(dimensions) + self.may_be_empty > 1
        sizes = np.abs(self.given.A)
        self.seems_noisy = trait == "entries" and ((sizes > 0) & (1.5e-14 * sizes.max(axis=1) > sizes.T).T).any()
        self.counts, self.noise = Counter(), 1e-12 * (trait in ("noise", "repeats"))

    @staticmethod
    def is_linked(A):
        """Whether the entries link all columns. Otherwise some other units would make noise into plain entries."""
        return connected_components(np.abs(A).T @ np.abs(A))[0] == 1 and A.any(axis=0).all()

    def count(self, name, unproved):
        self.counts[name] += np.size(unproved)
        self.counts[f"{name} unproved"] += int(np.sum(unproved))

    def check_value(self, name, c, value, terms=0):
        values, sizes = np.array([each.bound(c) for each in self.readings], float).T
        is_decided = self.noise_decides or (
            self.given is not self.meant and not np.allclose(values, values[0], 1e-5, 1e-5)
        )
        self.count(f"{name} that noise decides" if is_decided or self.seems_noisy else name, np.isnan(value))
        allowed = 1e-9 * max(sizes.max(), terms) + self.noise
        low, high = -np.inf if self.may_be_empty else values.min() - allowed, values.max() + allowed
        assert np.isnan(value) or low <= value <= high, ("value", c, value, values)
        if self.has_noise and not np.isnan(value) and not 1e25 < values[0] < np.inf:  # that is noise times noise
            assert not self.may_be_empty and np.allclose(values, value, 1e-5, 1e-5), ("noise decides", c, value, values)

    def check_maxima(self):
        (A, b, equal), d = self.given, self.index.n_dims
        C = np.vstack([self.rng.integers(-3, 4, (3, d)), self.meant.A[:2]])
        best = self.index.maximize(C)
        for c, value, point, status, facets, weights in zip(C, *vars(best).values(), strict=True):
            self.check_value(
                "maxima", c, value, np.abs(weights) @ np.abs(b[facets]) if status == OptimumStatus.OPTIMAL else 0
            )
            if status == OptimumStatus.OPTIMAL:
                assert brute.contains(A, b, point[None], np.flatnonzero(equal))[0], ("point", c)
                assert (weights[~equal[facets]] >= 0).all(), ("weights", c)

    def check_box(self):
        box, axes = np.array(self.index.bounding_box()), np.eye(self.index.n_dims)
        for c, value in zip([*-axes, *axes], [*-box[0], *box[1]], strict=True):
            self.check_value("sides", c, value)
        unbounded = self.index.info()["unbounded"]
        self.count("verdicts", unbounded is None and not np.isnan(box).any())
        assert unbounded is None or np.isnan(box).any() or unbounded == np.isinf(box).any(), ("unbounded", box)

    def check_reduction(self):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            kept = self.index.reduce().rows
        self.count("reductions", bool(doubts))
        if any(np.array_equal(kept, each.needed()) for each in self.readings):
            return
        for row in np.setdiff1d(np.arange(len(self.given.b)), kept):
            assert any(self.nearly_implies(each, kept, row, 1e-10) for each in self.readings), ("dropped", row, kept)
        for row in () if doubts else kept:
            spare = (self.nearly_implies(each, kept[kept != row], row, 0) for each in self.all_readings)
            assert not all(spare), ("spare", row, kept)

    @staticmethod
    def nearly_implies(exact, rows, row, share):
        a, b, equal = exact.take(row)
        bounds = [(exact.take(rows).bound(sign * a)[0], sign * b) for sign in (1, -1)[: 1 + equal]]
        return all(most <= side + share * (np.linalg.norm(a) + abs(side)) for most, side in bounds)

    def check_projections(self):
        d = self.index.n_dims
        targets = self.rng.integers(-30, 30, (2, d)) + [[0], [1]] * np.round(self.index.center)
        nearest, distance = self.index.project(targets)
        self.count("projections", np.isnan(distance))
        for target, point, found in zip(targets, nearest, distance, strict=True):
            if found > 0 and not self.may_be_empty:
                assert self.index.contains(point), ("outside", target)
                expected = [np.linalg.norm(each.nearest(target, np.ones(d)) - target) for each in self.readings]
                allowed = 1e-9 * (np.linalg.norm(target) + np.linalg.norm(point))
                assert min(expected) - allowed <= found <= max(expected) + allowed, (
                    "distance",
                    target,
                    found,
                    expected,
                )

    def run(self):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(could not prove|could be proved)")
            facts = self.index.info()
            self.count("verdicts that noise decides" if self.noise_decides else "verdicts", facts["empty"] is None)
            if facts["empty"]:
                assert self.may_be_empty and not (self.has_noise and self.readings), ("empty",)
                conflict = self.index.reduce().rows
                assert any(each.take(conflict).is_empty() for each in (self.given, self.meant)), ("conflict",)
            elif facts["empty"] is not None:
                assert self.readings, ("not empty",)
                dimensions = [each.dimension() for each in self.readings]
                low = 0 if self.may_be_empty else min(dimensions)
                assert low <= facts["dimension"] <= max(dimensions), ("dimension", facts["dimension"], dimensions)
                assert not (self.has_noise and self.noise_decides), ("noise decides", dimensions)
                for check in (self.check_maxima, self.check_box, self.check_reduction, self.check_projections):
                    check()
            elif self.has_noise and self.readings:
                self.check_maxima()
        return self.counts


def is_needless(name):
    """Whether this counts answers that went unproved, though noise does not decide them."""
    return "unproved" in name and "noise" not in name


def long_run(first, count, traits):
    totals = Counter()
    for seed, kind, trait in itertools.product(range(first, first + count), rational.KINDS, traits):
        with taking(route := list(ROUTES)[seed % len(ROUTES)]):
            try:
                totals.update(counts := Trial(kind, trait, seed).run())
                if unproved := [name for name, number in counts.items() if number and is_needless(name)]:
                    print(kind, trait, route, seed, *unproved, sep=", ", flush=True)
            except Exception as error:
                totals["failed"] += 1
                print(kind, trait, route, seed, "FAILED", " ".join(repr(error).split()), sep=", ", flush=True)
        totals["polytopes"] += 1
    print(dict(totals))


if __name__ == "__main__":
    warnings.simplefilter("error")
    long_run(*map(int, sys.argv[1:3]), sys.argv[3:] or rational.TRAITS)
