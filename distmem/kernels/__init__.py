"""Compiled loops over plain arrays. They release the GIL, use one thread and allocate nothing."""
