"""All that builds on Numba's private parts. If any of it fails, `compiling` uses `numba_plain` instead."""
