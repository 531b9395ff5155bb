"""The algorithms that are built on a polytope's oracles. They see a polytope only through `protocol.Polytope`."""
