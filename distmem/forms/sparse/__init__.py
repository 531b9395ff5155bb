"""Rows with few entries, kept as those entries alone."""
