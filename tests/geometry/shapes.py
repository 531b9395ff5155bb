"""Vertices, shadows, sections and membership of degenerate and lopsided polytopes, against exact arithmetic.

For a long run: python -m tests.geometry.shapes FIRST_SEED COUNT [DISGUISE ...]
"""

import itertools
import sys
import warnings
from collections import Counter
from fractions import Fraction

import numpy as np

import distmem
from tests import brute, rational
from tests.geometry.hostile import ROUTES, taking

KINDS = ("0/1", "sparse", "degenerate", "cone", "flat", "hidden")
DISGUISES = ("none", "units", "huge column", "far bounds", "far column")


def bounded(kind, disguise, rng):
    """A polytope of small whole numbers, in a box that may be very far away."""
    if kind == "0/1":
        d = rng.integers(3, 6)
        A = rng.integers(-1, 2, (rng.integers(2, 8), d)).astype(float)
        A = np.vstack([A[A.any(axis=1)], -np.eye(d)])
        exact = rational.Exact(A, rng.integers(0, 2, len(A)) * (A > 0).any(axis=1), np.zeros(len(A), bool))
    else:
        exact = rational.awkward(kind, rng, 4)
    d = exact.A.shape[1]
    ends = np.full(2 * d, 1.0 if kind == "0/1" else 16.0)
    if disguise == "far bounds":
        ends[rng.random(2 * d) < 0.7] = 10.0 ** rng.choice([6, 8, 9, 10])
    A, b = np.vstack([exact.A, brute.cube(d)[0]]), np.append(exact.b, ends)
    return rational.Exact(A, b, np.pad(exact.equal, (0, 2 * d))).take(rng.permutation(len(b)))


def assert_same(found, expected, sizes, what):
    """Each point must match one of the other list, to 1e-9 of its own size.

    Points that are as close as that may count as one, but no others. A corner that stands out by as little may go.
    """
    expected = np.array(expected, float).reshape(-1, found.shape[1])
    allowed = 1e-9 * (1 + np.asarray(sizes, float).reshape(-1, 1))
    matches = np.abs(found - expected[:, None]).max(axis=2) <= allowed
    assert matches.any(axis=0).all() and len(found) <= len(expected), (what, "extra", found, expected)
    needed = np.ones(len(expected), bool)
    if what != "vertices" and len(expected) > 2:
        there, back = expected - np.roll(expected, 1, axis=0), np.roll(expected, -1, axis=0) - expected
        turns = there[:, 0] * back[:, 1] - there[:, 1] * back[:, 0]
        blurs = allowed[:, 0] * np.abs(there + back).sum(axis=1)
        blurs += np.roll(allowed[:, 0], 1) * np.abs(back).sum(axis=1) + np.roll(allowed[:, 0], -1) * np.abs(there).sum(
            axis=1
        )
        needed = turns > blurs / 100
    assert matches.any(axis=1)[needed].all(), (what, "missing", found, expected)


