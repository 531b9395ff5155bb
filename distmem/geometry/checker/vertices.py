"""Checks on a list of vertices: each is in P and lies on its rows, and together they reach as far as P does."""

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.sums import MOST_VALUES, chunks, dots
from distmem.geometry.checker.tolerances import ACCURACY, SLACK
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.row_set import RowSet

_MOST_VALUES_IN_A_SCAN = 32 * MOST_VALUES  # points times rows. More would take fewer scans, and more memory


def are_vertices(facts: Facts, points: Array, owners: Array, rows: RowSet, places: Array) -> bool:
    """Whether `contains` accepts every point, and each lies on the rows that it names.

    Point `owners[k]` names the row at `places[k]`.
    """
    d = points.shape[1]
    floor = np.minimum(SLACK / np.sqrt(d), SLACK * np.abs(points).max(axis=0))  # within atol
    uncertainty = SLACK * np.abs(points) + floor
    for chunk in chunks(len(owners), d):
        named = rows.take(places[chunk])
        slack = named.b - dots(named.A, points[owners[chunk]])
        if not (np.abs(slack) <= dots(np.abs(named.A), uncertainty[owners[chunk]])).all():
            return False

    if facts.complete and len(points) * len(facts.known_rows.b) <= MOST_VALUES:  # not worth compiling a search
        return bool(facts.hold_known_rows(points, uncertainty, np.full(len(points), -1), rays=False).all())
    scans = chunks(len(points), len(facts.known_rows.b), _MOST_VALUES_IN_A_SCAN)
    return all((facts.polytope.violated(points[chunk], uncertainty[chunk], 1) < 0).all() for chunk in scans)


def reach_maxima(vertices: Array, directions: Array, values: Array, points: Array) -> bool:
    """Whether some vertex attains each of these proved maxima, which `points` attain."""
    products = directions @ vertices.T
    terms = dots(np.abs(directions), np.abs(vertices[products.argmax(axis=1)]) + np.abs(points))
    floor = SLACK * np.minimum(np.abs(directions) @ np.ptp(vertices, axis=0), safe_lengths(directions))
    return bool((np.abs(products.max(axis=1) - values) <= 2 * ACCURACY * terms + floor).all())
