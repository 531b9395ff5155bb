"""From the user's rows to a committed store."""
