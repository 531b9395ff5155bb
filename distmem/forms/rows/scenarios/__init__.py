"""`maximize` on a polytope with rows, for a batch of scenarios."""
