"""Tables in any format: reading points and keys from them, and writing results to them.

`by_suffix.open_table` chooses the reader, `base` says what every reader offers, and `points` finds the points.
"""
