"""A reader for each format of polytope. `by_suffix` chooses among them."""
