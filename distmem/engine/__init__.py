"""Dask, with no geometry: runners, connections, memory, and where shards are kept."""