class Shapes:
    """The index has the coordinates `(x + shift) * units`. All answers are taken back to x."""

    def __init__(self, kind, disguise, seed):
        self.rng = rng = np.random.default_rng([seed, KINDS.index(kind), DISGUISES.index(disguise)])
        self.exact = A, b, equal = bounded(kind, disguise, rng)
        self.corners, d = rational.exact_vertices(A, b, np.flatnonzero(equal)), A.shape[1]
        self.units, self.shift, factors = np.ones(d), np.zeros(d), np.ones(len(b))
        if disguise == "units":
            self.units, factors = 10 ** rng.uniform(-6, 6, d), 10 ** rng.uniform(-6, 6, len(b))
        if disguise == "huge column":
            self.units[rng.integers(d)] = 10.0 ** rng.integers(9, 16)
        if disguise == "far column":
            self.shift[rng.integers(d)] = 10.0 ** rng.integers(5, 10)
        self.rows = factors[:, None] * A / self.units, factors * (b + A @ self.shift)
        self.index = distmem.build(self.rows, equalities=np.flatnonzero(equal))
        self.floor = 2e-3 * self.shift.max()  # so that points may be off by 2e-12 of the shift

    def sizes(self, points):
        return [max(map(abs, point)) + self.floor for point in points]

    def check_vertices(self, index):
        found = index.vertices()
        assert_same(found / self.units - self.shift, self.corners, self.sizes(self.corners), "vertices")
        assert index.contains(found).all(), ("vertices", "outside")

    def check_polygon(self, found, axes, corners, what):
        ring = rational.exact_polygon([(x[axes[0]], x[axes[1]]) for x in corners])
        sizes = [min(self.sizes(x for x in corners if (x[axes[0]], x[axes[1]]) == each)) for each in ring]
        assert_same(found / self.units[axes] - self.shift[axes], ring, sizes, what)

    def check_section(self, index, axes):
        """Through a vertex, or a point between two. So the plane often lies in a face, or only touches P."""
        A, b, equal = self.exact
        near = [x for x in self.corners if max(map(abs, x)) < 1000]
        if not near:
            return
        at = [(p + q) / 2 for p, q in zip(*(near[k] for k in self.rng.integers(len(near), size=2)), strict=True)]
        others = np.delete(np.arange(len(at)), axes)
        fixed = np.vstack([A, np.eye(len(at))[others]]), np.array([*map(Fraction, b), *(at[j] for j in others)])
        corners = rational.exact_vertices(*fixed, np.flatnonzero(np.pad(equal, (0, len(others)), constant_values=True)))
        point = np.array(at, float)
        point[axes] += self.rng.choice([0, 1e6]) * self.rng.standard_normal(2)
        self.check_polygon(index.section(axes, (point + self.shift) * self.units), axes, corners, "section")

    def check_membership(self):
        """Vertices are inside, and stay so only as far as each row's own terms allow."""
        points = (np.array(self.corners, float) + self.shift) * self.units
        points = points + self.rng.choice([0, 1e-9, -1e-6], points.shape) * self.units
        tight, loose = (
            brute.contains(*self.rows, points, np.flatnonzero(self.exact.equal), t, t) for t in (9e-13, 11e-13)
        )
        inside = self.index.contains(points)
        assert (tight <= inside).all() and (inside <= loose).all(), ("contains",)

    def run(self, as_hull=False):
        index = self.index
        if as_hull:
            index = distmem.build(distmem.Hull((np.array(self.corners, float) + self.shift) * self.units))
        self.check_vertices(index)
        if self.corners:
            self.check_membership()
        if len(self.units) > 1:
            axes = self.rng.permutation(len(self.units))[:2]
            self.check_polygon(index.shadow(axes), axes, self.corners, "shadow")
            self.check_section(index, axes)


def trial(kind, disguise, seed):
    """Seeds take turns among the solvers' routes, and the hull of the vertices."""
    route = [*ROUTES, "hull"][seed % (len(ROUTES) + 1)]
    with taking("dense" if route == "hull" else route), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Distances mix the columns' units")
        shapes = Shapes(kind, disguise, seed)
        shapes.run(route == "hull" and bool(shapes.corners) and not disguise.startswith("far"))


def long_run(first, count, disguises):
    totals = Counter()
    for seed, kind, disguise in itertools.product(range(first, first + count), KINDS, disguises):
        try:
            trial(kind, disguise, seed)
        except Exception as error:
            outcome = "refused" if isinstance(error, distmem.InputError) else "FAILED"
            totals[outcome] += 1
            print(kind, disguise, seed, outcome, " ".join(repr(error).split())[:400], sep=", ", flush=True)
        totals["polytopes"] += 1
    print(dict(totals))


if __name__ == "__main__":
    warnings.simplefilter("error")
    long_run(*map(int, sys.argv[1:3]), sys.argv[3:] or DISGUISES)
