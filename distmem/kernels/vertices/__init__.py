"""A polytope's vertices, and its exact volume from them."""
