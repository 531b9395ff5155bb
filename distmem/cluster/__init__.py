"""The coordinator and its tasks. Only this package imports Dask."""
