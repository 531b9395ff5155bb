"""The convex hull of points, seen only through the points that reach furthest in a direction."""
