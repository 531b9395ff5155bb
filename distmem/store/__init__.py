"""The formats on disk: an index, and the results of a batch. Both are Zarr 3."""
