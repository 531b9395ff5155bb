"""Answering a search on some shards. `stages` is the way in; `membership` and `boundary` are the paper's oracles."""
