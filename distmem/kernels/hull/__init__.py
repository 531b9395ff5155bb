"""Kernels for the hull of points."""
