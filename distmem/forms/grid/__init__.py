"""A power grid under every outage. Its rows are computed from the network when they are needed."""
