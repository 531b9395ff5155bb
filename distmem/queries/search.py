"""The searches that a form does on its own rows. Every query is one of them, or is solved by asking for many."""

from enum import IntEnum


class Search(IntEnum):
    """What a form can be asked to find. From `MARGIN` on that is a ranking, which ascends by value, and then by row."""

    POINT = 0  # a row that the point violates by more than `atol |a| + rtol |a|.|x|`, the latter entry by entry
    RAY = 1  # the least t and its row; or nan, and a row that the origin violates. `Shoot` says which rows block
    MARGIN = 2  # the k least margins, and their rows
    VIOLATION = 3  # up to k rows that the point violates beyond its uncertainty, as `Polytope.violated` says
    BLOCKING = 4  # the same for a direction, with b as 0
    OWN = 5  # a ranking that only one form has. Its query, in that form's folder, says what it is


# The same as plain numbers, for kernels.
POINT, RAY, MARGIN, VIOLATION, BLOCKING, OWN = map(int, Search)

DRIFT = 2.0**-42  # how far a ray may get beyond a row that it all but follows: within the default atol
