"""The shadow of a polytope with rows. Each maximum comes with weights on rows, which judge it and name its side."""

from functools import partial
from typing import Any

import numpy as np

from distmem._types import Array
from distmem.forms.rows import solvers
from distmem.forms.rows.located import Located
from distmem.forms.rows.noise import naming_noise
from distmem.forms.rows.oracles import Oracles
from distmem.forms.shadows import ShadowFinder
from distmem.forms.whole import Polygon
from distmem.geometry.checker import Weights, room_at
from distmem.geometry.optima import Maxima
from distmem.geometry.polygons.polygon import Furthest, normals, proof_terms
from distmem.queries.maximize import Maximize

_LEAST_SHARE = 1e-9  # of the greatest: a row with a smaller share in a side's proof is there by rounding


class _RowShadowFinder(ShadowFinder):
    def __init__(self, query: Maximize, oracles: Oracles, axes: Array) -> None:
        super().__init__(partial(solvers.maximize, query, oracles), axes)
        self._oracles = oracles

    def _furthest(self, directions: Array, closely: bool) -> Furthest:
        oracles = self._oracles
        columns = self._proved_maxima(directions)
        maxima = Maxima(columns["value"], columns["status"], columns["point"], columns["facets"], columns["weights"])
        if closely:  # this changes the columns in place
            oracles.maximizer.improve(directions @ self._axes, maxima)
        fetch = oracles.sparse_rows if oracles.form.is_sparse else oracles.rows
        rows = fetch(np.unique(maxima.rows[maxima.weights != 0]))
        terms = proof_terms(rows, Weights(maxima.rows, maxima.weights), maxima.point)
        return self._in_the_plane(directions, columns)._replace(terms=terms)

    def sides(self, corners: Array) -> list[list[int]]:
        """List the inequalities that prove the side from each corner, the weightiest first."""
        maxima = self._proved_maxima(normals(corners))
        proofs = maxima["facets"]
        rows = self._oracles.rows(np.unique(proofs[proofs >= 0]))
        # A row's share is its weight times its room at an inner point, which is 0 for one that holds with `=`.
        rooms = dict(zip(rows.numbers.tolist(), room_at(rows, maxima["point"].mean(axis=0)), strict=True))
        sides = []
        for numbers, weights in zip(proofs.tolist(), maxima["weights"], strict=True):
            shares = weights * [rooms.get(number, 0) for number in numbers]
            sides.append([numbers[k] for k in np.argsort(-shares) if shares[k] > _LEAST_SHARE * shares.max()])
        return sides


def _shadow(query: Maximize, axes: Array, with_sides: bool, oracles: Oracles) -> Polygon:
    finder = _RowShadowFinder(query, oracles, axes)
    with naming_noise(oracles):
        corners = finder.corners()
    if with_sides and len(corners) >= 3:
        return Polygon(corners, finder.sides(corners))
    return Polygon(corners, [[] for _ in corners])


def find_shadow(polytope: Located[Any], axes: Array, with_sides: bool) -> Polygon:
    """Find the shadow, as one task."""
    query: Any = polytope.prepare(Maximize())
    return polytope.run("shadow", partial(_shadow, query, axes, with_sides))
