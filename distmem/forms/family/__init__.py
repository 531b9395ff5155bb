"""Many small polytopes over the same coordinates, each with a key. A part holds some of them, as plain rows."""
