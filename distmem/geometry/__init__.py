"""What is built on the oracles. It sees a polytope only through `protocol.Polytope`."""
