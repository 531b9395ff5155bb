"""A question's way through the shards: blocks, merging, lazy arrays, calibration and audit."""
