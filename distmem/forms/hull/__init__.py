"""The convex hull of points. The points are its rows, and its facets are never listed."""
