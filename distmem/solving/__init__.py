"""The work of `geometry` on an index, spread over the workers."""
