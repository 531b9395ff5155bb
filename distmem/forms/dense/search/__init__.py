"""Answering a search on some shards."""
