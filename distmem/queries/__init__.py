"""What can be asked of a polytope, point by point: a file for each query. `query.py` says what a query is."""
