"""One shard of the reflections: how it is built, and how it answers."""
