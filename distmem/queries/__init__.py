"""A record for each query: its inputs, its results, and its cost. A query that only one form has is in its folder."""
