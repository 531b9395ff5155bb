"""A batch's way through the parts of a polytope: in this thread, as tasks, or as a lazy array."""
