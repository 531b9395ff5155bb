"""Rows written out: the paper's reflections in shards, with their int8 codes and their LSH tables."""
