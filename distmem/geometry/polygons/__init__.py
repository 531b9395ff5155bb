"""Two-dimensional views of a polytope: its shadows and its sections."""
