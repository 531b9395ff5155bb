"""The compiled loops of the simplex method, and of the search for a nearest point."""
