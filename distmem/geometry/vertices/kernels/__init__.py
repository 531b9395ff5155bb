"""The compiled loops that list vertices, and cut a polytope into simplices."""
