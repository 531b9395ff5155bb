"""From the user's rows to the arrays of a dense store."""
