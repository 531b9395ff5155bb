"""LSH mode's promise: calibrating it, and auditing it."""
