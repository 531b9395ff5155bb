"""Append this module's name to `distributed.scheduler.http.routes` to have the /distmem page from the start."""

from distmem.dashboard.plugin import routes

__all__ = ["routes"]
