"""Building a dense store from the user's rows. `build` runs the steps: `ingest`, `centring`, and `shards`."""
