"""Readers of the plain text that cddlib, lrs and qhull write."""
