"""A grid's flows and limits, for `LANES` points side by side."""
