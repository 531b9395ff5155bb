"""Every vertex of a bounded polytope, and from them its exact volume."""
