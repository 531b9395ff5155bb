"""Finding a point inside a polytope, and whether it is empty, flat or bounded."""
