"""A part's small members are stacked, so that their vertices are found together.

Their boxes, volumes and needed rows are then read off those. Any other member is asked as a polytope of its own.
"""

import numpy as np

from distmem._types import Array
from distmem.forms.family.part import EQUALITY, INEQUALITY, FamilyPart
from distmem.geometry.checker import Stack
from distmem.geometry.vertices.stacks import MOST_DIMS, MOST_ROWS, Simple, simple_polytopes

_MOST_VALUES = 1 << 17  # members times rows squared, in a stack. The check holds several tables of vertices by rows


def _places(part: FamilyPart, members: Array, n_equalities: int) -> Array:
    """Give a line for each member: the places of its inequalities, then -1 for any gap, and last its equalities."""
    picks, firsts = part.picks[INEQUALITY]
    within = firsts[members, None] + np.arange(np.diff(firsts)[members].max())
    inequalities = np.where(within < firsts[members + 1, None], picks.take(within, mode="clip"), -1)
    picks, firsts = part.picks[EQUALITY]
    return np.hstack([inequalities, picks[firsts[members, None] + np.arange(n_equalities)]])


def simple_members(part: FamilyPart) -> dict[int, Simple]:
    """Give the members that are small, and are proved to be simple polytopes, by their places in the part."""
    n_inequalities, n_hidden, n_equalities = (np.diff(firsts) for _, firsts in part.picks)
    dimensions = part.packed.A.shape[1] - n_equalities
    is_small = (dimensions > 0) & (dimensions <= MOST_DIMS) & (n_inequalities + n_equalities <= MOST_ROWS)
    is_small &= (n_inequalities > dimensions) & (n_hidden == 0)
    is_small &= [location.has_points for location in part.locations]

    simple: dict[int, Simple] = {}
    for count in np.unique(n_equalities[is_small]).tolist():
        alike = np.flatnonzero(is_small & (n_equalities == count))
        step = max(1, _MOST_VALUES // (n_inequalities[alike].max() + count) ** 2)
        for start in range(0, len(alike), step):
            members = alike[start : start + step]
            places = _places(part, members, count)
            A = np.where(places[..., None] < 0, 0.0, part.rows.A[places])
            b = np.where(places < 0, 1.0, part.rows.b[places])
            centers = np.array([part.locations[member].point for member in members])
            found = simple_polytopes(Stack(A, b, count), part.packed.numbers[places], centers)
            simple |= {int(members[place]): polytope for place, polytope in found.items()}
    return simple
