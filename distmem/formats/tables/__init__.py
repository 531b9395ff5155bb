"""Tables: points in, results out. `by_suffix` chooses the reader."""
