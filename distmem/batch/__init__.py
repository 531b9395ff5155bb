"""From files of queries to files of results: reading ahead, resuming, the summary."""
