"""The convex hull of points. The store holds the points, and its facets are listed only where they are few.

Everything about hulls is in this folder.

- `source.py` is `distmem.Hull`, and `build.py` copies its points into a store.
- `form.py` does the searches: which points reach furthest in a direction, or lie below a plane. `kernels/` has the
compiled loops.
- `queries.py` has the queries that only hulls have, and `solvers.py` answers each query from the searches.
- `heights.py` reads the heights for `envelope`, and `reading.py` and `ext_files.py` the points.
- `polytope.py` answers for the hull as a whole, and `reduction.py` finds its extreme points.
- `geometry/` has the methods behind those answers, and their checker.
"""
