"""Paths and fsspec URLs, for stores and for users' files alike. A name is always literal, never a pattern."""
