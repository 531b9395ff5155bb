"""Dask, with no geometry: where tasks run, how their progress is shown, and the dashboard's page."""
