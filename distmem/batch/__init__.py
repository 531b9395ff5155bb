"""From files of queries to files of results, in blocks that the workers read and write, and resuming."""
