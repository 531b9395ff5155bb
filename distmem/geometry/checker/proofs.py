"""The object that solvers hold: the facts about one polytope, with every kind of proof as a method."""

from distmem.geometry.checker.conflicts import are_conflicts
from distmem.geometry.checker.facts import Facts
from distmem.geometry.checker.flats import are_equalities
from distmem.geometry.checker.maxima import proved_maxima
from distmem.geometry.checker.projections import are_nearest
from distmem.geometry.checker.rays import are_unbounded
from distmem.geometry.checker.redundancy import row_verdicts
from distmem.geometry.checker.vertices import are_vertices


class Checker(Facts):
    """Checks certificates against one polytope. Each method is the function that it is bound to here."""

    maxima = proved_maxima
    unbounded = are_unbounded
    empty = are_conflicts
    tight = are_equalities
    implied = row_verdicts
    nearest = are_nearest
    vertices = are_vertices
