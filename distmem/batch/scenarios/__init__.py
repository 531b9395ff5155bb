"""Scenarios as one more input of a batch: their tables, and how each query finds its own."""
