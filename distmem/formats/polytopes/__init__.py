"""Reading and writing polytopes `A x <= b`. Each format has a reader, and `by_suffix` chooses among them."""
