"""Only a module path that users have in their Dask settings."""
