"""The checker decides what a solver's certificate proves of the user's rows. Nothing else counts as proved.

It imports nothing of any solver, and takes no units from one. Each kind of proof has a file:

    maxima        a value is the most of an objective
    narrowing     a maximum outlasts new bounds
    moving        maxima and conflicts, where each claim has its own bounds and its own b
    rays          an objective is unbounded
    conflicts     P is empty
    flats         some rows are equalities on P, and some axes span the flat that they leave
    redundancy    a row is implied by the others, or is needed
    projections   a point is the nearest of P
    vertices      some points are vertices
    stacks        some points are all the vertices, for many small and simple polytopes at once
    boxes         P lies within a box

They share `facts` (what is known of P), `points`, `sums`, `refusals` and `tolerances`. The argument is this.

**Terms.** A sum is compared only with its own terms: `a.x - b` with `|a|.|x|`, and a column of `w A` with that column
of `|w| |A|`. Rescaling a row or a column changes both alike. A 0 stays 0, and an entry of 1e-16 counts for what it is.

**Points and rays.** A point holds a row if `a.x - b <= SLACK |a|.|x|`. That implies the rule of `contains` at its
default tolerances. A direction passes a row by the same test, with `b = 0`.

**Weights.** Let w be weights on rows, none negative but on an equality, and let `r = c - w A`. Every x in P has

    c.x = w A x + r.x <= w.b + r.x.

Weights and rows are float64, so r is seldom quite 0. Where `|r_j| <= ROUNDING (|c| + |w| |A|)_j`, rows that differ from
the user's in their last few bits would leave nothing. That much must be forgiven, or a change of units, which rounds
the rows, would change the answer. Any other `r_j` is charged in full, against proved bounds on `x_j` (Neumaier and
Shcherbina, 2004). Without such bounds, it spoils the proof. So every x in P has

    c.x <= w.b + charge + ROUNDING (|c| + |w| |A|).|x|,

and no point, however far away, beats the bound by more than the rounding of its own terms.

**Bounds on x** are those that rows with one entry state, those that `enclosure` proves, and any that weights
on the axes then prove.

Sums are taken in float64. That adds at most `2^-53` to the shares above for each term of a sum.
"""

from distmem.geometry.checker.boxes import bounds_in_box, enclosure, safely_over, stated_box
from distmem.geometry.checker.flats import spans
from distmem.geometry.checker.moving import MovingChecker
from distmem.geometry.checker.narrowing import hold_bounds, only_narrow
from distmem.geometry.checker.points import blur, room_at
from distmem.geometry.checker.proofs import Checker
from distmem.geometry.checker.redundancy import CLEAR, IN_DOUBT, NEEDED, TOUCHES, allowed_cuts
from distmem.geometry.checker.refusals import is_too_far, noise_in
from distmem.geometry.checker.stacks import Stack, prove_vertices
from distmem.geometry.checker.sums import Weights
from distmem.geometry.checker.tolerances import LAST_BITS, ROUNDING, SLACK
from distmem.geometry.checker.vertices import reach_maxima

__all__ = [
    "CLEAR",
    "IN_DOUBT",
    "LAST_BITS",
    "NEEDED",
    "ROUNDING",
    "SLACK",
    "TOUCHES",
    "Checker",
    "MovingChecker",
    "Stack",
    "Weights",
    "allowed_cuts",
    "blur",
    "bounds_in_box",
    "enclosure",
    "hold_bounds",
    "is_too_far",
    "noise_in",
    "only_narrow",
    "prove_vertices",
    "reach_maxima",
    "room_at",
    "safely_over",
    "spans",
    "stated_box",
]
